"""Inter-subject functional connectivity (Simony et al., 2016; Manning et al., 2018).

With C_s[i, j] the correlation of person s's node i with the other people's mean node j,

    ISFC = tanh( sum_s (atanh(C_s) + atanh(C_s)ᵀ) / 2S )
"""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bids_tfa.connectivity.inputs import read_people
from bids_tfa.connectivity.isfc.kernel import RESTART_INTERVAL
from bids_tfa.connectivity.isfc.persons import LeftOut
from bids_tfa.connectivity.isfc.tiles import (
    Block,
    isfc_tile,
    node_blocks,
    prepare_block,
    upper_tiles,
)
from bids_tfa.connectivity.series import (
    Series,
    as_series,
    check_length,
    check_window,
)
from bids_tfa.runtime.progress import progress
from bids_tfa.runtime.threads import one_blas_thread, stream_threads

BLOCK_BYTES = 2**27


def isfc(
    series: ArrayLike,
    window: int | None = None,
    *,
    n_jobs: int | None = None,
    axes: str | Sequence[str] | None = None,
) -> np.ndarray:
    """Correlate each person's nodes with the mean of the others, and average over people.

    Parameters
    ----------
    series : (S, T, K) array, or for each person an array, a table or a list of runs
        Node activity of two or more people, aligned in time. A row of NaN is a censored volume,
        and NaN in some columns only says that the person lacks those nodes there.
        Tables' columns are matched by name.
    window : int or None
        Volumes in each sliding window. None uses the whole series.
    n_jobs : int or None
        Threads; None uses every available core. The result does not depend on it.
    axes : str, optional
        The order of the axes, such as BrainIAK's ``"time, nodes, people"``.

    Returns
    -------
    (T - window + 1, K, K) float32 array, or (K, K) float64 if ``window`` is None
        Symmetric. The diagonal is each node's inter-subject correlation.

    Notes
    -----
    Nothing is interpolated. A person's correlations use the volumes that they have, and the mean
    of the others at a volume is over those who have it, each less their own median. A correlation
    is left out of the average if either series is constant, or if it would rest on fewer than 10
    volumes (half the window, if that is less). An entry with none left is NaN, with a warning.
    A person counts for a node in a window only if they have it in all their volumes there.
    """
    data = as_series(read_people(series, axes).values)
    n_volumes, n_nodes = data.values.shape[1:]
    if window is None:
        result = whole_isfc(data, n_jobs)
        n_undefined = np.isnan(result).sum()
    else:
        check_window(window, n_volumes)
        result = np.empty((n_volumes - window + 1, n_nodes, n_nodes), np.float32)
        n_undefined = 0
        for start, matrices in isfc_blocks(data, window, n_jobs):
            result[start : start + len(matrices)] = matrices
            n_undefined += np.isnan(matrices).sum()
    if n_undefined:
        warnings.warn(
            f"{n_undefined} of {result.size} ISFC values are NaN: there, every person's series "
            "is censored or constant.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def isfc_blocks(
    data: Series, window: int, n_jobs: int | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield dynamic ISFC in order, as (first window, (n, K, K) float32) of bounded size."""
    n_people, n_volumes, n_nodes = data.values.shape
    check_window(window, n_volumes)
    bytes_per_window = 4 * n_nodes**2 + 64 * n_people * n_nodes
    length = int(np.clip(BLOCK_BYTES // bytes_per_window, 16, RESTART_INTERVAL))
    starts = range(0, n_volumes - window + 1, length)
    for start in progress(starts, "Dynamic ISFC, blocks of windows", len(starts)):
        span = slice(start, start + length + window - 1)
        with one_blas_thread:
            matrices = _matrices(data.volumes(span), window, n_jobs)
        yield start, matrices


def whole_isfc(data: Series, n_jobs: int | None = None) -> np.ndarray:
    """Return the (K, K) ISFC of the whole series."""
    n_people, n_volumes, n_nodes = data.values.shape
    check_length(n_volumes)
    left_out, limit = LeftOut.of(data), 1 - np.finfo(float).eps
    total, counts = np.zeros((n_nodes, n_nodes)), np.full((n_nodes, n_nodes), n_people)

    def fisher(person: int) -> tuple[np.ndarray, np.ndarray]:
        z = left_out.correlations(person)
        return np.arctanh(z.clip(-limit, limit, out=z), out=z), np.isnan(z)

    with one_blas_thread:
        for z, undefined in stream_threads(fisher, range(n_people), n_jobs):
            if undefined.any():
                z[undefined] = 0
                counts -= undefined
            total += z
    with np.errstate(invalid="ignore"):
        return np.tanh((total + total.T) / (counts + counts.T))


def _matrices(data: Series, window: int, n_jobs: int | None) -> np.ndarray:
    _, n_volumes, n_nodes = data.values.shape
    matrices = np.empty((n_volumes - window + 1, n_nodes, n_nodes), np.float32)
    nodes = node_blocks(n_nodes)

    def prepare(chosen: slice) -> Block:
        return prepare_block(data.nodes(chosen), window, np.float64)

    def fill(where: tuple[int, int]) -> None:
        row, column = where
        tile = isfc_tile(blocks[row], blocks[column])
        if row == column:
            tile = np.where(np.tri(blocks[row].size, dtype=bool), tile, tile.transpose(0, 2, 1))
        matrices[:, nodes[row], nodes[column]] = tile
        matrices[:, nodes[column], nodes[row]] = tile.transpose(0, 2, 1)

    blocks = list(stream_threads(prepare, nodes, n_jobs))
    list(stream_threads(fill, upper_tiles(len(nodes)), n_jobs))
    return matrices
