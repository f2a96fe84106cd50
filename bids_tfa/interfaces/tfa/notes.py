"""What the reports say of a person's fit and networks: findings, warnings and methods."""

from collections.abc import Mapping

import numpy as np

from bids_tfa.derivatives.names import node_names
from bids_tfa.derivatives.records import Notes
from bids_tfa.models.engine.flattening import LEAST_SIDE
from bids_tfa.models.tfa.crossvalidation import N_FOLDS, RULE, CrossValidation
from bids_tfa.models.tfa.networks import (
    LEAST_NODES,
    LEAST_VOLUMES,
    N_PERMUTATIONS,
    Networks,
    permutation_p,
)
from bids_tfa.models.tfa.posterior import Posterior
from bids_tfa.models.tfa.resampling import N_STRETCHES
from bids_tfa.preprocessing.design import HRF_DELAY, HRF_MODEL
from bids_tfa.runtime.notes import some

REFERENCE = (
    "Manning, J. R., Ranganath, R., Norman, K. A., & Blei, D. M. (2014). Topographic factor "
    "analysis: a Bayesian model for inferring brain networks from neural data. PLoS ONE, 9(5), "
    "e94914."
)
TRIALS = (
    "An image of each trial was estimated by least squares, with one regressor a trial "
    f"({HRF_MODEL.title()}'s response), and TFA was fitted to those images."
)
_MOST_NAMED = 3
_STARTS = {
    "auto": "the better of evenly spread nodes and the peaks of the signal",
    "hotspot": "hotspots of the mean image or, where that was flat, of the signal that "
    "neighbouring voxels share",
    "random": "nodes of random widths at random voxels",
}
_NETWORKS = {
    "volumes": f"Volumes were assigned to conditions by the events, shifted by {HRF_DELAY:g} s, "
    "and a condition's network was the covariance of the nodes' weights over its volumes.",
    "trials": "A condition's network was the covariance of the nodes' weights over its trials.",
}
_TEST = (
    "The networks of one half of the data were correlated with those of the other (Manning et al., "
    "2014). The mean correlation within conditions, less that between them, was tested against "
    f"{N_PERMUTATIONS} permutations of the labels of whole blocks within runs, with blocks cut to "
    "a common length."
)


def choice_notes(subject: str, choice: CrossValidation) -> Notes:
    """Describe the choice of one person's K."""
    method = (
        "Each participant's number of nodes was chosen by cross-validation (Manning et al., 2014). "
        f"Nodes were placed on all but one of {N_FOLDS} consecutive folds of the images. In that "
        "fold, a random half of the voxels gave the weights with which the other half was "
        "predicted, and the predicted across-image covariance was correlated with the observed. "
        f"The choice was {RULE}."
    )
    return Notes([], [f"sub-{subject}: {text}" for text in choice.warnings], [method], [REFERENCE])


def fit_notes(
    subject: str,
    full: Posterior,
    mean_field: Posterior,
    columns: Mapping[str, np.ndarray],
    init: str,
    seed: int,
) -> Notes:
    """Describe the fit and its posteriors. ``columns`` are those of the table of nodes."""
    n_nodes, poor = len(full.nodes), columns["poorly_determined"]
    finding = (
        f"sub-{subject}: {n_nodes} node{'s explain' if n_nodes > 1 else ' explains'} "
        f"{full.explained:.1%} of the variance. A typical centre has a standard error of "
        f"{np.median(columns['center_error']):.2g} mm."
    )
    clearest = [node for node in np.argsort(-columns["signal_to_noise"]) if not poor[node]]
    if clearest:
        named = ", ".join(node_names(n_nodes)[node] for node in clearest[:_MOST_NAMED])
        finding += f" Signal to noise is highest for {named}."
    warnings = [
        f"sub-{subject}: the {name} posterior has not converged, so its intervals may be "
        "misplaced. Consider fewer nodes."
        for name, posterior in (("full", full), ("mean-field", mean_field))
        if not posterior.converged
    ]
    if n_poor := int(poor.sum()):
        warnings.append(
            f"sub-{subject}: {n_poor} of {n_nodes} nodes {'are' if n_poor > 1 else 'is'} poorly "
            "determined, and marked so in the table of nodes. Do not interpret them singly."
        )
    methods = [
        "Each participant's images were described as weighted sums of spherical nodes by "
        "topographic factor analysis (TFA) (Manning et al., 2014), separately from the others'.",
        f"A maximum a posteriori fit started from {_STARTS[init]} (random seed {seed}).",
        "From it, centres and log widths were given a joint normal posterior with the weights "
        "integrated out, whose means and standard deviations are reported; a mean-field "
        "variational posterior was fitted beside it. The variances of noise and weights were "
        "estimated from the data, and the joint posterior was corrected for smooth noise.",
    ]
    if full.unflattened:
        methods.append(
            "Since standardizing flattens strong sources, both were fitted to voxels rescaled to "
            "equal noise. The weights are those of the standardized images."
        )
    else:
        warnings.append(
            f"sub-{subject}: with fewer than {LEAST_SIDE} images or voxels, standardizing cannot "
            "be undone, so strong sources look too wide. Add runs, or do not report the widths."
        )
    if full.resampled:
        methods.append(
            "Its spread was set by refitting the nodes to halves of the images, both from the "
            "fitted nodes and from a new start, and widened by the probability that a node held "
            "only noise."
        )
    else:
        warnings.append(
            f"sub-{subject}: with fewer than {N_STRETCHES} images the nodes cannot be refitted to "
            "halves of them, so their errors are too small. Add runs, or do not report the errors."
        )
    return Notes([finding], warnings, methods, [REFERENCE])


def verdict(advantage: float, null: np.ndarray) -> str:
    """Return the split-half test's result as the end of a sentence."""
    p_value = permutation_p(advantage, null)
    return (
        f"a condition's network is {'' if p_value < 0.05 else 'not reliably '}more like its own "
        "than like other conditions' in the other half of the data (difference in r = "
        f"{advantage:.2g}, permutation p = {p_value:.3g})."
    )


def network_notes(
    who: str, conditions: list[str], found: Networks, problems: list[str], images: str = "volumes"
) -> Notes:
    """Describe one task's networks. ``images`` is "volumes" or "trials"."""
    warnings, test = list(problems), found.test
    if rare := [repr(name) for name in conditions if name not in found.covariances]:
        warnings.append(
            f"no network for {some(rare)}: fewer than {LEAST_VOLUMES} kept {images} belong to "
            "that condition alone. Check that onsets are in seconds and events do not overlap."
        )
    if not conditions and not problems:
        warnings.append("no event has a trial_type, so there are no condition networks.")
    if test and (left := [repr(name) for name in found.covariances if name not in test.conditions]):
        warnings.append(
            f"the split-half test leaves out {some(left)}, for want of {LEAST_VOLUMES} {images} "
            "in each half."
        )
    if test and (least := permutation_p(test.null.max(), test.null)) >= 0.05:
        warnings.append(
            f"there are so few blocks that the split-half test cannot give p below {least:.2g}. "
            "It says nothing against the networks."
        )
    if found.covariances and not test:
        warnings.append(
            f"the networks were not tested. That needs {LEAST_NODES} nodes, and two conditions "
            f"with {LEAST_VOLUMES} {images} in each half of the data."
        )
    return Notes(
        [f"{who}: {verdict(test.advantage, test.null)}"] if test else [],
        [f"{who}: {text}" for text in warnings],
        [_NETWORKS[images]] * bool(found.covariances) + [_TEST] * bool(test),
    )
