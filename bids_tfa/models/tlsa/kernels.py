"""The sampler's sums over one person's points, and its small linear algebra.

With one source's image f (P,), the whitening filter L, g = L f and the whitened residual r (C, P):

    measure    Σ g²  and, for each row of r,  Σ g r
    add        r += amplitudes ⊗ g

f counts as zero where ‖r − centre‖² / width exceeds ``REACH``, and g beyond the radius
that ``Points.arms`` give, since the filter is costly. Sums are float64: strong data make
log-likelihoods of 10⁶ whose last units matter.

On the cortex a chain's centres move in three dimensions, and the data see where they point on their
sphere. All the normal priors and proposals of the volume then hold there as they are.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from bids_tfa.models.engine.cortex.geometry import MIDDLES, RADIUS, RIGHT
from bids_tfa.models.tlsa.neighbours import N_NEIGHBOURS
from bids_tfa.runtime.compiled import borrowing_kernel

REACH = 11.0
_MARK = 1e-100  # tells the filter which points g reaches, even where f is 0
_MIDDLE = float(MIDDLES[RIGHT, 0])
_FAST = {"contract", "reassoc", "nsz", "arcp"}


class Points(NamedTuple):
    """Everybody's points, in tiles. Person s has the tiles ``owners[s]:owners[s + 1]``."""

    table: ndarray  # (4, P): x, y, z and the diagonal of L
    neighbours: ndarray  # (P, N_NEIGHBOURS): the other columns of each row of L. Empty if none has.
    taps: ndarray  # and their values
    arms: ndarray  # (2, B): g reaches as far as the largest arms[0] + arms[1] · √width
    starts: ndarray  # (N + 1,)
    boxes: ndarray  # (N, 2, 3)
    owners: ndarray  # (S + 1,)
    residual: ndarray  # (C, P)
    images: ndarray  # (2, P): scratch for f and g. With neighbours, f is left at 0.
    reached: ndarray  # (N,): scratch for a list of tiles
    log_widths: ndarray  # (L,), evenly spaced
    excess: ndarray  # (S, L): see SpatialNoise


@borrowing_kernel(fastmath={"contract"}, inline="always")
def _decay(q: float) -> float:
    """exp(−q) up to ``REACH``, to 1e-7. Unlike a call to exp, this becomes vector instructions."""
    x = q * (-1 / 32)
    y = 1 / 120 + x * (1 / 720 + x * (1 / 5040))
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * y))))
    for _ in range(5):
        y *= y
    return y if q < REACH else 0.0


@borrowing_kernel()
def height(source: ndarray) -> float:
    """Return how far a centre is above its hemisphere's sphere, or 0 in the volume."""
    distance = np.sqrt((abs(source[0]) - _MIDDLE) ** 2 + source[1] ** 2 + source[2] ** 2)
    return distance - RADIUS if distance < 3 * RADIUS else 0.0


@borrowing_kernel()
def _held(source: ndarray) -> tuple[float, float, float]:
    """Return the centre as ``geometry.hold`` would."""
    above = height(source)
    if above == 0:
        return source[0], source[1], source[2]
    middle, share = np.sign(source[0]) * _MIDDLE, RADIUS / (RADIUS + above)
    return middle + share * (source[0] - middle), share * source[1], share * source[2]


@borrowing_kernel(inline="always")
def _square_gap(boxes: ndarray, tile: int, x: float, y: float, z: float) -> float:
    dx = max(boxes[tile, 0, 0] - x, x - boxes[tile, 1, 0], 0.0)
    dy = max(boxes[tile, 0, 1] - y, y - boxes[tile, 1, 1], 0.0)
    dz = max(boxes[tile, 0, 2] - z, z - boxes[tile, 1, 2], 0.0)
    return dx * dx + dy * dy + dz * dz


@borrowing_kernel(fastmath=_FAST)
def _image(points: Points, person: int, source: ndarray) -> int:
    """Write g to ``points.images`` in the tiles that it reaches. List those, and count them."""
    table, starts, boxes, reached = points.table, points.starts, points.boxes, points.reached
    plain, image, is_white = points.images[0], points.images[1], len(points.taps) == 0
    (x, y, z), sharpness, near = _held(source), np.exp(-source[3]), 0.0
    for arm in range(points.arms.shape[1]):
        near = max(near, (points.arms[0, arm] + points.arms[1, arm] / np.sqrt(sharpness)) ** 2)
    count, last = 0, len(reached)
    for tile in range(points.owners[person], points.owners[person + 1]):
        gap = _square_gap(boxes, tile, x, y, z)
        if gap < near:
            reached[count] = tile
            count += 1
        elif gap * sharpness < REACH and not is_white:
            last -= 1  # these only lend their values to neighbours, and are listed from the end
            reached[last] = tile
        else:
            continue
        start = starts[tile]
        for i in range(starts[tile + 1] - start):
            v = np.uint64(start + i)  # unsigned, so that no check for wrap-around blocks SIMD
            dx, dy, dz = table[0, v] - x, table[1, v] - y, table[2, v] - z
            square = dx * dx + dy * dy + dz * dz
            value = _decay(square * sharpness)
            own = table[3, v] * value + _MARK
            plain[v], image[v] = value, own if square < near else 0.0
    if not is_white:
        _filter(points.neighbours, points.taps, starts, reached[:count], plain, image)
        _clear(plain, starts, reached[:count])
        _clear(plain, starts, reached[last:])
    return count


