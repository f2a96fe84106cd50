"""Differences between groups: planted ones are found, and a group's size is not one."""

from itertools import permutations

import numpy as np
import pytest

from bids_tfa.connectivity.inference import groups
from bids_tfa.connectivity.inference.groups import decoding_difference, isfc_difference, smallest_p
from bids_tfa.connectivity.series import as_series
from bids_tfa.errors import DataError
from tests.connectivity.plain import autocorrelated, correlations, story


def test_a_planted_difference_in_edges_is_found_between_unequal_groups():
    generator, first = np.random.default_rng(0), np.arange(20) % 3 == 0
    series = autocorrelated(generator, (20, 300, 8)) + autocorrelated(generator, (300, 8)) / 2
    series[first, :, :2] += autocorrelated(generator, (300, 1))
    test = isfc_difference(as_series(series), first, 500, 0)
    assert (test.estimate[:2, :2] > 0.2).all()
    assert test.pvalues[:2, :2].max() < 0.02
    assert test.pvalues[2:, 2:].min() > 0.05
    assert test.pvalues.min() >= 1 / 501 and test.qvalues.min() > 0


def test_the_difference_is_of_the_mean_correlations_over_pairs_whatever_the_threads():
    series, first = story(8, 60, 4), np.arange(8) < 3
    a, b = (
        np.mean([correlations(*pair) for pair in permutations(series[members], 2)], axis=0)
        for members in (first, ~first)
    )
    one, three = (isfc_difference(as_series(series), first, 50, 0, n_jobs) for n_jobs in (1, 3))
    np.testing.assert_allclose(one.estimate, a - b, atol=1e-5)
    np.testing.assert_array_equal(one.pvalues, three.pvalues)


def test_a_group_that_follows_the_story_better_is_decoded_better():
    series, first = story(16, 70, 10, noise=0.3), np.arange(16) < 7
    series[~first] += 3 * autocorrelated(np.random.default_rng(1), (9, 70, 10))
    table = decoding_difference(as_series(series), first, 15, 2, 0, 1, n_permutations=99)
    assert list(table["mixing"]) == [0, 0.5, 1]
    assert (table["difference"] > 0.2).all()
    assert table["p_value"].between(0.01, 0.05).all()


def test_a_larger_group_is_not_decoded_better_for_its_size():
    table = decoding_difference(as_series(story(30, 70, 10)), np.arange(30) < 6, 15, 20, 0, 1, 19)
    assert (table["n_people"] == 6).all()
    assert table["accuracy_a"].min() > 0.04
    assert table["difference"].abs().max() < 0.1


def test_a_small_group_weighs_as_much_in_the_null_of_decoding_as_a_large_one(monkeypatch):
    seen, score = [], groups.score_splits
    monkeypatch.setattr(
        groups, "score_splits", lambda *given: seen.extend(given[1]) or score(*given)
    )
    decoding_difference(as_series(story(20, 40, 5)), np.arange(20) < 4, 15, 1, 0, 1, 30)
    relabellings = np.sort(np.reshape(seen, (30, 8)))
    assert (relabellings[:, :4] == range(4)).all()
    assert np.diff(relabellings).all()
    assert len(np.unique(relabellings)) == 20


def test_three_against_three_can_never_reach_significance():
    series, first = story(6, 70, 10, noise=0.01), np.arange(6) < 3
    series[~first] = autocorrelated(np.random.default_rng(1), (3, 70, 10))
    assert smallest_p(3, 3) == 0.1
    assert decoding_difference(as_series(series), first, 15, 3, 0, 1)["p_value"].min() >= 0.1
    assert isfc_difference(as_series(series), first, 1000, 0).pvalues.min() > 0.07


def test_a_group_of_two_is_refused():
    with pytest.raises(DataError, match="at least 3 people"):
        isfc_difference(as_series(story(8, 50, 4)), np.arange(8) < 2, 10)


@pytest.mark.parametrize("n_slopes", [1, 4])
def test_a_small_group_that_drifts_within_runs_is_not_taken_for_a_different_one(n_slopes):
    generator, first, found = np.random.default_rng(0), np.arange(16) < 4, 0
    for seed in range(500):
        runs = generator.normal(size=(16, 4, 25, 3))
        runs[first] += generator.normal(0, 2, (4, n_slopes, 1, 3)) * np.linspace(-1, 1, 25)[:, None]
        test = isfc_difference(as_series(runs.reshape(16, 100, 3)), first, 19, seed, 1, [25] * 4)
        found += test.pvalues.min() <= 0.05
    assert found / 500 < 0.075


def test_a_group_that_missed_a_run_is_compared_on_the_run_that_it_had():
    generator, first = np.random.default_rng(0), np.arange(24) < 10
    film = autocorrelated(generator, (400, 2))
    film[200:, 1] = film[200:, 0]  # the nodes are coupled in the second run alone
    series = film + autocorrelated(generator, (24, 400, 2))
    series[first, 200:] = np.nan
    test = isfc_difference(as_series(series), first, 199, 0)
    assert abs(test.estimate[0, 1]) < 0.08 and test.pvalues.min() > 0.05
