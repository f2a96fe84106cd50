"""Sliding-window ISFC, one tile of the K × K matrix at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from bids_tfa.connectivity.isfc.kernel import MOST_IN_BATCH, fisher_sums, tanh_of_mean, window_steps
from bids_tfa.connectivity.isfc.sliding import INVERSE_LENGTH, TILE
from bids_tfa.connectivity.series import Series, comparable, fewest_volumes, lacking, own_and_others


@dataclass(frozen=True)
class Block:
    """Up to ``TILE`` nodes, made ready for the kernel."""

    size: int
    pairs: np.ndarray
    used: np.ndarray
    steps: np.ndarray
    restart: np.ndarray
    counted: np.ndarray | None  # (W, S, 2), if a window's series are defined for all nodes or none

    def defined(self) -> np.ndarray:
        """Return (W, S, 2, size): whether each series has enough volumes, and varies."""
        return self.steps[:, :, :, INVERSE_LENGTH, : self.size] > 0


def node_blocks(n_nodes: int) -> list[slice]:
    """Cut the nodes into blocks."""
    return [slice(start, min(start + TILE, n_nodes)) for start in range(0, n_nodes, TILE)]


def upper_tiles(n_blocks: int) -> list[tuple[int, int]]:
    """Return the row and column block of each tile that symmetry does not give.

    The last block may be short. The kernel skips unused rows but not columns, so it is the row.
    """
    return [(row, column) for row in range(n_blocks) for column in range(row + 1)]


def prepare_block(data: Series, window: int, dtype: DTypeLike) -> Block:
    """Prepare the series of at most ``TILE`` nodes, for sums in ``dtype``."""
    size = data.values.shape[2]
    padded = np.zeros((*data.values.shape[:2], TILE))
    padded[:, :, :size] = data.values
    missing = data.missing
    if missing is not None:
        missing = np.pad(missing, [(0, 0), (0, 0), (0, TILE - size)])
    pairs, used = own_and_others(padded, data.present, dtype, missing), comparable(data.present)
    steps, restart = window_steps(pairs, used, window, fewest_volumes(window))
    if missing is not None:
        # The kernel uses the same volumes for all nodes, so one that lacks any sits a window out.
        lacks = np.pad(lacking(data.present, missing), [(0, 0), (0, 0), (1, 0), (0, 0)])
        so_far = np.moveaxis(lacks.cumsum(axis=2, dtype=np.int32), 2, 0)
        steps[:, :, :, INVERSE_LENGTH] *= so_far[window:] == so_far[:-window]
    n_defined = np.count_nonzero(steps[:, :, :, INVERSE_LENGTH], axis=-1)
    uniform = np.all((n_defined == 0) | (n_defined == size))
    return Block(size, pairs, used, steps, restart, n_defined > 0 if uniform else None)


def isfc_tile(rows: Block, columns: Block, undefined: float = np.nan) -> np.ndarray:
    """Return (W, rows, columns) float32 ISFC, ``undefined`` where nobody has a correlation.

    Of a block with itself, only the lower triangle and the diagonal are computed.
    """
    counts = _count_correlations(rows, columns)
    shares = (1 / np.maximum(counts, 1)).astype(np.float32)
    tile = np.empty((len(counts), rows.size, TILE), np.float32)
    blocks = rows.pairs, rows.steps, columns.pairs, columns.steps, rows.used
    restart, integer = rows.restart | columns.restart, np.empty(0, f"int{8 * rows.pairs.itemsize}")
    batch = MOST_IN_BATCH
    while not fisher_sums(*blocks, restart, rows is columns, batch, integer, tile):
        batch //= 4
    if counts.ndim > 1:
        tile[:, :, : columns.size] *= shares
        shares = np.ones(len(counts), np.float32)
    tanh_of_mean(tile.reshape(len(tile), -1), shares)
    tile = tile[:, :, : columns.size]
    tile[counts == 0] = undefined
    return tile


def _count_correlations(rows: Block, columns: Block) -> np.ndarray:
    """Count each sum's terms: (W,) if all pairs of nodes have as many, else (W, rows, columns)."""
    if rows.counted is not None and columns.counted is not None:
        return (rows.counted & columns.counted[:, :, ::-1]).sum(axis=(1, 2))
    n_windows = len(rows.steps)
    left = rows.defined().reshape(n_windows, -1, rows.size).astype(np.float32)
    right = columns.defined()[:, :, ::-1].reshape(n_windows, -1, columns.size).astype(np.float32)
    return left.transpose(0, 2, 1) @ right
