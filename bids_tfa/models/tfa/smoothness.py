"""Noise that neighbouring voxels share, and what it does to nodes and weights.

Its covariance between voxels u and v is  C = white · [u = v] + smooth · exp(−‖u − v‖² / width).

Such noise looks like activity of the nodes, and more so of wide ones. A fit that takes it for white
widens its nodes to explain it, by an amount that more volumes do not lessen. In the symbols of
``bound.py``, and with E = C − (white + smooth) I, the nodes take from a volume's loss

    absorbed = ½ tr(S F E Fᵀ)

on average. With that added back, the bound has its top at the true nodes again. The images are not
whitened instead, because that would have the nodes fit their finest detail.

Each hemisphere and the volume have a C of their own: sampling onto the cortex smooths its noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

from bids_tfa.models.engine import rbf_kernels
from bids_tfa.models.engine.cortex.geometry import MIDDLES, VOLUME, domain_of
from bids_tfa.models.engine.projection import FIT_REACH, Projection, expand, project, sweep
from bids_tfa.models.engine.summary import Summary, sum_of_squares
from bids_tfa.models.engine.tiles import Tiles, point_spacing
from bids_tfa.models.tfa.bound import Tangent

N_ANCHORS = 1000  # voxels whose covariance with their neighbours is measured
LONGEST_LAG = 2.5  # voxels
WIDTHS = (0.25, 16.0)  # in squared voxels: as from smoothing by a FWHM of 0.6 to 4.7 voxels
LEAST_VOXEL = 2.0  # mm, for the cortex: vertices may be denser than the voxels that they sample
MOST_VOLUMES = 256  # of the residual
N_PROBES = 32
N_REFITS = 3
N_TERMS = 3
LEAST_SHARE = 0.01  # of the noise that neighbours share, below which it counts as white
REACH = 6.0  # the covariance ends at exp(−6) of its peak
CHUNK = 128  # nodes whose images are held at once


@dataclass(frozen=True)
class SpatialNoise:
    """By domain, (3,): the two parts' variances, as fractions of the mean square, and mm²."""

    white: np.ndarray
    smooth: np.ndarray
    width: np.ndarray

    def excess(self, tiles: Tiles, images: np.ndarray, n_jobs: int | None) -> np.ndarray:
        """Return E times ``images``, (V, R), both with the voxels in tile order."""
        coords = tiles.coords
        domains = domain_of(coords)
        smooth = self.smooth[domains, None].astype(np.float32)
        used = images.any(axis=1) & (smooth[:, 0] > 0)
        spots = np.column_stack([coords[used], np.log(self.width)[domains[used]]])
        return smooth * (expand(tiles, spots, images[used], n_jobs, REACH) - images)

    def sharpen(self, summary: Summary, n_jobs: int | None) -> Summary:
        """Return images whose noise is nearly white at the scale of a node, and no finer.

        With B = C over its row sums, they are the first terms of B^(−1/2) as a series in I − B.
        """
        tiles = summary.tiles
        variances = (self.white + self.smooth)[domain_of(tiles.coords), None].astype(np.float32)
        sums = variances + self.excess(tiles, np.ones_like(variances), n_jobs)
        data, term = summary.data.copy(), summary.data
        for power in range(1, N_TERMS + 1):
            blurred = (variances * term + self.excess(tiles, term, n_jobs)) / np.maximum(
                sums, 1e-20
            )
            term = (term - blurred) * (1 - 0.5 / power)
            data += term
        return replace(summary, data=data, energy=sum_of_squares(data))


