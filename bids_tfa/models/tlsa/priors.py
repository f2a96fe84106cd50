"""The log priors of a source's place, width and scales, up to constants."""

import numpy as np
from numpy import ndarray

from bids_tfa.models.tlsa.chain import Model, State
from bids_tfa.models.tlsa.kernels import height
from bids_tfa.runtime.compiled import kernel

PRIOR, PROPOSAL = 3, 4  # rows of Model.places
HEIGHT_SD = 10.0  # mm above or below its sphere: the data do not see this part of a centre
FAR = 12.0  # squared distance over twice the variance, beyond which a place adds nothing


@kernel()
def template_prior(model: Model, k: int, source: ndarray) -> float:
    """Return that of the template's centre and log width."""
    total = (height(source) / HEIGHT_SD) ** 2
    for axis in range(4):
        if not model.limits[k, 0, axis] <= source[axis] <= model.limits[k, 1, axis]:
            return -np.inf
        mean, precision = model.source_prior[k, 0, axis], model.source_prior[k, 1, axis]
        total += precision * (source[axis] - mean) ** 2
    if model.roaming[k]:
        return log_mixture(model, PRIOR, source) - total / 2
    own = _square_distance(source, model.homes[k])
    for other in range(len(model.homes)):
        if not model.roaming[other] and _square_distance(source, model.homes[other]) < own:
            return -np.inf
    return -total / 2


@kernel(inline="always")
def _square_distance(one: ndarray, other: ndarray) -> float:
    return (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 + (one[2] - other[2]) ** 2


@kernel()
def log_mixture(model: Model, shares: int, source: ndarray) -> float:
    """Return the log density of a centre under normals about the places, by that row of shares."""
    places, sharpness, total = model.places, 0.5 / model.blur**2, 0.0
    x, y, z = source[0], source[1], source[2]
    for n in range(places.shape[1]):
        q = ((places[0, n] - x) ** 2 + (places[1, n] - y) ** 2 + (places[2, n] - z) ** 2) * sharpness
        if q < FAR:
            total += places[shares, n] * np.exp(-q)
    return np.log(total)


@kernel()
def scale_prior(model: Model, state: State, k: int, scale: int, value: float) -> float:
    """Return that of one of a source's log scales."""
    if scale < model.least_log_scales.shape[1] and value < model.least_log_scales[k, scale]:
        return -np.inf
    return -0.5 * ((value - state.scale_means[scale]) / model.scale_spreads[scale]) ** 2
