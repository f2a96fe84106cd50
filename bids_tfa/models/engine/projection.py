"""The RBF engine: least squares with the weights solved out (variable projection).

For data Y (V, R) and node images F (K, V), the weights are W = (F Fᵀ + ridge · I)⁻¹ F Y and

    loss = ½ ‖Y − Fᵀ W‖² + ½ ridge ‖W‖²

is a function of the centres and log widths alone. Sums over voxels are float32 and skip the tiles
that a node does not reach; K × K solves are float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import blas, cholesky, lapack

from bids_tfa.models.engine import rbf_kernels
from bids_tfa.models.engine.cortex.geometry import along, tangents
from bids_tfa.models.engine.skipping import add_products
from bids_tfa.models.engine.summary import Summary
from bids_tfa.models.engine.tiles import Tiles
from bids_tfa.runtime.threads import map_threads

FIT_REACH = 8.0  # while nodes are placed, they end at exp(−8) of their peak
FULL_REACH = 13.0  # for results, where 2e-6 of the peak is lost in the rounding
LEAST_RIDGE = 2e-6  # of the largest node's squared norm: above the rounding of F Fᵀ
N_CHUNKS = 4  # fixed, so that the order of sums does not depend on the number of threads
MIN_CHUNKED_WORK = 2_000_000  # voxels × nodes


@dataclass(frozen=True)
class Projection:
    """The best weights, (K, R), for the nodes ``parameters``, (K, 4), and what came with them.

    ``factor`` is the lower Cholesky factor of F Fᵀ + ridge · I, and ``norms`` is diag(F Fᵀ).
    """

    parameters: np.ndarray
    ridge: float
    weights: np.ndarray
    factor: np.ndarray
    norms: np.ndarray
    loss: float

    @cached_property
    def weight_gram(self) -> np.ndarray:
        """W Wᵀ, (K, K)."""
        return self.weights @ self.weights.T

    @cached_property
    def inverse_factor(self) -> np.ndarray:
        return lapack.dtrtri(self.factor, lower=True)[0]

    @property
    def inverse(self) -> np.ndarray:
        """(F Fᵀ + ridge · I)⁻¹."""
        return self.inverse_factor.T @ self.inverse_factor

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of (F Fᵀ + ridge · I)⁻¹."""
        return np.einsum("lk,lk->k", self.inverse_factor, self.inverse_factor)

    @property
    def usefulness(self) -> np.ndarray:
        """The sum of squares that would be lost without each node, the others staying put."""
        return np.sum(self.weights**2, axis=1) / self.inverse_diagonal


@dataclass(frozen=True)
class Linearization:
    """How the residual answers to small changes of the nodes.

    Attributes
    ----------
    geometry : (K, 4, 4)
        Products of each node's derivative images, less the part that new weights would absorb.
    curvature : (K, 4, 4) or (4K, 4K)
        The Gauss-Newton matrix of the loss (Kaufman's form): its diagonal blocks, or all of it.
    residuals : (K, 4, R)
        The residual, projected on each derivative image.
    slope : (K, 4)
        The gradient of the loss.
    """

    geometry: np.ndarray
    curvature: np.ndarray
    residuals: np.ndarray
    slope: np.ndarray


def project(
    summary: Summary,
    parameters: np.ndarray,
    ridge: float,
    n_jobs: int | None = 1,
    reach: float = FIT_REACH,
) -> Projection:
    """Solve for the weights."""
    projected, gram = products(summary, parameters, n_jobs, reach)
    return solve(summary, parameters, projected, gram, ridge)


def products(
    summary: Summary, parameters: np.ndarray, n_jobs: int | None = 1, reach: float = FULL_REACH
) -> list[np.ndarray]:
    """Return F Y, (K, R), and F Fᵀ, (K, K)."""
    sums = sweep(rbf_kernels.products, summary.tiles, parameters, reach, n_jobs, summary.data)
    return [part.astype(np.float64) for part in sums]


def solve(
    summary: Summary, parameters: np.ndarray, projected: np.ndarray, gram: np.ndarray, ridge: float
) -> Projection:
    """Finish :func:`project` from :func:`products`. ``gram`` is overwritten."""
    norms = gram.diagonal().copy()
    # Rounding grows with the largest eigenvalue, which the largest row sum bounds.
    floor = max(LEAST_RIDGE * norms.max(), 2e-7 * gram.sum(axis=1).max(), 1e-12)
    ridge = float(max(ridge, floor))
    np.fill_diagonal(gram, norms + ridge)
    factor = cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    half = blas.dtrsm(1.0, factor, projected.T, side=1, lower=1, trans_a=1)
    weights = blas.dtrsm(1.0, factor, half, side=1, lower=1, overwrite_b=1).T
    loss = 0.5 * (summary.energy - float(np.einsum("kr,kr->", weights, projected)))
    return Projection(parameters, ridge, weights, factor, norms, loss)


