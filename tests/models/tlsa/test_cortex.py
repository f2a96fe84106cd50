"""TLSA's sampler and estimator on the cortex."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bids_tfa import TLSA
from bids_tfa.errors import DataError
from bids_tfa.models.engine.cortex.geometry import LEFT, MIDDLES, RADIUS, RIGHT, domain_of, hold
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import node_images
from bids_tfa.models.tlsa.evidence import gather_evidence
from bids_tfa.models.tlsa.inputs import split_runs
from bids_tfa.models.tlsa.sampler import sample
from bids_tfa.simulation.recovery import match_nodes
from tests.models.engine.test_surface_inputs import dense, surface
from tests.models.tlsa.planted import contrasts_held, designs
from tests.surface_study import CIFTI, GIFTI, planted

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
LABELS = np.arange(16) // 2 % 2
RUNS = split_runs(np.eye(2)[LABELS], None, None, len(LABELS), "the data")


def near(layout, points, reach):
    return np.linalg.norm(layout.coords[:, None] - points, axis=2).min(axis=1) < reach


def trials(coords, centers, weights, rng):
    images = node_images(Nodes(centers, np.full(len(centers), 50.0)), coords)
    return np.float32(weights[LABELS] @ images + rng.normal(0, 0.3, (len(LABELS), len(coords))))


@pytest.mark.parametrize(("layout", "wrap"), [(GIFTI, surface), (CIFTI, dense)])
def test_the_estimator_takes_and_gives_surface_images(layout, wrap):
    points, rng = planted(layout), np.random.default_rng(0)
    centers, weights = layout.coords[points], np.array([[2.0, 0, 2, 0], [0, 2, 0, 2]])
    weights, seen = weights[:, : len(points)], near(layout, centers, 20)
    train, test = (wrap(trials(layout.coords, centers, weights, rng) * seen) for _ in range(2))
    model = TLSA(len(points), n_draws=100).fit(train, design=LABELS)
    order = match_nodes(centers, np.ones(len(points)), model.centers_, model.widths_).fitted
    places = model.places_.iloc[order]
    assert places["hemi"].tolist()[:3] == ["L", "L", "R"] and places["hemi"][3:].isna().all()
    assert places["vertex"].tolist()[:3] == list(points[:3] % layout.mesh.n_vertices)
    assert_allclose(places[["x", "y", "z"]], layout.anatomy[points], atol=1)
    image, drawn = model.contrast("0 - 1").map, np.zeros(layout.shape[0])
    if layout is CIFTI:
        drawn[layout.axis()[1]] = image.get_fdata()[0]
    else:
        drawn = np.concatenate([image.data.parts[side] for side in ("left", "right")])
    assert_allclose(drawn[points], weights[0] - weights[1], atol=0.25)
    assert model.score(test, LABELS) == 1
    assert model.predict(model.inverse_transform([1, 0, 1])).tolist() == [1, 0, 1]
    other = dense(np.eye(3, CIFTI.shape[0])) if layout is GIFTI else surface(np.eye(3, 20484))
    with pytest.raises(DataError, match="Resample"):
        model.predict(other)
    with pytest.raises(DataError, match="Person 1 is in"):
        TLSA(1).fit([train, other], design=LABELS)


@pytest.mark.parametrize("n_people", [1, 4])
def test_intervals_hold_on_the_spheres_and_no_draw_leaves_its_own(n_people):
    centers, hits = GIFTI.coords[planted(GIFTI)], []
    coords = GIFTI.coords[near(GIFTI, centers, 18)]
    for seed in range(15):
        rng, differ = np.random.default_rng(seed), n_people > 1
        weights = rng.choice([-1, 1], (2, 3)) * rng.uniform(0.5, 1.5, (2, 3))
        people = []
        for _ in range(n_people):
            own = hold(centers + differ * rng.normal(0, 1.5, centers.shape))
            data = trials(coords, own, weights + differ * rng.normal(0, 0.2, (2, 3)), rng)
            people.append(gather_evidence(data, coords, RUNS, 0))
        draws = sample(people, 4, 200, seed, n_chains=1).group
        places = draws.sources[..., :3].reshape(-1, 3)
        assert set(domain_of(places)) == {LEFT, RIGHT}
        radii = np.linalg.norm(places - MIDDLES[domain_of(places)], axis=1)
        assert_allclose(radii, RADIUS, atol=0.01)
        order = match_nodes(centers, np.ones(3), draws.nodes.centers, draws.nodes.widths).fitted
        values = np.dstack(
            [draws.sources[0][:, order], draws.weights[0][..., order].swapaxes(1, 2)]
        )
        truth = np.column_stack([centers, np.full(3, np.log(50)), weights.T])
        lower, upper = np.quantile(values, [0.05, 0.95], axis=0)
        hits.append((lower <= truth) & (truth <= upper))
    # At a vertex on an axis, the coordinate along that axis has its extreme at the truth.
    along = np.abs(centers - MIDDLES[domain_of(centers)]) > 0.99 * RADIUS
    shares = np.mean(hits, axis=0)[~np.pad(along, ((0, 0), (0, 3)))]
    assert shares.mean() == pytest.approx(0.9, abs=0.07)


def test_intervals_hold_under_noise_that_is_smooth_along_the_cortex():
    centers, hits, labels = GIFTI.coords[planted(GIFTI)], [], np.arange(60) // 5 % 2
    coords = GIFTI.coords[near(GIFTI, centers, 30)]
    blur = node_images(Nodes(coords, np.full(len(coords), 30.0)), coords)
    images = node_images(Nodes(centers, np.full(3, 50.0)), coords)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        weights, (white, smooth) = rng.normal(size=(2, 3)), rng.normal(size=(2, 60, len(coords)))
        noise = 0.5 * white + smooth @ blur / np.linalg.norm(blur, axis=0)
        person = gather_evidence(weights[labels] @ images + noise, coords, designs(labels), 0)
        draws = sample([person], 5, 250, 0, n_chains=1).group
        assert set(domain_of(draws.sources.reshape(-1, 4))) == {LEFT, RIGHT}
        hits.append(contrasts_held(draws, centers, weights)[1])
    assert np.mean(hits) == pytest.approx(0.9, abs=0.08)  # three standard errors of 120 sources
