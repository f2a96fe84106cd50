"""The decoding summaries of Manning et al. (2018), and intervals over people beside them.

The paper's intervals and comparisons are over splits. Splits reuse the same people, so they narrow
without limit as splits are added: they describe the splits, not the population.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from bids_tfa.connectivity.decoding.scoring import TIE, Decoded, mean_of_splits
from bids_tfa.connectivity.decoding.timepoints import MAIN_MIXINGS
from bids_tfa.connectivity.inference.accuracy import (
    Accuracies,
    accuracy_interval,
    difference_interval,
)
from bids_tfa.connectivity.inference.people import CONFIDENCE

N_BOOTSTRAPS = 2000
SMALLEST_P = float(np.finfo(np.float32).tiny)  # stays above 0 in whatever reads the table
COMPARISON_COLUMNS = [
    *("features_a", "mixing_a", "features_b", "mixing_b", "difference", "ci_low", "ci_high"),
    *("fraction_a_better", "t", "p_splits", "ci_people_low", "ci_people_high"),
]


def summarize(decoded: Decoded, samples: np.ndarray, n_people: int, seed: int) -> pd.DataFrame:
    """Return a row a mixing. The best is marked optimistic: the same people chose and score it.

    ``samples`` is from ``accuracy.decode_samples``, so only main mixings get limits over people.
    """
    limits = np.full((len(decoded.mixings), 2), np.nan)
    for index, mixing in enumerate(decoded.mixings):
        if mixing in MAIN_MIXINGS:
            limits[index] = accuracy_interval(Accuracies.of(decoded, samples, mixing), n_people)
    accuracy = mean_of_splits(decoded.accuracies)
    low, high = np.transpose([bootstrap(splits, seed) for splits in decoded.accuracies.T])
    optimistic = np.zeros(len(accuracy), int)
    if np.isfinite(accuracy).sum() > 1:
        optimistic[np.nanargmax(accuracy)] = 1
    return pd.DataFrame(
        {
            "mixing": decoded.mixings,
            "accuracy": accuracy,
            "ci_low": low,
            "ci_high": high,
            "chance": decoded.chance,
            "p_chance": decoded.pvalues,
            "n_splits": np.isfinite(decoded.accuracies).sum(axis=0),
            "optimistic": optimistic,
            "ci_people_low": limits[:, 0],
            "ci_people_high": limits[:, 1],
        }
    )


def compare(
    results: Mapping[str, Decoded], samples: Mapping[str, np.ndarray], n_people: int, seed: int
) -> pd.DataFrame:
    """Compare every two decoders, paired by split, with Bonferroni's correction."""
    decoders = {
        (features, mixing): Accuracies.of(decoded, samples[features], mixing)
        for features, decoded in results.items()
        for mixing in decoded.mixings
        if mixing in MAIN_MIXINGS
    }
    pairs = list(combinations(decoders, 2))
    rows = []
    for a, b in pairs:
        first, second = decoders[a], decoders[b]
        over_splits = _paired(first.splits - second.splits, len(pairs), seed)
        rows.append((*a, *b, *over_splits, *difference_interval(first, second, n_people)))
    return pd.DataFrame(rows, columns=COMPARISON_COLUMNS)


def bootstrap(values: np.ndarray, seed: int) -> tuple[float, float]:
    """Return the percentile interval of the mean over splits; NaN for fewer than two."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return np.nan, np.nan
    resamples = np.random.default_rng(seed).choice(values, (N_BOOTSTRAPS, len(values)))
    low, high = np.quantile(resamples.mean(axis=1), [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)


def _paired(differences: np.ndarray, n_tests: int, seed: int) -> tuple[float, ...]:
    differences = differences[np.isfinite(differences)]
    if not differences.size:
        return (np.nan,) * 6
    t = p = np.nan
    if np.ptp(differences) > TIE:
        t = differences.mean() / stats.sem(differences)
        p = np.clip(2 * stats.t.sf(abs(t), len(differences) - 1) * n_tests, SMALLEST_P, 1)
    return differences.mean(), *bootstrap(differences, seed), np.mean(differences > TIE), t, p
