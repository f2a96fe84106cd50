"""Maps in the form of their runs: NIfTI for volumes, and CIFTI or a GIFTI pair for surfaces.

Callers name a ``.nii.gz`` file, and the name is changed to suit.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_tfa.formats import surfaces
from bids_tfa.formats.volumes import read_mask
from bids_tfa.formats.writing import Sidecar, sidecar_path, write_json, writing_gzip
from bids_tfa.prepared.record import PreparedRun
from bids_tfa.preprocessing.grids import Grid, Mask, resample_mask

_AFTER_HEMI = re.compile("_(?=(space|atlas|desc|stat)-)")


def group_points(runs: Sequence[PreparedRun]) -> Mask:
    """Return the points of the first person's grid that half of the people or more have."""
    ranked = sorted(runs, key=lambda run: (bool(run.kept.any()), run.n_voxels))
    best = {run.entities["sub"]: run.mask for run in ranked}
    paths = [best[subject] for subject in sorted(best)]
    grid = read_mask(paths[0])[1]
    counts = np.zeros(grid.shape, np.int32)
    for path in paths:
        counts += resample_mask(*read_mask(path), grid)
    return counts >= min(len(paths) / 2, counts.max()), grid  # masks may barely overlap


def write_maps(
    path: Path,
    values: np.ndarray,
    points: Mask,
    run: PreparedRun,
    names: Sequence[str],
    sidecar: Sidecar = None,
) -> Path:
    """Write (n, V) or (V,) values at the ``points``, in C order, and 0 elsewhere.

    ``names`` has one for each map. Returns the file, or the left one of a pair.
    """
    mask, grid = points
    if isinstance(grid, Grid):
        _write_volumes(path, values, mask, grid)
        return _described(path, sidecar)
    maps = np.zeros((len(names), mask.size), np.float32)
    maps[:, mask.ravel()] = values
    path = _on_surface(path, run, "func", "dscalar")
    surfaces.write_maps(path, maps, names, grid)
    return _described(path, sidecar)


def write_labels(
    path: Path, labels: np.ndarray, points: Mask, run: PreparedRun, names: Sequence[str]
) -> Path:
    """Write (V,) labels, where 1 stands for the first of ``names`` and 0 for none."""
    mask, grid = points
    if isinstance(grid, Grid):
        kind = np.int16 if len(names) < 2**15 else np.int32
        return write_maps(path, labels.astype(kind), points, run, names)
    whole = np.zeros(mask.size, np.int32)
    whole[mask.ravel()] = labels
    path = _on_surface(path, run, "label", "dlabel")
    surfaces.write_labels(path, whole, names, grid)
    return path


def _write_volumes(path: Path, values: np.ndarray, mask: np.ndarray, grid: Grid) -> None:
    """Hold one volume at a time: 700 whole ones at 2 mm would take 2.5 GB."""
    blank = np.broadcast_to(values.dtype.type(0), (*mask.shape, *values.shape[:-1]))
    header = nib.Nifti1Image(blank, grid.affine).header
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    volume = np.zeros(mask.size, values.dtype)
    places = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
    with writing_gzip(path) as stream:
        header.write_to(stream)
        for row in np.atleast_2d(values):
            volume[places] = row
            stream.write(volume.data.cast("B"))


def _on_surface(path: Path, run: PreparedRun, gifti: str, cifti: str) -> Path:
    stem = path.name.removesuffix(".nii.gz")
    if not run.source.endswith(".gii"):
        return path.with_name(f"{stem}.{cifti}.nii")
    return path.with_name(f"{_AFTER_HEMI.sub('_hemi-L_', stem, count=1)}.{gifti}.gii")


def _described(path: Path, sidecar: Sidecar) -> Path:
    for file in surfaces.image_files(path) if sidecar is not None else ():
        write_json(sidecar_path(file), sidecar)
    return path
