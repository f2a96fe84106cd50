import itertools

import numpy as np
import pytest
from scipy import sparse, stats

from bids_tfa.models.engine.rbf import node_images, to_nodes
from bids_tfa.models.tlsa import kernels as tlsa_kernels
from bids_tfa.models.tlsa import moves as tlsa_moves
from bids_tfa.models.tlsa.chain import MEAN_SPREAD, Model, State
from bids_tfa.models.tlsa.diagnostics import rhat_and_ess
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.labels import align
from bids_tfa.models.tlsa.marginal import log_evidence
from bids_tfa.models.tlsa.neighbours import prediction_errors
from bids_tfa.models.tlsa.noise import SpatialNoise
from bids_tfa.models.tlsa.posterior import Draws
from bids_tfa.models.tlsa.problem import make_points, make_work
from bids_tfa.models.tlsa.sampler import _run, plan_visits

LOG_WIDTHS = np.array([-5.0, 10.0])


def blank_state(n_people, n_nodes, size):
    shapes = [(n_nodes, 4), (n_people, n_nodes, 4), (n_nodes, size)]
    shapes += [(n_people, n_nodes, size)] * 2 + [(n_nodes, 4), (4,), (n_nodes, n_people + 2, 2)]
    return State(*map(np.zeros, shapes))


def evidence(coords, effects):
    return Evidence(coords, effects, None, None, None, None, 0.0, None)


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_the_kernels_give_the_plain_sums(shared):
    rng = np.random.default_rng(0)
    coords, effects = rng.uniform(0, 90, (1500, 3)), rng.normal(size=(3, 1500))
    state = blank_state(1, 1, 3)
    state.sources[0, 0], state.amplitudes[0, 0] = [30, 40, 50, 5.0], [1, -2, 3]
    whitener = prediction_errors(coords, np.arange(1500), 1.0, lambda d: shared * np.exp(-d / 99))
    whitener = whitener @ sparse.diags_array(rng.uniform(0.7, 1.4, 1500))
    noise = SpatialNoise(whitener, np.ones(3), LOG_WIDTHS, np.array([0.0, 3.0]))
    points = make_points([evidence(coords, effects)], [noise], state)

    def whitened(source):
        image = node_images(to_nodes(source[None]), coords)[0]
        radius = np.max(points.arms[0] + points.arms[1] * np.exp(source[3] / 2))
        near = np.linalg.norm(coords - source[:3], axis=1) < radius
        assert np.abs(whitener @ image)[~near].max() * np.abs(effects).max() < 0.1
        return (whitener @ image) * near

    probe, sums = np.array([35, 40, 45, 4.5]), np.zeros(5)
    tlsa_kernels.measure(points, 0, probe, sums)
    image, fitted = whitened(probe), whitened(state.sources[0, 0])
    residual, norm = effects @ whitener.T - np.outer([1, -2, 3], fitted), image @ image
    np.testing.assert_allclose(sums, [*residual @ image, 1.9 / norm, norm], atol=5e-4)
    tlsa_kernels.restore(points, 0, state.sources[0, 0], state.amplitudes[0, 0], sums)
    np.testing.assert_allclose(sums[:3], effects @ whitener.T @ fitted, atol=5e-4)


def test_integrating_the_weights_out_gives_the_gaussian_marginal_likelihood():
    rng = np.random.default_rng(1)
    image, residual = rng.uniform(size=7), rng.normal(size=(2, 7))
    means, variances, extra = np.array([0.5, -1.0]), np.array([2.0, 0.3]), 0.4
    expected = sum(
        stats.multivariate_normal(m * image, np.eye(7) + v * np.outer(image, image)).logpdf(row)
        - stats.norm.logpdf(row).sum()
        for row, m, v in zip(residual, means, variances + extra, strict=True)
    )
    sums = np.array([[*residual @ image, extra, image @ image]])
    found = log_evidence(sums, np.array([[means, variances]]), 0, 1)
    assert found == pytest.approx(expected)


