"""HTFA beside BrainIAK 0.12, on planted studies small enough for BrainIAK's full iterations.

python -m venv ENV && ENV/bin/pip install brainiak==0.12 'numpy<2.3' mpich
python -m benchmarks.htfa_brainiak ENV [--datasets 4] [--set tr_ratio=0.25 ...]

Both get the true K and the same standardized data, and otherwise their defaults. BrainIAK's bounds
on widths are widened if a planted width is not well inside them. Each fit is timed in CPU seconds,
on one thread.

BrainIAK runs three times. It sums its residuals in single precision, which cannot resolve the step
that SciPy takes to differentiate them, so as released its solver stalls. The second run gives SciPy
a longer step, which BrainIAK has no argument for. The third also has every voxel and volume, and
many more rounds: about six minutes a dataset. Its own test of convergence is a change under 0.01 in
every centre and width, so the table also has its template's largest last move.
"""

import argparse
import json
import os
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import pdist

from benchmarks.htfa_data import standardize
from bids_tfa import HTFA
from bids_tfa.simulation.case_study import Planted, planted_images
from bids_tfa.simulation.recovery import center_error_limit, match_nodes

RUNNER = Path(__file__).with_name("htfa_brainiak_runner.py")
SHAPE, VOXEL_SIZE = (10, 9, 8), 3.0  # voxels, mm
N_PEOPLE, N_NODES, N_VOLUMES = 3, 3, 200
WIDTH, LEAST_GAP = 40.0, 12.0  # mm² (a FWHM of 10.5 mm), mm
NOISE_FWHM, SLOWNESS = 4.0, 1.0  # mm; the standard deviation of the smoothing in time, in volumes
LONGER_STEP = {"diff_step": 1e-4}
RIVALS = {
    "BrainIAK": {},
    "BrainIAK, longer step": LONGER_STEP,
    "BrainIAK, all the data": LONGER_STEP
    | {"voxel_ratio": 1, "tr_ratio": 1, "max_global_iter": 90},
}
ROOM = 2  # the factor by which BrainIAK's bounds must clear every planted width


def planted(seed: int) -> Planted:
    """Return nodes at random places, as strong at their peak as the smooth, slow noise."""
    rng = np.random.default_rng(seed)
    coords = np.argwhere(np.ones(SHAPE)) * VOXEL_SIZE
    centers = np.zeros((N_NODES, 3))
    while pdist(centers).min() < LEAST_GAP:
        centers = rng.uniform(0.15, 0.85, centers.shape) * coords.max(axis=0)
    widths = WIDTH * np.exp(rng.normal(0, 0.25, N_NODES))
    own_centers = centers + rng.normal(0, 1, (N_PEOPLE, N_NODES, 3))
    own_widths = widths * np.exp(rng.normal(0, 0.1, (N_PEOPLE, N_NODES)))

    def slow(*shape: int, blur: float = 0) -> np.ndarray:
        spreads = [SLOWNESS] + [blur] * len(shape)
        values = gaussian_filter(rng.normal(size=(N_VOLUMES, *shape)), spreads, mode="wrap")
        return standardize(values.reshape(N_VOLUMES, -1))

    blur = NOISE_FWHM / VOXEL_SIZE / np.sqrt(8 * np.log(2))
    weights = [slow(N_NODES) for _ in range(N_PEOPLE)]
    data = [
        standardize(planted_images(*person, coords) + slow(*SHAPE, blur=blur))
        for person in zip(weights, own_centers, own_widths, strict=True)
    ]
    return Planted(data, [coords] * N_PEOPLE, weights, centers, widths, own_centers, own_widths)


def run_ours(truth: Planted) -> dict:
    start = time.process_time()
    model = HTFA(N_NODES, n_jobs=1).fit(truth.data, truth.coords)
    return {
        "seconds": time.process_time() - start,
        "rounds": model.n_iter_,
        "converged": model.converged_,
        "centers": model.centers_,
        "widths": model.widths_,
    }


def run_brainiak(truth: Planted, environment: Path, settings: dict) -> dict:
    admitted = truth.subject_widths.min() / ROOM, truth.subject_widths.max() * ROOM
    with TemporaryDirectory() as folder:
        given = {"data": truth.data, "coords": truth.coords[0], "admitted": admitted}
        np.savez(Path(folder, "input.npz"), **given)
        settings = {"K": N_NODES, "n_subj": N_PEOPLE} | settings
        command = [environment / "bin" / "python", RUNNER, folder, json.dumps(settings)]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, env=os.environ | threads, check=True)
        return json.loads(Path(folder, "result.json").read_text())


def scored(truth: Planted, fit: dict) -> dict:
    """Replace a fit's centres and widths by their errors."""
    centers, widths = np.array(fit.pop("centers")), np.array(fit.pop("widths"))
    match = match_nodes(truth.centers, truth.widths, centers, widths)
    return fit | {
        "missed": match.n_missed,
        "error, mm": match.center_error,
        "limit, mm": center_error_limit(truth.centers, truth.subject_centers),
        "FWHM / truth": np.median(np.sqrt(widths[match.fitted] / truth.widths[match.true])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("environment", type=Path, help="a virtual environment with BrainIAK")
    parser.add_argument("--datasets", type=int, default=4)
    parser.add_argument("--set", nargs="+", default=[], help="BrainIAK's arguments, as NAME=JSON")
    args = parser.parse_args()
    settings = {name: json.loads(value) for name, value in (each.split("=") for each in args.set)}

    run_ours(planted(args.datasets))  # loads the kernels
    rows = {}
    for seed in range(args.datasets):
        truth = planted(seed)
        rows["bids-tfa", seed] = scored(truth, run_ours(truth))
        for name, own in RIVALS.items():
            rows[name, seed] = scored(truth, run_brainiak(truth, args.environment, own | settings))
            print(name, seed, rows[name, seed], flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index()
    means = table.groupby(level=0).mean()
    means["time / ours"] = means["seconds"] / means.loc["bids-tfa", "seconds"]
    print(table.round(2).to_string(), "Means:", means.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
