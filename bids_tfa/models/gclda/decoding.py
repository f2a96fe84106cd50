"""From places to words and from words to places, through the topics of a fitted GC-LDA model."""

import difflib
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import softmax

from bids_tfa.errors import DataError, UsageError
from bids_tfa.models.engine.images.checks import check_header, world_affine
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.gclda.model import TopicModel, chunks
from bids_tfa.models.gclda.regions import Regions
from bids_tfa.runtime.notes import warning

REFERENCE = (
    "Rubin, T. N., Koyejo, O., Jones, M. N., & Yarkoni, T. (2016). Generalized "
    "Correspondence-LDA models (GC-LDA) for identifying functional regions in the brain. "
    "Advances in Neural Information Processing Systems, 29."
)
CAVEAT = (
    "Topics and terms are associations from the literature: words of studies that report peaks "
    "near a place. They are not evidence of its function, in these data or in general."
)
# Some topic is the likeliest at any point, even outside the head. A place is decoded only if the
# corpus has a peak within this distance.
NEAR = 10.0  # mm
# A term is listed only if the topics that it was ever assigned to have this much probability.
LEAST_SUPPORT = 0.05
VOXEL_SIZE = 2  # mm
TOPICS_AT_ONCE = 8
FAINTEST = 1e-12  # smaller probabilities are written as 0, which compresses


@cache
def brain_mask() -> nib.Nifti1Image:
    """Return nilearn's MNI152 brain mask, cropped to the brain."""
    from nilearn.datasets import load_mni152_brain_mask  # slow, and every command imports this file

    mask = load_mni152_brain_mask(resolution=VOXEL_SIZE)
    voxels = np.argwhere(mask.get_fdata() > 0)
    box = zip(np.maximum(voxels.min(axis=0) - 1, 0), voxels.max(axis=0) + 2, strict=True)
    return mask.slicer[tuple(slice(start, stop) for start, stop in box)]


def topics_at(model: TopicModel, points: np.ndarray, blur: float = 0.0) -> np.ndarray:
    """Return p(topic | peak at point), (N, T), for points known up to a variance of ``blur``."""
    return softmax(model.regions.log_density(points, blur).T + np.log(model.prevalence), axis=1)


def topics_of_nodes(model: TopicModel, nodes: Nodes) -> np.ndarray:
    """Return p(topic | peak in node), (K, T), with NaN where the corpus has no peak near.

    A node is a Gaussian of variance width / 2, so its overlap with a subregion is the subregion's
    density at the node's centre after adding that variance.
    """
    topics = np.full((len(nodes), model.settings.n_topics), np.nan)
    near = _gaps(model, nodes.centers) <= np.maximum(NEAR, nodes.fwhm / 2)
    for node in np.flatnonzero(near):
        topics[node] = topics_at(model, nodes.centers[[node]], nodes.widths[node] / 2)[0]
    return topics


