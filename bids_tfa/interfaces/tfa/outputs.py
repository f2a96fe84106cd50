"""One person's TFA fit as derivatives, with the notes that go into the reports."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from bids_tfa.derivatives import names
from bids_tfa.derivatives.records import Notes
from bids_tfa.derivatives.store import DERIVATIVES
from bids_tfa.formats.writing import write_table
from bids_tfa.interfaces.maps import write_labels, write_maps
from bids_tfa.interfaces.node_files import NodeTable, run_uri, write_person_nodes
from bids_tfa.interfaces.tfa.images import Images
from bids_tfa.interfaces.tfa.notes import TRIALS, choice_notes, fit_notes
from bids_tfa.interfaces.tfa.weights import write_weights
from bids_tfa.models.engine.activity import reconstruct
from bids_tfa.models.engine.cortex.meshes import Mesh
from bids_tfa.models.engine.cortex.places import locate
from bids_tfa.models.engine.coverage import unreached
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import overlaps, to_parameters
from bids_tfa.models.engine.render import dseg, probseg
from bids_tfa.models.tfa.anatomy import anatomical_sd
from bids_tfa.models.tfa.crossvalidation import RULE, CrossValidation
from bids_tfa.models.tfa.posterior import Posterior
from bids_tfa.models.tfa.prediction import covariance_correlation, image_covariances
from bids_tfa.prepared.person import common_points
from bids_tfa.preprocessing.grids import mask_coords

MOST_COMPARED = 150  # images; their pairs grow with the square
MOST_ERROR = 0.25  # of the node's FWHM
MOST_OVERLAP = 0.9
_PARAMETERS = ("x", "y", "z", "log_width")
_NODE_COLUMNS = {
    **{
        f"{axis}_sd": {"Description": f"Posterior standard deviation of {axis}", "Units": "mm"}
        for axis in "xyz"
    },
    "log_width_sd": {"Description": "The same for the natural logarithm of the width"},
    "center_error": {"Description": "Root sum of squares of x_sd, y_sd and z_sd", "Units": "mm"},
    "signal_to_noise": {"Description": "The weights' mean square, over their posterior variance"},
    "overlap": {"Description": "Cosine between the node's image and the most similar node's"},
    "poorly_determined": {
        "Description": f"Whether center_error (on a surface, along it) is above {MOST_ERROR} FWHM, "
        f"signal_to_noise below 1 or overlap above {MOST_OVERLAP}, or its FWHM lies wholly outside "
        "the mask. Such a node should not be interpreted singly"
    },
}
_POSTERIOR_COLUMNS = {
    "name": {"Description": "The node"},
    "parameter": {"Description": "x, y or z in mm, or the natural logarithm of the width in mm²"},
    "map": {"Description": "The nearest node of the MAP fit, which takes the noise for white"},
    "mean": {"Description": "Mean of the full posterior, as in the table of nodes"},
    "sd": {"Description": "Its standard deviation"},
    "low": {"Description": "Lower end of its 90% interval"},
    "high": {"Description": "Upper end of its 90% interval"},
    "mean_field_mean": {"Description": "Mean of the mean-field variational posterior"},
    "mean_field_sd": {"Description": "Its standard deviation, which is too small"},
}
_SCORE_COLUMNS = {
    "n_nodes": {"Description": "The number of nodes"},
    "fold": {"Description": "The stretch of images that was held out while nodes were placed"},
    "half": {"Description": "The half of the voxels that gave the weights"},
    "correlation": {
        "Description": "Between the predicted and the observed across-image covariance of the "
        "other half, off the diagonal",
        "Units": "Pearson's r",
    },
    "mse": {"Description": "Mean squared error of the prediction at the other half"},
}
_COVARIANCE_COLUMNS = {
    "image_a": {"Description": "One of the fitted images, counted from 0 over all runs"},
    "image_b": {"Description": "A later one"},
    "observed": {"Description": "The covariance of the two images, over voxels"},
    "predicted": {"Description": "The same for their reconstructions from the nodes"},
}


@dataclass(frozen=True)
class Fit:
    """A person's MAP nodes, and the two posteriors that went on from them."""

    start: Nodes
    full: Posterior
    mean_field: Posterior
    init: str
    seed: int


