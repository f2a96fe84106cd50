"""TLSA on data with a known truth: coverage, false alarms, power, and the hierarchy's worth.

Takes under 20 minutes on one core.
"""

import argparse
import warnings
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from bids_tfa import TLSA
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.tlsa.posterior import Draws
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.task import PlantedTask, simulate_task

N_DRAWS = 250
NOISES: dict[str, dict[str, Any]] = {
    "white": {},
    "autocorrelated": {"autocorrelation": 0.6},
    "autocorrelated, smooth": {"autocorrelation": 0.6, "smoothing": 1.0},
    "fluctuating sources": {"autocorrelation": 0.3, "fluctuation": 1.0},
    "slowly fluctuating sources": {"fluctuation": 1.0, "persistence": 0.8},
    "smooth, slow, fluctuating": {"autocorrelation": 0.6, "smoothing": 1.5, "fluctuation": 1.0},
    "smooth, slow background": {"background": 0.5, "persistence": 0.8},
    "everything": {
        "autocorrelation": 0.3,
        "smoothing": 1.0,
        "fluctuation": 0.5,
        "background": 0.5,
        "persistence": 0.8,
    },
}
GROUP_IMAGES = {"white": 20, "everything": 100}  # a person, by the kind of noise


def fit(task: PlantedTask, n_nodes: int, hierarchical: bool = True) -> TLSA:
    model = TLSA(n_nodes, hierarchical=hierarchical, n_draws=N_DRAWS)
    return model.fit(task.data, task.coords, task.labels)


def covered(
    draws: Draws, centers: np.ndarray, widths: np.ndarray, weights: np.ndarray
) -> dict[str, float]:
    """Return how often the 90% intervals of the matched sources hold the truth.

    A missed source counts too, with whichever fitted one is left for it.
    """
    match = match_nodes(centers, widths, draws.nodes.centers, draws.nodes.widths)
    order = match.fitted
    sources, drawn = draws.sources[:, :, order], draws.weights[..., order]
    pairs = {
        "centres": (sources[..., :2], centers[:, :2]),
        "widths": (sources[..., 3], np.log(widths)),
        "weights": (drawn, weights),
        "contrasts": (drawn[:, :, 0] - drawn[:, :, 1], weights[0] - weights[1]),
    }
    hits = {}
    for name, (values, truth) in pairs.items():
        lower, upper = np.quantile(values, [0.05, 0.95], axis=(0, 1))
        hits[name] = (lower <= truth) & (truth <= upper)
    found = match.distances <= Nodes(centers, widths).fwhm
    hits |= {"found": found, "contrasts, found": hits["contrasts"] & found}
    return {name: float(np.mean(own)) for name, own in hits.items()}


def coverage(n_datasets: int, n_groups: int) -> pd.DataFrame:
    rows = []
    for seed in range(n_datasets):
        for name, noise in NOISES.items():
            task = simulate_task(seed, noise=0.5, **noise)
            shares = covered(fit(task, 6).draws(), task.centers, task.widths, task.weights)
            rows.append({"case": f"one person, {name}", **shares})
    for seed, (name, n_images) in product(range(n_groups), GROUP_IMAGES.items()):
        task = simulate_task(seed, n_people=8, n_images=n_images, noise=0.5, **NOISES[name])
        model = fit(task, 6)
        shares = covered(model.draws(), task.centers, task.widths, task.weights)
        rows.append({"case": f"group of 8, {name}", **shares})
        truths = zip(task.subject_centers, task.subject_widths, task.subject_weights, strict=True)
        for person, truth in enumerate(truths):
            rows.append({"case": f"its members, {name}", **covered(model.draws(person), *truth)})
    table = pd.DataFrame(rows).groupby("case", sort=False).mean()
    table["contrasts, found"] /= table["found"]
    return table


def false_alarms(n_datasets: int, n_nodes: int = 20) -> pd.DataFrame:
    rows = []
    cases = {**NOISES, "group of 4, smooth": {"n_people": 4, "n_images": 12, "smoothing": 1.0}}
    for name, noise in cases.items():
        tasks = (simulate_task(seed, effect=0, **noise) for seed in range(n_datasets))
        passed = np.array([fit(task, n_nodes).contrast("0 - 1").passed for task in tasks])
        rows.append((name, f"{passed.sum()} of {passed.size}", passed.any(axis=1).sum()))
    return pd.DataFrame(rows, columns=["noise", "sources that passed", "datasets with any"])


def power(n_datasets: int, n_nodes: int = 15) -> str:
    found, spare = [], []
    for seed in range(n_datasets):
        task = simulate_task(seed, autocorrelation=0.3)
        model, truth = fit(task, n_nodes), task.weights[0] - task.weights[1]
        result = model.contrast("0 - 1")
        order = match_nodes(task.centers, task.widths, model.centers_, model.widths_).fitted
        right = result.passed[order] & (result.effect[order] * truth > 0)
        found += list(right[np.abs(truth) > 0.5])
        spare += list(np.delete(result.passed, order))
    return (
        f"{sum(found)} of {len(found)} planted contrasts above half the noise passed, "
        f"and {sum(spare)} of {len(spare)} spare sources"
    )


def equal_conditions(n_datasets: int) -> str:
    passed = []
    for seed in range(n_datasets):
        task = simulate_task(seed, n_conditions=1, autocorrelation=0.3)
        model = fit(replace(task, labels=np.arange(100) // 10 % 2), 6)
        passed += list(model.contrast("0 - 1").passed)
    return f"{sum(passed)} of {len(passed)} sources that answer both conditions alike passed"


def image_error(model: TLSA, task: PlantedTask) -> float:
    """Return the squared error of people's condition images, as a share of the true ones'."""
    people = range(len(task.data))
    errors = [model.inverse_transform([0, 1], one) - task.signal(one) for one in people]
    return float(np.mean(np.square(errors)) / np.mean([task.signal(one) ** 2 for one in people]))


def hierarchy(n_datasets: int) -> pd.Series:
    rows = []
    for seed in range(n_datasets):
        task = simulate_task(seed, n_people=8, n_images=6, noise=2.0)
        rows.append([image_error(fit(task, 6, shared), task) for shared in (True, False)])
    table = pd.DataFrame(rows, columns=["hierarchical", "non-hierarchical"])
    return table.assign(hierarchy_wins=table["hierarchical"] < table["non-hierarchical"]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100, help="of one person, for each noise")
    count = parser.parse_args().datasets
    few = max(count // 10, 1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    table = coverage(count, max(count // 3, 1)).round(2).to_string()
    print("Coverage of 90% intervals", table, sep="\n", flush=True)
    print("\nPure noise", false_alarms(few).to_string(index=False), sep="\n", flush=True)
    print("\n" + power(3 * few), equal_conditions(count), sep="\n", flush=True)
    print("\nImage error with six trials a person", hierarchy(few).round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