def topics_of_coordinate(model: TopicModel, coordinate: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return p(topic | peak at an MNI coordinate), (T,)."""
    point = np.asarray(coordinate, dtype=float)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise UsageError(f"{coordinate} is not a coordinate. Give x, y and z in MNI millimetres.")
    if (gap := _gaps(model, point[None])[0]) > NEAR:
        raise DataError(
            f"The corpus has no peak within {NEAR:g} mm of {point.tolist()}; the nearest is "
            f"{gap:.0f} mm away. Check that the coordinate is in MNI millimetres."
        )
    return topics_at(model, point[None])[0]


def topics_of_map(model: TopicModel, image: nib.Nifti1Image, name: str = "The map") -> np.ndarray:
    """Average p(topic | voxel) over an MNI map, weighted by its positive values; (T,)."""
    points, values = _positive_voxels(image, name)
    near = _gaps(model, points, NEAR) <= NEAR
    if not near.any():
        raise DataError(f"{name} lies far from every peak of the corpus. Give a map in MNI space.")
    if (lost := values[~near].sum() / values.sum()) > 0.1:
        warnings.warn(
            f"{name} has {lost:.0%} of its weight over {NEAR:g} mm from every peak of the corpus, "
            "and that part is left out. Check that it is in MNI space.",
            stacklevel=3,
        )
    points, values = points[near], values[near] / values[near].sum()
    return np.sum(
        [values[part] @ topics_at(model, points[part]) for part in chunks(len(points))], 0
    )


def topics_of_words(model: TopicModel, words: str | Sequence[str]) -> np.ndarray:
    """Average p(topic | term) over the words that the corpus uses; (T,)."""
    known: dict[str, list[int]] = {}
    for index in np.flatnonzero(model.word_counts.sum(axis=0)).tolist():
        known.setdefault(_plain(model.terms[index]), []).append(index)
    phrases = [_plain(phrase) for phrase in ([words] if isinstance(words, str) else words)]
    asked = [word for text in phrases for word in ([text] if text in known else text.split())]
    unknown = [word for word in asked if word not in known]
    if len(unknown) == len(asked):
        close = [match for word in unknown[:5] for match in difflib.get_close_matches(word, known)]
        raise UsageError(
            f"The corpus uses none of the words {unknown}. "
            f"Try {', '.join(close) or 'terms that its topics list'}."
        )
    if unknown:
        warnings.warn(
            f"Left out, as the corpus never uses them: {', '.join(unknown)}", stacklevel=3
        )
    counts = np.array([model.word_counts[:, known[w]].sum(axis=1) for w in asked if w in known])
    return (counts / counts.sum(axis=1, keepdims=True)).mean(axis=0)


def ranked_terms(model: TopicModel, topics: np.ndarray) -> pd.DataFrame:
    """Return the terms of a mixture of topics, (T,), the most telling first.

    ``lift`` is a term's probability over its probability at the corpus's average peak, and
    ``relevance`` is probability × log(lift), which keeps words common everywhere from the top.
    """
    probability = topics @ model.topic_words
    lift = probability / (model.prevalence @ model.topic_words)
    columns = {"probability": probability, "lift": lift, "relevance": probability * np.log(lift)}
    table = pd.DataFrame({"term": model.terms, **columns})
    supported = table[topics @ (model.word_counts > 0) >= min(LEAST_SUPPORT, topics.max())]
    return supported.sort_values("relevance", ascending=False, kind="stable", ignore_index=True)


def topic_maps(model: TopicModel) -> Iterator[np.ndarray]:
    """Yield for each topic the probability that its peak falls in each voxel of `brain_mask`."""
    mask, regions = brain_mask(), model.regions
    inside = np.asanyarray(mask.dataobj) > 0
    points = nib.affines.apply_affine(mask.affine, np.argwhere(inside))
    for first in range(0, model.settings.n_topics, TOPICS_AT_ONCE):
        some = slice(first, first + TOPICS_AT_ONCE)
        batch = Regions(regions.centers[some], regions.covariances[some], regions.weights[some])
        logs = np.hstack([batch.log_density(points[part]) for part in chunks(len(points))])
        for values in np.exp(logs) * VOXEL_SIZE**3:
            volume = np.zeros(mask.shape, np.float32)
            volume[inside] = np.where(values < FAINTEST, 0, values)
            yield volume


def mixture_map(model: TopicModel, topics: np.ndarray) -> nib.Nifti1Image:
    """Return the average of the topics' maps with the weights ``topics``, (T,)."""
    volume = np.zeros(brain_mask().shape, np.float32)
    for weight, own in zip(topics, topic_maps(model), strict=True):
        volume += weight * own
    return nib.Nifti1Image(volume, brain_mask().affine, map_header())


def map_header(*n_volumes: int) -> nib.Nifti1Header:
    """Return the header of float32 maps on the grid of `brain_mask`."""
    header = nib.Nifti1Header()
    header.set_data_shape(brain_mask().shape + n_volumes)
    header.set_data_dtype(np.float32)
    header.set_sform(brain_mask().affine, "mni")
    header.set_qform(brain_mask().affine, "mni")
    header.set_xyzt_units("mm")
    return header


def _positive_voxels(image: nib.Nifti1Image, name: str) -> tuple[np.ndarray, np.ndarray]:
    if len(image.shape) < 3 or np.prod(image.shape[3:]) != 1:
        raise DataError(f"{name} has the shape {image.shape}. Give one 3D volume.")
    header = image.header
    if isinstance(header, nib.Nifti1Header) and not (header["sform_code"] or header["qform_code"]):
        raise DataError(f"{name} has neither an sform nor a qform. Give a map in MNI space.")
    with warning(stacklevel=4):
        check_header(image, name)
    values = image.get_fdata(caching="unchanged").reshape(image.shape[:3])
    positive = np.isfinite(values) & (values > 0)
    if not positive.any():
        raise DataError(f"{name} has no positive value. Negate it to decode its negative part.")
    if (values < 0).any():
        warnings.warn(f"{name} has negative values; only the positive are decoded.", stacklevel=4)
    points = nib.affines.apply_affine(world_affine(image, name), np.argwhere(positive))
    return points, values[positive]


def _gaps(model: TopicModel, points: np.ndarray, limit: float = np.inf) -> np.ndarray:
    """Return each point's distance to the nearest peak, or infinity well beyond ``limit``."""
    return KDTree(model.peaks).query(points, distance_upper_bound=limit + 1)[0]


def _plain(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.lower()))
