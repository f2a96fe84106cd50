"""What the nodes' activity does when there is one source in the brain, wherever that lies.

A person's activity is their images times the filters (F Fᵀ + λ I)⁻¹ F. People share a source, so
their filters are averaged, on common points. The response to a round source at every place is then
a Gaussian blur: one axis at a time among voxels, and one patch at a time on the cortex.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_tfa.connectivity.inference.leakage import strongest
from bids_tfa.models.engine.activity import typical_norm
from bids_tfa.models.engine.cortex.geometry import VOLUME, domain_of
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.projection import FIT_REACH, products, solve, sweep
from bids_tfa.models.engine.rbf import node_images, to_parameters
from bids_tfa.models.engine.rbf_kernels import add_expanded
from bids_tfa.models.engine.summary import summarize
from bids_tfa.models.engine.tiles import Tiles, make_tiles, point_spacing
from bids_tfa.runtime.threads import map_threads, one_blas_thread, stream_threads

WIDEST = 2.0  # times the width of the node that responds most; the fit would have widened it
NODES_AT_ONCE = 32
STEPS_PER_MM, SPAN = 256, 2**20  # of the whole numbers that stand for a coordinate
N_NEIGHBOURS = 6  # of a place on the cortex


@dataclass(frozen=True)
class Filters:
    """Mean filters, ``values`` (V, K), at (V, 3) ``points``.

    Those in the volume lie on one lattice, ``spacing`` mm apart.
    """

    values: np.ndarray
    points: np.ndarray
    spacing: float


@dataclass(frozen=True)
class _Mixture:
    """A person's filters as (K, K) ``weights`` of their nodes' images."""

    tiles: Tiles
    parameters: np.ndarray
    weights: np.ndarray

    def add_to(
        self, total: np.ndarray, rows: np.ndarray, scales: np.ndarray | float, n_jobs: int | None
    ) -> None:
        """Add the scaled filters to each voxel's row of ``total``."""
        weights = np.ascontiguousarray(self.weights * scales, np.float32)
        arguments = weights, rows[self.tiles.order], total
        sweep(add_expanded, self.tiles, self.parameters, FIT_REACH, n_jobs, *arguments)


@one_blas_thread
def mean_filters(
    nodes: Sequence[Nodes],
    coords: Sequence[np.ndarray],
    deviations: np.ndarray,
    weight_ridge: float,
    n_jobs: int | None = 1,
    added: Sequence[sparse.coo_array] | None = None,
) -> Filters:
    """Average people's filters, each over the standard deviation of the activity that it gave.

    ``coords`` are each person's voxels in mm. ``deviations`` (S, K) is 0 for a node they lack.
    ``added`` holds each person's (V, K) additions to their filters, if they have any.
    """
    voxels = (own[domain_of(own) == VOLUME] for own in coords)
    lattice = next((own for own in voxels if len(own)), coords[0])
    spacing, origin = point_spacing(lattice), lattice[0]

    def keys(points: np.ndarray) -> np.ndarray:
        """Give a vertex, or the lattice's point nearest to a voxel, one number."""
        snapped = origin + spacing * np.rint((points - origin) / spacing)
        points = np.where((domain_of(points) == VOLUME)[:, None], snapped, points)
        return np.ravel_multi_index(np.rint(points * STEPS_PER_MM + SPAN / 2).astype(int).T, space)

    space = (SPAN,) * 3
    common = reduce(_union, map(keys, coords), np.empty(0, int))
    values = np.zeros((len(common), deviations.shape[1]), np.float32)
    n_people = np.maximum(np.count_nonzero(deviations, axis=0), 1)
    shares = 1 / np.where(deviations > 0, deviations, np.inf) / n_people

    def prepare(person: int) -> tuple[_Mixture, np.ndarray]:
        own = coords[person]
        return _mixture(nodes[person], own, weight_ridge, 1), np.searchsorted(common, keys(own))

    for person, (mixture, rows) in enumerate(stream_threads(prepare, range(len(shares)), n_jobs)):
        # Threads must not add to one row, as the voxels of a finer grid would make them.
        mixture.add_to(values, rows, shares[person], n_jobs if np.bincount(rows).max() == 1 else 1)
        if added is not None:
            extra = added[person]
            np.add.at(values, (rows[extra.row], extra.col), extra.data * shares[person, extra.col])
    points = (np.transpose(np.unravel_index(common, space)) - SPAN / 2) / STEPS_PER_MM
    return Filters(values, points, spacing)


@one_blas_thread
def person_filters(
    nodes: Nodes, coords: np.ndarray, weight_ridge: float, n_jobs: int | None = 1
) -> np.ndarray:
    """Return the (V, K) float32 filters that turn a person's images at ``coords`` into activity."""
    filters = np.zeros((len(coords), len(nodes)), np.float32)
    _mixture(nodes, coords, weight_ridge, n_jobs).add_to(filters, np.arange(len(coords)), 1, n_jobs)
    return filters