def gradient(summary: Summary, projection: Projection, n_jobs: int | None = 1) -> np.ndarray:
    """Return the derivative of the loss by each parameter, (K, 4)."""
    weights = np.ascontiguousarray(projection.weights, dtype=np.float32)
    arguments = (summary.data, weights, weights @ weights.T)
    tiles, parameters = summary.tiles, projection.parameters
    slopes = sweep(rbf_kernels.slopes, tiles, parameters, FIT_REACH, n_jobs, *arguments)[0]
    return along(parameters, -slopes)


def linearize(
    summary: Summary, projection: Projection, whole: bool = False, n_jobs: int | None = 1
) -> Linearization:
    """Return the Gauss-Newton view of the loss. ``whole`` adds the terms between nodes."""
    parameters, size = projection.parameters, len(projection.parameters)
    with_data, with_images, with_itself = sweep(
        rbf_kernels.derivatives, summary.tiles, parameters, FIT_REACH, n_jobs, summary.data, whole
    )
    residuals = with_data - _sparse_product(with_images, projection.weights)
    if whole:
        absorbed = with_images @ projection.inverse_factor.T
        free = with_itself - absorbed @ absorbed.T
        free[np.diag_indices_from(free)] += 1e-5 * with_itself.diagonal()
        free = free.reshape(size, 4, size, 4)
        geometry = free[np.arange(size), :, np.arange(size)]
        curvature = (free * projection.weight_gram[:, None, :, None]).reshape(4 * size, -1)
    else:
        inverse = _without_denormals(projection.inverse_factor)
        absorbed = _sparse_product(with_images, inverse.T).reshape(size, 4, size)
        own = with_itself.reshape(size, 4, 4).astype(np.float64)
        geometry = own * (1 + 1e-4 * np.eye(4)) - absorbed @ absorbed.transpose(0, 2, 1)
        curvature = geometry * np.sum(projection.weights**2, axis=1)[:, None, None]
    residuals = residuals.reshape(size, 4, -1)
    if (allowed := tangents(parameters)) is not None:
        residuals, geometry = allowed @ residuals, allowed @ geometry @ allowed
        if whole:
            blocks = curvature.reshape(size, 4, size, 4).transpose(0, 2, 1, 3)
            blocks = allowed[:, None] @ blocks @ allowed
            curvature = blocks.transpose(0, 2, 1, 3).reshape(4 * size, -1)
        else:
            curvature = allowed @ curvature @ allowed
    slope = -np.einsum("kar,kr->ka", residuals, projection.weights)
    return Linearization(geometry, curvature, residuals, slope)


def expand(
    tiles: Tiles,
    parameters: np.ndarray,
    weights: np.ndarray,
    n_jobs: int | None = 1,
    reach: float = FIT_REACH,
) -> np.ndarray:
    """Return the images Fᵀ W, (V, R), of ``weights``, (K, R), with the voxels in tile order."""
    weights = np.ascontiguousarray(weights, dtype=np.float32)
    out = np.zeros((len(tiles.order), weights.shape[1]), np.float32)
    sweep(rbf_kernels.expand, tiles, parameters, reach, n_jobs, weights, out)
    return out


def _sparse_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    out = np.zeros((len(left), right.shape[1]), np.float32)
    add_products(out, np.arange(len(left)), left, np.ascontiguousarray(right, np.float32))
    return out


def _without_denormals(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.abs(matrix) > 1e-12, matrix, 0).astype(np.float32)


def sweep(
    function: Callable[..., Any],
    tiles: Tiles,
    parameters: np.ndarray,
    reach: float,
    n_jobs: int | None,
    *arguments: Any,
) -> list[np.ndarray]:
    """Run a kernel over all tiles and add up its results."""
    nodes = np.empty((len(parameters), 4), np.float32)
    nodes[:, :3], nodes[:, 3] = parameters[:, :3] - tiles.origin, np.exp(-parameters[:, 3])

    def run(span: tuple[int, int]) -> Any:
        starts, boxes = tiles.starts[span[0] : span[1] + 1], tiles.boxes[span[0] : span[1]]
        return function(tiles.points, starts, boxes, nodes, reach, *arguments)

    n_chunks = N_CHUNKS if len(tiles.order) * len(nodes) >= MIN_CHUNKED_WORK else 1
    edges = np.linspace(0, len(tiles.boxes), n_chunks + 1).astype(int)
    totals, *others = map_threads(run, pairwise(edges), n_jobs if n_chunks > 1 else 1)
    for parts in others:
        for total, part in zip(totals, parts, strict=True):
            total += part
    return list(totals)