@dataclass(frozen=True)
class _Pairs:
    """Nearby voxels of one domain, each with itself too, in ``bins`` by squared distance."""

    first: np.ndarray
    second: np.ndarray
    lags: np.ndarray
    bins: np.ndarray
    counts: np.ndarray
    spacing: float

    @classmethod
    def of(cls, coords: np.ndarray, domain: int, rng: np.random.Generator) -> "_Pairs":
        members = np.flatnonzero(domain_of(coords) == domain)
        coords = coords[members]
        spacing = max(point_spacing(coords), LEAST_VOXEL * (domain != VOLUME))
        anchors = rng.permutation(len(coords))[:N_ANCHORS]
        near = KDTree(coords).query_ball_point(coords[anchors], LONGEST_LAG * spacing)
        first, second = np.repeat(anchors, [len(own) for own in near]), np.concatenate(near)
        squares = np.sum((coords[first] - coords[second]) ** 2, axis=1) / spacing**2
        lags, bins, counts = np.unique(squares.round(2), return_inverse=True, return_counts=True)
        return cls(members[first], members[second], lags * spacing**2, bins, counts, spacing)

    def covariance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the mean product of two sets of images, (V, R), at each of the ``lags``."""
        products = np.einsum("pr,pr->p", left[self.first], right[self.second]) / left.shape[1]
        return np.bincount(self.bins, products) / self.counts

    def fit(self, values: np.ndarray) -> tuple[float, float, float]:
        """Return ``white``, ``smooth`` and ``width`` for covariances at the ``lags``."""
        total, lags, counts = max(float(values[0]), 0.0), self.lags[1:], self.counts[1:]

        def fitted(log_width: float) -> tuple[float, float]:
            shape = np.exp(-lags / np.exp(log_width))
            height = counts * shape @ values[1:] / max(counts @ shape**2, 1e-30)
            height = float(np.clip(height, 0, total))
            return float(counts @ (values[1:] - height * shape) ** 2), height

        limits = tuple(np.log(np.multiply(WIDTHS, self.spacing**2)))
        log_width = minimize_scalar(lambda value: fitted(value)[0], bounds=limits).x
        smooth = fitted(log_width)[1]
        return total - smooth, smooth, float(np.exp(log_width))


def measure_smoothness(
    summary: Summary, fit: Projection, rng: np.random.Generator, n_jobs: int | None = 1
) -> SpatialNoise | None:
    """Fit C to the residual's covariance between nearby voxels. Return None if it is white.

    The residual has the covariance M C M. What the nodes took from C is found with random images
    and added back, in turn with fitting C.
    """
    tiles, domains = summary.tiles, domain_of(summary.tiles.coords)

    def residual(images: np.ndarray) -> np.ndarray:
        own = replace(summary, data=np.ascontiguousarray(images))
        weights = project(own, fit.parameters, fit.ridge, n_jobs).weights
        return images - expand(tiles, fit.parameters, weights, n_jobs)

    left = residual(summary.data[:, :: -(-summary.n_volumes // MOST_VOLUMES)])
    found, shared = np.tile([0.0, 0.0, 1.0], (len(MIDDLES), 1)), {}
    for domain in np.unique(domains):
        pairs = _Pairs.of(tiles.coords, domain, rng)
        white, smooth, width = pairs.fit(observed := pairs.covariance(left, left))
        if smooth * np.exp(-(pairs.spacing**2) / width) > LEAST_SHARE * observed[0]:
            found[domain], shared[domain] = (white, smooth, width), (pairs, observed)
        else:
            found[domain] = white + smooth, 0, width
    if not shared:
        return None
    probes = rng.standard_normal((summary.n_voxels, N_PROBES), np.float32)
    left = residual(probes)
    for _ in range(N_REFITS):
        noise = SpatialNoise(*found.T)
        variances = (noise.white + noise.smooth)[domains, None].astype(np.float32)
        colored = noise.excess(tiles, probes, n_jobs) + variances * probes
        rest = residual(colored)
        for domain, (pairs, observed) in shared.items():
            taken = pairs.covariance(colored, probes) - pairs.covariance(rest, left)
            found[domain] = pairs.fit(observed + taken)
    return SpatialNoise(*found.T)


def slabs(
    tiles: Tiles, parameters: np.ndarray, n_jobs: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the nodes in groups that reach few voxels: their numbers, and their images, (V, N)."""
    order = np.argsort(parameters[:, np.argmax(np.ptp(tiles.coords, axis=0))], kind="stable")
    for chunk in np.split(order, range(CHUNK, len(order), CHUNK)):
        yield chunk, expand(tiles, parameters[chunk], np.eye(len(chunk)), n_jobs)


def smooth_part(
    summary: Summary, fit: Projection, noise: SpatialNoise | None, n_jobs: int | None = 1
) -> tuple[np.ndarray, Tangent | None]:
    """Return F E Fᵀ, (K, K), and ``absorbed`` with its gradient, at the nodes of ``fit``."""
    tiles, parameters, size = summary.tiles, fit.parameters, len(fit.parameters)
    excess = np.zeros((size, size))
    if noise is None:
        return excess, None
    spread, slope = fit.inverse, np.zeros((size, 4))
    for chunk, images in slabs(tiles, parameters, n_jobs):
        arguments = tiles, parameters, FIT_REACH, n_jobs, noise.excess(tiles, images, n_jobs)
        excess[:, chunk] = sweep(rbf_kernels.products, *arguments)[0]
        with_excess, with_images, _ = sweep(rbf_kernels.derivatives, *arguments, False)
        slope += np.einsum("kaj,kj->ka", with_excess.reshape(size, 4, -1), spread[:, chunk])
    slope -= np.einsum("kaj,kj->ka", with_images.reshape(size, 4, -1), spread @ excess @ spread)
    return excess, Tangent(parameters, float(np.vdot(spread, excess)) / 2, slope)