def scale_means(model, state):
    return np.where(np.outer(model.roaming, [0, 0, 1, 1]), model.scale_means, state.scale_means)


def draw_from_prior(model, state, points, rng):
    """Fill ``state`` by the model as it is documented. The data are that plus white noise."""
    normal = rng.standard_normal
    state.scale_means[:] = model.scale_means + MEAN_SPREAD * normal(4)
    state.log_scales[:] = scale_means(model, state) + model.scale_spreads * normal((2, 4))
    scales, n_people = np.exp(state.log_scales), len(state.sources)
    state.template[:, 0], state.template[:, 3] = rng.uniform([-2, 0], [0, 2]), normal(2)
    if model.roaming[0]:
        place = model.places[rng.choice(len(model.places), p=model.places[:, 3]), 0]
        state.template[:, 0] = place + model.blur * normal(), rng.uniform(-2, 2)
    state.sources[:] = state.template
    if model.hierarchical:
        state.sources[..., [0, 3]] += scales[:, 2:] * normal((n_people, 2, 2))
        state.group_weights[:] = scales[:, :1] * normal((2, 2))
    state.weights[:] = state.group_weights + scales[:, 1:2] * normal((n_people, 2, 2))
    for person, k in np.ndindex(n_people, 2):
        sums, gains = np.zeros(4), model.gains[person]
        tlsa_kernels.measure(points, person, state.sources[person, k], sums)
        own = np.sqrt(model.own_variance[person, k] + sums[-2]) * normal(2) * (gains > 0)
        explained = gains * (model.rotations[person] @ state.weights[person, k])
        state.amplitudes[person, k] = explained + own
    points.residual[:] = normal(points.residual.shape)


def standardized(model, state, points):
    """Return functions of the first source that have mean 0 and variance 1 under the prior."""
    scales, template = np.exp(state.log_scales[0]), state.template[0]
    mean, variance = -1, 1 / 3
    if model.roaming[0]:
        mean = model.places[:, 3] @ model.places[:, 0]
        variance = model.places[:, 3] @ (model.places[:, 0] - mean) ** 2 + model.blur**2
    values = [(template[0] - mean) / np.sqrt(variance), template[3], points.residual[0, 4]]
    values += [*(state.weights[0, 0] - state.group_weights[0]) / scales[1]]
    values += [*(state.log_scales - scale_means(model, state))[0] / model.scale_spreads]
    values += [*(state.scale_means - model.scale_means) / MEAN_SPREAD]
    if model.hierarchical:
        values += [*state.group_weights[0] / scales[0]]
        values += [*(state.sources[1, 0] - template)[[0, 3]] / scales[2:]]
    return values


