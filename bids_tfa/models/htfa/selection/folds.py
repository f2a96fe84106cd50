"""People's volumes, split in blocks of time into those that place nodes and those that judge."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from bids_tfa.errors import DataError
from bids_tfa.models.engine.flattening import unflatten
from bids_tfa.models.engine.noise import measure_noise
from bids_tfa.models.engine.peaks import find_peaks
from bids_tfa.models.engine.placement import (
    STEPS_PER_RELOCATION,
    Placement,
    first_projection,
    improve,
    place_nodes,
    spread_evenly,
)
from bids_tfa.models.engine.pooling import pool
from bids_tfa.models.engine.projection import Projection, linearize
from bids_tfa.models.engine.relocation import residual_probe
from bids_tfa.models.engine.summary import (
    Summary,
    n_components,
    principal,
    require_signal,
    sum_of_squares,
    summarize,
    truncate,
)
from bids_tfa.models.engine.validation import check_data

BLOCK = 20  # volumes: longer than the memory of the noise
N_PARTS = 8  # stretches of held-out time, whose scores give the standard errors
MAX_STEPS = 12
RELOCATE_UP_TO = 64  # nodes
NEAR = 2.1  # times as many nodes or as few, at most, to start from


def read(data: np.ndarray, coords: np.ndarray) -> Summary:
    """Return all of a person's volumes, scaled as the fit will see them."""
    data, coords = check_data(data, coords)
    require_size(data)
    return unflatten(require_signal(summarize(data, coords)))


def require_size(data: np.ndarray) -> None:
    if min(data.shape) < 4:
        raise DataError(
            f"{data.shape[0]} volumes of {data.shape[1]} voxels are too few to cross-validate. "
            "Give the number of nodes."
        )


def held_out(n_volumes: int, most: int) -> np.ndarray:
    """Return which volumes judge: every other block, or fewer blocks to stay near ``most``."""
    block = int(np.clip(n_volumes // (2 * N_PARTS), 1, BLOCK))
    period = max(2, round(n_volumes / most))
    return np.arange(n_volumes) // block % period == 1


def with_volumes(summary: Summary, volumes: np.ndarray) -> Summary:
    """Return a summary of ``volumes``, (V, T), which lie on the voxels of ``summary``."""
    data = np.ascontiguousarray(volumes, np.float32)
    return replace(summary, data=data, n_volumes=data.shape[1], energy=sum_of_squares(data))


def parts_of(n_volumes: int) -> np.ndarray:
    """Return the stretch of time that each held-out volume counts for."""
    return np.arange(n_volumes) * min(N_PARTS, n_volumes) // n_volumes


def voxel_error(images: Summary, solved: Projection) -> float:
    """Return the mean squared error at a voxel left out of the weights, in the data's units.

    This is generalized cross-validation: the residual, raised for the weights' degrees of freedom.
    """
    residual = max(2 * solved.loss - solved.ridge * np.sum(solved.weights**2), 0)
    freedom = np.sum(1 - solved.ridge * solved.inverse_diagonal)
    spare = max(1 - freedom / images.n_voxels, 0.01)
    return float(residual * images.scale**2 / images.data.size / spare**2)


def mean_square(people: Sequence[Summary]) -> float:
    """Return that of a typical person's images, in the data's units."""
    return float(np.mean([one.energy * one.scale**2 / one.data.size for one in people]))


def pool_training(training: Sequence[Summary], most: int, seed: int, n_jobs: int | None) -> Summary:
    """Return the principal components of everyone's training volumes, enough for ``most`` nodes."""
    rank = n_components(most)
    return principal(pool(training, rank, np.random.default_rng([seed, 0]), n_jobs), rank, n_jobs)


class Placer:
    """Places any number of nodes on principal components, as the fit starts its template.

    Many nodes are too costly to relocate. A large number therefore starts from the nearest one that
    was placed: a larger one loses its least useful nodes, and a smaller one gains the residual's
    peaks. That keeps the sources already found, and costs a third as much.
    """

    def __init__(self, pooled: Summary, seed: int, n_jobs: int | None) -> None:
        self.pooled = pooled
        self._seed, self._n_jobs = seed, n_jobs
        self._placed: dict[int, np.ndarray] = {}

    def place(self, n_nodes: int) -> Placement:
        data = truncate(self.pooled, n_components(n_nodes))
        near = [k for k in self._placed if n_nodes / NEAR <= k <= n_nodes * NEAR]
        if n_nodes <= RELOCATE_UP_TO:  # or one missed source would make the right K look too small
            placed = place_nodes(data, n_nodes, self._seed, STEPS_PER_RELOCATION, self._n_jobs)
        elif near:
            source = min((k for k in near if k > n_nodes), default=max(near))
            placed = self._resize(data, self._placed[source], n_nodes)
        else:
            placed = place_nodes(data, n_nodes, self._seed, MAX_STEPS, self._n_jobs, roughly=True)
        self._placed[n_nodes] = placed.projection.parameters
        return placed

    def _resize(self, data: Summary, nodes: np.ndarray, n_nodes: int) -> Placement:
        n_jobs, rng = self._n_jobs, np.random.default_rng(self._seed)
        even, region = spread_evenly(data.tiles, n_nodes, rng)
        before = first_projection(data, nodes, n_jobs)
        if len(nodes) > n_nodes:
            nodes = nodes[most_useful(before, n_nodes)]
        else:
            probe = residual_probe(data, before, rng, n_jobs)
            peaks = find_peaks(probe, data.tiles, region.even_width, n_nodes - len(nodes), n_jobs)
            nodes = np.vstack([nodes, peaks.parameters])
            # Where peaks run out, the rest go furthest from any node.
            gaps = KDTree(nodes[:, :3]).query(even)[0]
            spare = even[np.argsort(-gaps)[: n_nodes - len(nodes)]]
            widths = np.full(len(spare), np.log(region.even_width))
            nodes = np.vstack([nodes, np.column_stack([spare, widths])])
        start = first_projection(data, nodes, n_jobs)
        optimum = improve(data, start, region, MAX_STEPS, n_jobs, roughly=True)
        linear = linearize(data, optimum.projection, n_jobs=n_jobs)
        noise = measure_noise(data, optimum.projection, linear)
        return Placement(optimum.projection, noise, region, optimum.settled)


def most_useful(projection: Projection, count: int) -> np.ndarray:
    """Return which nodes remain when the least useful is dropped, in turn, down to ``count``.

    Each drop changes the weights and (F Fᵀ + ridge · I)⁻¹ by one outer product.
    """
    inverse = projection.inverse
    weights, diagonal = projection.weights.copy(), inverse.diagonal().copy()
    kept, changes = np.ones(len(inverse), bool), np.zeros((len(inverse) - count, len(inverse)))
    for change in changes:
        worth = np.einsum("kr,kr->k", weights, weights) / np.where(kept, diagonal, 1)
        node = np.argmin(np.where(kept, worth, np.inf))
        root = np.sqrt(diagonal[node])
        change[:] = (inverse[node] - changes[:, node] @ changes) / root
        weights -= np.outer(change, weights[node] / root)
        diagonal -= change**2
        kept[node] = False
    return kept
