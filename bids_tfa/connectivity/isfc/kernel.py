"""The compiled core of sliding-window ISFC.

For nodes i and j of one tile and each window, it gives the sum over people s of

    atanh(corr(own[s, i], others[s, j])) + atanh(corr(others[s, i], own[s, j]))

Two identities make this fast. When the window moves on, a centred cross-product changes by
``entering_i * entering_j - leaving_i * leaving_j`` (Welford's update, once each way). And the sum
of atanh(r) is half the log of Π(1 + r) / Π(1 - r), so one division and one log serve everyone.

Updates carry rounding errors in proportion to the largest values seen. So the cross-products are
computed afresh whenever a variance has fallen far below its peak, as when a spike leaves the
window, and at fixed intervals.
"""

import numpy as np

from bids_tfa.connectivity.isfc.sliding import ENTERING, INVERSE_LENGTH, LEAVING, TILE, slide
from bids_tfa.runtime.compiled import kernel

RESTART_INTERVAL = 256  # windows
RESTART_FALL = 1 / 32  # of a variance's peak since the last restart
MOST_IN_BATCH = 20  # people: each can multiply a product by 4
LEAST_PRODUCT = 1e-25  # with that, keeps the ratio of two products within float32
_FAST = {"contract", "nnan", "ninf", "nsz"}
_CACHE_LINE = 64  # bytes
_STEP = 6 * TILE  # values in one person's step
_ROWS = _WINDOWS = 4  # taken together, so that their products stay in the first-level cache


