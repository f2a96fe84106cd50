"""Sources that do not stand out from the noise may be anywhere."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bids_tfa.models.tlsa import pilot
from bids_tfa.models.tlsa.labels import align
from bids_tfa.models.tlsa.priors import PRIOR, log_mixture
from bids_tfa.models.tlsa.sampler import sample
from bids_tfa.simulation.task import simulate_task
from tests.models.tlsa.planted import BACKGROUND, contrasts_held, evidence


def test_the_mixture_is_the_plain_sum_of_normals():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, [40, 40, 40, 1], (600, 4))
    places = places[np.argsort(places[:, 0])]
    for center in rng.uniform(0, 40, (20, 3)):
        plain = places[:, 3] @ np.exp(-np.sum((places[:, :3] - center) ** 2, axis=1) / 18)
        assert log_mixture(places, PRIOR, 3.0, center) == pytest.approx(np.log(plain), abs=0.01)


@pytest.mark.parametrize("n_people", [1, 2])
def test_a_source_that_starts_in_the_wrong_place_is_moved(n_people, monkeypatch):
    task = simulate_task(3, n_people, 3, effect=2.0, **BACKGROUND)
    wrong = np.column_stack([task.centers, np.log(task.widths)])
    wrong[0, :3] = task.coords[np.argmax(cdist(task.coords, task.centers).min(axis=1))]
    monkeypatch.setattr(pilot, "map_sources", lambda *_: (wrong, np.zeros(3, bool)))
    template = pilot.start(evidence(task), 3, [0])[2].template
    assert cdist(task.centers, template[:, :3]).min(axis=1).max() < 4


@pytest.mark.parametrize("n_people", [1, 3])
def test_clear_sources_stay_and_a_spare_one_is_sure_of_nothing(n_people):
    presences = []
    for seed in range(8):
        task = simulate_task(seed, n_people, 3, effect=0, **BACKGROUND)
        weights = np.array([[2.0, 0, -2], [0, 2, 2]])
        for person, data in enumerate(task.data):
            data += (weights @ task.sources(person))[task.labels]
        draws = sample(evidence(task), 4, 200, 0, n_chains=1).group
        order = contrasts_held(draws, task.centers, weights)[0]
        assert draws.presence[order].tolist() == [1, 1, 1]
        spare = np.delete(np.arange(4), order)[0]
        presences.append(draws.presence[spare])
        lower, upper = np.quantile(np.diff(draws.weights[0, :, :, spare]), [0.05, 0.95])
        assert (lower < -0.1 and upper > 0.1) or presences[-1] > 0.8
    assert np.median(presences) < 0.6


def test_in_pure_noise_sources_neither_vanish_between_voxels_nor_leave_the_mask():
    posterior = sample(evidence(simulate_task(0, 3, effect=0)), 5, 250, 0, n_chains=1)
    assert posterior.group.nodes.fwhm.min() > 6
    for own in posterior.people:
        assert np.median(np.linalg.norm(own.sources - posterior.group.sources, axis=-1)) < 6


def test_a_weak_response_is_held_though_most_sources_are_not_found():
    hits = []
    for seed in range(40):
        task = simulate_task(seed, effect=0.3, smoothing=1.0, autocorrelation=0.4)
        draws = sample(evidence(task), 6, 500, 0, n_chains=1).group
        hits.append(contrasts_held(draws, task.centers, task.weights)[1])
    assert np.mean(hits) == pytest.approx(0.9, abs=0.06)  # three standard errors of 240 sources


def test_sources_that_take_turns_at_a_place_are_named_by_it():
    rng, home = np.random.default_rng(0), np.array([20.0, 30, 40])
    sources = np.dstack([rng.uniform(0, 150, (1000, 3, 3)), np.full((1000, 3), 4.0)])
    there = np.flatnonzero(rng.random(1000) < 0.7)
    sources[there, rng.integers(3, size=len(there)), :3] = rng.normal(home, 1, (len(there), 3))
    order, present = align(sources, np.ones((1000, 3)), np.ones(3, bool))
    np.testing.assert_allclose(sources[there, order[there, 0], :3].mean(axis=0), home, atol=0.2)
    assert present[there, 0].all()
    np.testing.assert_allclose(present.mean(axis=0), [len(there) / 1000, 0, 0], atol=0.02)


def test_a_clear_sources_name_stays_at_its_place_whichever_source_fills_it():
    rng = np.random.default_rng(0)
    clear, far = rng.normal(0, 1, (500, 3)), rng.uniform(30, 150, (500, 3))
    sources = np.dstack([np.stack([clear, far], axis=1), np.full((500, 2), 4)])
    strengths, relieved = np.tile([9.0, 1], (500, 1)), rng.random(500) < 0.3
    sources[relieved], strengths[relieved] = sources[relieved, ::-1], [1, 9]
    order, present = align(sources, strengths, np.array([False, True]))
    assert order[:, 0].tolist() == relieved.tolist()
    assert present[:, 0].all() and present[:, 1].mean() < 0.05
