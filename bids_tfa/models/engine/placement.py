"""Placing K nodes on one data set, with no template to start from.

Two starts compete: nodes spread evenly, which suits real brains, and nodes put on the peaks of the
signal, which suits data with a few distinct sources. The better one is optimized, and nodes that
explain little are then tried at the peaks of the residual.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bids_tfa.models.engine.cortex import geometry
from bids_tfa.models.engine.noise import Noise, measure_noise, white_noise
from bids_tfa.models.engine.optimize import Optimum, Prior, refine
from bids_tfa.models.engine.peaks import find_peaks
from bids_tfa.models.engine.projection import Projection, linearize, project
from bids_tfa.models.engine.relocation import Witness, relocate, residual_probe
from bids_tfa.models.engine.summary import Summary
from bids_tfa.models.engine.tiles import Tiles

LOG_WIDTH_SD = 1.0
START_RIDGE = 1e-3  # of a node's squared norm, until the noise has been measured
LEAST_WIDTH = 0.1  # of a voxel's side, squared
MAX_BATCHES = 6
STEPS_PER_RELOCATION = 15


@dataclass(frozen=True)
class Region:
    """What the mask and K say about nodes before any data are seen.

    ``spacing`` is the distance in mm between evenly spread nodes, and ``limits``, (2, 4), are the
    least and greatest centre coordinates and log width.
    """

    spacing: float
    limits: np.ndarray

    @property
    def even_width(self) -> float:
        """The width, in mm², at which evenly spread nodes blend into each other."""
        return 0.7 * self.spacing**2

    def prior(self, parameters: np.ndarray) -> Prior:
        """Return a weak prior: centres near where they are, and widths like one another."""
        mean = parameters.copy()
        mean[:, 3] = np.median(parameters[:, 3])
        return Prior(mean, np.array([*[self.spacing] * 3, LOG_WIDTH_SD]), self.limits)


@dataclass(frozen=True)
class Placement:
    """The result of :func:`place_nodes`."""

    projection: Projection
    noise: Noise
    region: Region
    settled: bool


def place_nodes(
    summary: Summary,
    n_nodes: int,
    seed: int,
    max_steps: int = 60,
    n_jobs: int | None = 1,
    roughly: bool = False,
) -> Placement:
    """Return MAP nodes for ``summary`` under a weak prior; ``roughly`` if they are only a start."""
    rng = np.random.default_rng(seed)
    centers, region = spread_evenly(summary.tiles, n_nodes, rng)
    even = np.column_stack([centers, np.full(n_nodes, np.log(region.even_width))])
    starts = [
        improve(summary, first_projection(summary, start, n_jobs), region, 4, n_jobs).projection
        for start in (even, _start_on_peaks(summary, even, region, rng, n_jobs))
    ]
    best = min(starts, key=lambda start: white_noise(summary, start).voxel)
    if n_relocations := max_steps // STEPS_PER_RELOCATION:
        best = improve(summary, best, region, max_steps // 3, n_jobs, roughly=True).projection
    for _ in range(n_relocations):
        moved = _try_relocation(summary, best, region, rng, n_jobs)
        if moved is None:
            break
        best = moved.projection
    optimum = improve(summary, best, region, max_steps, n_jobs, roughly)
    final = optimum.projection
    noise = measure_noise(summary, final, linearize(summary, final, n_jobs=n_jobs))
    return Placement(final, noise, region, optimum.settled)


def spread_evenly(tiles: Tiles, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Region]:
    """Return ``count`` centres that cover the voxels evenly (k-means), and their region."""
    coords = tiles.coords
    # Tile order follows space, so regular picks from it are already spread out.
    centers = coords[((np.arange(count) + rng.random()) * len(coords) / count).astype(int)]
    sample = coords[rng.permutation(len(coords))[: max(30 * count, 3000)]]
    # A domain that got no centre must not draw one out of another.
    sample = sample[np.isin(geometry.domain_of(sample), geometry.domain_of(centers))]
    for _ in range(12):
        distances, owners = KDTree(centers).query(sample)
        sizes = np.bincount(owners, minlength=count)
        sums = np.column_stack([np.bincount(owners, axis, count) for axis in sample.T])
        centers[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
        centers = geometry.hold(centers)
    # In a cube of side s, the root mean square distance from the middle is s / 2.
    spacing = max(2 * float(np.sqrt(np.mean(distances**2))), tiles.spacing)
    low, high = tiles.corners
    margin = np.where(high > low, spacing / 2, 0)  # nodes stay in the plane of a single slice
    widest = geometry.WIDEST if geometry.domain_of(coords).any() else np.inf
    widths = np.log([LEAST_WIDTH * tiles.spacing**2, min(16 * spacing**2, widest)])
    limits = np.column_stack([[low - margin, high + margin], widths])
    return centers, Region(spacing, limits)


def first_projection(summary: Summary, parameters: np.ndarray, n_jobs: int | None) -> Projection:
    """Solve for the weights under a light ridge, before the noise is known."""
    norm = (np.pi / 2 * np.exp(np.median(parameters[:, 3]))) ** 0.5 / summary.tiles.spacing
    return project(summary, parameters, START_RIDGE * norm**2, n_jobs)


def improve(
    summary: Summary,
    start: Projection,
    region: Region,
    max_steps: int,
    n_jobs: int | None,
    roughly: bool = False,
) -> Optimum:
    """Measure the noise, which sets the strength of both priors, and optimize under them."""
    linear = linearize(summary, start, n_jobs=n_jobs)
    noise = measure_noise(summary, start, linear)
    start = project(summary, start.parameters, noise.placing_ridge(start.norms), n_jobs)
    prior = region.prior(start.parameters)
    options: dict[str, Any] = {"curvature": linear.curvature, "n_jobs": n_jobs, "roughly": roughly}
    return refine(summary, start, prior, noise.placement, max_steps, **options)


def _start_on_peaks(
    summary: Summary, even: np.ndarray, region: Region, rng: np.random.Generator, n_jobs: int | None
) -> np.ndarray:
    """Add nodes in batches, each on the peaks of what the earlier ones leave unexplained."""
    parameters, projection = np.empty((0, 4)), None
    for batch in range(MAX_BATCHES):
        probe = residual_probe(summary, projection, rng, n_jobs)
        peaks = find_peaks(
            probe, summary.tiles, region.even_width, len(even) - len(parameters), n_jobs
        )
        excess = peaks.gains - peaks.background
        # Peaks of noise wait, since a source may yet appear from behind a stronger neighbour.
        clear = (excess > peaks.background) | (excess >= 0.5 * excess[0])
        parameters = np.vstack([parameters, peaks.parameters[clear | (batch == MAX_BATCHES - 1)]])
        if len(parameters) == len(even):
            return parameters
        start = first_projection(summary, parameters, n_jobs)
        projection = improve(summary, start, region, 3, n_jobs).projection
        parameters = projection.parameters
    gaps = KDTree(parameters[:, :3]).query(even[:, :3])[0]
    return np.vstack([parameters, even[np.argsort(-gaps)[: len(even) - len(parameters)]]])


def _try_relocation(
    summary: Summary,
    current: Projection,
    region: Region,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Optimum | None:
    """Move the least useful nodes to the residual's peaks. Return None if that does not help."""
    noise = measure_noise(summary, current, linearize(summary, current, n_jobs=n_jobs))
    prior, witness = region.prior(current.parameters), Witness(summary, current, noise)
    parameters, moves = relocate(current.parameters, prior, [witness], rng, n_jobs)
    if not moves:
        return None
    start = project(summary, parameters, current.ridge, n_jobs)
    moved = improve(summary, start, region, 8, n_jobs)
    before, after = (white_noise(summary, fit).voxel for fit in (current, moved.projection))
    return moved if after < before else None
