"""A person's prepared runs as one array, on the voxels that all of them hold."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from bids_tfa.errors import DataError
from bids_tfa.formats.volumes import read_grid, read_mask, read_places, read_volumes, voxel_grid
from bids_tfa.prepared.record import PreparedRun, read_prepared
from bids_tfa.preprocessing.cleaning.projection import project_in_place
from bids_tfa.preprocessing.grids import ON_GRID, Grid, Mask, canonical, mask_coords, resample_mask
from bids_tfa.preprocessing.masks import poor_masks


@dataclass(frozen=True, eq=False)
class Person:
    """The kept volumes of a person's runs, joined in order.

    The mask's axes run right, forward and up however the images are stored, and the columns of
    ``data`` are its voxels in C order, as in ``volume[mask]``.
    """

    subject: str
    runs: list[PreparedRun]
    data: np.ndarray  # (kept volumes, V) float32
    coords: np.ndarray  # (V, 3) world mm, or on the spheres of the cortex
    points: Mask

    @property
    def mask(self) -> nib.Nifti1Image:
        """The voxels as an image, for data in the volume."""
        mask, grid = self.points
        assert isinstance(grid, Grid)
        return nib.Nifti1Image(mask.astype(np.uint8), grid.affine)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Return an array per run with a row per acquired volume, NaN where it was censored.

        That of a run without gaps may be a view of ``values``.
        """
        counts = [int(run.kept.sum()) for run in self.runs]
        if len(values) != sum(counts):
            raise ValueError(f"Expected {sum(counts)} rows, one a kept volume, not {len(values)}.")
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        parts = np.split(values, np.cumsum(counts)[:-1])
        for index, run in enumerate(self.runs):
            if not run.kept.all():
                whole = np.full_like(values, np.nan, shape=(run.n_volumes, *values.shape[1:]))
                whole[run.kept], parts[index] = parts[index], whole
        return parts


def fitted_runs(runs: Sequence[PreparedRun]) -> list[PreparedRun]:
    """Return a person's runs, with those wholly censored whose poor mask would shrink the rest."""
    usable = [run for run in runs if run.kept.any()]
    if len({run.seals["Mask"] for run in usable}) < 2:
        return list(runs)
    marks = poor_masks([read_mask(run.mask) for run in usable])
    poor = [run for run, is_poor in zip(usable, marks, strict=True) if is_poor]
    return [replace(run, kept=np.zeros_like(run.kept)) if run in poor else run for run in runs]


def fitted_points(runs: Sequence[PreparedRun]) -> Mask:
    """Return the points that ``load_person`` reads."""
    return common_points(fitted_runs(runs))


def common_points(runs: Sequence[PreparedRun]) -> Mask:
    """Return the voxels that all usable runs hold, on the grid of the first."""
    usable = [run for run in runs if run.kept.any()] or runs
    mask, grid = canonical(*read_mask(usable[0].mask))
    for run in usable[1:]:
        mask = mask & resample_mask(*read_mask(run.mask), grid)
        if not mask.any():
            raise DataError(
                f"{run.mask} shares no voxel with this person's other runs. "
                "Check that they are in one space, or leave the run out."
            )
    return mask, grid


def load_person(sidecars: Sequence[str | Path]) -> Person:
    """Read the runs that ``prepare_person`` wrote for one person, to fit a model to.

    A run that is wholly censored has no rows, and nor has one whose mask is poor.
    """
    runs = [read_prepared(sidecar) for sidecar in sidecars]
    subjects = {run.entities["sub"] for run in runs}
    if len(subjects) != 1:
        raise ValueError(f"Expected the runs of one person, not of {sorted(subjects)}.")
    _require_whole(runs)
    return join_runs(fitted_runs(runs))


def join_runs(runs: list[PreparedRun]) -> Person:
    """Read all of these runs of one person, on the voxels that they share, however few."""
    _require_whole(runs)
    points = common_points(runs)
    coords = mask_coords(points)
    data = np.empty((sum(int(run.kept.sum()) for run in runs), len(coords)), np.float32)
    volumes = (volume for run in runs for volume in _values(run, coords))
    for row, volume in zip(data, volumes, strict=True):
        row[:] = volume
    _require_whole(runs)
    return Person(runs[0].entities["sub"], runs, data, coords, points)


def stored_places(run: PreparedRun, coords: np.ndarray) -> np.ndarray | None:
    """Return where (V, 3) points lie in the run's volumes, unless those have another grid."""
    grid = read_grid(run.bold)
    if not isinstance(grid, Grid):
        return grid.nearest(coords)
    indices = grid.indices(coords).T
    nearest = np.rint(indices).astype(np.intp)
    if np.abs(indices - nearest).max() >= ON_GRID:
        return None
    return np.ravel_multi_index(tuple(nearest), grid.shape, mode="clip", order="F")


def kept_volumes(run: PreparedRun, places: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the values of each kept volume at ``stored_places``."""
    volumes = read_places(run.bold, read_mask(run.mask)[0], places)
    return (values for values, kept in zip(volumes, run.kept, strict=True) if kept)


def _values(run: PreparedRun, coords: np.ndarray) -> Iterable[np.ndarray]:
    """Give each kept volume's values at (V, 3) points, interpolated if they lie off its grid."""
    if not run.kept.any():
        return []
    if (places := stored_places(run, coords)) is not None:
        return kept_volumes(run, places)
    indices = voxel_grid(run.bold).indices(coords).T
    rows = np.empty((int(run.kept.sum()), len(coords)), np.float32)
    volumes = (v for v, kept in zip(read_volumes(run.bold), run.kept, strict=True) if kept)
    for row, volume in zip(rows, volumes, strict=True):
        ndimage.map_coordinates(volume, indices, row, order=1, mode="nearest")
    # Averaging neighbours lowered the variance.
    project_in_place(rows, np.ones(len(rows), dtype=bool), np.empty((len(rows), 0)), 1)
    return rows


def _require_whole(runs: list[PreparedRun]) -> None:
    for run in runs:
        if not run.is_whole:
            raise DataError(
                f"{run.bold} or its mask is missing, damaged or was replaced by another job. "
                "Run bids-tfa again to prepare it anew."
            )
