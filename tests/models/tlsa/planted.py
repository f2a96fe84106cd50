"""Fitting and judging simulated tasks of two conditions."""

import numpy as np

from bids_tfa.models.tlsa.evidence import gather_evidence
from bids_tfa.models.tlsa.inputs import split_runs
from bids_tfa.simulation.recovery import match_nodes

BACKGROUND = {"noise": 0.5, "background": 0.5, "persistence": 0.8}


def designs(labels):
    return split_runs(np.eye(2)[labels], None, None, len(labels), "the data")


def evidence(task):
    return [gather_evidence(data, task.coords, designs(task.labels), 0) for data in task.data]


def contrasts_held(draws, centers, weights):
    """Return each planted source's partner, and whether its 90% interval holds the contrast."""
    nodes, truth = draws.nodes, weights[1] - weights[0]
    order = match_nodes(centers, np.ones(len(centers)), nodes.centers, nodes.widths).fitted
    values = np.diff(draws.weights[..., order], axis=2)
    lower, upper = np.quantile(values, [0.05, 0.95], axis=(0, 1, 2))
    return order, (lower <= truth) & (truth <= upper)
