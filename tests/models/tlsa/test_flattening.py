"""Standardizing lowers a strong source most at its centre."""

import numpy as np
from scipy.stats import zscore

from bids_tfa.models.tlsa.evidence import gather_evidence, task_flattening
from bids_tfa.models.tlsa.regression import RunDesign
from bids_tfa.models.tlsa.sampler import sample
from bids_tfa.simulation.task import simulate_task
from tests.models.tlsa.planted import contrasts_held


def test_the_factor_is_the_root_of_the_unexplained_share():
    rng = np.random.default_rng(0)
    design = zscore(rng.normal(size=(60, 2)))
    data = zscore(rng.normal(size=(60, 5)) + design @ rng.normal(size=(2, 5)))
    runs = [RunDesign(design, np.ones((60, 1)), np.arange(60))]
    found = task_flattening(np.column_stack([data, np.zeros(60)]), runs)
    np.testing.assert_allclose(found, [*np.sqrt(np.linalg.lstsq(design, data)[1] / 60), 1])


def test_strong_standardized_sources_keep_their_widths_and_the_datas_units():
    weights, ratios = np.array([[3.0, -3, 2], [0, 0, 0]]), []
    for seed in range(6):
        task = simulate_task(seed, 1, 3, 200, effect=0, smoothing=1.0, autocorrelation=0.3)
        raw = task.data[0] + (weights @ task.sources(0))[task.labels]
        design = np.eye(2)[task.labels] * [1, 0]
        runs = [RunDesign(design, np.ones((200, 1)), np.arange(200))]
        data = zscore(raw)
        person = gather_evidence(data, task.coords, runs, 0, task_flattening(data, runs))
        draws = sample([person], 3, 100, 0, n_chains=1).group
        order = contrasts_held(draws, task.centers, weights)[0]
        truth = weights[0] / raw.std(axis=0)[task.sources(0).argmax(axis=1)]
        ratios.append(
            [draws.nodes.widths[order] / task.widths, draws.mean_weights[0, order] / truth]
        )
    np.testing.assert_allclose(np.mean(ratios, axis=(0, 2)), 1, atol=0.06)
