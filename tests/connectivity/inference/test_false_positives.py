"""A row of the benchmark for each test, on enough null datasets to tell 10% from 5%.

Nineteen nulls give an exact test at 0.05, and short series keep a dataset to milliseconds.
"""

import numpy as np
import pytest

from benchmarks import edge_rates, false_positives
from benchmarks.false_positives import measure

N_DATASETS = 500  # over 8.2% fails, which a true rate of 10% exceeds nine times in ten


@pytest.mark.parametrize(
    "case",
    [
        "edges, 10 people, drifting",
        "decoding, 10 people, censored",
        "group edges, (4, 12) people, unlike noise",
        "population, 16 people, plain",
        "coupling, 16 people, plain",
        "groups, (8, 24) people, plain",
        "change, 16 people, plain",
    ],
)
def test_false_positives_are_consistent_with_five_percent(case, monkeypatch):
    for module in (false_positives, edge_rates):
        monkeypatch.setattr(module, "N_PERMUTATIONS", 19)
        monkeypatch.setattr(module, "N_NODES", 4)
    monkeypatch.setattr(false_positives, "N_SPLITS", 1)
    rates = list(measure(case, N_DATASETS))
    assert all(is_fine for *_, is_fine in rates), rates


def test_intervals_miss_about_one_entry_in_twenty():
    [(_, missed, _)] = measure("intervals, 10 people, one stimulus", 60)
    assert 0.02 < missed < 0.07  # each dataset has 55 entries


@pytest.mark.parametrize(("true_rate", "passes"), [(0.05, True), (0.1, False)])
def test_the_check_tells_a_doubled_rate_from_the_right_one(true_rate, passes, monkeypatch):
    hits = iter(np.arange(N_DATASETS) < true_rate * N_DATASETS)
    monkeypatch.setitem(false_positives.CASES, "coin", lambda _: {"": next(hits)})
    assert [is_fine for *_, is_fine in measure("coin", N_DATASETS)] == [passes]


def test_the_check_fails_a_test_that_ignores_autocorrelation(monkeypatch):
    def naive(generator):
        first, second = false_positives.noise(generator, 2)[:, :, 0]
        return {"naive": abs(np.corrcoef(first, second)[0, 1]) > 1.96 / np.sqrt(len(first))}

    monkeypatch.setitem(false_positives.CASES, "naive", naive)
    assert [is_fine for *_, is_fine in measure("naive", 200)] == [False]
