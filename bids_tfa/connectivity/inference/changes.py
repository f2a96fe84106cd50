"""Which edges vary through time more than a constant coupling would, and in which windows.

Each null gives the cosine components of the group's mean series random signs, the same in every
node. That keeps all spectra and cross-spectra, and so the whole task's coupling, and spreads them
evenly over time (Prichard and Theiler, 1994). With r a window's correlation and ρ the whole task's,

    d = tanh(atanh r - atanh ρ) = (r - ρ) / (1 - r ρ)

An edge's size is -n log(1 - mean d²) and a window's is -n log(1 - d²), where n is the edge's
number of independent volumes in a window. Each is set against the largest of every null.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bids_tfa.connectivity.decoding.similarity import window_sums
from bids_tfa.connectivity.decoding.timepoints import Seed
from bids_tfa.connectivity.inference import pairwise
from bids_tfa.connectivity.inference.phases import DRIFT_COSINES
from bids_tfa.connectivity.series import SHORTEST_WINDOW, Series
from bids_tfa.runtime.compiled import kernel
from bids_tfa.runtime.progress import progress
from bids_tfa.runtime.threads import one_blas_thread, stream_threads

N_NULLS = 299
STEPS_PER_WINDOW = 4  # the tested windows lie a quarter of their length apart
LARGEST = np.float32(0.9999)  # of a correlation, and of d²


@dataclass(frozen=True)
class Changes:
    """The edges that change, and a row for each window in which one stands out.

    Attributes
    ----------
    pvalues : (K, K)
        That an edge is constant, corrected over the edges. NaN on the diagonal.
    starts : (W,) int
        The first volume of each tested window.
    found : (n, 3) int
        Node, later node and the window's first volume.
    departures : (n,)
        The module's d: above 0 where the correlation is higher than over the whole task.
    found_pvalues : (n,)
        Corrected over edges and windows, and at least the edge's own.
    """

    pvalues: np.ndarray
    starts: np.ndarray
    found: np.ndarray
    departures: np.ndarray
    found_pvalues: np.ndarray


@one_blas_thread
def change_test(
    data: Series,
    window: int,
    alpha: float,
    random_state: Seed,
    n_jobs: int | None = None,
    n_nulls: int = N_NULLS,
) -> Changes | None:
    """Test edges and windows, and keep the windows with p < ``alpha``.

    Returns None if there are not two windows side by side that are at least half uncensored.
    """
    scores, present = pairwise.z_scores(data)
    _, n_volumes, n_nodes = scores.shape
    usable = np.asarray(present.any(axis=0))
    starts = _starts(usable, window)
    if n_nodes < 2 or not starts.size or starts[-1] - starts[0] < window:
        return None
    tested = pairwise.can_be_tested(scores) & ~np.eye(n_nodes, dtype=bool)
    scores /= np.maximum(np.count_nonzero(scores, axis=0), 1)  # their sum is the group's mean
    spectrum = fft.dct(_bridged(scores.sum(axis=0), usable), axis=0, norm="ortho")
    spectrum[0] = 0
    counts = window_sums(usable, window)[starts].astype(np.float32)
    independent = (_independent_volumes(spectrum, window) * tested).astype(np.float32)
    lower, generator = np.tril_indices(n_nodes, -1), np.random.default_rng(random_state)
    each_edge = independent[lower]

    def largest(signs: np.ndarray) -> list[float]:
        series = fft.idct(spectrum * signs[:, None], axis=0, norm="ortho") * usable[:, None]
        both = _null_departures(series, usable, starts, window, counts)
        return [_size(squares, each_edge).max() for squares in both]

    leaders = np.where(np.arange(n_volumes) < DRIFT_COSINES, 0, np.arange(n_volumes))
    draws = (2 * generator.integers(2, size=(n_nulls, n_volumes), dtype=np.int8) - 1)[:, leaders]
    nulls = progress(stream_threads(largest, draws, n_jobs), "Change through time, nulls", n_nulls)
    of_edges, of_windows = np.sort(list(nulls), axis=0).T

    def windows() -> Iterator[tuple[int, np.ndarray, float]]:
        departures = _departures(scores, usable, starts, window, n_jobs)
        return zip(starts, departures, counts / window, strict=True)

    mean = np.zeros(tested.shape, np.float32)
    for _, departure, share in windows():
        mean += share * np.square(departure) / len(starts)
    pvalues = np.where(tested, _pvalues(_size(mean, independent), of_edges), np.nan)
    pvalues = np.maximum(pvalues, pvalues.T)
    pairs = np.argwhere(np.triu(pvalues < alpha))
    at, rows = tuple(pairs.T), [np.empty((0, 5))]
    for start, departure, share in windows() if len(pairs) else ():
        own = _pvalues(_size(share * departure[at] ** 2, independent[at]), of_windows)
        own = np.maximum(own, pvalues[at])
        table = np.column_stack([pairs, np.full(len(own), start), departure[at], own])
        rows.append(table[own < alpha])
    table = np.vstack(rows)
    return Changes(pvalues, starts, table[:, :3].astype(int), table[:, 3], table[:, 4])


def _starts(usable: np.ndarray, window: int) -> np.ndarray:
    last = len(usable) - window
    starts = np.unique([*range(0, last, max(1, window // STEPS_PER_WINDOW)), last])
    return starts[window_sums(usable, window)[starts] >= max(window / 2, SHORTEST_WINDOW + 1)]


def _bridged(series: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Draw lines across the gaps. Zeros there would make the nulls rougher than the data."""
    times = np.arange(len(series))
    return np.array([np.interp(times, times[usable], own[usable]) for own in series.T], "f4").T


