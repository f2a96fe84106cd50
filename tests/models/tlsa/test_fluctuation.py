"""Noise that is smooth, slow and has nothing to do with the task."""

import numpy as np
import pytest
from scipy.signal import lfilter

from bids_tfa.models.tlsa.fluctuation import fluctuating_sources
from bids_tfa.models.tlsa.inputs import split_runs
from bids_tfa.models.tlsa.regression import make_filters
from bids_tfa.models.tlsa.sampler import sample
from bids_tfa.models.tlsa.start import pooled_field, pooled_noise
from bids_tfa.models.tlsa.tempo import effect_variances, filter_tempos
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.task import simulate_task
from tests.models.tlsa.planted import contrasts_held, evidence

SMOOTH_AND_SLOW = {"noise": 0.5, "autocorrelation": 0.6, "smoothing": 1.5}


def found_in(task):
    field = pooled_field(people := evidence(task))
    return fluctuating_sources(pooled_noise(people), field.coords, field.limits, 6)


@pytest.mark.parametrize("correlation", [0.0, 0.6, 0.9])
def test_a_sources_noise_is_measured_at_the_frequencies_of_each_effect(correlation):
    rng = np.random.default_rng(0)
    runs = split_runs(np.eye(2)[np.arange(120) // 10 % 2], None, None, 120, "the data")
    filters = make_filters(runs, rng.normal(size=(120, 300)), seed=0)
    series = lfilter([1], [1, -correlation], rng.normal(size=(220, 1500)), axis=0)[100:]
    found = effect_variances((filters.noise @ series).T, filter_tempos(filters, runs))
    actual = np.mean((filters.effects @ series) ** 2, axis=1)
    np.testing.assert_allclose(found.mean(axis=0), actual, rtol=0.25)


@pytest.mark.parametrize("n_people", [1, 3])
def test_sources_without_any_response_are_found_by_their_fluctuation(n_people):
    task = simulate_task(0, n_people, 3, effect=0, fluctuation=1.5, **SMOOTH_AND_SLOW)
    found = found_in(task)
    match = match_nodes(task.centers, task.widths, found[:, :3], np.exp(found[:, 3]))
    assert len(found) == 3 and match.distances.max() < 2.5
    np.testing.assert_allclose(found[match.fitted, 3], np.log(task.widths), atol=0.35)


def test_smooth_noise_alone_seldom_shows_a_fluctuating_source():
    assert sum(len(found_in(simulate_task(seed, **SMOOTH_AND_SLOW))) for seed in range(8)) <= 2


@pytest.mark.parametrize("noise", [SMOOTH_AND_SLOW, {"noise": 0.5, "persistence": 0.8}])
def test_the_intervals_of_contrasts_hold_while_sources_fluctuate(noise):
    hits = []
    for seed in range(60):
        task = simulate_task(seed, fluctuation=1.0, **noise)
        draws = sample(evidence(task), 6, 500, 0, n_chains=1).group
        hits.append(contrasts_held(draws, task.centers, task.weights)[1])
    assert np.mean(hits) == pytest.approx(0.9, abs=0.06)  # four standard errors of 360 sources
