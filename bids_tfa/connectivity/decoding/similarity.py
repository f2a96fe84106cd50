"""How alike two groups' patterns are, between every window of one and every window of the other.

A similarity is a (W, W) float32 matrix of Pearson correlations. It is summed over parts of the
patterns, so the windows × edges array never exists. A window without a pattern is NaN.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bids_tfa.connectivity.isfc.tiles import (
    Block,
    isfc_tile,
    node_blocks,
    prepare_block,
    upper_tiles,
)
from bids_tfa.connectivity.series import Series
from bids_tfa.runtime.compiled import kernel
from bids_tfa.runtime.threads import stream_threads

Halves = tuple[np.ndarray, np.ndarray]
Groups = Sequence[np.ndarray]  # of people. Every two are compared, in the order of ``combinations``


@dataclass(frozen=True)
class Part:
    """The moments of some features of two groups' patterns, about those features' own means."""

    size: int
    means: np.ndarray  # (2, W)
    squares: np.ndarray  # (2, W)
    cross: np.ndarray  # (W, W)


def part_moments(*patterns: np.ndarray) -> list[Part]:
    """Summarize every two of some (W, features) arrays, which are centred in place."""
    centered = [(pattern, _center_rows(pattern)) for pattern in patterns]
    return [
        Part(first.shape[1], np.stack([a[0], b[0]]), np.stack([a[1], b[1]]), first @ second.T)
        for (first, a), (second, b) in combinations(centered, 2)
    ]


class Pool:
    """The parts seen so far, from which the correlations of the whole patterns follow."""

    def __init__(self, n_windows: int) -> None:
        self._cross = np.zeros((n_windows, n_windows))
        self._squares = np.zeros((2, n_windows))
        self._sizes: list[int] = []
        self._means: list[np.ndarray] = []

    def add(self, part: Part) -> None:
        self._cross += part.cross
        self._squares += part.squares
        self._sizes.append(part.size)
        self._means.append(part.means)

    def similarity(self) -> np.ndarray:
        means = np.stack(self._means, axis=-1)
        means = means - means[:, :, :1]  # leaves a constant pattern exactly 0
        means -= np.average(means, -1, self._sizes, keepdims=True)
        between = means * np.sqrt(self._sizes)
        squares = self._squares + np.square(between).sum(axis=-1)
        return _scaled(self._cross + between[0] @ between[1].T, squares)


def correlate_parts(parts: Iterable[list[Part]], n_parts: int) -> list[np.ndarray]:
    """Return, for every two groups, the correlations of the patterns that the parts make up."""
    if n_parts == 1:
        [only] = parts
        return [_scaled(part.cross, part.squares) for part in only]
    pools: list[Pool] = []
    for pairs in parts:
        pools = pools or [Pool(len(part.cross)) for part in pairs]
        for pool, part in zip(pools, pairs, strict=True):
            pool.add(part)
    return [pool.similarity() for pool in pools]


def window_sums(values: np.ndarray, window: int) -> np.ndarray:
    """Sum (T, ...) values over each sliding window."""
    totals = np.cumsum(values, axis=0, dtype=np.float64)
    sums = totals[window - 1 :].copy()
    sums[1:] -= totals[:-window]
    return sums


def window_means(sums: np.ndarray, counts: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Turn a group's (W, K) sums over ``counts``, (W, K) or (W, 1), into mean activity, in place.

    ``level`` (K,) is what was taken from the people on average. A node that nobody has in a window
    takes the mean of the rest, and so adds nothing to a correlation. A window with no volume
    becomes all 0, and so has no pattern.
    """
    sums /= np.maximum(counts, 1)
    sums += level
    if not counts.all():
        known = np.broadcast_to(counts > 0, sums.shape)
        rest = sums.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
        np.copyto(sums, rest[:, None], where=~known)
    return sums


def activity_similarities(data: Series, groups: Groups, window: int) -> list[np.ndarray]:
    """Correlate the groups' mean activity patterns."""
    patterns = []
    for group in groups:
        totals = sum((data.values[person] for person in group), np.zeros(data.values.shape[1:]))
        has = data.present[group, :, None]
        if data.missing is not None:
            has = has & ~data.missing[group]
        level = data.levels[group].sum(axis=0) / np.maximum(has.any(axis=1).sum(axis=0), 1)
        counts = window_sums(has.sum(axis=0), window)
        patterns.append(window_means(window_sums(totals, window), counts, level))
    return correlate_parts([part_moments(*patterns)], 1)


def isfc_similarities(
    data: Series, groups: Groups, window: int, n_jobs: int | None
) -> list[np.ndarray]:
    """Correlate the groups' ISFC patterns: the edges between different nodes, 0 if undefined."""
    nodes = node_blocks(data.values.shape[2])

    def prepare(chosen: slice) -> list[Block]:
        some = data.nodes(chosen)
        return [prepare_block(some.people(group), window, np.float32) for group in groups]

    def summarize(where: tuple[int, int]) -> list[Part]:
        return part_moments(*map(_edges, blocks[where[0]], blocks[where[1]]))

    blocks = list(stream_threads(prepare, nodes, n_jobs))
    tiles = [(i, j) for i, j in upper_tiles(len(nodes)) if i != j or blocks[i][0].size > 1]
    return correlate_parts(stream_threads(summarize, tiles, n_jobs), len(tiles))


def _edges(rows: Block, columns: Block) -> np.ndarray:
    tile = isfc_tile(rows, columns, undefined=0).reshape(len(rows.steps), -1)
    if rows is not columns:
        return tile
    return tile.take(np.flatnonzero(np.tri(rows.size, k=-1)), axis=1)


def _scaled(cross: np.ndarray, squares: np.ndarray) -> np.ndarray:
    scales = (1 / np.sqrt(np.where(squares > 0, squares, np.nan))).astype(cross.dtype)
    cross *= scales[0][:, None]
    cross *= scales[1]
    return cross.astype(np.float32, copy=False)


@kernel(fastmath={"contract", "reassoc"})
def _center_rows(patterns: np.ndarray) -> np.ndarray:
    """Centre each row in place, and return the rows' means and sums of squares as (2, W)."""
    moments = np.empty((2, len(patterns)))
    real = patterns.dtype.type
    for index in range(len(patterns)):
        row = patterns[index]
        total, squares, varies = real(0), real(0), False
        for j in range(len(row)):
            total += row[j]
            varies |= row[j] != row[0]
        mean = total / real(len(row)) if varies else row[0]
        for j in range(len(row)):
            row[j] -= mean
            squares += row[j] * row[j]
        moments[0, index], moments[1, index] = mean, squares
    return moments
