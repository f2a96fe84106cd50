"""Intervals for decoding accuracy, and for differences in it, from resampling people.

Every split holds everyone, so splits cannot show how other people would have done. A bootstrap
would pair people with their own copies. So the people are divided into quarters, and every two
quarters are decoded. A against B and C against D share nobody: how they differ is how two studies
of half the size would. The three such pairings hold the same people, so how their means differ is
what the choice of a split adds, and most of that is taken off.

Half as many people are decoded less well, so the variance is carried to the whole study on the
scale of Φ⁻¹(accuracy), the d′ of signal detection, where it falls as one over the number of people.
A stronger or weaker person scales the distance of d′ from chance, so their part grows with that.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from bids_tfa.connectivity.decoding.scoring import Decoded, mean_of_splits
from bids_tfa.connectivity.decoding.similarity import Groups, Halves
from bids_tfa.connectivity.decoding.timepoints import (
    MAIN_MIXINGS,
    score_splits,
    usable_mixings,
)
from bids_tfa.connectivity.inference.people import CONFIDENCE
from bids_tfa.connectivity.series import Series

N_DIVISIONS = 8  # of the people into quarters
FEWEST_PEOPLE = 6  # for activity
# Beyond so many nodes a split is costly, and only the first divisions are decoded. The interval is
# then wider, as its degrees of freedom are fewer.
MANY_NODES, FEW_DIVISIONS = 256, 2
PAIRINGS = np.array([[0, 5], [1, 4], [2, 3]])  # among AB, AC, AD, BC, BD and CD
# Of the variance between pairings. The mean of all splits keeps half of what comes from pairs of
# people, and none of the luck of single windows. Simulated studies give 0.1 to 0.5.
LASTING_SHARE = 0.15
MOST_GROWTH = 2.0  # weak ISFC grows as the number of people, and nothing grows faster
LEAST_ACCURACY = 1e-3  # keeps Φ⁻¹ finite


def no_samples() -> np.ndarray:
    """Return what :func:`decode_samples` gives where nothing could be decoded."""
    return np.full((N_DIVISIONS * PAIRINGS.size, len(MAIN_MIXINGS)), np.nan)


def sample_splits(n_people: int, seed: int) -> list[Halves]:
    """Return every two quarters of each division; none for too few people."""
    return [pair for quarters in _divisions(n_people, seed) for pair in combinations(quarters, 2)]


def decode_samples(data: Series, window: int, seed: int, n_jobs: int | None) -> np.ndarray:
    """Return the accuracy of each of :func:`sample_splits`, a column for each main mixing.

    It is NaN where a quarter has too few people for ISFC, and for splits that were not decoded.
    """
    n_people, _, n_nodes = data.values.shape
    divisions = _divisions(n_people, seed)[: FEW_DIVISIONS if n_nodes > MANY_NODES else None]
    mixings, accuracies = usable_mixings(MAIN_MIXINGS, n_people // 2), no_samples()
    scores = score_splits(data, divisions, window, mixings, n_jobs) if divisions else ()
    for row, score in enumerate(scores):
        accuracies[row, : len(mixings)] = [lags[0] if lags.size else np.nan for lags in score]
    return accuracies


def _divisions(n_people: int, seed: int) -> list[Groups]:
    if n_people < FEWEST_PEOPLE:
        return []
    generator = np.random.default_rng([seed, n_people])
    orders = (generator.permutation(n_people)[: n_people // 4 * 4] for _ in range(N_DIVISIONS))
    return [list(np.sort(order.reshape(4, -1))) for order in orders]


@dataclass(frozen=True)
class Accuracies:
    """One decoder's accuracy in the ``splits`` of everyone, and in the ``samples`` of quarters."""

    splits: np.ndarray
    samples: np.ndarray
    chance: float

    @classmethod
    def of(cls, decoded: Decoded, samples: np.ndarray, mixing: float) -> "Accuracies":
        """Pick one of the main mixings. ``samples`` is from :func:`decode_samples`."""
        index, own = list(decoded.mixings).index(mixing), samples[:, MAIN_MIXINGS.index(mixing)]
        return cls(decoded.accuracies[:, index], own, decoded.chance[index])

    @property
    def carried(self) -> np.ndarray:
        """The samples' accuracies, rescaled to vary as those of whole studies would."""
        whole, half = (_slope(mean_of_splits(own)) for own in (self.splits, self.samples))
        return self.samples * whole / half / np.sqrt(2)

    @property
    def growth(self) -> float:
        """How many times further above chance d′ is with everyone than with half the people."""
        whole, half = (
            _probit(mean_of_splits(own)) - _probit(self.chance)
            for own in (self.splits, self.samples)
        )
        return float(np.clip(whole / np.maximum(half, 1e-9), 1, MOST_GROWTH))


def accuracy_interval(found: Accuracies, n_people: int) -> tuple[float, float]:
    """Return the 95% limits of one decoder's accuracy."""
    accuracy = mean_of_splits(found.splits)
    reach = _reach(found.splits, found.carried, found.growth, n_people) / _slope(accuracy)
    low, high = stats.norm.cdf(_probit(accuracy) + np.array([-reach, reach]))
    # Where no window or every window was found, the limits must still hold that.
    return np.minimum(low, accuracy), np.maximum(high, accuracy)


def difference_interval(
    first: Accuracies, second: Accuracies, n_people: int
) -> tuple[float, float]:
    """Return the 95% limits of one decoder's accuracy less another's, paired by the people."""
    splits, growth = first.splits - second.splits, max(first.growth, second.growth)
    reach = _reach(splits, first.carried - second.carried, growth, n_people)
    low, high = np.clip(mean_of_splits(splits) + np.array([-reach, reach]), -1, 1)
    return low, high


def _reach(splits: np.ndarray, samples: np.ndarray, growth: float, n_people: int) -> float:
    """Return half the width of the interval. The error of having only so many splits is in it."""
    samples = samples.reshape(N_DIVISIONS, -1)[:, PAIRINGS]
    samples, splits = samples[np.isfinite(samples).all(axis=(1, 2))], splits[np.isfinite(splits)]
    if len(splits) < 2 or len(samples) < FEW_DIVISIONS:
        return np.nan
    of_pairing = 2 * samples.mean(axis=2).var(axis=1, ddof=1).mean()
    of_people = growth**2 * max(samples.var(axis=2, ddof=1).mean() - of_pairing, 0)
    parts = of_people, LASTING_SHARE * of_pairing, splits.var(ddof=1) / len(splits)
    # Few people and few pairings both make the people's part uncertain.
    freedoms = 1 / (1 / (n_people - 1) + 1 / (3 * len(samples))), 2 * len(samples), len(splits) - 1
    return float(np.sqrt(stats.t.ppf((1 + CONFIDENCE) / 2, freedoms) ** 2 @ np.array(parts)))


def _probit(accuracy: ArrayLike) -> np.ndarray:
    return stats.norm.ppf(np.clip(accuracy, LEAST_ACCURACY, 1 - LEAST_ACCURACY))


def _slope(accuracy: np.ndarray) -> np.ndarray:
    return stats.norm.pdf(_probit(accuracy))
