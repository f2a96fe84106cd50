"""Generalized least squares under spatially smooth noise."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bids_tfa.models.tlsa.neighbours import N_NEIGHBOURS, prediction_errors
from bids_tfa.models.tlsa.sampler import sample
from bids_tfa.models.tlsa.whitening import fit_covariance, whitening_filter
from bids_tfa.simulation.task import simulate_task
from tests.models.tlsa.planted import BACKGROUND, contrasts_held, evidence


def test_each_row_of_the_filter_is_a_regression_on_its_neighbours():
    coords = np.random.default_rng(0).uniform(0, 20, (200, 3))
    covariance = np.exp(-cdist(coords, coords, "sqeuclidean") / 80) + 0.3 * np.eye(200)
    found = prediction_errors(coords, np.arange(200), 0.3, lambda d: np.exp(-d / 80)).toarray()
    assert np.count_nonzero(found, axis=1).max() == N_NEIGHBOURS + 1
    for point, row in enumerate(found):
        used = np.flatnonzero(row)
        plain = np.linalg.inv(covariance[np.ix_(used, used)])[used == point][0]
        np.testing.assert_allclose(row[used], plain / np.sqrt(plain[used == point]), atol=2e-3)


def test_the_planted_covariance_is_found_and_white_noise_is_left_alone():
    task = simulate_task(0, effect=0, noise=1.0, background=1.0)
    found, squares = fit_covariance(task.data[0], task.coords), np.array([9.0, 81, 225])
    assert found.white == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(found.shared(squares), np.exp(-squares / 144), atol=0.08)
    assert fit_covariance(simulate_task(0, effect=0).data[0], task.coords) is None


def test_detail_that_the_sources_leave_counts_as_white_noise():
    (person,) = evidence(simulate_task(0, effect=0, **BACKGROUND))
    detail = np.random.default_rng(0).normal(0, 3, 1024) * np.sqrt(person.variance)
    left = person.effects + np.outer([0, 1], detail)
    whitened = whitening_filter(person, left) @ left[1]
    assert np.mean(whitened**2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("noise", "n_datasets"),
    [(BACKGROUND, 75), ({"noise": 0.005, "smoothing": 1.3, "background": 0.005}, 30)],
    ids=["as strong as the sources", "next to none"],
)
def test_smooth_noise_neither_widens_sources_nor_spoils_their_intervals(noise, n_datasets):
    hits, widening = [], []
    for seed in range(n_datasets):
        task = simulate_task(seed, **noise)
        draws = sample(evidence(task), 6, 500, 0, n_chains=1).group
        order, held = contrasts_held(draws, task.centers, task.weights)
        hits.append(held)
        widening.append(np.log(draws.nodes.widths[order] / task.widths))
    assert abs(np.median(widening)) < 0.08
    assert np.mean(hits) == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / np.size(hits)))
