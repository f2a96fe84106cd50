"""Where would one more node explain most? A matched filter over all places and several widths.

A node with image f explains Σ_r (f · y_r)² / ‖f‖² of the sum of squares of the images y_r. The
voxels are binned on a lattice, on which the node is separable, so that this is three small matrix
products a width.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.sparse import csr_array

from bids_tfa.models.engine.cortex.geometry import Chart, charts
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import overlaps, to_parameters
from bids_tfa.models.engine.tiles import Tiles
from bids_tfa.runtime.threads import stream_threads

MAX_CELLS = 400_000
WIDTH_RATIO = 2.0
MAX_OVERLAP = 0.25
IMAGES_AT_ONCE = 16
_Maxima = tuple[np.ndarray, np.ndarray, np.ndarray, float]


@dataclass(frozen=True)
class Peaks:
    """Candidate nodes, (N, 4), that hardly overlap, best first, and what each explains, (N,).

    ``background`` is what a node explains at a typical place.
    """

    parameters: np.ndarray
    gains: np.ndarray
    background: float


def find_peaks(
    images: np.ndarray, tiles: Tiles, max_width: float, count: int, n_jobs: int | None = 1
) -> Peaks:
    """Return up to ``count`` candidates for ``images``, (V, R) in tile order."""
    views = [
        _search(images, chart, tiles.spacing, max_width, n_jobs) for chart in charts(tiles.coords)
    ]
    found = [part for view in views for part in view]
    centers, widths, gains = (np.concatenate([part[i] for part in found]) for i in range(3))
    best = np.argsort(-gains, kind="stable")[: 30 * count + 200]
    centers, widths, gains = centers[best], widths[best], gains[best]
    chosen: list[int] = []
    free = np.arange(len(best))
    while len(free) and len(chosen) < count:
        chosen.append(free[0])
        taken, rest = (Nodes(centers[part], widths[part]) for part in (free[:1], free))
        free = free[overlaps(taken, rest)[0] < MAX_OVERLAP]
    parameters = to_parameters(Nodes(centers[chosen], widths[chosen]))
    return Peaks(parameters, gains[chosen], float(np.median([view[0][3] for view in views])))


@dataclass(frozen=True)
class _Filter:
    """Nodes of one width on a grid: for each axis, their places and (places, cells) profiles."""

    width: float
    places: list[np.ndarray]
    profiles: list[np.ndarray]

    @classmethod
    def of(cls, axes: list[np.ndarray], width: float) -> "_Filter":
        stride = max(1, int(0.75 * np.sqrt(width) / (_cell(axes) or np.inf)))
        places = [axis[(len(axis) - 1) % stride // 2 :: stride] for axis in axes]
        exponents = [(a[:, None] - b) ** 2 / width for a, b in zip(places, axes, strict=True)]
        return cls(width, places, [np.where(q < 9, np.exp(-q), 0).astype("f4") for q in exponents])

    def apply(self, lattice: np.ndarray, power: int = 1) -> np.ndarray:
        """Return the product of an image on the lattice with each node, raised to ``power``."""
        x, y, z = (profile**power for profile in self.profiles)
        along_x = (x @ lattice.reshape(len(lattice), -1)).reshape(len(x), *lattice.shape[1:])
        return ((y @ along_x).reshape(len(x) * len(y), -1) @ z.T).reshape(len(x), len(y), -1)

    def maxima(self, squares: np.ndarray, occupied: np.ndarray) -> _Maxima:
        """Return the local maxima (centres, widths, gains), and the median gain."""
        norms = self.apply(occupied, 2)
        inside = norms > 0.2 * min(norms.max(), np.median(norms[norms > 0.05 * norms.max()]))
        gains = squares / np.where(inside, norms, np.inf)
        peaks = np.nonzero((gains == maximum_filter(gains, size=3, mode="constant")) & inside)
        centers = np.column_stack([axis[at] for axis, at in zip(self.places, peaks, strict=True)])
        typical = float(np.median(gains[inside]))
        return centers, np.full(len(centers), self.width), gains[peaks].astype(float), typical


def _search(
    images: np.ndarray, chart: Chart, spacing: float, max_width: float, n_jobs: int | None
) -> list[_Maxima]:
    """Return the maxima on one chart, at each width from the least."""
    axes, binning = _lattice(chart.coords, spacing)
    shape, least = tuple(map(len, axes)), 0.5 * max(spacing, _cell(axes)) ** 2
    n_widths = 1 + int(np.log(max(max_width / least, 1)) / np.log(WIDTH_RATIO))
    filters = [_Filter.of(axes, least * WIDTH_RATIO**i) for i in range(n_widths)]

    def squares(start: int) -> list[Any]:  # one image at a time stays in the cache
        binned = binning @ images[chart.members, start : start + IMAGES_AT_ONCE]
        lattices = np.ascontiguousarray(binned.T).reshape(-1, *shape)
        return [sum(np.square(one.apply(image)) for image in lattices) for one in filters]

    parts = stream_threads(squares, range(0, images.shape[1], IMAGES_AT_ONCE), n_jobs)
    totals = reduce(lambda total, part: list(map(np.add, total, part)), parts)
    occupied, found = binning.sum(axis=1).reshape(shape), []
    for one, total in zip(filters, totals, strict=True):
        flat, widths, gains, typical = one.maxima(total, occupied)
        centers, own = chart.restore(flat)
        found.append((centers[own], widths[own], gains[own], typical))
    return found


def _cell(axes: list[np.ndarray]) -> float:
    return max((float(axis[1] - axis[0]) for axis in axes if len(axis) > 1), default=0.0)


def _lattice(coords: np.ndarray, cell: float) -> tuple[list[np.ndarray], csr_array]:
    """Return a lattice's axes, and the (cells, V) matrix that sums the voxels in each cell."""
    low, high = coords.min(axis=0), coords.max(axis=0)
    while np.prod((high - low) / cell + 1) > MAX_CELLS:
        cell *= 1.25
    index = np.rint((coords - low) / cell + 1e-3).astype(int)
    shape = tuple(index.max(axis=0) + 1)
    flat = np.ravel_multi_index(tuple(index.T), shape)
    entries = np.ones(len(flat), np.float32), (flat, np.arange(len(flat)))
    axes = [start + cell * np.arange(length) for start, length in zip(low, shape, strict=True)]
    return axes, csr_array(entries, (int(np.prod(shape)), len(flat)))