@borrowing_kernel(fastmath={"contract"})
def _filter(
    neighbours: ndarray,
    taps: ndarray,
    starts: ndarray,
    tiles: ndarray,
    plain: ndarray,
    image: ndarray,
) -> None:
    """Two running sums overlap in time, and keep the compiler from slow gather instructions."""
    for tile in tiles:
        start = starts[tile]
        for i in range(starts[tile + 1] - start):
            v = np.uint64(start + i)
            if image[v] > 0:
                even, odd = image[v], 0.0
                for j in range(N_NEIGHBOURS // 2):
                    even += taps[v, 2 * j] * plain[neighbours[v, 2 * j]]
                    odd += taps[v, 2 * j + 1] * plain[neighbours[v, 2 * j + 1]]
                image[v] = even + odd


@borrowing_kernel(inline="always")
def _clear(values: ndarray, starts: ndarray, tiles: ndarray) -> None:
    for tile in tiles:
        start = starts[tile]
        for i in range(starts[tile + 1] - start):
            values[np.uint64(start + i)] = 0


@borrowing_kernel()
def measure(points: Points, person: int, source: ndarray, sums: ndarray) -> None:
    """Write Σ g r to ``sums[:C]``, the variance that the excess noise adds to each amplitude to
    ``sums[-2]``, and Σ g² to ``sums[-1]``."""
    _sum(points, person, _image(points, person, source), source[3], sums)


@borrowing_kernel()
def restore(
    points: Points, person: int, source: ndarray, amplitudes: ndarray, sums: ndarray
) -> None:
    """:func:`add` a source back to the residual and :func:`measure` it, making its image once."""
    _sum(points, person, add(points, person, source, amplitudes, 1.0), source[3], sums)


@borrowing_kernel(fastmath=_FAST)
def _sum(points: Points, person: int, n_tiles: int, log_width: float, sums: ndarray) -> None:
    starts, residual, image = points.starts, points.residual, points.images[1]
    log_widths, excess = points.log_widths, points.excess
    for row in range(len(sums)):
        sums[row] = 0
    for tile in points.reached[:n_tiles]:
        start, size, total = starts[tile], starts[tile + 1] - starts[tile], 0.0
        for i in range(size):
            total += image[np.uint64(start + i)] ** 2
        sums[-1] += total
        for row in range(len(residual)):
            total = 0.0
            for i in range(size):
                total += image[np.uint64(start + i)] * residual[row, np.uint64(start + i)]
            sums[row] += total
    place = max((log_width - log_widths[0]) / (log_widths[1] - log_widths[0]), 0.0)
    below = min(int(place), len(log_widths) - 2)
    share = min(place - below, 1.0)
    fraction = (1 - share) * excess[person, below] + share * excess[person, below + 1]
    sums[-2] = fraction / sums[-1] if sums[-1] > 0 else 0.0


@borrowing_kernel(fastmath=_FAST)
def add(points: Points, person: int, source: ndarray, amplitudes: ndarray, sign: float) -> int:
    """Add ``sign`` times a source to a person's residual. Return how many tiles it reached."""
    starts, residual, image = points.starts, points.residual, points.images[1]
    n_tiles = _image(points, person, source)
    for tile in points.reached[:n_tiles]:
        start, size = starts[tile], starts[tile + 1] - starts[tile]
        for row in range(len(residual)):
            amount = sign * amplitudes[row]
            for i in range(size):
                residual[row, np.uint64(start + i)] += amount * image[np.uint64(start + i)]
    return n_tiles


@borrowing_kernel()
def factorize(
    precision: ndarray, pull: ndarray, variance: float, factor: ndarray, solved: ndarray
) -> float:
    """Return log ∫ exp(pullᵀw − ½ wᵀ precision w) N(w; 0, variance · I) dw.

    ``factor`` gets the Cholesky factor L of precision + I / variance, and ``solved`` gets L⁻¹ pull.
    """
    total = 0.0
    for i in range(len(pull)):
        rest = pull[i]
        for j in range(i + 1):
            value = precision[i, j]
            for m in range(j):
                value -= factor[i, m] * factor[j, m]
            if j < i:
                factor[i, j] = value / factor[j, j]
                rest -= factor[i, j] * solved[j]
            else:
                factor[i, i] = np.sqrt(max(value, 0.0) + 1 / variance)
        solved[i] = rest / factor[i, i]
        total += 0.5 * solved[i] ** 2 - np.log(factor[i, i] * np.sqrt(variance))
    return total