def write_fit(
    folder: Path,
    images: Images,
    fit: Fit,
    choice: CrossValidation | None,
    topics: Path | None,
    atlas: Path | None,
) -> Notes:
    """Write the nodes, their posteriors, the weights, and how well they fit."""
    root, runs, subject, full = folder / DERIVATIVES, images.runs, images.prepared.subject, fit.full
    stem = names.analysis_stem("tfa", len(full.nodes))
    about = {"Start": fit.init, "RandomSeed": fit.seed, "WeightRidge": full.weight_ridge}
    about["FittedImages"] = images.noun
    about_nodes = {
        **about,
        "Converged": full.converged,
        "VarianceExplained": full.explained,
        "NoiseVariance": full.noise_variance,
        "NodeVarianceInflation": full.node_inflation,
        "WeightVarianceInflation": full.weight_inflation,
        "ErrorsFromRefits": full.resampled,
        "StandardizingUndone": full.unflattened,
    }

    def write(ending: str, table: pd.DataFrame, sidecar: dict[str, Any]) -> None:
        sidecar = {**sidecar, "Sources": [run_uri(run) for run in runs]}
        write_table(root / names.person_file(subject, f"{stem}_{ending}"), table, sidecar)

    columns = _node_columns(full, images.person.coords, images.mesh)
    table = NodeTable(full.nodes, columns, _NODE_COLUMNS).named_by(topics, atlas)
    write_person_nodes(root, "tfa", runs, table, about_nodes)
    if images.mesh:
        _write_maps(root, images, full.nodes)
    sidecar = {**about_nodes, "MeanFieldConverged": fit.mean_field.converged, **_POSTERIOR_COLUMNS}
    write("posterior.tsv", _compare(fit, images.mesh), sidecar)
    if len(full.weights) > 2:
        write("covariance.tsv", *_covariances(images, full))
    write_weights(root, images, full, about)
    notes = Notes(methods=[TRIALS] * images.by_trial)
    if choice:
        sidecar = {
            "ChosenNumberOfNodes": choice.n_nodes,
            "Rule": f"K = {choice.n_nodes} is {RULE}.",
            "RandomSeed": fit.seed,
        }
        write("crossvalidation.tsv", pd.DataFrame(choice.scores), sidecar | _SCORE_COLUMNS)
        notes += choice_notes(subject, choice)
    return notes + fit_notes(subject, full, fit.mean_field, columns, fit.init, fit.seed)


def _write_maps(root: Path, images: Images, nodes: Nodes) -> None:
    """On the cortex, a node cannot be drawn from its anatomical centre and width alone."""
    run, points, labels = images.runs[0], common_points(images.runs), names.node_names(len(nodes))
    stem, subject = names.analysis_stem("tfa", len(nodes)), images.prepared.subject
    maps, strongest = (
        root / names.person_file(subject, f"space-{run.entities['space']}_{stem}_{suffix}.nii.gz")
        for suffix in ("probseg", "dseg")
    )
    sidecar = {
        "Description": "One map for each node, which is 1 at its centre",
        "LabelMap": labels,
        "Sources": [names.uri(names.person_file(subject, f"{stem}_nodes.tsv"))],
    }
    coords = mask_coords(points)
    write_maps(maps, probseg(nodes, coords), points, run, labels, sidecar)
    write_labels(strongest, dseg(nodes, coords), points, run, labels)


def _covariances(images: Images, fit: Posterior) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the pairs of the paper's figure 6A, for evenly spaced images, and their sidecar."""
    n_images = len(fit.weights)
    rows = np.linspace(0, n_images - 1, min(n_images, MOST_COMPARED)).round().astype(int)
    both = images.data[rows], reconstruct(fit.weights[rows], fit.nodes, images.person.coords)
    columns = [*rows[np.array(np.triu_indices(len(rows), 1))], *map(image_covariances, both)]
    sidecar = {
        "Correlation": covariance_correlation(*both),
        "FittedImages": images.noun,
        "NumberOfImages": len(rows),
    }
    table = pd.DataFrame(dict(zip(_COVARIANCE_COLUMNS, columns, strict=True)))
    return table, sidecar | _COVARIANCE_COLUMNS


def _node_columns(fit: Posterior, coords: np.ndarray, mesh: Mesh | None) -> dict[str, np.ndarray]:
    sd = anatomical_sd(fit.nodes.centers, fit.sd, mesh)
    # On the cortex, a node is judged along its sphere, since a fold hides how far it can slide.
    error, as_fitted = (np.linalg.norm(part[:, :3], axis=1) for part in (sd, fit.sd))
    ratio = np.mean(fit.weights**2, axis=0) / np.mean(fit.weights_sd**2, axis=0)
    overlap = np.max(overlaps(fit.nodes, fit.nodes) * (1 - np.eye(len(error))), axis=1)
    poor = (as_fitted > MOST_ERROR * fit.nodes.fwhm) | (ratio < 1) | (overlap > MOST_OVERLAP)
    poor |= unreached(fit.nodes, coords, 0.5)
    return dict(zip(_NODE_COLUMNS, [*sd.T, error, ratio, overlap, poor], strict=True))


def _compare(fit: Fit, mesh: Mesh | None) -> pd.DataFrame:
    n_nodes, both = len(fit.start), (fit.full, fit.mean_field)
    start, mean, other_mean = (
        to_parameters(locate(nodes, mesh).nodes)
        for nodes in (fit.start, fit.full.nodes, fit.mean_field.nodes)
    )
    sd, other_sd = (anatomical_sd(one.nodes.centers, one.sd, mesh) for one in both)
    low, high = mean - norm.ppf(0.95) * sd, mean + norm.ppf(0.95) * sd
    numbers = [start, mean, sd, low, high, other_mean, other_sd]
    labels = [np.repeat(names.node_names(n_nodes), 4), np.tile(_PARAMETERS, n_nodes)]
    return pd.DataFrame(dict(zip(_POSTERIOR_COLUMNS, map(np.ravel, labels + numbers), strict=True)))
