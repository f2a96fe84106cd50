"""All that TLSA needs of one person: an image for each condition, and images of their noise.

The likelihood of Y = X W F + noise sees the data only through the regression of Y on X. So the
cost of a fit does not grow with the number of volumes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from bids_tfa.errors import DataError
from bids_tfa.models.engine.tiles import point_spacing
from bids_tfa.models.tlsa.regression import RunDesign, make_filters, residuals
from bids_tfa.models.tlsa.tempo import Tempos, filter_tempos
from bids_tfa.runtime.threads import one_blas_thread

MAX_POINTS = 32_768  # a larger mask is averaged over small cubes
MAX_REGIONS = 1000
LEAST_VARIANCE = 1e-6  # of the signal's mean square, for data without noise
LEAST_FLATTENING = 0.1
BLOCK = 4096  # voxels


@dataclass(frozen=True)
class Evidence:
    """One person's data at P points, which are voxels or small cubes of them.

    Attributes
    ----------
    coords : (P, 3), in mm
    effects : (C, P)
        ``gains[:, None] * rotation @ W @ F``, plus noise that is independent between rows.
    noise : (M, P)
        Independent images of that noise alone.
    variance : (P,)
        The noise's variance at each point.
    gains, rotation : (C,), (C, C)
    autocorrelation : float
        Of the noise, from one image to the next.
    tempos : Tempos
        How noise of other autocorrelations would show in ``effects`` and ``noise``.
    flattening : (P,) or None
        The factors of :func:`task_flattening`, if the data were divided by them.
    """

    coords: np.ndarray
    effects: np.ndarray
    noise: np.ndarray
    variance: np.ndarray
    gains: np.ndarray
    rotation: np.ndarray
    autocorrelation: float
    tempos: Tempos
    flattening: np.ndarray | None = None

    @property
    def noise_sd(self) -> float:
        """That of a typical point, in the data's units."""
        factor = 1.0 if self.flattening is None else self.flattening
        return float(np.sqrt(np.median(self.variance * factor**2)))

    def flattening_at(self, centers: np.ndarray) -> np.ndarray:
        """Return the factors, (K,), that put weights at ``centers`` back in the data's units."""
        if self.flattening is None:
            return np.ones(len(centers))
        return self.flattening[KDTree(self.coords).query(centers)[1]]

    def signal_power(self) -> tuple[float, float]:
        """Return the effects' mean square beyond noise, relative to it, and its SD by chance."""
        effects = self.effects[self.gains > 0]
        noise = np.mean(self.noise**2 / self.variance, axis=1)
        power = np.mean(effects**2 / self.variance) - noise.mean()
        return float(power), float(noise.std() / np.sqrt(len(effects)))


@one_blas_thread
def gather_evidence(
    data: np.ndarray,
    coords: np.ndarray,
    runs: Sequence[RunDesign],
    seed: int,
    flattening: np.ndarray | None = None,
) -> Evidence:
    """Reduce ``data``, (N, V), whose rows are those of ``runs`` in order.

    The voxels are first divided by ``flattening``, (V,), if it is given.
    """
    varying = np.ptp(data, axis=0) > 0
    if not varying.any():
        raise DataError("No voxel varies from image to image. Check the data and the mask.")
    spacing = point_spacing(coords)
    points = _coarsen(coords, varying, spacing, 1, MAX_POINTS)
    regions = _coarsen(coords, varying, spacing, 3, MAX_REGIONS)
    series = np.vstack([(regions @ data[i : i + 64].T).T for i in range(0, len(data), 64)])
    filters = make_filters(runs, series * np.sqrt(np.diff(regions.indptr)), seed)
    both = np.vstack([filters.effects, filters.noise])
    images = np.hstack([both @ data[:, i : i + BLOCK] for i in range(0, len(coords), BLOCK)])
    if flattening is not None:
        images /= flattening
    effects, noise = np.split((points @ images.T).T, [len(filters.gains)])
    floor = LEAST_VARIANCE * (np.mean(effects**2) / len(data) + np.mean(noise**2))
    if floor == 0:
        raise DataError("Nothing is left of the data once the confounds are taken out.")
    return Evidence(
        points @ coords,
        effects,
        noise.astype(np.float32),
        pooled_variance(np.maximum(np.mean(noise**2, axis=0), floor), len(noise)),
        filters.gains,
        filters.rotation,
        filters.autocorrelation,
        filter_tempos(filters, runs),
        None if flattening is None else points @ flattening,
    )


@one_blas_thread
def task_flattening(data: np.ndarray, runs: Sequence[RunDesign]) -> np.ndarray:
    """Return by what factor, (V,), the task's own variance has lowered standardized ``data``.

    It is least at the centre of a strong source, which would so look wider and flatter than it is.
    """
    parts = []
    for start in range(0, data.shape[1], BLOCK):
        block = data[:, start : start + BLOCK]
        left, whole = (np.sum(one**2, axis=0) for one in (residuals(block, runs)[0], block))
        parts.append(np.divide(left, whole, out=np.ones(len(left)), where=whole > 0))
    return np.maximum(np.sqrt(np.concatenate(parts)), LEAST_FLATTENING)


def pooled_variance(observed: np.ndarray, freedom: int) -> np.ndarray:
    """Shrink each point's variance towards the common one, as far as chance explains the spread."""
    logs = np.log(observed)
    spread = max(np.var(logs) - special.polygamma(1, freedom / 2), 1e-6)
    prior = 2 / spread + 1  # degrees of freedom whose log chi-square has that variance
    bias = [special.digamma(n / 2) - np.log(n / 2) for n in (freedom, prior)]
    common = np.exp(logs.mean() - bias[0] + bias[1])
    return (prior * common + freedom * observed) / (prior + freedom)


def cube_labels(coords: np.ndarray, side: float) -> np.ndarray:
    """Number the cubes of a lattice that hold any of ``coords``, and return each one's cube."""
    cells = np.floor((coords - coords.min(axis=0)) / side + 0.01).astype(np.int64)
    flat = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
    return np.unique(flat, return_inverse=True)[1]


def averaging(labels: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix whose row i averages the ``columns`` that have label i."""
    return sparse.csr_array((1 / np.bincount(labels)[labels], (labels, columns)), shape)


def _coarsen(
    coords: np.ndarray, used: np.ndarray, spacing: float, side: int, most: int
) -> sparse.csr_array:
    """Average the ``used`` voxels over at most ``most`` cubes, at least ``side`` voxels wide."""
    columns = np.flatnonzero(used)
    while True:
        labels = cube_labels(coords[used], side * spacing) if side > 1 else np.arange(len(columns))
        if labels.max() < most:
            return averaging(labels, columns, (labels.max() + 1, len(coords)))
        side += 1