@kernel(fastmath=_FAST)
def window_steps(
    pairs: np.ndarray, used: np.ndarray, window: int, fewest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return what changes from each window to the next, for one block of nodes.

    Parameters
    ----------
    pairs : (S, 2, T, TILE)
        Each person's series and the mean of the others.
    used : (S, T) bool
    window, fewest : int
        The volumes in a window, and how many of them must be used.

    Returns
    -------
    steps : (W, S, 2, 3, TILE)
        ENTERING, LEAVING and INVERSE_LENGTH, which is 0 where a correlation is undefined.
    restart : (W, S) bool
        Where to compute afresh. Nothing enters or leaves there.
    """
    n_people, _, n_volumes, _ = pairs.shape
    n_windows, real = n_volumes - window + 1, pairs.dtype.type
    steps = _zeros(n_windows * n_people * _STEP, pairs).reshape(n_windows, n_people, 2, 3, TILE)
    restart = np.zeros((n_windows, n_people), np.bool_)
    mean, squares, peak = np.zeros(TILE), np.zeros(TILE), np.zeros(TILE)
    for person in range(n_people):
        for side in range(2):
            values, count = pairs[person, side], 0
            for start in range(n_windows):
                step, stop = steps[start, person, side], start + window
                fallen = start % RESTART_INTERVAL == 0 or count < fewest
                if not fallen:
                    if used[person, start - 1]:
                        count = _update(values[start - 1], -1, count, mean, squares, step[LEAVING])
                    if used[person, stop - 1]:
                        count = _update(values[stop - 1], 1, count, mean, squares, step[ENTERING])
                    for j in range(TILE):
                        fallen |= squares[j] < RESTART_FALL * peak[j]
                if fallen or count < fewest:
                    count = _moments(values[start:stop], used[person, start:stop], mean, squares)
                    # While too few volumes are used, nothing reads the cross-products.
                    restart[start, person] |= count >= fewest
                    peak[:] = 0
                for j in range(TILE):
                    peak[j] = max(peak[j], squares[j])
                    defined = (real(squares[j]) > 0) & (count >= fewest)
                    step[INVERSE_LENGTH, j] = real(1) / np.sqrt(real(squares[j])) if defined else 0
    for start, person in zip(*np.nonzero(restart)):  # noqa: B905  numba has no strict zip
        steps[start, person, :, :INVERSE_LENGTH] = 0
    return steps, restart


@kernel(fastmath=_FAST, inline="always")
def _update(
    volume: np.ndarray,
    sign: int,
    count: int,
    mean: np.ndarray,
    squares: np.ndarray,
    step: np.ndarray,
) -> int:
    """Add a volume to the moments (``sign`` 1) or take it out (-1), and record the step."""
    after = count + sign
    share = sign / after if after else 0.0
    scale = np.sqrt(count / after) if after else 0.0
    for j in range(TILE):
        deviation = volume[j] - mean[j]
        mean[j] += share * deviation
        step[j] = scale * deviation
        squares[j] += sign * (scale * deviation) ** 2
    return after


@kernel(fastmath=_FAST)
def _moments(values: np.ndarray, used: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> int:
    """Fill in the mean and centred sum of squares, which is exactly 0 for a constant."""
    count = 0
    mean[:] = 0
    squares[:] = 0
    for time in range(len(values)):
        if used[time]:
            count += 1
            share = 1 / count
            for j in range(TILE):
                deviation = values[time, j] - mean[j]
                mean[j] += share * deviation
                squares[j] += (1 - share) * deviation**2
    return count


@kernel(fastmath=_FAST)
def _centered(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    mean = np.empty(TILE)
    _moments(values, used, mean, np.empty(TILE))
    centered = np.zeros_like(values)
    for time in range(len(values)):
        if used[time]:
            for j in range(TILE):
                centered[time, j] = values[time, j] - mean[j]
    return centered


@kernel(fastmath=_FAST)
def fisher_sums(
    row_pairs: np.ndarray,
    row_steps: np.ndarray,
    column_pairs: np.ndarray,
    column_steps: np.ndarray,
    used: np.ndarray,
    restart: np.ndarray,
    is_lower: bool,
    batch: int,
    integer: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Fill ``out`` (W, n_rows, TILE) with the module's sum, and return whether that succeeded.

    The first arguments are those of :func:`window_steps`, for the tile's rows and its columns.
    With ``is_lower``, the values above the diagonal are not needed, and not to be used.
    The products are brought back into range after every ``batch`` people, at most MOST_IN_BATCH.
    Correlations near ±1 need a smaller batch, and one person at a time always succeeds.
    ``integer`` is any array of integers as wide as the floats; only its type is used.
    """
    n_windows, n_rows, _ = out.shape
    n_people, _, n_volumes, _ = row_pairs.shape
    window = n_volumes - n_windows + 1
    limits, real = np.finfo(row_pairs.dtype), row_pairs.dtype.type
    floor = real(limits.eps * limits.eps if batch == 1 else LEAST_PRODUCT)
    size = _WINDOWS * _ROWS * TILE
    n_groups = -(-n_rows // _ROWS)
    state = _zeros(n_groups * n_people * _ROWS * 2 * TILE, row_pairs)
    cross = state.reshape(n_groups, n_people, _ROWS, 2, TILE)
    products, odds, exponents = _zeros(2 * size, state), _zeros(size, state), _zeros(size, integer)
    rows, columns, bits = row_steps.reshape(-1), column_steps.reshape(-1), odds.view(integer.dtype)
    sums, start = out.reshape(-1), 0
    products[:] = 1
    while start < n_windows:
        span, count = slice(start, start + window), 1
        for person in range(n_people):
            for side in range(2 if restart[start, person] else 0):
                left = _centered(row_pairs[person, side, span], used[person, span])
                right = _centered(column_pairs[person, 1 - side, span], used[person, span])
                _store(left.T @ right, cross[:, person], side)
        while count < min(_WINDOWS, n_windows - start) and not restart[start + count].any():
            count += 1
        for group in range(n_groups):
            width = (group + 1) * _ROWS if is_lower else TILE
            for j in range(size):
                odds[j], exponents[j] = 1, 0
            for person in range(n_people):
                first = (group * n_people + person) * _ROWS * 2 * TILE
                for later in range(count):
                    step = ((start + later) * n_people + person) * _STEP
                    for i in range(_ROWS):
                        at = 2 * (later * _ROWS + i) * TILE
                        row = step + group * _ROWS + i
                        own = first + 2 * i * TILE
                        slide(state, own, rows, row, columns, step, products, at, width)
                if (person + 1) % batch == 0 or person + 1 == n_people:
                    if _fold(products, odds, floor) and batch > 1:
                        return False
                    _move_exponents(bits, exponents)
            for later in range(count):
                source = np.uint64(later * _ROWS * TILE)
                target = np.uint64(((start + later) * n_rows + group * _ROWS) * TILE)
                for j in range(np.uint64(min(_ROWS, n_rows - group * _ROWS) * TILE)):
                    sums[target + j] = _half_log(odds[source + j], exponents[source + j])
        start += count
    return True


@kernel(fastmath=_FAST)
def tanh_of_mean(sums: np.ndarray, shares: np.ndarray) -> None:
    """Replace ``sums``, (N, M) float32, by tanh(sums × shares[:, None]), to 2e-7.

    Without AVX-512, NumPy's tanh takes a third as long as the sums do. This takes a convergent of
    Lambert's continued fraction at a quarter of the angle, and doubles the angle twice.
    """
    real = np.float32
    for row in range(len(sums)):
        values, quarter = sums[row], real(shares[row] / 4)
        for j in range(len(values)):
            x = min(max(values[j] * quarter, real(-2.5)), real(2.5))
            u = x * x
            top = x + x * u * (real(1 / 9) + u * real(1 / 945))
            bottom = real(1) + u * (real(4 / 9) + u * real(1 / 63))
            top, bottom = real(2) * top * bottom, top * top + bottom * bottom
            value = real(2) * top * bottom / (top * top + bottom * bottom)
            values[j] = min(max(value, real(-1)), real(1))


@kernel()
def _zeros(size: int, like: np.ndarray) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    room = np.zeros(size + _CACHE_LINE, like.dtype)
    skip = (-np.int64(room.ctypes.data) % _CACHE_LINE) // room.itemsize
    return room[skip : skip + size]


@kernel()
def _store(products: np.ndarray, cross: np.ndarray, side: int) -> None:
    for i in range(len(cross) * _ROWS):
        for j in range(TILE):
            cross[i // _ROWS, i % _ROWS, side, j] = products[i, j]


@kernel(fastmath=_FAST, inline="always")
def _fold(products: np.ndarray, odds: np.ndarray, floor: float) -> bool:
    """Multiply ``odds`` by the ratio of the products, and reset those. Say if any was too small."""
    at, n_small = np.uint64, np.int32(0)
    for row in range(len(odds) // TILE):
        for j in range(TILE):
            rises, falls = at(2 * row * TILE + j), at((2 * row + 1) * TILE + j)
            up, down = products[rises], products[falls]
            n_small = np.int32(n_small | np.int32((up < floor) | (down < floor)))
            odds[at(row * TILE + j)] *= max(up, floor) / max(down, floor)
            products[rises] = products[falls] = 1
    return bool(n_small)


@kernel(inline="always")
def _move_exponents(bits: np.ndarray, exponents: np.ndarray) -> None:
    """Add the binary exponents of some floats to ``exponents``, and leave the floats in [1, 2)."""
    digits, bias = (23, 127) if np.iinfo(bits.dtype).bits == 32 else (52, 1023)
    for j in range(len(bits)):
        exponents[j] += (bits[j] >> digits) - bias
        bits[j] = (bits[j] & ((1 << digits) - 1)) | (bias << digits)


@kernel(fastmath=_FAST, inline="always")
def _half_log(mantissa: float, exponent: int) -> np.float32:
    """Return log(mantissa × 2^exponent) / 2 in float32, in a form that vectorizes."""
    real = np.float32
    root = real(np.sqrt(2))
    t = (real(mantissa) - root) / (real(mantissa) + root)  # |t| < 0.18 for 1 <= mantissa < 2
    u = t * t
    atanh = t + t * u * (real(1 / 3) + u * (real(1 / 5) + u * real(1 / 7)))
    return atanh + (real(exponent) + real(0.5)) * real(np.log(2) / 2)
