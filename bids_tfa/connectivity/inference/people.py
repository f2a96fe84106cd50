"""How people differ: each one's agreement with the others, and intervals for ISFC over people."""

import numpy as np
from scipy import stats

from bids_tfa.connectivity.decoding.timepoints import Seed
from bids_tfa.connectivity.isfc.matrices import whole_isfc
from bids_tfa.connectivity.isfc.persons import LeftOut
from bids_tfa.connectivity.series import Series
from bids_tfa.errors import DataError
from bids_tfa.runtime.compiled import kernel
from bids_tfa.runtime.progress import progress
from bids_tfa.runtime.resources import thread_count
from bids_tfa.runtime.threads import stream_threads

CONFIDENCE = 0.95
MIN_PEOPLE_FOR_INTERVALS = 3
MOST_REPLICATES = 40  # beyond this many people, several are left out at a time
PEOPLE_PER_LOG = 40  # each multiplies the odds by at most 2e7, so these cannot overflow them
MOST_AT_ONCE = 4  # replicates, of which each holds two copies of the series
MIN_PEOPLE_FOR_OUTLIERS = 5
OUTLIER_DEVIATIONS = 3.0
OUTLIER_SHARE = 0.75


def mean_correlation(correlations: np.ndarray) -> np.ndarray:
    """Average over the last axis by Fisher's z, skipping NaN."""
    z = np.arctanh(correlations * (1 - np.finfo(float).eps))
    with np.errstate(invalid="ignore"):
        return np.tanh(np.nansum(z, axis=-1) / np.isfinite(z).sum(axis=-1))


def low_outliers(isc: np.ndarray) -> np.ndarray:
    """Flag the people whose (S,) mean ISC lies far below the others'.

    It must be ``OUTLIER_DEVIATIONS`` robust standard deviations below the median, and under
    ``OUTLIER_SHARE`` of it. Nobody is flagged unless the people share a response at all.
    """
    known = isc[np.isfinite(isc)]
    if len(known) < MIN_PEOPLE_FOR_OUTLIERS:
        return np.zeros(len(isc), bool)
    median, spread = np.median(known), stats.median_abs_deviation(known, scale="normal")
    limit = min(median - OUTLIER_DEVIATIONS * spread, OUTLIER_SHARE * median)
    return ~(isc >= limit) & (median > 2 * spread)


def isfc_interval(
    data: Series,
    random_state: Seed = None,
    n_jobs: int | None = None,
    isfc: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (K, K) lower and upper 95% limits of the whole-series ``isfc``, given or not.

    People are resampled by the jackknife: ISFC is computed again, the others' means included,
    with each person left out in turn. Unlike a bootstrap, that never pairs anyone with a copy of
    themselves. The interval is Student's, on Fisher's z.
    """
    n_people = len(data.values)
    if n_people < MIN_PEOPLE_FOR_INTERVALS:
        raise DataError(f"Intervals need at least {MIN_PEOPLE_FOR_INTERVALS} people.")
    n_replicates = min(n_people, MOST_REPLICATES)
    turn = np.random.default_rng(random_state).permutation(n_people) % n_replicates
    isfc, limit = whole_isfc(data, n_jobs) if isfc is None else isfc, 1 - np.finfo(float).eps
    center = np.arctanh(np.clip(isfc, -limit, limit))
    total, squares = np.zeros((2, *center.shape))

    def without(replicate: int) -> np.ndarray:
        return _quick_fisher_z(data.people(turn != replicate))

    replicates = stream_threads(
        without, range(n_replicates), min(thread_count(n_jobs), MOST_AT_ONCE)
    )
    for z in progress(replicates, "ISFC intervals, resamples", n_replicates):
        change = z - center
        total += change
        squares += np.square(change)
    spread = np.maximum(squares - np.square(total) / n_replicates, 0)
    error = np.sqrt(spread * (n_replicates - 1) / n_replicates)
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, n_replicates - 1) * error
    return np.tanh(center - reach), np.tanh(center + reach)


def _quick_fisher_z(data: Series) -> np.ndarray:
    """Return atanh of ``whole_isfc`` to float32's precision, with one logarithm for many people.

    The sum of atanh(r) is half the log of the product of (1 + r) / (1 - r).
    """
    left_out, (n_people, _, n_nodes) = LeftOut.of(data, np.float32), data.values.shape
    total, counts = np.zeros((n_nodes, n_nodes)), np.zeros((n_nodes, n_nodes), np.int32)
    for start in range(0, n_people, PEOPLE_PER_LOG):
        odds = np.ones(total.size)
        for person in range(start, min(start + PEOPLE_PER_LOG, n_people)):
            _multiply_odds(left_out.correlations(person).ravel(), odds, counts.ravel())
        total += np.log(odds).reshape(total.shape) / 2
    with np.errstate(invalid="ignore"):
        return (total + total.T) / (counts + counts.T)


@kernel()
def _multiply_odds(correlations: np.ndarray, odds: np.ndarray, counts: np.ndarray) -> None:
    one, limit = np.float32(1), np.float32(1 - 2.0**-23)
    for index in range(len(odds)):
        known = correlations[index] == correlations[index]
        r = min(max(correlations[index] if known else np.float32(0), -limit), limit)
        odds[index] *= (one + r) / (one - r)
        counts[index] += known