def _independent_volumes(spectrum: np.ndarray, window: int) -> np.ndarray:
    """Return the module's n (K, K), by Bartlett's formula, less what a window's means take."""
    n_volumes = len(spectrum)
    kept = 1 - np.sinc(window * np.arange(n_volumes) / (2 * n_volumes)) ** 2
    power = np.square(spectrum) * kept[:, None]
    power = ndimage.uniform_filter1d(power, 2 * (n_volumes // window) + 1, axis=0)
    power /= np.maximum(power.sum(axis=0), np.finfo(float).tiny)
    return np.maximum(window / np.maximum(n_volumes * power.T @ power, 1) - 2, 1)


def _size(squares: np.ndarray, independent: np.ndarray) -> np.ndarray:
    return -independent * np.log(1 - np.minimum(squares, LARGEST))


def _pvalues(sizes: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    as_large = len(maxima) - np.searchsorted(maxima, sizes * (1 - pairwise.TIE))
    return (as_large + 1) / (len(maxima) + 1)


def _departures(
    shares: np.ndarray, usable: np.ndarray, starts: np.ndarray, window: int, n_jobs: int | None
) -> Iterator[np.ndarray]:
    """Yield each window's (K, K) d, as far as it lies between different people.

    The mean series also holds each person's own correlations, which change with motion, drowsiness
    and how many people are present. So d is found again with that part held at its average, and
    the one nearer to zero counts.
    """

    def covariances(volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = shares[:, volumes] - shares[:, volumes].mean(axis=1, keepdims=True)
        mean, own = own.sum(axis=0), own.reshape(-1, own.shape[2])
        return mean.T @ mean / len(volumes), own.T @ own / len(volumes)

    whole, usual = covariances(np.flatnonzero(usable))
    rho = _correlations(whole)

    def departure(start: int) -> np.ndarray:
        covariance, within = covariances(start + np.flatnonzero(usable[start : start + window]))
        both = map(_correlations, (covariance, covariance - within + usual))
        plain, held = ((r - rho) / (1 - r * rho) for r in both)
        return np.clip(held, np.minimum(plain, 0), np.maximum(plain, 0))

    return stream_threads(departure, starts, n_jobs)


def _correlations(covariance: np.ndarray) -> np.ndarray:
    scales = _inverse_roots(covariance.diagonal())
    return np.clip(covariance * np.outer(scales, scales), -LARGEST, LARGEST)


def _inverse_roots(squares: np.ndarray) -> np.ndarray:
    return (1 / np.sqrt(np.where(squares > 0, squares, np.inf))).astype(np.float32)


def _null_departures(
    series: np.ndarray, usable: np.ndarray, starts: np.ndarray, window: int, counts: np.ndarray
) -> np.ndarray:
    """Return the mean and the largest d² over windows, (2, edges), of a (T, K) null series."""
    series = np.ascontiguousarray(series, np.float32)
    series[usable] -= series[usable].mean(axis=0)
    cuts = np.unique([0, *starts, *(starts + window), len(series)])
    places = np.searchsorted(cuts, [starts, starts + window])
    inside = ((cuts[:-1] >= starts[:, None]) & (cuts[1:] <= starts[:, None] + window)).astype("f4")
    sums, squares = (np.add.reduceat(own, cuts[:-1]) for own in (series, np.square(series)))
    means = inside @ sums / np.sqrt(counts)[:, None]
    scales = _inverse_roots(np.vstack([inside @ squares - np.square(means), squares.sum(axis=0)]))
    return _scan(series, cuts, places, means, scales, counts / np.float32(window))


@kernel(fastmath={"contract", "nnan", "nsz"})
def _scan(
    series: np.ndarray,
    cuts: np.ndarray,
    places: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Sum products up to each of the ``cuts``; a window's are the difference of two ``places``.

    ``scales`` has a row for each window, and a last one for the whole series.
    """
    n_nodes, n_windows, one = series.shape[1], len(shares), np.float32(1)
    out = np.zeros((2, n_nodes * (n_nodes - 1) // 2), np.float32)
    sums, whole = np.zeros((len(cuts), n_nodes), np.float32), np.empty(n_nodes, np.float32)
    for i in range(1, n_nodes):
        for cut in range(1, len(cuts)):
            row, before = sums[cut], sums[cut - 1]
            for j in range(i):
                row[j] = before[j]
            rest = cuts[cut] - (cuts[cut] - cuts[cut - 1]) % 3
            for time in range(cuts[cut - 1], rest, 3):  # three volumes for each load and store
                a, b, c = series[time], series[time + 1], series[time + 2]
                own_a, own_b, own_c = a[i], b[i], c[i]
                for j in range(i):
                    row[j] += own_a * a[j] + own_b * b[j] + own_c * c[j]
            for time in range(rest, cuts[cut]):
                volume, own = series[time], series[time, i]
                for j in range(i):
                    row[j] += own * volume[j]
        for j in range(i):
            whole[j] = min(max(sums[-1, j] * scales[-1, i] * scales[-1, j], -LARGEST), LARGEST)
        total, most = out[0, i * (i - 1) // 2 :], out[1, i * (i - 1) // 2 :]
        for w in range(n_windows):
            first, last, mean, scale = sums[places[0, w]], sums[places[1, w]], means[w], scales[w]
            own_mean, own_scale, share = mean[i], scale[i], shares[w]
            for j in range(i):
                r = (last[j] - first[j] - own_mean * mean[j]) * own_scale * scale[j]
                d = (r - whole[j]) / (one - r * whole[j])
                total[j] += share * d * d
                most[j] = max(most[j], share * d * d)
    out[0] /= n_windows
    return out
