"""Freeing a fit in which one node stands for two sources while another has nothing to do.

No small step leads out of that, and intervals around it would be confidently wrong. The residual
shows it: it follows one of the node's derivative images, with a time course of its own.
"""

import numpy as np

from bids_tfa.models.engine.projection import Linearization, Projection
from bids_tfa.models.engine.rbf import overlaps, step_sizes, to_nodes
from bids_tfa.models.tfa.chance import smooth_share
from bids_tfa.models.tfa.freedom import slide

SEPARATION = 0.25  # how much each half differs from the node that is split, relative to its image
NEIGHBORLY = 0.3  # the overlap from which two nodes stand in for each other


def propose_splits(
    fit: Projection, linear: Linearization, axes: np.ndarray, excess: np.ndarray
) -> np.ndarray | None:
    """Return parameters, (K, 4), in which idle nodes have moved to halve others, if any should.

    ``excess``, (K, K), is what smooth noise adds to the covariance of F Y. Explaining that is idle.
    """
    usefulness = fit.usefulness - fit.weights.shape[1] * smooth_share(fit, excess)
    gains, steps = _split_gains(fit, linear, axes)
    nodes, parameters = to_nodes(fit.parameters), fit.parameters.copy()
    neighbors = overlaps(nodes, nodes) > NEIGHBORLY
    # A split or a departure changes what the neighbours gain or lose, so they wait their turn.
    may_split, may_move = np.ones((2, len(nodes)), bool)
    for node in np.argsort(-gains, kind="stable"):
        costs = np.where(may_move & (np.arange(len(nodes)) != node), usefulness, np.inf)
        idle = int(np.argmin(costs))
        if may_split[node] and costs[idle] < gains[node]:
            apart = np.array([steps[node], -steps[node]])
            parameters[[node, idle]] = slide(fit.parameters[[node, node]], apart)[0]
            may_split &= ~(neighbors[node] | neighbors[idle])
            may_move &= ~(neighbors[node] | neighbors[idle])
    return None if may_move.all() else parameters


def _split_gains(
    fit: Projection, linear: Linearization, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what a second node would explain at each node, (K,), and the way to part, (K, 4)."""
    values, vectors = np.linalg.eigh(axes.T @ linear.geometry @ axes)
    floor = 1e-6 * np.maximum(values[:, -1:], 1e-6)
    whiten = axes @ (vectors / np.sqrt(np.maximum(values, floor))[:, None])
    residuals = whiten.transpose(0, 2, 1) @ linear.residuals
    gains, directions = np.linalg.eigh(residuals @ residuals.transpose(0, 2, 1))
    steps = np.einsum("kad,kd->ka", whiten, directions[:, :, -1])
    return gains[:, -1], steps * (SEPARATION / step_sizes(fit.parameters, steps))[:, None]
