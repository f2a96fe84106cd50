"""How often TFA's 90% intervals hold the truth, and how well they foretell a second fit.

python -m benchmarks.tfa_coverage [--datasets 20] [--seed 0] [--only CASE ... | real]

Every true node counts, found or not, and nothing starts from the truth. "Too narrow" is the factor
by which the intervals would have to grow to hold the truth 90% of the time.
"""

import argparse
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy.signal import detrend, lfilter
from scipy.spatial.distance import cdist
from scipy.stats import norm

from benchmarks.htfa_data import real_data, sherlock, standardize, wholebrain
from bids_tfa.models.engine.cortex.layout import Grayordinates
from bids_tfa.models.engine.cortex.meshes import FSAVERAGE5
from bids_tfa.models.engine.cortex.places import anatomical
from bids_tfa.models.engine.estimator_inputs import read_person
from bids_tfa.models.engine.rbf import to_parameters
from bids_tfa.models.tfa.anatomy import anatomical_sd
from bids_tfa.models.tfa.posterior import FAMILIES, Posterior, fit_posteriors
from bids_tfa.models.tfa.starts import fit_map
from bids_tfa.preprocessing.cleaning.surface_smoothing import smooth_grayordinates
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.tfa_process import TYPICAL_WIDTH, PlantedImages, simulate_images

Z = norm.ppf(0.95)
SMOOTH: dict[str, Any] = {"noise": 0.5, "autocorrelation": 0.5, "smoothing": 0.85}
SMOOTHER = SMOOTH | {"autocorrelation": 0.7, "smoothing": 1.1, "n_volumes": 400}
CASES: dict[str, dict[str, Any]] = {
    "sparse": {"n_nodes": 5, "shape": (24, 24, 16)},
    "crowded": {"n_nodes": 20},
    "crowded, little noise": {"n_nodes": 20, "noise": 0.3},
    "20 volumes": {"n_volumes": 20},
    "one slice": {"shape": (32, 32, 1), "n_volumes": 400, "noise": 0.5},
    "smooth": SMOOTH,
    "smoother, 400 volumes": SMOOTHER,
    "smooth, noise 1": SMOOTH | {"noise": 1.0},
    "smooth, standardized": SMOOTH | {"standardized": True},
    "same, noise 0.25": SMOOTH | {"standardized": True, "noise": 0.25},
    "same, noise 1": SMOOTH | {"standardized": True, "noise": 1.0},
    "same, smoother": SMOOTHER | {"standardized": True},
    "cortex": {"on_cortex": True},
}


def plant_on_cortex(seed: int, n_volumes: int = 100) -> PlantedImages:
    """Put 3 nodes on a patch of each hemisphere, and 2 in a box of voxels. All noise is slow.

    On the cortex it is also smooth, by 6 mm FWHM along the folds, and among the voxels it is not.
    """
    rng, layout = np.random.default_rng(seed), Grayordinates(FSAVERAGE5)
    box = simulate_images(seed, 2, n_volumes, (11, 11, 9), noise=0.5, autocorrelation=0.5)
    inside, centers = np.zeros(layout.shape[0], bool), []
    for hemi in "LR":
        cortex = layout.span(hemi).start + np.flatnonzero(layout.is_brain[layout.span(hemi)])
        gaps = cdist(layout.coords[[rng.choice(cortex)]], layout.coords[cortex])[0]
        inside[cortex[gaps < 45]] = True
        centers += list(layout.coords[rng.choice(cortex[gaps < 30], 3, replace=False)])
    shocks = rng.standard_normal((n_volumes + 10, 6 + inside.sum()))
    weights, noise = np.split(lfilter([0.75**0.5], [1, -0.5], shocks, axis=0)[10:], [6], axis=1)
    noise = smooth_grayordinates(noise.astype(np.float32), inside, layout, 6.0, 1)
    widths = 2 * TYPICAL_WIDTH * np.exp(rng.normal(0, 0.3, 6))
    patches = PlantedImages(noise, layout.coords[inside], np.array(centers), widths, weights)
    patches.data[:] = 0.5 * noise / noise.std() + patches.signal(patches.coords)
    both = zip(astuple(patches), astuple(box), [1, 0, 0, 0, 1], strict=True)
    return PlantedImages(*(np.concatenate(parts, axis) for *parts, axis in both))


def plant(
    seed: int, standardized: bool = False, on_cortex: bool = False, **design: Any
) -> PlantedImages:
    """After standardizing, the truth is still the planted nodes, and their heights at the peak."""
    planted = plant_on_cortex(seed) if on_cortex else simulate_images(seed, **design)
    if not standardized:
        return planted
    scales, weights = planted.data.std(axis=0), planted.weights - planted.weights.mean(axis=0)
    planted = replace(planted, data=standardize(planted.data), weights=weights)
    peaks = cdist(planted.centers, planted.coords).argmin(axis=1)
    return replace(planted, weights=weights / scales[peaks])


