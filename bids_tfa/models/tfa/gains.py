"""Each voxel's gain: the factor that gives it back the size that standardizing took from it.

Standardizing flattens a strong source (see the engine's ``flattening.py``). The model's noise is
even, so a voxel's gain is the factor at which it leaves as much residual as the model expects. The
residual is that of its own regression on its fitted series ŷ, so a wrong height of ŷ does no harm.

Nodes take up noise as well, and most of it near their centres. With H = Fᵀ S F and the noise's
covariance C (``smoothness.py``), let c = diag(H C) and q = diag(H C H). The variance expected is

    C_vv − 2 c + q − (q − c)² / var(ŷ)

Without c and q, smooth noise would make the gains too high at the centres, and the nodes narrow.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from bids_tfa.models.engine.cortex.geometry import domain_of
from bids_tfa.models.engine.flattening import LEAST_NOISE
from bids_tfa.models.engine.projection import Projection, expand
from bids_tfa.models.engine.summary import Summary, sum_of_squares
from bids_tfa.models.tfa.bound import Bound
from bids_tfa.models.tfa.smoothness import SpatialNoise, slabs

MOST_SPREAD = 4.0  # of the variances, between the 5th and 95th percentiles
MOST_RISE = 0.5  # of a voxel's variance with its signal's: 1 in raw data, 0 in standardized
TOLERANCE = 0.015  # root mean square relative change of the fitted signal
SLACK = 0.05  # of the noise: a smaller residual is too uncertain to divide by


def is_flattened(bound: Bound, fit: Projection) -> bool:
    """Say whether the voxels' variances are alike, and fail to rise with that of the fitted signal.

    They need not be equal: volumes may have been dropped since they were standardized.
    """
    variances = voxel_variances(bound.summary, fit.parameters, fit.weights, bound.n_jobs)
    own, fitted, _ = variances[:, variances[0] > 0]
    low, high = np.quantile(own, [0.05, 0.95])
    fitted -= fitted.mean()
    return bool(high < MOST_SPREAD * low and fitted @ own < MOST_RISE * (fitted @ fitted))


def even_out(
    bound: Bound, fit: Projection, noise: SpatialNoise | None, excess: np.ndarray
) -> Bound | None:
    """Rescale each voxel, in place, to leave the residual that it should. None if none must."""
    if (given := bound.given) is None:
        return None
    own, fitted, left = voxel_variances(bound.summary, fit.parameters, fit.weights, bound.n_jobs)
    expected, leverage = expected_residual(bound, fit, noise, excess, fitted)
    slack = SLACK * bound.noise_variance
    gains = ratio(expected + slack, left + slack)
    # A node on one voxel fits it at any gain, and a high gain would hold the node there. So the
    # more a voxel's fit rests on that voxel alone, the nearer it stays to the typical gain.
    totals = gains * ratio(own, given)
    gains *= (np.median(totals) / totals) ** leverage**2
    gains /= np.sqrt(np.mean(gains**2 * own)) or 1.0
    is_even = np.average(np.log(gains) ** 2, weights=fitted) < TOLERANCE**2
    return None if is_even else rescale(bound, gains)


def flattening(bound: Bound, fit: Projection, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of the gain at each voxel, (V,), and at each node's centre, (K,).

    ``given``, (V,) in tile order, are the mean squares that the voxels had before.
    """
    own, fitted, left = voxel_variances(bound.summary, fit.parameters, fit.weights, bound.n_jobs)
    centers = KDTree(bound.summary.tiles.coords).query(fit.parameters[:, :3])[1]
    # The fitted series tells a centre's gain better than that one voxel's residual does.
    return ratio(given, own), ratio(given, fitted + left)[centers]


def voxel_variances(
    summary: Summary, parameters: np.ndarray, weights: np.ndarray, n_jobs: int | None
) -> np.ndarray:
    """Return each voxel's mean square, that of ŷ, and that of the residual, (3, V)."""
    data, fitted = summary.data, expand(summary.tiles, parameters, weights, n_jobs)
    pairs = (data, data), (fitted, fitted), (data, fitted)
    own, of_fit, shared = (np.vecdot(*pair).astype(float) / data.shape[1] for pair in pairs)
    of_fit = np.maximum(of_fit, 1e-20)
    return np.array([own, of_fit, np.maximum(own - shared**2 / of_fit, LEAST_NOISE * own)])


def expected_residual(
    bound: Bound,
    fit: Projection,
    noise: SpatialNoise | None,
    excess: np.ndarray,
    fitted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance above, (V,), where ŷ has the variances ``fitted``, and diag(H)."""
    tiles, parameters, n_jobs = bound.summary.tiles, fit.parameters, bound.n_jobs
    level = np.full(len(fitted), bound.noise_variance)
    if noise is not None:
        level = (noise.white + noise.smooth)[domain_of(tiles.coords)]
    spread = fit.inverse
    of_white, of_excess = spread - fit.ridge * spread @ spread, spread @ excess @ spread
    leverage, shared, taken = np.zeros((3, len(fitted)))
    for chunk, images in slabs(tiles, parameters, n_jobs):
        solved, white, smooth = (
            expand(tiles, parameters, part[:, chunk], n_jobs)
            for part in (spread, of_white, of_excess)
        )
        leverage += np.vecdot(solved, images)
        taken += level * np.vecdot(white, images) + np.vecdot(smooth, images)
        if noise is not None:
            shared += np.vecdot(solved, noise.excess(tiles, images, n_jobs))
    shared += level * leverage
    left = level - 2 * shared + taken - (taken - shared) ** 2 / np.maximum(fitted, taken)
    return np.maximum(left, 0), np.clip(leverage, 0, 1)


def ratio(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return the gains that turn the variances ``found`` into ``wanted``; 1 for a flat voxel."""
    return np.sqrt(np.divide(wanted, found, out=np.ones(len(found)), where=found > 0))


def mean_squares(summary: Summary) -> np.ndarray:
    """Return each voxel's, (V,) in tile order."""
    return np.vecdot(summary.data, summary.data) / summary.n_volumes


def rescale(bound: Bound, gains: np.ndarray) -> Bound:
    """Multiply the voxels by ``gains``, (V,) in tile order, in place."""
    data = bound.summary.data
    data *= gains[:, None].astype(np.float32)
    return replace(bound, summary=replace(bound.summary, energy=sum_of_squares(data)))
