"""How often TLSA's 90% contrast intervals hold the truth, through the command with its defaults.

Each person has their own sources and weights, and one run of blocks of four conditions. The noise
is smooth and slow, and the sources fluctuate whatever the task. The command cleans and standardizes
the data and chooses K. Takes 10 to 20 seconds a person on one core.
"""

import argparse
import json
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.measuring import measure
from benchmarks.tlsa_accuracy import NOISES
from bids_tfa.derivatives.cortex_columns import as_nodes
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.rbf import node_images
from bids_tfa.preprocessing.design import convolved_design
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.task import VOXEL_SIZE, PlantedTask, simulate_task

SHAPE, N_SOURCES, N_VOLUMES, REPETITION_TIME = (20, 20, 10), 8, 300, 2.0
CONDITIONS = ["a", "b", "c", "d"]
CONTRASTS = {"aMinusB": ("a - b", [1, -1, 0, 0]), "cMinusD": ("c - d", [0, 0, 1, -1])}


def write_person(
    root: Path, person: int, effect: float
) -> tuple[PlantedTask, np.ndarray, np.ndarray]:
    """Write one run. Return the sources, their weights, (C, K), and the volumes, (T, V)."""
    rng = np.random.default_rng([person, 1])
    task = simulate_task(
        person, 1, N_SOURCES, N_VOLUMES, shape=SHAPE, effect=0, **NOISES["everything"]
    )
    names = np.concatenate([rng.permutation(CONDITIONS) for _ in range(6)])
    events = pd.DataFrame({"onset": 8 + 24 * np.arange(24), "duration": 16, "trial_type": names})
    design = convolved_design(events, REPETITION_TIME * np.arange(N_VOLUMES), CONDITIONS)
    weights = rng.normal(0, effect, (len(CONDITIONS), N_SOURCES))
    volumes = task.data[0] + design @ weights @ task.sources(0)
    (folder := root / f"sub-{person}" / "func").mkdir(parents=True)
    events.to_csv(folder / f"sub-{person}_task-look_events.tsv", sep="\t", index=False)
    stem = folder / f"sub-{person}_task-look_space-MNI152NLin2009cAsym_desc"
    affine = np.diag([*[VOXEL_SIZE] * 3, 1])
    bold = nib.Nifti1Image(np.float32(1000 + volumes.T.reshape(*SHAPE, -1)), affine)
    bold.header["pixdim"][4] = REPETITION_TIME
    bold.to_filename(f"{stem}-preproc_bold.nii")
    nib.Nifti1Image(np.ones(SHAPE, np.uint8), affine).to_filename(f"{stem}-brain_mask.nii")
    Path(f"{stem}-preproc_bold.json").write_text(json.dumps({"RepetitionTime": REPETITION_TIME}))
    return task, weights, volumes


def judge(folder: Path, task: PlantedTask, weights: np.ndarray, raw: np.ndarray) -> pd.DataFrame:
    """Return a row for each planted contrast. One whose source has no partner is not covered.

    ``n_held`` counts the fitted sources whose interval holds the true image's weight on them.
    Both truths are in standard deviations of the signal at the source's centre.
    """
    (path,) = folder.glob("func/*_desc-denoised_bold.nii*")
    cleaned = nib.Nifti1Image.from_filename(path).get_fdata().reshape(-1, N_VOLUMES).T
    # Cleaning is a projection and a division by the SD, which this regression gives back.
    spread = np.sum(cleaned * raw, axis=0) / np.sum(cleaned**2, axis=0)
    peaks, images = task.sources(0).argmax(axis=1), weights @ task.sources(0)
    tables = []
    for label, (_, coefficients) in CONTRASTS.items():
        (path,) = folder.glob(f"*_contrast-{label}_sources.tsv")
        table = pd.read_csv(path, sep="\t")
        nodes = as_nodes(pd.read_csv(next(folder.glob("*_nodes.tsv")), sep="\t"))
        shapes = node_images(nodes, task.coords)
        on_fitted = np.linalg.lstsq(shapes.T, coefficients @ images, rcond=None)[0]
        on_fitted /= spread[shapes.argmax(axis=1)]
        held = (table["lower"] <= on_fitted) & (on_fitted <= table["upper"])
        match = match_nodes(task.centers, task.widths, nodes.centers, nodes.widths)
        own = table.iloc[match.fitted].assign(distance=match.distances).set_axis(match.true)
        own = own.reindex(range(N_SOURCES)).assign(truth=coefficients @ weights / spread[peaks])
        found = own["distance"] <= Nodes(task.centers, task.widths).fwhm
        tables.append(own.assign(found=found, n_nodes=len(table), n_held=held.sum()))
    rows = pd.concat(tables)
    return rows.assign(covered=rows["truth"].between(rows["lower"], rows["upper"]))


def coverage(folder: Path, n_people: int, effect: float) -> pd.DataFrame:
    root, output = folder / "bids", folder / "out"
    planted = {person: write_person(root, person, effect) for person in range(1, n_people + 1)}
    about = {"Name": "Blocks", "BIDSVersion": "1.11.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(about))
    flags = ["--model=tlsa", "--nprocs=1", *(f"--contrast={one}" for one, _ in CONTRASTS.values())]
    measure("bids_tfa.cli.main", root, output, "participant", *flags)
    return pd.concat(judge(output / f"sub-{one}", *truth) for one, truth in planted.items())


def describe(rows: pd.DataFrame) -> str:
    found, fits = rows[rows["found"]], rows.loc[[0]]
    subsets = {"planted": rows, "found": found, "passed": found[found["passed"].eq(True)]}
    lines = [f"{name}: {own['covered'].sum()} of {len(own)}" for name, own in subsets.items()]
    lines += [f"on the fitted sources: {fits['n_held'].sum()} of {fits['n_nodes'].sum()}"]
    slope = np.polyfit(found["truth"], found["effect"], 1)[0]
    return "\n".join(["Contrasts in their intervals", *lines, f"Slope on the truth: {slope:.2f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=12)
    parser.add_argument("--effect", type=float, default=0.6, help="the SD of the weights")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print(describe(coverage(Path(folder), options.people, options.effect)))


if __name__ == "__main__":
    main()
