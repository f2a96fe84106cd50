"""People's time series, checked, and the leave-one-out means that ISFC compares them with."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bids_tfa.errors import DataError, UsageError, check_count
from bids_tfa.runtime.compiled import kernel

SHORTEST_WINDOW = 3  # two points always correlate perfectly
ENOUGH_VOLUMES = 10


@dataclass(frozen=True)
class Series:
    """Time series with the censored volumes marked.

    Attributes
    ----------
    values : (S, T, K) float64
        Activity less ``levels``, and 0 where censored. With the levels gone, a mean over people
        does not jump when one of them drops out.
    present : (S, T) bool
    levels : (S, K) float64
        Each person's median over time, and 0 for a node that they never have.
    missing : (S, T, K) bool or None
        Where a present volume lacks a node, as when a run's mask does not cover it. ``values`` is
        0 there. None if nothing is missing.
    """

    values: np.ndarray
    present: np.ndarray
    levels: np.ndarray
    missing: np.ndarray | None = None

    @property
    def has(self) -> np.ndarray:
        """(S, T, K) bool, not to be written to: where ``values`` holds a measurement."""
        if self.missing is None:
            return np.broadcast_to(self.present[:, :, None], self.values.shape)
        return self.present[:, :, None] & ~self.missing

    def people(self, chosen: np.ndarray) -> "Series":
        """Return the series of some people."""
        missing = self._missing_at(chosen)
        return Series(self.values[chosen], self.present[chosen], self.levels[chosen], missing)

    def volumes(self, chosen: np.ndarray | slice) -> "Series":
        """Return some volumes of the series."""
        missing = self._missing_at(np.s_[:, chosen])
        return Series(self.values[:, chosen], self.present[:, chosen], self.levels, missing)

    def nodes(self, chosen: np.ndarray | slice) -> "Series":
        """Return the series of some nodes."""
        missing = self._missing_at(np.s_[:, :, chosen])
        return Series(self.values[:, :, chosen], self.present, self.levels[:, chosen], missing)

    def _missing_at(self, index: Any) -> np.ndarray | None:
        if self.missing is None:
            return None
        part = self.missing[index]
        return part if part.any() else None


def as_series(series: ArrayLike, analysis: str = "ISFC", min_people: int = 2) -> Series:
    """Check a people × time × nodes array. NaN rows are censored, and other NaN missing nodes."""
    values = np.array(series, np.float64, order="C")
    if len(values) < min_people:
        raise DataError(f"{analysis} needs at least {min_people} people, and got {len(values)}.")
    present = np.empty(values.shape[:2], bool)
    levels = np.empty((len(values), values.shape[2]))
    missing = np.isnan(values)
    for person, own in enumerate(values):
        present[person] = present_rows(own, person)
        levels[person] = column_medians(own[present[person]])
        own -= levels[person]
        own[missing[person]] = 0
    missing &= present[:, :, None]
    return Series(values, present, levels, missing if missing.any() else None)


def present_rows(values: np.ndarray, person: int) -> np.ndarray:
    """Return which rows of a (T, K) array are not censored, refusing infinite values."""
    if (broken := np.flatnonzero(np.isinf(values).any(axis=1))).size:
        raise DataError(
            f"Volume {broken[0]} of series[{person}] is infinite. Set the whole row to NaN to "
            "censor it."
        )
    present = ~np.isnan(values).all(axis=1)
    if not present.any():
        raise DataError(f"Every volume of series[{person}] is NaN. Leave that person out.")
    return present


def check_window(window: int, n_volumes: int, shortest: int = SHORTEST_WINDOW) -> None:
    """Refuse a window that is not a usable number of volumes."""
    check_count(window, "window (in volumes)", shortest)
    if window > n_volumes:
        raise UsageError(
            f"The window of {window} volumes is longer than the series, which has {n_volumes}. "
            "Use a shorter window."
        )


def check_length(n_volumes: int) -> None:
    """Refuse series too short to correlate."""
    if n_volumes < SHORTEST_WINDOW:
        raise DataError(f"ISFC needs at least {SHORTEST_WINDOW} volumes, and got {n_volumes}.")


def fewest_volumes(window: int) -> int:
    """Return how many uncensored volumes a person needs to count in a window."""
    return max(SHORTEST_WINDOW, min(ENOUGH_VOLUMES, math.ceil(window / 2)))


def comparable(present: np.ndarray) -> np.ndarray:
    """Return the (S, T) volumes that a person has and that someone else has too."""
    return present & (present.sum(axis=0) > 1)


def own_and_others(
    values: np.ndarray,
    present: np.ndarray,
    dtype: DTypeLike = np.float64,
    missing: np.ndarray | None = None,
) -> np.ndarray:
    """Pair each person's (T, K) series with the mean of the others who have each value.

    Returns (S, 2, T, K), which is 0 where :func:`lacking`. Each column is scaled to at most 1,
    which no correlation notices.
    """
    pairs = np.empty((len(values), 2, *values.shape[1:]), dtype)
    _fill_pairs(np.ascontiguousarray(values), 1 / np.maximum(present.sum(axis=0) - 1, 1), pairs)
    if missing is not None:
        n_others, n_missing = present.sum(axis=0)[:, None] - 1, missing.sum(axis=0)
        for pair, own in zip(pairs, missing, strict=True):
            pair[1] *= np.maximum(n_others, 1) / np.maximum(n_others - n_missing + own, 1)
            pair[1] /= np.abs(pair[1]).max(axis=0, initial=1)
    return pairs


def lacking(present: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return (S, 2, T, K): where a comparable volume lacks a node, in a person or in all others."""
    has = present[:, :, None] & ~missing
    n_having = has.sum(axis=0)
    in_others = np.where(has, n_having == 1, n_having == 0)
    return np.stack([missing, in_others], axis=1) & comparable(present)[:, None, :, None]


