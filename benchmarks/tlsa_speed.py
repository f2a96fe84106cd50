"""Effective samples a second: TLSA against a plain NumPy version of the paper's Metropolis sampler.

The case is the paper's: 100 images of 32 × 32 pixels, two conditions, six sources, noise 0.1. It
is fitted with 6 sources, and with the paper's 40. Takes about a minute.

Both samplers run four chains on one core. The plain one is given the MAP fit and the true noise
for free, and tunes its proposals; TLSA's time is that of its whole fit, once compiled.

The effective sample size is taken of each condition's image at the true centres, which does not
depend on how the sources are numbered, and of the sources' own parameters.
"""

import time
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from bids_tfa import TLSA
from bids_tfa.models.engine.rbf import node_images, to_nodes
from bids_tfa.models.tlsa.diagnostics import rhat_and_ess
from bids_tfa.models.tlsa.evidence import gather_evidence
from bids_tfa.models.tlsa.inputs import split_runs
from bids_tfa.models.tlsa.pilot import start
from bids_tfa.models.tlsa.posterior import Draws
from bids_tfa.models.tlsa.sampler import N_CHAINS
from bids_tfa.simulation.task import PlantedTask, simulate_task

NOISE = 0.1
SHARPNESS_SCALE = 400  # the paper's κ, on the unit square
PLAIN_DRAWS = {6: 1000, 40: 150}


class PlainChain:
    """Random-walk Metropolis on each source's weights, centre and width in turn."""

    def __init__(self, task: PlantedTask, sources: np.ndarray, weights: np.ndarray) -> None:
        self.data, self.design = task.data[0].astype(float), np.eye(2)[task.labels]
        self.coords, self.side = task.coords[:, :2], task.coords.max()
        self.theta = np.column_stack([weights, sources[:, [0, 1, 3]]])
        self.images = np.array([self.image(row) for row in self.theta])
        self.steps = np.full((len(sources), 3), 0.01)
        self.current = self.log_posterior()

    def image(self, row: np.ndarray) -> np.ndarray:
        return np.exp(-np.sum((self.coords - row[2:4]) ** 2, axis=1) / np.exp(row[4]))

    def log_posterior(self) -> float:
        weights, centers, log_widths = self.theta[:, :2], self.theta[:, 2:4], self.theta[:, 4]
        if np.abs(centers / self.side - 0.5).max() > 0.55:
            return -np.inf
        residual = self.data - self.design @ (weights.T @ self.images)
        sharpness = self.side**2 / np.exp(log_widths)
        prior = np.sum(np.log(sharpness) - sharpness / SHARPNESS_SCALE) - np.sum(weights**2) / 2
        return float(prior - np.sum(residual**2) / (2 * NOISE**2))

    def sweep(self, rng: np.random.Generator, tuning: float) -> None:
        for k, row in enumerate(self.theta):
            for block, part in enumerate((slice(0, 2), slice(2, 4), slice(4, 5))):
                before, image = row.copy(), self.images[k].copy()
                row[part] += self.steps[k, block] * rng.standard_normal(len(row[part]))
                if block:
                    self.images[k] = self.image(row)
                proposed = self.log_posterior()
                if accepted := np.log(rng.random()) < proposed - self.current:
                    self.current = proposed
                else:
                    row[:], self.images[k] = before, image
                self.steps[k, block] *= np.exp(tuning * (accepted - 0.35))


def run_plain(task: PlantedTask, n_nodes: int) -> tuple[Draws, float]:
    runs = split_runs(np.eye(2)[task.labels], None, None, len(task.labels), "the data")
    state = start([gather_evidence(task.data[0], task.coords, runs, 0)], n_nodes, [0])[2]
    n_draws, began = PLAIN_DRAWS[n_nodes], time.process_time()
    kept = np.empty((N_CHAINS, n_draws, n_nodes, 5))
    for number in range(N_CHAINS):
        chain, rng = (
            PlainChain(task, state.template, state.weights[0]),
            np.random.default_rng(number),
        )
        for index in range(max(n_draws // 10, 60)):
            chain.sweep(rng, (1 + index) ** -0.5)
        for index in range(n_draws):
            chain.sweep(rng, 0.0)
            kept[number, index] = chain.theta
    seconds = time.process_time() - began
    return Draws(np.insert(kept[..., 2:], 2, 0.0, axis=-1), kept[..., :2].swapaxes(2, 3)), seconds


def run_tlsa(task: PlantedTask, n_nodes: int) -> tuple[Draws, float]:
    began = time.process_time()
    model = TLSA(n_nodes).fit(task.data[0], task.coords, task.labels)
    return model.draws(), time.process_time() - began


def effective_sizes(draws: Draws, task: PlantedTask) -> dict[str, float]:
    shape = draws.weights.shape[:2]
    images = [
        draws.weights[index] @ node_images(to_nodes(draws.sources[index]), task.centers)
        for index in np.ndindex(shape)
    ]
    parameters = [draws.sources[..., [0, 1, 3]], draws.weights]
    of_images = rhat_and_ess(np.reshape(images, (*shape, -1)))[1]
    of_sources = rhat_and_ess(np.dstack([part.reshape(*shape, -1) for part in parameters]))[1]
    return {
        "images, median": np.median(of_images),
        "images, least": of_images.min(),
        "parameters, median": np.median(of_sources),
        "parameters, least": of_sources.min(),
    }


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    task = simulate_task(0, noise=NOISE)
    run_tlsa(task, 2)  # compiles
    print(f"{'K':>3} {'ESS of':<19} {'plain /s':>9} {'TLSA /s':>9} {'ratio':>6}")
    for n_nodes in PLAIN_DRAWS:
        (plain, plain_seconds), (own, seconds) = run_plain(task, n_nodes), run_tlsa(task, n_nodes)
        slow, fast = effective_sizes(plain, task), effective_sizes(own, task)
        for name in fast:
            rates = slow[name] / plain_seconds, fast[name] / seconds
            print(
                f"{n_nodes:3} {name:<19} {rates[0]:9.2f} {rates[1]:9.0f} {rates[1] / rates[0]:6.0f}"
            )
        print(f"    ({plain_seconds:.1f} s and {seconds:.2f} s)", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
