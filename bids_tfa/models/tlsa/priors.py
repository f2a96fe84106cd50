"""The log priors of a source's place, width and scales, up to constants."""

import numpy as np
from numpy import ndarray

from bids_tfa.models.tlsa.chain import CENTER, Model, State
from bids_tfa.models.tlsa.kernels import height
from bids_tfa.runtime.compiled import borrowing_kernel

PRIOR, PROPOSAL, RUNNING = 3, 4, 5  # columns of Model.places
HEIGHT_SD = 10.0  # mm above or below its sphere: the data do not see this part of a centre
FAR = 4.5  # standard deviations, beyond which a place adds nothing


@borrowing_kernel()
def template_prior(model: Model, k: int, source: ndarray) -> float:
    """Return that of the template's centre and log width."""
    total = (height(source) / HEIGHT_SD) ** 2
    for axis in range(4):
        if not model.limits[k, 0, axis] <= source[axis] <= model.limits[k, 1, axis]:
            return -np.inf
        mean, precision = model.source_prior[k, 0, axis], model.source_prior[k, 1, axis]
        total += precision * (source[axis] - mean) ** 2
    if model.roaming[k]:
        return log_mixture(model.places, PRIOR, model.blur, source) - total / 2
    homes, roaming = model.homes, model.roaming
    own = _square_distance(source, homes, k)
    for other in range(len(homes)):
        if not roaming[other] and _square_distance(source, homes, other) < own:
            return -np.inf
    return -total / 2


@borrowing_kernel(inline="always")
def _square_distance(source: ndarray, others: ndarray, row: int) -> float:
    dx, dy, dz = source[0] - others[row, 0], source[1] - others[row, 1], source[2] - others[row, 2]
    return dx * dx + dy * dy + dz * dz


@borrowing_kernel()
def log_mixture(places: ndarray, shares: int, blur: float, source: ndarray) -> float:
    """Return the log density of a centre under normals about the places, by a column of shares."""
    total, reach = 0.0, FAR * blur
    for n in range(np.searchsorted(places[:, 0], source[0] - reach), len(places)):
        if places[n, 0] > source[0] + reach:
            break
        square = _square_distance(source, places, n)
        if square < reach**2:
            total += places[n, shares] * np.exp(-0.5 * square / blur**2)
    return np.log(total)


@borrowing_kernel()
def scale_prior(model: Model, state: State, k: int, scale: int, value: float) -> float:
    """Return that of one of a source's log scales."""
    if scale < CENTER and value < model.least_log_scales[k, scale]:
        return -np.inf
    mean = state.scale_means[scale] if is_pooled(model, k, scale) else model.scale_means[scale]
    return -0.5 * ((value - mean) / model.scale_spreads[scale]) ** 2


@borrowing_kernel(inline="always")
def is_pooled(model: Model, k: int, scale: int) -> bool:
    """Return whether a source's scale shares in the mean that is sampled.

    A roaming source has no say in how far people's sources stray. Where there is nothing to find,
    it would send them out of the mask.
    """
    return scale < CENTER or not model.roaming[k]
