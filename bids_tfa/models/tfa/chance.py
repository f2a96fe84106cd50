"""The probability that a node holds only noise, and that its source is therefore somewhere else.

A search over all places finds one where the noise happens to be strong. Refits do not reveal it,
since they see the same noise. Let a node explain r times what it would of noise, in ν independent
images. A variance r times the noise's then has the log likelihood ratio

    ν (r − 1 − log r) / 2

and the odds against it, beforehand, are the number of places that the search could choose from.
"""

import numpy as np
from scipy.special import expit

from bids_tfa.models.engine.projection import Linearization, Projection
from bids_tfa.models.tfa.bound import Bound


def smooth_share(fit: Projection, excess: np.ndarray) -> np.ndarray:
    """Return what each node explains of a volume's noise because that is smooth, (K,)."""
    spread = fit.inverse
    return np.sum(spread @ excess * spread, axis=1) / fit.inverse_diagonal


def independent_images(series: np.ndarray) -> float:
    """Return how many independent images would measure a variance as well as ``series``, (N, T)."""
    n_images = series.shape[1]
    series = series / np.maximum(np.linalg.norm(series, axis=1, keepdims=True), 1e-30)
    lags = range(1, int(np.sqrt(n_images)) + 1)
    products = np.array([np.sum(series[:, lag:] * series[:, :-lag]) for lag in lags])
    correlations = products / max(float(np.sum(series**2)), 1.0)
    return n_images / (1 + 2 * float(correlations @ correlations))


def chance_of_noise(
    bound: Bound, fit: Projection, linear: Linearization, excess: np.ndarray
) -> np.ndarray:
    """Return that probability, (K,). ``excess``, (K, K), is what smoothness adds to F C Fᵀ."""
    n_independent = independent_images(np.concatenate(linear.residuals))
    of_noise = bound.noise_variance + smooth_share(fit, excess)
    ratios = np.maximum(fit.usefulness / (fit.weights.shape[1] * of_noise), 1)
    n_places = bound.summary.n_voxels / np.maximum(fit.norms, 1)
    return expit(np.log(n_places) - n_independent * (ratios - 1 - np.log(ratios)) / 2)
