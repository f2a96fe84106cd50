"""Judging a region where its sources cannot be judged one by one.

Neighbours can share out one region in several ways, between which the chains pass slowly. Their sum
hardly changes meanwhile. So a source that has not converged is merged with those that overlap it,
the closest first, until their summed image at the region's centre has converged.
"""

from dataclasses import dataclass

import numpy as np

from bids_tfa.models.engine.cortex.geometry import hold
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import overlaps
from bids_tfa.models.tlsa.diagnostics import Convergence, rhat_and_ess
from bids_tfa.models.tlsa.posterior import Draws

LEAST_OVERLAP = 0.1  # cosine with a member, below which a source has no share in the region


@dataclass(frozen=True)
class Regions:
    """R regions: the sources in each, and ``values`` (chains, draws, C, R).

    ``nodes`` has each one's centre, with the width of its widest source.
    """

    members: list[list[int]]
    nodes: Nodes
    values: np.ndarray
    state: Convergence


def merge_regions(draws: Draws, poor: np.ndarray) -> Regions | None:
    """Return the regions of the ``poor`` sources, (K,) bool, or None if none has a neighbour."""
    cosines, groups = overlaps(draws.nodes, draws.nodes), list[list[int]]()
    for source in np.flatnonzero(poor).tolist():
        if any(source in group for group in groups):
            continue
        members = [source]
        while len(members) == 1 or _judge(_sum(draws, members)[1]).poor.any():
            nearness = cosines[members].max(axis=0)
            nearness[members] = 0
            if nearness.max() < LEAST_OVERLAP:
                break
            nearest = int(nearness.argmax())
            joined = next((group for group in groups if nearest in group), [nearest])
            groups = [group for group in groups if group is not joined]
            members += joined
        groups += [sorted(members)] * (len(members) > 1)
    if not groups:
        return None
    centers, values = zip(*(_sum(draws, group) for group in groups), strict=True)
    joint = np.concatenate(values, axis=3)
    widths = np.array([draws.nodes.widths[group].max() for group in groups])
    return Regions(groups, Nodes(np.array(centers), widths), joint, _judge(joint))


def _sum(draws: Draws, members: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre, by the members' strength, and their sum there, (chains, draws, C, 1)."""
    sources, weights = draws.sources[:, :, members], draws.weights[..., members]
    strengths = np.sum(weights.astype(float) ** 2, axis=(0, 1, 2))
    center = hold(np.average(draws.nodes.centers[members], 0, strengths)[None])[0]
    heights = np.exp(-np.sum((sources[..., :3] - center) ** 2, axis=3) / np.exp(sources[..., 3]))
    return center, np.sum(weights * heights[:, :, None], axis=3, keepdims=True)


def _judge(values: np.ndarray) -> Convergence:
    judged = [rhat_and_ess(values[..., region]) for region in range(values.shape[3])]
    rhat, ess = np.swapaxes(judged, 0, 1)
    return Convergence(rhat.max(axis=1), ess.min(axis=1))
