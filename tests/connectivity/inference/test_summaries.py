"""The summaries over splits, and the intervals over people."""

import numpy as np
import pytest
from scipy import stats

from bids_tfa.connectivity.decoding.scoring import Decoded
from bids_tfa.connectivity.decoding.timepoints import MAIN_MIXINGS, decode_splits
from bids_tfa.connectivity.inference import accuracy
from bids_tfa.connectivity.inference.accuracy import no_samples
from bids_tfa.connectivity.inference.summaries import compare, summarize
from bids_tfa.connectivity.series import as_series
from tests.connectivity.plain import story

NONE = {"nodes": no_samples(), "voxels": no_samples()}


def decoded(means, seed=0, spread=0.02):
    accuracies = np.random.default_rng(seed).normal(means, spread, (100, len(means)))
    chance = np.full(len(means), 0.01)
    return Decoded(np.linspace(0, 1, len(means)), accuracies, chance, chance)


def test_the_summary_has_intervals_of_the_mean_and_marks_the_best_as_optimistic():
    result = decoded([0.1, 0.3, 0.2])
    result.accuracies[:10, 2] = np.nan
    table = summarize(result, no_samples(), 16, 0)
    mean, error = np.nanmean(result.accuracies, 0), stats.sem(result.accuracies, nan_policy="omit")
    np.testing.assert_allclose(table["accuracy"], mean)
    np.testing.assert_allclose(table["ci_low"], mean - 1.96 * error, atol=4e-4)
    np.testing.assert_allclose(table["ci_high"], mean + 1.96 * error, atol=4e-4)
    assert list(table["optimistic"]) == [0, 1, 0]
    assert list(table["n_splits"]) == [100, 100, 90]
    assert list(summarize(decoded([0.1]), no_samples(), 16, 0)["optimistic"]) == [0]


def test_comparisons_are_paired_t_tests_with_bonferronis_correction():
    nodes, voxels = decoded([0.11, 0.3, 0.2]), decoded([0.1], seed=1)
    table = compare({"nodes": nodes, "voxels": voxels}, NONE, 16, 0)
    (row,) = table.query("mixing_a == 0 and features_b == 'voxels'").itertuples()
    expected = stats.ttest_rel(nodes.accuracies[:, 0], voxels.accuracies[:, 0])
    assert len(table) == 6
    assert (row.t, row.p_splits) == pytest.approx((expected.statistic, 6 * expected.pvalue))
    assert row.ci_low < row.difference < row.ci_high


def test_a_certain_difference_has_a_p_value_above_zero_and_a_constant_one_has_none():
    assert (compare({"nodes": decoded([0.1, 0.9], spread=1e-6)}, NONE, 16, 0)["p_splits"] > 0).all()
    assert compare({"nodes": decoded([0.1, 0.9], spread=0)}, NONE, 16, 0)["p_splits"].isna().all()


def test_the_two_samples_of_a_pairing_share_nobody():
    splits = np.array([np.concatenate(halves) for halves in accuracy.sample_splits(13, 0)])
    pairings = splits.reshape(accuracy.N_DIVISIONS, 6, -1)[:, accuracy.PAIRINGS].reshape(-1, 12)
    assert all(len(np.unique(people)) == 12 for people in pairings)


def test_decoding_quarters_together_gives_what_each_two_give_alone():
    data = as_series(story(12, 50, 70))
    alone = decode_splits(data, accuracy.sample_splits(12, 0), 10, np.array(MAIN_MIXINGS), 1)
    np.testing.assert_array_equal(accuracy.decode_samples(data, 10, 0, 1), alone.accuracies)


@pytest.mark.parametrize(("n_people", "known"), [(5, [0, 0, 0]), (7, [1, 0, 0]), (8, [1, 1, 1])])
def test_intervals_over_people_need_enough_of_them(n_people, known):
    data = as_series(story(n_people, 50, 5))
    one, three = (accuracy.decode_samples(data, 10, 0, n_jobs) for n_jobs in (1, 3))
    assert list(np.isfinite(one).all(axis=0)) == known
    np.testing.assert_array_equal(one, three)


def test_intervals_over_people_hold_a_known_accuracy_nineteen_times_in_twenty():
    """On the probit scale, a study is off by its people's mean, and a split by 0.05 more."""
    generator, held = np.random.default_rng(0), []
    samples = [np.concatenate(halves) for halves in accuracy.sample_splits(24, 0)]
    for _ in range(400):
        people = generator.normal(0, 0.5, 24)
        splits = -0.5 + people.mean() + generator.normal(0, 0.05, 50)
        halved = -1.2 + people[samples].mean(axis=1) / 1.6 + generator.normal(0, 0.03, len(samples))
        found = accuracy.Accuracies(*map(stats.norm.cdf, (splits, halved, -2.33)))
        low, high = accuracy.accuracy_interval(found, 24)
        held.append(low < stats.norm.cdf(-0.5) < high)
    assert 0.92 < np.mean(held) < 0.98


def test_what_two_decoders_have_in_common_cancels_in_their_difference():
    generator = np.random.default_rng(0)
    splits, samples = (
        generator.uniform(0.2, 0.4, 20),
        generator.uniform(0.1, 0.3, len(no_samples())),
    )
    better, worse = (accuracy.Accuracies(splits + more, samples + more, 0.01) for more in (0.05, 0))
    low, high = accuracy.difference_interval(better, worse, 16)
    unpaired = accuracy.Accuracies(splits[::-1], samples[::-1], 0.01)
    assert low < 0.05 < high < low + np.ptp(accuracy.difference_interval(better, unpaired, 16)) / 5
