"""TFA's bound and posteriors, against dense formulas and planted truth."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from benchmarks.tfa_coverage import Z, errors_in_sd
from bids_tfa import TFA
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.optimize import Prior
from bids_tfa.models.engine.rbf import node_derivatives, node_images, to_nodes, to_parameters
from bids_tfa.models.engine.summary import summarize
from bids_tfa.models.tfa import resampling
from bids_tfa.models.tfa.bound import Bound, _level_point
from bids_tfa.models.tfa.chance import independent_images
from bids_tfa.models.tfa.freedom import free_axes
from bids_tfa.models.tfa.posterior import FAMILIES, fit_posteriors
from bids_tfa.models.tfa.starts import fit_map
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.tfa_process import PlantedImages, simulate_images

NOISE, RIDGE = 0.6, 0.4


def small_case(seed, mean_field):
    planted = simulate_images(seed, n_nodes=3, n_volumes=12, shape=(6, 6, 5), noise=0.5)
    summary, truth = summarize(planted.data, planted.coords), to_parameters(planted)
    prior = Prior(truth + 0.2, np.array([5, 5, 5, 1.0]), np.array([[-99] * 4, [99] * 4]))
    bound = Bound(summary, prior, np.eye(4), NOISE, RIDGE, mean_field=mean_field)
    return bound, planted.data.astype(float) / summary.scale, planted.coords, truth


def plain_bound(data, coords, parameters, mean_field, noise=NOISE, ridge=RIDGE):
    """The marginal likelihood, or E[log p(Y | W)] − KL(q(W) ‖ p(W)) for the best independent q."""
    images, prior = node_images(to_nodes(parameters), coords), noise / ridge
    if not mean_field:
        covariance = prior * images.T @ images + noise * np.eye(len(coords))
        return multivariate_normal(cov=covariance).logpdf(data).sum()
    gram = images @ images.T
    means = np.linalg.solve(gram + ridge * np.eye(len(gram)), images @ data.T).T
    variances = noise / (gram.diagonal() + ridge)
    squares = np.sum((data - means @ images) ** 2) + len(data) * variances @ gram.diagonal()
    divergence = np.sum((variances + means**2) / prior - 1 - np.log(variances / prior)) / 2
    return -squares / (2 * noise) - data.size * np.log(2 * np.pi * noise) / 2 - divergence


@pytest.mark.parametrize("mean_field", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_cost_and_its_gradient_follow_the_plain_bound(seed, mean_field):
    bound, data, coords, truth = small_case(seed, mean_field)
    bound = replace(bound, inflation=1.5)

    def plain(parameters):
        penalty = np.sum(((parameters - bound.prior.mean) / bound.prior.sd) ** 2) / 2
        return penalty - plain_bound(data, coords, parameters, mean_field) / 1.5

    moved = truth + np.random.default_rng(seed).normal(0, [1.5, 1.5, 1.5, 0.3], truth.shape)
    value, gradient = bound.cost(moved)
    assert value - bound.cost(truth)[0] == pytest.approx(plain(moved) - plain(truth), rel=2e-3)
    steps = 1e-4 * np.eye(truth.size).reshape(-1, *truth.shape)
    expected = [(plain(moved + step) - plain(moved - step)) / 2e-4 for step in steps]
    assert_allclose(gradient.ravel(), expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize("mean_field", [False, True])
def test_the_estimated_variances_maximize_the_plain_bound(mean_field):
    bound, data, coords, truth = small_case(0, mean_field)
    best = bound.with_best_variances(truth)[0]

    def plain(noise, weights):
        variance, ridge = noise * best.noise_variance, best.ridge * noise / weights
        return plain_bound(data, coords, truth, mean_field, variance, ridge)

    assert plain(1, 1) > max(plain(1.01, 1), plain(0.99, 1), plain(1, 1.05), plain(1, 0.95))


def test_standard_deviations_are_those_of_the_dense_joint_precision(monkeypatch):
    monkeypatch.setattr(resampling, "N_STRETCHES", 64)  # too many for refits
    planted = simulate_images(3, n_nodes=3, n_volumes=30, shape=(10, 10, 8), noise=0.2)
    found = fit_posteriors(planted.data, planted.coords, Nodes(planted.centers, planted.widths))
    for family, fit in found.items():
        images, slopes = (f(fit.nodes, planted.coords) for f in (node_images, node_derivatives))
        by_nodes = np.einsum("tk,kav->katv", fit.weights, slopes).reshape(12, -1)
        jacobian = np.vstack([by_nodes, np.kron(np.eye(30), images)])
        precision = jacobian @ jacobian.T + np.diag([0] * 12 + [0.2**2] * 90)
        variances = np.linalg.inv(precision).diagonal()
        sd = 0.2 * np.sqrt(variances if family == "full" else 1 / precision.diagonal())
        assert_allclose(fit.sd.ravel(), sd[:12], rtol=0.1)
        assert_allclose(fit.weights_sd.ravel(), sd[12:], rtol=0.1)


def coverage(n_datasets, **design):
    """By family: of centres, log widths and weights."""
    errors = {family: [] for family in FAMILIES}
    for seed in range(1000, 1000 + n_datasets):
        planted = simulate_images(seed, n_nodes=5, shape=(14, 14, 10), **design)
        start = fit_map(planted.data, planted.coords, 5).nodes
        for family, fit in fit_posteriors(planted.data, planted.coords, start, init="auto").items():
            errors[family].append(errors_in_sd(planted, fit))
    return {
        family: np.array([np.mean(np.concatenate(part) < Z) for part in zip(*found, strict=True)])
        for family, found in errors.items()
    }


@pytest.mark.parametrize("noise", [{}, {"autocorrelation": 0.5, "smoothing": 0.85}])
def test_full_intervals_cover_nine_in_ten_and_mean_field_ones_fewer(noise):
    found = coverage(25, noise=0.5, **noise)
    assert (np.abs(found["full"] - 0.9) < [0.05, 0.08, 0.02]).all(), found
    assert (found["mean-field"] < found["full"]).all()


def test_a_node_without_a_source_keeps_the_error_of_the_prior():
    errors = []
    for seed in range(5):
        planted = simulate_images(seed, n_nodes=1, noise=0.5, autocorrelation=0.5, smoothing=0.85)
        start = Nodes(np.vstack([planted.centers, [6, 6, 6]]), np.full(2, 50.0))
        fit = fit_posteriors(planted.data, planted.coords, start, ["full"])["full"]
        errors.append(
            fit.sd[np.argsort(np.linalg.norm(fit.nodes.centers - planted.centers, axis=1)), 0]
        )
    found, spare = np.median(errors, axis=0)
    assert found < 1
    assert spare > 20  # two even nodes are over 30 mm apart


@pytest.mark.parametrize("autocorrelation", [0, 0.7])
def test_slow_series_count_as_fewer_images(autocorrelation):
    series = simulate_images(0, 200, 400, (1, 1, 1), autocorrelation=autocorrelation).weights.T
    assert independent_images(series) == pytest.approx(2 / series.var(axis=1).var(), rel=0.2)


def test_smooth_noise_does_not_widen_the_nodes():
    planted = simulate_images(1, n_nodes=4, n_volumes=600, noise=0.6, smoothing=0.85)
    found = fit_posteriors(planted.data, planted.coords, Nodes(planted.centers, planted.widths))
    growth = {family: np.log(fit.nodes.widths / planted.widths) for family, fit in found.items()}
    assert abs(growth["full"].mean()) < 0.04
    assert growth["mean-field"].mean() > 0.1


def test_errors_match_the_scatter_of_nodes_in_a_field_without_sources():
    """Nodes settle anywhere in a smooth field, which their curvature does not show."""
    fields = [
        simulate_images(seed, 1, 60, (24, 24, 1), noise=100, smoothing=2.5) for seed in range(4)
    ]
    fits = [TFA(8, posterior="full").fit(field.data, field.coords) for field in fields]
    moved, expected = [], []
    for one, other in combinations(fits, 2):
        pairs = match_nodes(one.centers_, one.widths_, other.centers_, other.widths_)
        moved.append(pairs.distances**2)
        expected.append(np.sum(one.centers_sd_**2 + other.centers_sd_[pairs.fitted] ** 2, axis=1))
    assert 1 / 1.5 < np.sqrt(np.mean(moved) / np.mean(expected)) < 1.5


def test_a_step_that_meets_a_wall_stops_just_inside_it():
    def descent(share):
        return 1 - share - 400 * max(share - 0.01, 0)

    assert _level_point(descent) == pytest.approx(5 / 401, rel=0.03)
    assert _level_point(lambda share: 1 - share / 2) == 1


def test_a_node_that_stands_for_two_sources_is_split():
    rng, coords = np.random.default_rng(0), 3.0 * np.argwhere(np.ones((16, 10, 10)))
    centers, widths = np.array([[10.0, 14, 14], [16, 14, 14]]), np.full(2, 40.0)
    planted = PlantedImages(None, coords, centers, widths, rng.normal(size=(80, 2)))
    data = planted.signal(coords) + rng.normal(0, 0.3, (80, len(coords)))
    stuck = Nodes(np.array([[13.0, 14, 14], [42, 3, 3]]), np.array([48.0, 10]))
    nodes = fit_posteriors(data, coords, stuck, ["full"])["full"].nodes
    assert match_nodes(centers, widths, nodes.centers, nodes.widths).distances.max() < 0.3


@pytest.mark.parametrize("n_dimensions", [1, 2, 3])
def test_nodes_are_free_along_the_directions_that_voxels_span(n_dimensions):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(n_dimensions, 3))
    axes = free_axes(rng.normal(size=(50, n_dimensions)) @ directions + 40)
    expected = np.eye(4)
    expected[:3, :3] = np.linalg.pinv(directions) @ directions
    assert_allclose(axes @ axes.T, expected, atol=1e-8)
