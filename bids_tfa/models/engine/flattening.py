"""Undoing what standardizing does to the shape of a strong source.

A voxel with signal s and noise n is divided by √(s² + n²), so a strong source gets a flat top. One
node then fits it too wide, and a second node on it explains more than a whole small source does.
Dividing by n alone restores the shape. As in probabilistic ICA (Beckmann and Smith, 2004), n is
measured on what the leading components in time leave of the voxel. Only voxels with less noise
than is typical are rescaled: the others were not flattened.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from bids_tfa.models.engine.summary import Summary, sum_of_squares

MAX_VOLUMES = 400  # measure a voxel's noise to 5%
LEAST_SIDE = 20  # volumes and voxels
EQUAL_WITHIN = 0.05  # standardized voxels have the same mean square to within this share
GREATEST_LOSS = 0.2  # of a typical voxel's variance, to components that may be noise
CLEAR_GAP = 3.0  # times the typical eigenvalue of all later components
LEAST_FREEDOM = 8  # effective volumes left to measure the noise on
LEAST_NOISE = 1e-3  # of a voxel's variance
CHANCE = 2.0  # standard errors, within which a voxel's noise is taken to be the typical one


def unflatten(summary: Summary) -> Summary:
    """Restore the strong voxels of an uncompressed, standardized ``summary``, in place."""
    squares = np.vecdot(summary.data, summary.data)
    varies = squares > 0
    if min(varies.sum(), summary.data.shape[1]) < LEAST_SIDE:
        return summary
    low, high = np.quantile(squares[varies], [0.001, 0.999])
    if high > (1 + EQUAL_WITHIN) * low:
        return summary
    step = -(-summary.data.shape[1] // MAX_VOLUMES)
    gains, rows = np.ones(len(squares), np.float32), slice(None) if varies.all() else varies
    gains[varies] = _gains(summary.data[rows, ::step], squares[varies] / step)
    gains *= np.sqrt(summary.energy / np.sum(gains**2 * squares, dtype=np.float64))
    np.multiply(summary.data, gains[:, None], out=summary.data)
    return replace(summary, energy=sum_of_squares(summary.data))


def _gains(data: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the typical noise over each voxel's, (V,), as standard deviations, or at least 1."""
    data = np.ascontiguousarray(data)
    values, vectors = eigh((data.T @ data).astype(np.float64), driver="evd")
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    most = min(data.shape) // 2
    vectors, some = vectors[:, :most].astype(np.float32), slice(0, None, max(1, len(data) // 2000))
    whole = np.vecdot(data, data)
    left = whole[some, None] - np.cumsum(np.square(data[some] @ vectors), axis=1)
    later, later_squares = (np.cumsum(values[::-1] ** p)[::-1][1 : most + 1] for p in (1, 2))
    # Where sources are sparse, a typical voxel is noise. Where they are dense, a gap follows them.
    is_harmless = np.median(left / squares[some, None], axis=0) > 1 - GREATEST_LOSS
    is_clear = values[:most] * later > CLEAR_GAP * later_squares
    freedom = later**2 / np.maximum(later_squares, 1e-30)
    leaves_enough = (freedom > LEAST_FREEDOM) & (later > LEAST_NOISE * values.sum())
    is_signal = (is_harmless | is_clear) & leaves_enough
    if not is_signal.any():
        return np.ones(len(data))
    last = np.flatnonzero(is_signal)[-1]
    taken = data @ vectors[:, : last + 1]
    left = np.maximum((whole - np.vecdot(taken, taken)) / squares, LEAST_NOISE)
    logs = np.maximum(0.5 * np.log(np.median(left) / left), 1e-6)
    error = 1 / np.sqrt(2 * freedom[last])
    # Shrinking by this factor (a garrote) drops chance differences, and keeps large ones whole.
    return np.exp(logs * np.maximum(1 - (CHANCE * error / logs) ** 2, 0))