def fit(data: np.ndarray, coords: np.ndarray, n_nodes: int) -> dict[str, Posterior]:
    """Fit as the command does."""
    return fit_posteriors(data, coords, fit_map(data, coords, n_nodes).nodes, init="auto")


def errors_in_sd(planted: PlantedImages, posterior: Posterior) -> list[np.ndarray]:
    """Return |estimate − truth| / sd of anatomical coordinates, log widths and weights."""
    nodes = posterior.nodes
    fitted = match_nodes(planted.centers, planted.widths, nodes.centers, nodes.widths).fitted
    sd = anatomical_sd(nodes.centers, posterior.sd, FSAVERAGE5)[fitted]
    found, true = (anatomical(one, FSAVERAGE5) for one in (nodes.centers[fitted], planted.centers))
    free = np.ptp(planted.coords, axis=0) > 0
    errors = [
        (found - true)[:, free] / sd[:, :3][:, free],
        np.log(nodes.widths[fitted] / planted.widths) / sd[:, 3],
        (posterior.weights[:, fitted] - planted.weights) / posterior.weights_sd[:, fitted],
    ]
    return [np.abs(part).ravel() for part in errors]


def simulated(cases: dict[str, dict[str, Any]], seeds: range) -> None:
    print(f"{'':34}{'coverage':^27}{'too narrow by':^27}")
    print(f"{'':34}{'  centres   widths  weights' * 2}  converged")
    for name, design in cases.items():
        errors: dict[str, list[list[np.ndarray]]] = {family: [] for family in FAMILIES}
        converged = dict.fromkeys(FAMILIES, 0)
        for seed in seeds:
            planted = plant(seed, **design)
            for family, posterior in fit(planted.data, planted.coords, len(planted.widths)).items():
                errors[family].append(errors_in_sd(planted, posterior))
                converged[family] += posterior.converged
        for family, found in errors.items():
            pooled = [np.concatenate(parts) for parts in zip(*found, strict=True)]
            print(f"{_row(name, family, pooled)}{converged[family]:7}/{len(seeds)}")


def replication(halves: list[np.ndarray], coords: np.ndarray, n_nodes: int) -> dict[str, Any]:
    """Fit each half as a run of its own. Return paired nodes' differences and sd, (2, K, 4)."""
    fits, found = [fit(standardize(half), coords, n_nodes) for half in halves], {}
    for family in FAMILIES:
        first, second = (one[family] for one in fits)
        pairs = match_nodes(
            first.nodes.centers, first.nodes.widths, second.nodes.centers, second.nodes.widths
        ).fitted
        difference = to_parameters(first.nodes) - to_parameters(second.nodes)[pairs]
        found[family] = np.abs([difference, np.hypot(first.sd, second.sd[pairs])])
    return found


def real(folder: Path) -> None:
    images: list[Any] = [
        nib.load(path) for path in sorted(folder.glob("haxby/sub-*/func/*_bold.nii.gz"))
    ]
    mask = nib.Nifti1Image((images[0].get_fdata().std(axis=3) > 0).astype("u1"), images[0].affine)
    loaded = [read_person(image, None, mask) for image in images]
    runs = [standardize(detrend(data, axis=0)) for data, _ in loaded]
    haxby = [replication([np.vstack(runs[::2]), np.vstack(runs[1::2])], loaded[0][1], 40)]
    people, coords = sherlock(folder)
    movie = [replication(np.array_split(data, 2), coords, 20) for data in people[:4]]
    data, coords = wholebrain(folder)
    brain = [replication(np.array_split(data, 2), coords, 60)]
    print("\nHalves: agreement within the 90% interval, too narrow by, and RMS difference / error")
    cases = {"wholebrain, K = 60": brain, "haxby, K = 40": haxby, "sherlock, K = 20": movie}
    for name, found in cases.items():
        for family in FAMILIES:
            both = np.concatenate([one[family] for one in found], axis=1)
            parts = [part[:, part[1] > 0] for part in np.split(both, [3], axis=2)]
            ratios = "".join(f"{np.linalg.norm(d) / np.linalg.norm(sd):9.2f}" for d, sd in parts)
            print(_row(name, family, [d / sd for d, sd in parts]) + ratios)


def _row(name: str, family: str, errors: list[np.ndarray]) -> str:
    covered = "".join(f"{np.mean(part < Z):9.1%}" for part in errors)
    factors = "".join(f"{np.quantile(part, 0.9) / Z:9.2f}" for part in errors)
    return f"{name:23}{family:11}{covered:27}{factors:27}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the first dataset")
    parser.add_argument("--only", nargs="+", choices=[*CASES, "real"], default=[*CASES, "real"])
    arguments = parser.parse_args()
    if cases := {name: CASES[name] for name in arguments.only if name != "real"}:
        simulated(cases, range(arguments.seed, arguments.seed + arguments.datasets))
    if "real" in arguments.only:
        real(real_data())


if __name__ == "__main__":
    main()
