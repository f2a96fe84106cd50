"""Decoding by activity when everyone's voxels do not fit in memory.

Each person is read once, and their window sums go to a scratch file. The similarities are then
summed over blocks of voxels, for as many splits at a time as memory allows.
"""

import math
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np

from bids_tfa.connectivity.decoding.scoring import Decoded, collect, distinct, lagged_accuracies
from bids_tfa.connectivity.decoding.similarity import (
    Halves,
    Pool,
    part_moments,
    window_means,
    window_sums,
)
from bids_tfa.connectivity.decoding.timepoints import check_decodable
from bids_tfa.connectivity.series import column_medians, present_rows
from bids_tfa.runtime.progress import progress
from bids_tfa.runtime.threads import one_blas_thread, stream_threads

BLOCK_BYTES = 2**26  # of everyone's window sums
POOL_BYTES = 2**29  # of the similarities being summed
WIDEST_BLOCK = 4096
ACTIVITY = np.zeros(1)


def decode_voxels(
    people: Sequence[np.ndarray],
    splits: Sequence[Halves],
    window: int,
    scratch: BinaryIO,
    n_jobs: int | None = None,
) -> Decoded:
    """Decode at mixing 0, as :func:`decode_splits` would.

    ``people`` yields (T, V) arrays on the same voxels, with NaN rows where censored, and may read
    them lazily. ``scratch`` is an empty file, which grows to about 4 bytes a value.
    """
    sums = _SumsOnDisk(people, window, scratch)
    divisions, which = distinct(splits)
    at_once = max(1, POOL_BYTES // (8 * sums.n_windows * (sums.n_windows + 2 * sums.n_blocks)))

    def scores() -> Iterator[list[np.ndarray]]:
        for start in range(0, len(divisions), at_once):
            for pool in _pool_blocks(sums, divisions[start : start + at_once], n_jobs):
                similarity = pool.similarity()
                yield lagged_accuracies(similarity, similarity, ACTIVITY)

    with one_blas_thread:
        return collect(scores(), which, ACTIVITY)


class _SumsOnDisk:
    """Blocks of (S, W + 1, voxels) float32: each window's sum less the level, then the level."""

    def __init__(self, people: Sequence[np.ndarray], window: int, file: BinaryIO) -> None:
        self._file, self._n_people = file, len(people)
        counts = []
        for person in progress(range(len(people)), "Voxel baseline, people", len(people)):
            values = people[person]
            if person == 0:
                self._lay_out(len(values), values.shape[1], window)
            present = present_rows(values, person)
            counts.append(window_sums(present, window))
            for block in range(self.n_blocks):
                part = values[:, block * self._width : (block + 1) * self._width]
                level = column_medians(part[present])
                sums = window_sums(np.where(present[:, None], part - level, 0), window)
                self._seek(block, person)
                file.write(np.vstack([sums, level], dtype=np.float32).tobytes())
        self.counts = np.array(counts)

    def read(self, block: int) -> np.ndarray:
        self._seek(block, 0)
        shape = (self._n_people, self.n_windows + 1, self._width_of(block))
        return np.frombuffer(self._file.read(4 * math.prod(shape)), np.float32).reshape(shape)

    def _lay_out(self, n_volumes: int, n_voxels: int, window: int) -> None:
        check_decodable(window, n_volumes, n_voxels, shortest=1)
        self.n_windows, self._n_voxels = n_volumes - window + 1, n_voxels
        fitting = BLOCK_BYTES // (4 * self._n_people * (self.n_windows + 1))
        self._width = int(np.clip(fitting, 64, WIDEST_BLOCK))
        self.n_blocks = math.ceil(n_voxels / self._width)

    def _width_of(self, block: int) -> int:
        return min(self._width, self._n_voxels - block * self._width)

    def _seek(self, block: int, person: int) -> None:
        columns = block * self._width * self._n_people + person * self._width_of(block)
        self._file.seek(4 * (self.n_windows + 1) * columns)


def _pool_blocks(sums: _SumsOnDisk, splits: Sequence[Halves], n_jobs: int | None) -> list[Pool]:
    pools = [Pool(sums.n_windows) for _ in splits]

    def pattern(block: np.ndarray, half: np.ndarray) -> np.ndarray:
        total = block[half[0]].copy()
        for person in half[1:]:
            total += block[person]
        counts = sums.counts[half].sum(axis=0)[:, None]
        return window_means(total[:-1], counts, total[-1] / len(half))

    def add(job: tuple[np.ndarray, Halves, Pool]) -> None:
        block, (first, second), pool = job
        pool.add(*part_moments(pattern(block, first), pattern(block, second)))

    for index in progress(range(sums.n_blocks), "Voxel baseline, blocks", sums.n_blocks):
        block = sums.read(index)
        jobs = [(block, halves, pool) for halves, pool in zip(splits, pools, strict=True)]
        list(stream_threads(add, jobs, n_jobs))
    return pools
