"""Timepoint decoding against plain NumPy, planted truth and a real story."""

import tempfile

import numpy as np
import pandas as pd
import pytest

from bids_tfa import decode_timepoints
from bids_tfa.connectivity.decoding import voxels
from bids_tfa.connectivity.decoding.scoring import collect, lagged_accuracies
from bids_tfa.connectivity.decoding.similarity import activity_similarities, isfc_similarities
from bids_tfa.connectivity.decoding.timepoints import decode_splits, draw_splits
from bids_tfa.connectivity.isfc.sliding import TILE
from bids_tfa.connectivity.series import as_series
from bids_tfa.errors import DataError, UsageError
from tests.connectivity.plain import plain_accuracy, plain_similarities, story

MIXINGS = np.array([0, 0.5, 1])


def hard(kind):
    series = story(7, 60, {"one over a tile": TILE + 1, "tiles": 2 * TILE + 9}.get(kind, 8))
    generator = np.random.default_rng(1)
    if kind == "offsets":
        series += 1e6 + generator.normal(0, 3, (7, 1, 8))
    if kind == "spike":
        series[0, 25, 2] = 1e6
    if kind == "frozen":
        series[0, 30:] = series[0, 30]
    if kind == "censored":
        series[generator.random((7, 60)) < 0.1] = series[0, 10:45] = np.nan
    return series


@pytest.mark.parametrize(
    "kind", ["easy", "one over a tile", "tiles", "offsets", "spike", "frozen", "censored"]
)
def test_similarities_are_the_plain_correlations_of_the_patterns(kind):
    series, (halves,) = hard(kind), draw_splits(7, 1, 0)
    data = as_series(series)
    found = activity_similarities(data, halves, 20) + isfc_similarities(data, halves, 20, 1)
    np.testing.assert_allclose(found, plain_similarities(series, halves, 20), atol=1e-4)


def test_accuracy_is_that_of_plain_numpy_on_each_split():
    series, mixings = story(5, 60, 9, noise=0.7), (0, 0.3, 1)
    table = decode_timepoints(series, 15, 6, mixings, random_state=3)
    expected = [
        (split, mixing, plain_accuracy(series, halves, 15, mixing))
        for split, halves in enumerate(draw_splits(5, 6, 3))
        for mixing in mixings
    ]
    assert list(table) == ["split", "mixing", "accuracy"]
    assert table["accuracy"].between(0.01, 0.99).all()
    np.testing.assert_allclose(table, expected, atol=1e-12)


def test_halves_share_nobody_and_leave_nobody_out():
    splits = draw_splits(9, 50, 0)
    assert all(sorted(np.concatenate(halves)) == list(range(9)) for halves in splits)
    assert {tuple(map(len, halves)) for halves in splits} == {(4, 5)}
    assert len({tuple(first) for first, _ in splits}) > 30


def test_identical_people_are_always_right_and_strangers_at_chance():
    assert (decode_timepoints(story(4, 60, 10, noise=0), 15, 2)["accuracy"] == 1).all()
    strangers = np.random.default_rng(0).standard_normal((12, 300, 10))
    assert decode_timepoints(strangers, 10, 10, random_state=0)["accuracy"].mean() < 3 / 291


def test_a_seed_fixes_the_result_whatever_the_threads():
    series = story(8, 50, TILE + 4, noise=2)
    tables = [decode_timepoints(series, 15, 3, random_state=1, n_jobs=n) for n in (1, 2, 6)]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], check_exact=True)
    assert not decode_timepoints(series, 15, 3, random_state=2).equals(tables[0])


def test_windows_that_a_half_lacks_are_neither_scored_nor_counted_for_chance():
    series = story(4, 100, 10, noise=0.001)
    series[:, 40:70] = np.nan
    decoded = decode_splits(as_series(series), draw_splits(4, 2, 0), 20, MIXINGS, 1)
    # Of 81 windows, 11 hold no volume, and 29 hold fewer than the 10 that a correlation needs.
    np.testing.assert_allclose(1 / decoded.chance, [70, 52, 52])
    assert decoded.accuracies.min() > 0.95


def test_a_node_that_never_varies_does_not_change_decoding_by_isfc():
    series = story(6, 50, 8)
    padded = np.concatenate([series, np.ones((6, 50, 1))], axis=2)
    tables = (decode_timepoints(each, 15, 3, 1, random_state=0) for each in (series, padded))
    pd.testing.assert_frame_equal(*tables)