@pytest.mark.parametrize("roaming", [False, True])
@pytest.mark.parametrize("n_people", [1, 2])
def test_sweeps_on_data_drawn_from_the_prior_leave_the_prior_unchanged(n_people, roaming):
    """Geweke's test: a slip in any acceptance ratio or conditional shifts these moments."""
    rng, count = np.random.default_rng(n_people), 8000
    coords = np.column_stack([np.linspace(-3, 3, 12), np.zeros((12, 2))])
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    places = [[-1.1, 0, 0, 0.5, 0.1, 0.1], [-0.4, 0, 0, 0.3, 0.2, 0.3], [1.1, 0, 0, 0.2, 0.7, 1]]
    model = Model(
        gains=np.array([[1.0, 0.4], [0.7, 0.0]])[:n_people],
        rotations=np.array([turn, turn.T])[:n_people],
        own_variance=np.tile([0.2, 0.6], (n_people, 2, 1)),
        homes=np.array([[-1.0, 0, 0, 0], [1.0, 0, 0, 0]]),
        roaming=np.array([roaming, False]),
        places=np.array(places),
        blur=0.2,
        limits=np.tile([[-2, 0, 0, -5.0], [2, 0, 0, 5.0]], (2, 1, 1)),
        source_prior=np.tile([[0.0, 0, 0, 0], [0, 0, 0, 1]], (2, 1, 1)),
        scale_means=np.array([0.0, 0.0, -2.0, -4.0]),
        scale_spreads=np.array([1.2, 1.4, 0.5, 0.5]),
        least_log_scales=np.full((2, 2), -np.inf),
        hierarchical=n_people > 1,
        visits=np.array([0, 1, 0]),
    )
    state = blank_state(n_people, 2, 2)
    people = [evidence(coords, np.zeros((2, 12)))] * n_people
    noise = SpatialNoise(sparse.eye_array(12, format="csr"), np.ones(2), LOG_WIDTHS, np.arange(2.0))
    points, work = make_points(people, [noise] * n_people, state), make_work(state)
    before, after = [], []
    for _ in range(count):
        draw_from_prior(model, state, points, rng)
        before.append(standardized(model, state, points))
        for _ in range(4):
            tlsa_moves.sweep(points, model, state, work, rng, 0.0)
        after.append(standardized(model, state, points))
    assert np.corrcoef(before, after, rowvar=False).diagonal(len(after[0]))[:5].max() < 0.9
    np.testing.assert_allclose(np.mean(after, axis=0), 0, atol=4 * np.sqrt(1 / count))
    np.testing.assert_allclose(np.var(after, axis=0), 1, atol=4 * np.sqrt(2 / count))


def test_sources_that_traded_places_are_matched_back():
    rng = np.random.default_rng(0)
    sources = np.array([[0, 0, 0, 4.0], [6, 0, 0, 4], [40, 0, 0, 4]]) + rng.normal(
        0, 0.1, (300, 3, 4)
    )
    strengths = np.tile([9.0, 1, 5], (300, 1))
    swapped = rng.random(300) < 0.3
    sources[swapped], strengths[swapped] = sources[swapped][:, [1, 0, 2]], [1, 9, 5]
    order = align(sources, strengths, np.zeros(3, bool))[0]
    assert np.all(np.take_along_axis(strengths, order, axis=1) == [9, 1, 5])


def test_effective_sample_size_is_that_of_a_known_autoregression():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((4, 4000, 30))
    for step in range(1, 4000):
        values[:, step] = 0.8 * values[:, step - 1] + 0.6 * values[:, step]
    rhat, ess = rhat_and_ess(values)
    assert rhat.max() < 1.02
    assert ess.mean() == pytest.approx(16_000 * 0.2 / 1.8, rel=0.06)


def test_rhat_notices_a_chain_that_is_apart_or_wider_or_drifting():
    values = np.random.default_rng(0).standard_normal((4, 500, 3))
    values[0, :, 0] += 1.5
    values[0, :, 1] *= 4
    values[:, :, 2] += np.linspace(0, 3, 500)
    assert rhat_and_ess(values)[0].min() > 1.08


def test_a_slow_source_and_its_neighbour_are_visited_more_often_within_a_budget():
    rng = np.random.default_rng(0)
    places = np.array([[x, 0, 0, 4.0] for x in (0, 3, 40, 80, 120, 160)])
    sources, weights = places + rng.normal(0, 0.1, (4, 300, 6, 4)), rng.normal(size=(4, 300, 2, 6))
    fixed = np.zeros(6, bool)
    assert plan_visits(Draws(sources, weights), fixed).tolist() == list(range(6))
    weights[..., 0] = weights[..., 0].cumsum(axis=1)
    assert np.bincount(plan_visits(Draws(sources, weights), fixed)).tolist() == [7, 7, 1, 1, 1, 1]
    visits = np.bincount(plan_visits(Draws(sources, weights), np.arange(6) % 5 == 0))
    assert visits.tolist() == [4, 6, 1, 1, 1, 4]


def test_an_error_in_one_chain_stops_the_others():
    endless = itertools.count()

    def failing():
        yield
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        _run([failing(), itertools.islice(endless, 10**8)], 10**8, n_threads=2, name="chain")
    assert next(endless) < 10**8