@kernel(fastmath={"nnan", "nsz"})
def _fill_pairs(values: np.ndarray, shares: np.ndarray, pairs: np.ndarray) -> None:
    n_people, n_volumes, n_nodes = values.shape
    after, before = np.zeros((n_people, n_nodes)), np.empty(n_nodes)
    own_scales, other_scales = _scales(values)
    for time in range(n_volumes):
        # Those before plus those after, not the total less one's own: a spike would not cancel.
        for person in range(n_people - 1, 0, -1):
            own, later, target = values[person, time], after[person], after[person - 1]
            for j in range(n_nodes):
                target[j] = later[j] + own[j]
        before[:], share = 0, shares[time]
        for person in range(n_people):
            own, later, scales = values[person, time], after[person], own_scales[person]
            target = pairs[person, 0, time]
            for j in range(n_nodes):
                target[j] = own[j] * scales[j]
            target, scales = pairs[person, 1, time], other_scales[person]
            for j in range(n_nodes):
                target[j] = (before[j] + later[j]) * share * scales[j]
                before[j] += own[j]


@kernel(fastmath={"nnan", "nsz"})
def _scales(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, as (S, K), one over each person's largest size and one over the others' largest."""
    own = np.full((len(values), values.shape[2]), 1e-300)
    first, second = own[0].copy(), own[0].copy()
    for person, peaks in enumerate(own):
        for volume in values[person]:
            for j in range(len(peaks)):
                peaks[j] = max(peaks[j], abs(volume[j]))
        second, first = np.maximum(second, np.minimum(first, peaks)), np.maximum(first, peaks)
    return 1 / own, np.where(own == first, 1 / second, 1 / first)


def column_medians(values: np.ndarray) -> np.ndarray:
    """Return ``np.nanmedian(values, axis=0)``, or 0 for no values. Sorting rows is much faster."""
    rows = values.T.copy()
    rows.sort(axis=1)
    counts, each = np.full(len(rows), len(values)), np.arange(len(rows))
    short = np.isnan(rows[:, -1])  # NaN sorts last
    counts[short] -= np.isnan(rows[short]).sum(axis=1)
    return np.nan_to_num((rows[each, (counts - 1) // 2] + rows[each, counts // 2]) / 2)


def unit_columns(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Centre the ``used`` rows of (..., T, K) to columns of length 1; all else becomes 0."""
    unit = np.zeros(values.shape, values.dtype)
    if used.sum() >= fewest_volumes(len(used)):
        for index in np.ndindex(values.shape[:-2]):
            _fill_unit(np.ascontiguousarray(values[index]), np.flatnonzero(used), unit[index])
    return unit


@kernel(fastmath={"contract"})
def _fill_unit(values: np.ndarray, rows: np.ndarray, unit: np.ndarray) -> None:
    first = values[rows[0]]  # taking it off leaves a constant column exactly 0
    mean, squares = np.zeros(len(first)), np.zeros(len(first))
    for row in rows:
        own = values[row]
        for j in range(len(own)):
            mean[j] += own[j] - first[j]
    mean /= len(rows)
    for row in rows:
        own = values[row]
        for j in range(len(own)):
            squares[j] += (own[j] - first[j] - mean[j]) ** 2
    scales = np.where(squares > 0, 1 / np.sqrt(squares), 0)
    for row in rows:
        own, target = values[row], unit[row]
        for j in range(len(own)):
            target[j] = (own[j] - first[j] - mean[j]) * scales[j]
