"""Permutation tests of the difference between two groups of people.

Both ISFC and decoding accuracy rise with the number of people, so neither can be compared as it
is between groups of unequal size. ISFC is compared by the mean over pairs of people, and decoding
with both groups cut to the size of the smaller.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np
import pandas as pd

from bids_tfa.connectivity.decoding.scoring import TIE, mean_of_splits
from bids_tfa.connectivity.decoding.similarity import Halves
from bids_tfa.connectivity.decoding.timepoints import (
    MAIN_MIXINGS,
    Seed,
    decode_splits,
    score_splits,
    usable_mixings,
)
from bids_tfa.connectivity.inference.pairwise import EdgeTest
from bids_tfa.connectivity.inference.population import association_test
from bids_tfa.connectivity.series import Series
from bids_tfa.errors import DataError
from bids_tfa.runtime.progress import progress
from bids_tfa.runtime.threads import one_blas_thread

SMALLEST_GROUP = 3
N_RELABELLINGS = 199  # for decoding, where each costs whole splits
ENOUGH_EXCEEDANCES = 15  # then the p-value is known to be large (Besag and Clifford, 1991)
MOST_NULL_SPLITS = 5
NULL_WORK = 5e8  # multiplications for each relabelled group, which decide its number of splits


def smallest_p(n_first: int, n_second: int) -> float:
    """Return the smallest two-sided p-value that relabelling two groups can give."""
    return (2 if n_first == n_second else 1) / math.comb(n_first + n_second, n_first)


def isfc_difference(
    data: Series,
    first: np.ndarray,
    n_permutations: int,
    random_state: Seed = None,
    n_jobs: int | None = None,
    run_lengths: Sequence[int] | None = None,
    covariates: np.ndarray | None = None,
) -> EdgeTest:
    """Test the mean pairwise correlation of the people marked ``first`` (S,) less the others'.

    Each group has its own variance over people, and ``covariates`` (S, C) are held constant.
    """
    _check_sizes(first)
    return association_test(
        data, first, covariates, n_permutations, random_state, n_jobs, run_lengths
    )


def decoding_difference(
    data: Series,
    first: np.ndarray,
    window: int,
    n_splits: int,
    random_state: Seed = None,
    n_jobs: int | None = None,
    n_permutations: int = N_RELABELLINGS,
) -> pd.DataFrame:
    """Test the decoding accuracy of the people marked ``first`` (S,) less the others'.

    Each relabelling takes equally many people from both groups, so that a small and varied group
    is not outweighed in the null. A relabelled group is decoded with fewer splits than a real one,
    which widens the null, so the test errs on the safe side. Returns a row a mixing.
    """
    _check_sizes(first)
    generator, size = np.random.default_rng(random_state), int(min(first.sum(), (~first).sum()))
    mixings = usable_mixings(MAIN_MIXINGS, size)
    _, n_volumes, n_nodes = data.values.shape
    null_splits = min(n_splits, _affordable_splits(size, n_volumes, n_nodes, window))

    def splits_of(members: np.ndarray, count: int) -> list[Halves]:
        orders = (generator.permutation(members) for _ in range(count))
        return [(np.sort(order[: size // 2]), np.sort(order[size // 2 : size])) for order in orders]

    groups = np.flatnonzero(first), np.flatnonzero(~first)
    a, b = (
        mean_of_splits(decode_splits(data, splits, window, mixings, n_jobs).accuracies)
        for splits in [splits_of(members, n_splits) for members in groups]
    )
    relabelled = []
    for _ in range(n_permutations):
        pool = np.concatenate([generator.permutation(members)[:size] for members in groups])
        for members in generator.permutation(pool).reshape(2, size):
            relabelled += splits_of(members, null_splits)
    with one_blas_thread, closing(score_splits(data, relabelled, window, mixings, n_jobs)) as run:
        nulls = (
            _next_accuracy(run, null_splits) - _next_accuracy(run, null_splits)
            for _ in range(n_permutations)
        )
        label = "Group difference in decoding, permutations"
        pvalues = _sequential_pvalues(a - b, progress(nulls, label, n_permutations))
    # Real groups have the steadier estimate, which must not buy what so few people cannot show.
    pvalues = np.maximum(pvalues, smallest_p(int(first.sum()), int((~first).sum())))
    columns = {"accuracy_a": a, "accuracy_b": b, "difference": a - b, "p_value": pvalues}
    return pd.DataFrame({"n_people": size, "mixing": mixings, **columns})


def _check_sizes(first: np.ndarray) -> None:
    if min(first.sum(), (~first).sum()) < SMALLEST_GROUP:
        raise DataError(f"A test of two groups needs at least {SMALLEST_GROUP} people in each.")


def _affordable_splits(n_people: int, n_volumes: int, n_nodes: int, window: int) -> int:
    n_windows = n_volumes - window + 1
    work = n_windows * n_nodes**2 * (10 * n_people + n_windows / 2)
    return int(np.clip(NULL_WORK // max(work, 1), 1, MOST_NULL_SPLITS))


def _next_accuracy(scores: Iterator[list[np.ndarray]], n_splits: int) -> np.ndarray:
    splits = [[lags[0] if lags.size else np.nan for lags in next(scores)] for _ in range(n_splits)]
    return mean_of_splits(np.array(splits))


def _sequential_pvalues(observed: np.ndarray, nulls: Iterator[np.ndarray]) -> np.ndarray:
    """Count nulls at least as large as each difference, until enough are or none are left."""
    exceeded, drawn = np.zeros((2, len(observed)))
    for null in nulls:
        going = exceeded < ENOUGH_EXCEEDANCES
        drawn += going
        exceeded += going & ~(np.abs(null) < np.abs(observed) - TIE)
        if np.all(exceeded == ENOUGH_EXCEEDANCES):
            break
    stopped = exceeded == ENOUGH_EXCEEDANCES
    pvalues = np.where(stopped, exceeded / drawn, (exceeded + 1) / (drawn + 1))
    return np.where(np.isnan(observed), np.nan, pvalues)