def test_each_lag_scores_the_similarity_rolled_by_it():
    similarity = np.random.default_rng(0).standard_normal((12, 12)).astype(np.float32)
    rolled = [np.roll(similarity, -lag, axis=1) for lag in range(12)]
    expected = [np.mean([r.argmax(axis) == np.arange(12) for axis in (0, 1)]) for r in rolled]
    np.testing.assert_allclose(lagged_accuracies(similarity, similarity, np.zeros(1)), [expected])


@pytest.mark.parametrize(
    ("lags", "p"), [([1, 0, 0, 0], 0.25), ([0.3, 0.4, 0.3, 0], 0.75), ([0, 1, 0, 0], 1)]
)
def test_the_p_value_is_the_share_of_lags_that_do_as_well(lags, p):
    decoded = collect([[np.array(lags, float)]], np.zeros(3, int), np.zeros(1))
    assert decoded.pvalues == pytest.approx([p])


@pytest.mark.parametrize("is_tight", [False, True])
def test_voxels_on_disk_decode_as_they_would_in_memory(monkeypatch, is_tight):
    if is_tight:
        monkeypatch.setattr(voxels, "BLOCK_BYTES", 1)
        monkeypatch.setattr(voxels, "POOL_BYTES", 1)
    series = story(5, 60, 150, noise=4) + np.random.default_rng(0).normal(50, 1, (5, 1, 150))
    series[1, 20:28] = np.nan
    splits = draw_splits(5, 8, 0)
    with tempfile.TemporaryFile() as scratch:
        decoded = voxels.decode_voxels(series.astype(np.float32), splits, 15, scratch, 2)
    expected = [[plain_accuracy(series, halves, 15, 0)] for halves in splits]
    assert 0.05 < np.mean(expected) < 0.95
    np.testing.assert_allclose(decoded.accuracies, expected)


def test_two_people_are_decoded_by_activity_but_three_not_by_isfc():
    assert decode_timepoints(story(2, 50, 10, noise=0.01), 10, 1, 0)["accuracy"].item() == 1
    with pytest.raises(DataError, match="at least 4 people"):
        decode_timepoints(story(3, 50, 10), 10)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"window": 41}, "longer than the series"),
        ({"window": 40}, "nothing to tell apart"),
        ({"window": None}, "whole number"),
        ({"n_splits": 0}, "n_splits"),
        ({"mixing": (0, 1.5)}, "mixing"),
        ({"mixing": np.nan}, "mixing"),
        ({"mixing": ()}, "mixing"),
        ({"mixing": "isfc"}, "mixing"),
    ],
)
def test_wrong_arguments_are_refused(arguments, cause):
    with pytest.raises(UsageError, match=cause):
        decode_timepoints(story(4, 40, 5), **{"window": 10, **arguments})


@pytest.mark.parametrize(
    ("series", "cause"), [(story(4, 40, 2), "at least 3 nodes"), (np.ones((4, 40, 5)), "constant")]
)
def test_series_without_patterns_are_refused(series, cause):
    with pytest.raises(DataError, match=cause):
        decode_timepoints(series, 10, 2)


def test_pieman_is_decoded_as_plain_numpy_decoded_it(real_data):
    series, (halves,) = np.load(real_data / "pieman" / "node_activity.npy"), draw_splits(36, 1, 0)
    activity, connectivity = plain_similarities(series.astype(float), halves, 60)
    similarities = [(1 - mixing) * activity + mixing * connectivity for mixing in MIXINGS]
    hits = [[one.argmax(axis) == np.arange(241) for axis in (0, 1)] for one in similarities]
    table = decode_timepoints(series, window=60, n_splits=1, random_state=0)
    np.testing.assert_allclose(table["accuracy"], np.mean(hits, axis=(1, 2)), atol=1e-6)
    assert table["accuracy"].min() > 10 / 241


def test_pieman_is_decoded_as_well_as_the_manual_says(real_data):
    series = np.load(real_data / "pieman" / "node_activity.npy")
    table = decode_timepoints(series, window=60, n_splits=100, random_state=0)
    means = table.groupby("mixing")["accuracy"].mean()
    np.testing.assert_allclose(means, [0.105, 0.149, 0.084], atol=0.01)