def _mixture(nodes: Nodes, coords: np.ndarray, weight_ridge: float, n_jobs: int | None) -> _Mixture:
    voxels, parameters = summarize(np.ones((1, len(coords))), coords), to_parameters(nodes)
    _, gram = products(voxels, parameters, n_jobs)
    ridge = weight_ridge * typical_norm(gram.diagonal())
    weights = solve(voxels, parameters, np.eye(len(nodes)), gram, ridge).weights
    weights[np.abs(weights) < 1e-8 * np.abs(weights).max()] = 0  # denormals are slow
    return _Mixture(voxels.tiles, parameters, weights)


def _union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return ``np.union1d``, whose hashing is slower than this sort."""
    both = np.sort(np.concatenate([first, second]))
    return both[np.diff(both, prepend=-1) > 0]


def source_responses(
    filters: Filters, widths: np.ndarray, n_jobs: int | None = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (places, K) responses, and the (n, 2) places that adjoin, for each size of source.

    The sources are shaped like nodes, from half the width of a narrow one of (K,) ``widths``,
    doubling each time. One that is too wide for its place gives no response.
    """
    in_volume = domain_of(filters.points) == VOLUME
    for part, blur in ((in_volume, _blur_voxels), (~in_volume, _blur_cortex)):
        if not part.any():
            continue
        values, points = (
            filters.values if part.all() else filters.values[part],
            filters.points[part],
        )
        spacing = filters.spacing if blur is _blur_voxels else point_spacing(points)
        width = max(np.quantile(widths, 0.1) / 2, min(spacing**2 / 2, widths.min()))
        while width <= WIDEST * widths.max():
            # A wide source changes little from one point to the next, so fewer places are taken.
            step = max(1, int(np.sqrt(width / 4) / spacing))
            responses, pairs = blur(Filters(values, points, spacing), width, step, n_jobs)
            fitting = width <= WIDEST * widths[strongest(responses)[0]]
            responses[~fitting] = 0
            yield responses, pairs[fitting[pairs].all(axis=1)]
            width *= 2


def _blur_cortex(
    filters: Filters, width: float, step: int, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Do as :func:`_blur_voxels`, with sources on the vertices."""
    places, tree = filters.points, KDTree(filters.points)
    if step > 1:
        cells = places // (step * filters.spacing)
        places = places[np.unique(cells, axis=0, return_index=True)[1]]
    tiles = make_tiles(places)
    responses = np.empty((len(places), filters.values.shape[1]), np.float32)

    def blur(chosen: np.ndarray) -> None:
        middle = places[chosen].mean(axis=0)
        radius = np.linalg.norm(places[chosen] - middle, axis=1).max()
        near = tree.query_ball_point(middle, radius + np.sqrt(FIT_REACH * width))
        sources = Nodes(places[chosen], np.full(len(chosen), width))
        images = node_images(sources, filters.points[near])
        responses[chosen] = np.where(images > 1e-6, images, 0).astype("f4") @ filters.values[near]

    map_threads(blur, np.split(tiles.order, tiles.starts[1:-1]), n_jobs)
    reach = 2 * step * filters.spacing
    gaps, others = KDTree(places).query(places, N_NEIGHBOURS + 1, distance_upper_bound=reach)
    own, rank = np.nonzero(np.isfinite(gaps) & (others > np.arange(len(places))[:, None]))
    return responses, np.column_stack([own, others[own, rank]])


def _blur_voxels(
    filters: Filters, width: float, step: int, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses to exp(−‖r − place‖² / width), and the places that adjoin.

    The places are ``step`` points apart.
    """
    indices = np.rint((filters.points - filters.points.min(axis=0)) / filters.spacing).astype(int)
    shape, cells = indices.max(axis=0) + 1, tuple(indices.T)
    places = cells
    if step > 1:
        taken = np.zeros(shape, bool)
        taken[tuple(indices.T // step)] = True
        places = np.nonzero(taken)
    kernels = []
    for length in shape:
        centers = np.arange(0, length, step) + (step - 1) / 2
        weights = np.exp(-np.square(filters.spacing * (centers[:, None] - range(length))) / width)
        kernels.append(np.where(weights > 1e-6, weights, 0).astype(np.float32))
    responses = np.empty((len(places[0]), filters.values.shape[1]), np.float32)

    def blur(start: int) -> None:
        chosen = filters.values[:, start : start + NODES_AT_ONCE]
        volume = np.zeros((*shape, chosen.shape[1]), np.float32)
        volume[cells] = chosen
        for axis, weights in enumerate(kernels):
            before, after = volume.shape[:axis], volume.shape[axis + 1 :]
            volume = weights @ volume.reshape(*before, shape[axis], -1)
            volume = volume.reshape(*before, len(weights), *after)
        responses[:, start : start + NODES_AT_ONCE] = volume[places]

    map_threads(blur, range(0, responses.shape[1], NODES_AT_ONCE), n_jobs)
    numbers = np.full([len(weights) + 1 for weights in kernels], -1)
    numbers[places] = own = np.arange(len(responses))
    next_ones = [np.roll(numbers, -1, axis)[places] for axis in range(3)]
    pairs = np.column_stack([np.tile(own, 3), np.concatenate(next_ones)])
    return responses, pairs[pairs[:, 1] >= 0]
