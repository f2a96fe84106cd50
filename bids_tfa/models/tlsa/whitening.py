"""Taking out the noise that neighbouring points share.

A likelihood of independent points lets sources widen to explain smooth noise, and loses weak ones
in it. So the data and the sources both pass through a sparse filter L, which leaves of each point
what its earlier neighbours do not predict (Vecchia, 1988). LᵀL is then near the inverse of the
noise's covariance, and the fit is one of generalized least squares.

The covariance is white noise plus Gaussian kernels of several widths. Each hemisphere and the
volume have their own: sampling onto the cortex smooths its noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats
from scipy.optimize import nnls
from scipy.spatial import KDTree

from bids_tfa.models.engine.cortex.geometry import domain_of
from bids_tfa.models.engine.tiles import point_spacing
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.neighbours import prediction_errors
from bids_tfa.models.tlsa.tempo import Tempos, effect_variances, like_effects

N_ANCHORS = 500  # points that are compared with those around them
N_AROUND = 100
N_SAMPLED = 2000  # points at which the fit is checked
WIDTHS = 2.0 ** np.arange(9)  # of the kernels, in squared spacings
LEAST_WHITE = 0.02  # of the variance. With less, sources would be fitted by their finest detail.
LEAST_SHARED = 0.05  # the correlation of neighbours, below which the noise counts as white


@dataclass(frozen=True)
class Covariance:
    """``white`` · [u = v] + Σ ``smooth`` · exp(−‖u − v‖² / ``widths``), between points u and v."""

    white: float
    smooth: np.ndarray
    widths: np.ndarray

    def shared(self, squares: np.ndarray) -> np.ndarray:
        """Return its second part at these squared distances."""
        parts = zip(self.smooth, self.widths, strict=True)
        return sum((s * np.exp(-squares / w) for s, w in parts if s), np.zeros_like(squares))


def whitening_filter(person: Evidence, left: np.ndarray) -> sparse.csr_array:
    """Return L, (P, P). ``left``, (C, P), is what the sources leave of the person's effects."""
    domains, scale = domain_of(person.coords), person.variance**-0.5
    members = [np.flatnonzero(domains == domain) for domain in np.unique(domains)]
    noise, left = person.noise * scale, left * scale
    blocks = [
        _domain_filter(noise[:, own], person.tempos, left[:, own], person.coords[own])
        for own in members
    ]
    order = np.argsort(np.concatenate(members))
    return sparse.block_diag(blocks, format="csr")[order][:, order] @ sparse.diags_array(scale)


def _domain_filter(
    noise: np.ndarray, tempos: Tempos, left: np.ndarray, coords: np.ndarray
) -> sparse.csr_array:
    """Count as white noise the fine detail that is ``left`` in any row beyond the noise's own.

    Real responses have detail that no source can follow. The filter stresses detail, so sources
    would otherwise shrink onto single voxels.
    """
    covariance = fit_covariance(like_effects(noise, tempos), coords)
    if covariance is None:
        return sparse.eye_array(len(coords), format="csr")
    sample = spread_indices(len(coords), min(N_SAMPLED, len(coords)))
    first = prediction_errors(coords, sample, covariance.white, covariance.shared)
    expected = effect_variances(first[:N_ANCHORS] @ noise.T, tempos).mean(axis=0)
    beyond = np.max(np.mean((first @ left.T) ** 2, axis=0) - expected, initial=0)
    white = covariance.white + beyond * len(sample) / np.sum(first.data**2)
    return prediction_errors(coords, np.arange(len(coords)), white, covariance.shared)


def spread_indices(size: int, count: int) -> np.ndarray:
    """Return ``count`` indices below ``size``, that fall on no grid's rows (the golden ratio)."""
    return (np.arange(1, count + 1) * 0.618034 % 1 * size).astype(int)


def fit_covariance(noise: np.ndarray, coords: np.ndarray) -> Covariance | None:
    """Return the covariance that fits the differences between nearby points, or None if white.

    Medians over places are fitted, so that a few fluctuating sources do not count.
    """
    if len(coords) <= N_AROUND:
        return None
    spacing, series = point_spacing(coords), np.ascontiguousarray(noise.T, np.float32)
    anchors = spread_indices(len(coords), N_ANCHORS)
    distances, around = KDTree(coords).query(coords[anchors], np.arange(2, N_AROUND + 2))
    halves = np.array([np.mean((series[own] - series[anchors]) ** 2, axis=1) for own in around.T]).T
    bins = np.rint(5 * distances / spacing).astype(int)
    used = [bins == one for one in np.flatnonzero(np.bincount(bins.ravel()) >= N_ANCHORS / 2)]
    squares = np.array([np.median(distances[own]) ** 2 for own in used] + [np.inf])
    values = [np.median(halves[own]) / 2 for own in used] + [np.median(np.mean(series**2, axis=1))]
    values = np.array(values) * len(noise) / stats.chi2.median(len(noise))
    if values.min() <= 0:
        return None
    widths = WIDTHS * spacing**2
    shapes = np.column_stack([np.ones(len(squares)), -np.expm1(-squares[:, None] / widths)])
    parts = nnls(shapes / values[:, None], np.ones(len(values)), maxiter=1000)[0]
    found = Covariance(max(parts[0], LEAST_WHITE * parts.sum()), parts[1:], widths)
    return found if found.shared(np.array(spacing**2)) > LEAST_SHARED * parts.sum() else None
