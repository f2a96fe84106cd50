"""Timepoint decoding: can one half of the people tell which window the other half is in?"""

from collections.abc import Generator, Sequence
from contextlib import closing

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_tfa.connectivity.decoding.scoring import Decoded, collect, distinct, lagged_accuracies
from bids_tfa.connectivity.decoding.similarity import (
    Groups,
    Halves,
    activity_similarities,
    isfc_similarities,
)
from bids_tfa.connectivity.inputs import read_people
from bids_tfa.connectivity.isfc.sliding import TILE
from bids_tfa.connectivity.series import (
    SHORTEST_WINDOW,
    Series,
    as_series,
    check_window,
)
from bids_tfa.errors import DataError, UsageError, check_count
from bids_tfa.runtime.limits import MOST_REPEATS
from bids_tfa.runtime.resources import thread_count
from bids_tfa.runtime.threads import one_blas_thread, stream_threads

Seed = int | np.random.Generator | None
MIXINGS = tuple(step / 20 for step in range(21))
MAIN_MIXINGS = (0.0, 0.5, 1.0)  # activity, half and half, ISFC
MIN_PEOPLE_FOR_ISFC = 4  # two in each half
MIN_FEATURES = 3  # a pattern of two values correlates perfectly with every other
PARALLEL_SPLIT_BYTES = 2**30


def decode_timepoints(
    series: ArrayLike,
    window: int = 60,
    n_splits: int = 100,
    mixing: float | Sequence[float] = (0, 0.5, 1),
    random_state: Seed = None,
    *,
    n_jobs: int | None = None,
    axes: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Match the time windows of random halves of the people (Manning et al., 2018).

    Each window of one half is labelled with the window of the other half that is most alike,
    and the other way round. Only the exact window is correct, so chance is 1 / (T - window + 1).

    Parameters
    ----------
    series : (S, T, K) array, or for each person an array, a table or a list of runs
        Node activity, aligned in time. NaN is a censored volume or a missing node, as for
        :func:`isfc`. ISFC needs four people, and activity alone needs two.
    window : int
        Volumes in each sliding window.
    n_splits : int
        Random divisions into halves. They depend only on S and ``random_state``.
    mixing : float or sequence of float
        The weight of ISFC in the similarity, from 0 (mean activity alone) to 1 (ISFC alone).
    random_state : int, Generator or None
    n_jobs : int or None
        Threads; None uses every available core. The result does not depend on it.
    axes : str, optional
        The order of the axes, such as BrainIAK's ``"time, nodes, people"``.

    Returns
    -------
    DataFrame
        ``split``, ``mixing`` and ``accuracy``, a fraction.

    Notes
    -----
    Splits reuse the same people, so their spread says nothing about other people. A window that
    is censored throughout one half is neither scored nor offered as a label. A split leaves out
    the nodes that one of its halves lacks.
    """
    mixings = check_mixing(mixing)
    check_count(n_splits, "n_splits", most=MOST_REPEATS)
    series = read_people(series, axes).values
    if mixings.any():
        data = as_series(series, "Decoding by ISFC (mixing above 0)", MIN_PEOPLE_FOR_ISFC)
    else:
        data = as_series(series, "Decoding")
    splits = draw_splits(len(data.values), n_splits, random_state)
    decoded = decode_splits(data, splits, window, mixings, n_jobs)
    if np.isnan(decoded.accuracies).all(axis=0).any():
        raise DataError(
            "No split has two windows with a pattern in both halves: the series are censored or "
            "constant nearly throughout. Censor less, or leave those people out."
        )
    return decoded.table()


def check_mixing(mixing: float | Sequence[float]) -> np.ndarray:
    """Return the mixing proportions as an array."""
    mixings = np.atleast_1d(mixing)
    is_numbers = mixings.dtype.kind in "iuf" and mixings.ndim == 1 and mixings.size
    if not is_numbers or not np.all((mixings >= 0) & (mixings <= 1)):
        raise UsageError(f"mixing must be one or more numbers from 0 to 1, not {mixing!r}.")
    return mixings.astype(np.float64)


def draw_splits(n_people: int, n_splits: int, random_state: Seed) -> list[Halves]:
    """Divide the people into halves at random. The second half takes the odd one."""
    generator = np.random.default_rng(random_state)
    orders = (generator.permutation(n_people) for _ in range(n_splits))
    return [(np.sort(order[: n_people // 2]), np.sort(order[n_people // 2 :])) for order in orders]


def decode_splits(
    data: Series, splits: Sequence[Halves], window: int, mixings: np.ndarray, n_jobs: int | None
) -> Decoded:
    """Decode each split at each mixing."""
    divisions, which = distinct(splits)
    with one_blas_thread:
        return collect(score_splits(data, divisions, window, mixings, n_jobs), which, mixings)


def score_splits(
    data: Series, splits: Sequence[Groups], window: int, mixings: np.ndarray, n_jobs: int | None
) -> Generator[list[np.ndarray], None, None]:
    """Yield :func:`lagged_accuracies` of every two groups of each split in turn."""
    n_people, n_volumes, n_nodes = data.values.shape
    check_decodable(window, n_volumes, n_nodes, SHORTEST_WINDOW if mixings.any() else 1)
    varies = np.asarray(data.values.any(axis=(0, 1)))
    connected = data if varies.all() or varies.sum() < MIN_FEATURES else data.nodes(varies)
    # Whole splits share out best, but each holds its own arrays; large ones share out tiles.
    threads = thread_count(n_jobs)
    room = max(1, PARALLEL_SPLIT_BYTES // split_bytes(n_people, n_volumes, n_nodes))
    at_once = min(threads, room, len(splits))

    def score(groups: Groups) -> list[list[np.ndarray]]:
        activity = isfc = activity_similarities(_in_all(data, groups), groups, window)
        if mixings.any():
            isfc = isfc_similarities(_in_all(connected, groups), groups, window, threads // at_once)
        return [lagged_accuracies(*pair, mixings) for pair in zip(activity, isfc, strict=True)]

    with closing(stream_threads(score, splits, at_once)) as scores:
        for pairs in scores:
            yield from pairs


def _in_all(data: Series, groups: Groups) -> Series:
    """Keep the nodes that someone in each group has at each of its volumes, if they are enough."""
    if data.missing is None:
        return data
    has, kept = data.has, np.ones(data.values.shape[2], bool)
    for group in groups:
        kept &= np.all(has[group].any(axis=0) == data.present[group, :, None].any(axis=0), axis=0)
    return data.nodes(kept) if kept.sum() >= MIN_FEATURES else data


def split_bytes(n_people: int, n_volumes: int, n_nodes: int) -> int:
    """Estimate the memory that decoding one split takes."""
    return n_volumes * (32 * n_people * (n_nodes + 2 * TILE) + 32 * n_volumes + 12 * TILE**2)


def check_decodable(window: int, n_volumes: int, n_features: int, shortest: int) -> None:
    """Refuse sizes at which matching windows means nothing."""
    check_window(window, n_volumes, shortest)
    if window == n_volumes:
        raise UsageError(
            f"A window of {window} volumes is the whole series, which leaves nothing to tell "
            "apart. Use a shorter window."
        )
    if n_features < MIN_FEATURES:
        raise DataError(f"Decoding needs at least {MIN_FEATURES} nodes, and got {n_features}.")


def usable_mixings(mixings: Sequence[float], n_people: int) -> np.ndarray:
    """Return ``mixings``, or activity alone if the people are too few for ISFC in each half."""
    return np.array(mixings if n_people >= MIN_PEOPLE_FOR_ISFC else [0.0])
