"""Predicting each point's noise from a few earlier points.

The nearest ones all say much the same, and would leave wide noise in. So they are chosen one by
one, each for lowering the error of prediction most: a Cholesky factorization with pivots.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.spatial import KDTree

from bids_tfa.runtime.compiled import kernel

N_NEIGHBOURS = 10
N_CANDIDATES = 81  # nearest points, of which about half are earlier
N_STEPS = 16_384  # distances at which the covariance is looked up
DIRECTION = (1.0, 0.01, 0.0001)  # along which points are earlier or later


def prediction_errors(
    coords: ndarray, points: ndarray, white: float, shared: Callable[[ndarray], ndarray]
) -> sparse.csr_array:
    """Return the filter, (N, P), that leaves the errors at N ``points``, scaled to variance 1.

    The covariance is ``shared`` of the squared distance, and ``white`` more at the point itself.
    """
    distances, near = KDTree(coords).query(coords[points], N_CANDIDATES)
    step, ranks = 2 * distances.max() / (N_STEPS - 1), np.argsort(np.argsort(coords @ DIRECTION))
    table, steps = (
        shared((step * np.arange(N_STEPS)) ** 2),
        np.array(coords / step, float, order="C"),
    )
    columns, taps = _predict(steps, points, near, ranks, table, white)
    used = taps != 0
    return sparse.csr_array(
        (taps[used], (np.nonzero(used)[0], columns[used])), (len(points), len(coords))
    )


@kernel(inline="always")
def _between(coords: ndarray, one: int, other: int, table: ndarray) -> float:
    square = 0.0
    for axis in range(3):
        square += (coords[one, axis] - coords[other, axis]) ** 2
    return table[int(np.sqrt(square) + 0.5)]


@kernel()
def _predict(
    coords: ndarray, points: ndarray, near: ndarray, ranks: ndarray, table: ndarray, white: float
) -> tuple[ndarray, ndarray]:
    """Return the filter's columns and values, (N, N_NEIGHBOURS + 1), with the point's own last.

    ``variances`` and ``shared`` are the candidates', given those that were chosen so far.
    """
    shape, size = (len(points), N_NEIGHBOURS + 1), near.shape[1]
    columns, taps = np.zeros(shape, np.int64), np.zeros(shape)
    factor, variances, shared = np.zeros((N_NEIGHBOURS, size)), np.zeros(size), np.zeros(size)
    earlier, pivots = np.zeros(size, np.int64), np.zeros(N_NEIGHBOURS, np.int64)
    for row, point in enumerate(points):
        count, error, own = 0, table[0] + white, taps[row]
        for other in near[row]:
            if ranks[other] < ranks[point]:
                earlier[count], variances[count] = other, error
                shared[count] = _between(coords, point, other, table)
                count += 1
        n_turns = min(N_NEIGHBOURS, count)
        for turn in range(n_turns):
            best, most = 0, -1.0
            for i in range(count):
                if variances[i] < np.inf and shared[i] ** 2 > most * variances[i]:
                    best, most = i, shared[i] ** 2 / variances[i]
            pivots[turn], columns[row, turn], root = best, earlier[best], np.sqrt(variances[best])
            own[turn], variances[best] = shared[best] / root, np.inf
            error -= most
            for i in range(count):
                value = _between(coords, earlier[best], earlier[i], table)
                for before in range(turn):
                    value -= factor[before, best] * factor[before, i]
                factor[turn, i] = value / root
                variances[i] = max(variances[i] - factor[turn, i] ** 2, white)
                shared[i] -= factor[turn, i] * own[turn]
            factor[turn, best] = root
        columns[row, -1], own[-1] = point, 1 / np.sqrt(max(error, white))
        for turn in range(n_turns - 1, -1, -1):
            total = own[turn] * own[-1]
            for later in range(turn + 1, n_turns):
                total += factor[turn, pivots[later]] * own[later]
            own[turn] = -total / factor[turn, pivots[turn]]
    return columns, taps
