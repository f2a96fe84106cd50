"""Reading a run between its volumes.

The value at position p is sum_i w(p - i) y_i / sum_i w(p - i), with the Lanczos kernel
w(x) = sinc(x / s) sinc(x / 3s) for |x| < 3s. The scale s is the step between positions if that is
over 1, so that a slower grid does not alias. Straight lines between volumes would average away up
to half of the noise, and so raise the correlations of just those people who are resampled.
"""

import math

import numpy as np
from scipy import sparse

LOBES = 3
EXACT = 1e-6  # volumes


def resample(values: np.ndarray, first: float, step: float, count: int) -> np.ndarray:
    """Return (count, F): the (T, F) ``values`` at rows ``first``, ``first + step``…

    Rows of NaN are gaps. A position in a gap, next to one or outside the run is NaN, and no value
    draws on the far side of a gap. Where nothing needs to change, this is a view of ``values``.
    """
    positions = first + step * np.arange(count)
    values = values.astype(np.result_type(values, np.float32), copy=False)
    is_on_rows = step == 1 and first == round(first)
    if is_on_rows and 0 <= first <= len(values) - count:
        return values[round(first) : round(first) + count]
    result = np.full((count, values.shape[1]), np.nan, values.dtype)
    if is_on_rows:
        inside = (positions >= 0) & (positions < len(values))
        result[inside] = values[positions[inside].astype(int)]
        return result
    scale = max(step, 1.0)
    reach = math.ceil(LOBES * scale)
    for start, stop in spans(~np.isnan(values).all(axis=1)):
        inside = (positions > start - EXACT) & (positions < stop - 1 + EXACT)
        if not inside.any():
            continue
        taps = np.floor(positions[inside, None]).astype(int) + np.arange(1 - reach, reach + 1)
        x = (positions[inside, None] - taps) / scale
        weights = np.sinc(x) * np.sinc(x / LOBES) * (np.abs(x) < LOBES)
        weights /= weights.sum(axis=1, keepdims=True)
        where = np.indices(taps.shape)[0].ravel(), taps.clip(start, stop - 1).ravel()
        matrix = sparse.csr_array((weights.ravel(), where), (len(taps), len(values)), result.dtype)
        result[inside] = matrix @ values
    return result


def spans(chosen: np.ndarray) -> list[tuple[int, int]]:
    """Return the start and stop of each unbroken run of True."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
