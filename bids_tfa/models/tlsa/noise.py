"""How strong a person's noise is at the scale of a source.

With independent voxels, the weights of real data would look far more certain than they are. So the
noise is whitened, and three things are measured on what that leaves. Smooth noise makes each voxel
count for less than one observation. Noise that is shared over long distances weighs more on a wide
source than on a narrow one. And a source may wax and wane as a whole, whatever the task.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import node_images
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.tempo import effect_variances
from bids_tfa.models.tlsa.whitening import spread_indices, whitening_filter

N_PROBES = 48
LEAST_LEVEL = 0.1  # of whitened noise, for data that have next to none


@dataclass(frozen=True)
class SpatialNoise:
    """The noise of one person's P points.

    Attributes
    ----------
    whitener : (P, P)
        Makes it nearly white.
    levels : (C,)
        Its variance then in each row of the effects, under a source or at its flanks, if more.
    excess : (L,)
        By what fraction it is stronger than that under a source, at each of L ``log_widths``.
    """

    whitener: sparse.csr_array
    levels: np.ndarray
    log_widths: np.ndarray
    excess: np.ndarray

    def whiten(self, images: np.ndarray) -> np.ndarray:
        """Filter ``images``, (N, P)."""
        return (self.whitener @ images.T).T

    def level(self, person: Evidence) -> Evidence:
        """Return the evidence with its effects and gains in units of the whitened noise."""
        scale = self.levels**-0.5
        return replace(person, effects=scale[:, None] * person.effects, gains=scale * person.gains)


def spatial_noise(evidence: Evidence, nodes: Nodes, log_widths: np.ndarray) -> SpatialNoise:
    """Measure the noise around ``nodes``, with its excess at the rising ``log_widths``, (L,)."""
    coords, images = evidence.coords, node_images(nodes, evidence.coords)
    weighted = images / evidence.variance
    weights = np.linalg.lstsq(weighted @ images.T, weighted @ evidence.effects.T, rcond=1e-6)[0]
    whitener = whitening_filter(evidence, left := evidence.effects - weights.T @ images)
    # Where the filter allows for detail that the sources leave, that counts as noise too.
    least = np.clip(np.mean((whitener @ left.T) ** 2, axis=0), LEAST_LEVEL, 1)
    noise, freedom, series = whitener @ evidence.noise.T, len(evidence.noise), []
    # A source's flanks, which place it, have the detail of a source half as wide.
    for width in (np.median(nodes.widths) / 2, np.median(nodes.widths), *np.exp(log_widths)):
        probes = (whitener @ node_images(_probes(coords, np.array([width])), coords).T).T
        series.append(probes @ noise / (np.linalg.norm(probes, axis=1, keepdims=True) + 1e-12))
    # The median over places is well known, and needs no allowance for Student's t.
    squares = max(freedom - 2, 1) * effect_variances(np.array(series), evidence.tempos)
    levels = np.maximum(np.median(squares, axis=1) / _median_chi2(freedom), least)
    base = levels[:2].max(axis=0)
    curve = np.mean(levels[2:] / base, axis=1, where=evidence.gains > 0)
    return SpatialNoise(whitener, base, log_widths, np.maximum(curve - 1, 0))


def own_variance(evidence: Evidence, spatial: SpatialNoise, nodes: Nodes) -> np.ndarray:
    """Return the variance, (K, C), that each source's fluctuation adds to its amplitudes."""
    noise, freedom = spatial.whiten(evidence.noise), len(evidence.noise)
    images = spatial.whiten(node_images(nodes, evidence.coords))
    gram = images @ images.T
    ridge = 0.01 * gram.diagonal() + 1e-4 * np.median(gram.diagonal()) + 1e-100
    unmixing = np.linalg.inv(gram + np.diag(ridge))
    observed = effect_variances(unmixing @ (images @ noise.T), evidence.tempos) / spatial.levels
    expected = np.einsum("kl,lk->k", unmixing @ gram, unmixing)
    expected *= 1 + np.interp(np.log(nodes.widths), spatial.log_widths, spatial.excess)
    uncertainty = freedom / max(freedom - 2, 1)  # the variance of Student's t
    return np.maximum(observed - uncertainty * expected[:, None], 0.0)


def fluctuation_share(evidence: Evidence, spatial: SpatialNoise, nodes: Nodes) -> np.ndarray:
    """Return each source's :func:`own_variance` in its quietest row, over the rest of the noise."""
    norms = np.sum(spatial.whiten(node_images(nodes, evidence.coords)) ** 2, axis=1)
    excess = np.interp(np.log(nodes.widths), spatial.log_widths, spatial.excess)
    own = own_variance(evidence, spatial, nodes)[:, evidence.gains > 0].min(axis=1)
    return own * norms / (1 + excess)


def smoothness(noise: np.ndarray, coords: np.ndarray, widths: np.ndarray) -> float:
    """Return how many times stronger ``noise``, (M, P), is under a source than white noise is.

    The noise has unit variance at each point. Sources of these ``widths`` are tried all over it.
    """
    power = probe_power(noise, coords, widths)
    return max(float(np.median(power) * len(noise) / _median_chi2(len(noise))), 1.0)


def probe_power(noise: np.ndarray, coords: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the :func:`noise_power` of sources of these ``widths``, spread over the points."""
    return noise_power(noise, coords, _probes(coords, widths))


def noise_power(noise: np.ndarray, coords: np.ndarray, nodes: Nodes) -> np.ndarray:
    """Return the variance of ``noise``, (M, P), along each node's image of unit length, (K,)."""
    images = node_images(nodes, coords)
    return np.mean((images @ noise.T) ** 2, axis=1) / (np.sum(images**2, axis=1) + 1e-12)


def _probes(coords: np.ndarray, widths: np.ndarray) -> Nodes:
    sizes = np.quantile(widths, np.linspace(0, 1, N_PROBES))
    return Nodes(coords[spread_indices(len(coords), N_PROBES)], sizes)


def _median_chi2(freedom: int) -> float:
    return freedom * (1 - 2 / (9 * freedom)) ** 3
