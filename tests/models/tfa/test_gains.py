"""Standardizing is undone: against planted truth, and the residual that simulated noise leaves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.tfa_coverage import SMOOTH, Z, errors_in_sd, plant
from bids_tfa import TFA
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.projection import project
from bids_tfa.models.engine.rbf import to_parameters
from bids_tfa.models.engine.summary import summarize
from bids_tfa.models.tfa.bound import Bound
from bids_tfa.models.tfa.gains import (
    even_out,
    expected_residual,
    mean_squares,
    rescale,
    voxel_variances,
)
from bids_tfa.models.tfa.posterior import fit_posteriors
from bids_tfa.models.tfa.smoothness import SpatialNoise, smooth_part
from bids_tfa.models.tfa.starts import fit_map
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.tfa_process import VOXEL_SIZE, simulate_images

SMALL = SMOOTH | {"n_nodes": 4, "shape": (14, 14, 10)}


def test_the_expected_residual_is_the_one_that_smooth_noise_leaves():
    planted = simulate_images(0, 3, 4000, (14, 14, 10), smoothing=0.85)
    summary, truth = summarize(planted.data, planted.coords), to_parameters(planted)
    level, fit = summary.scale**-2, project(summary, truth, 0.3)
    noise = SpatialNoise(*np.tile([[0], [level], [4 * (0.85 * VOXEL_SIZE) ** 2]], 3))
    bound = Bound(summary, None, np.eye(4), level, fit.ridge)
    _, fitted, left = voxel_variances(summary, truth, fit.weights, 1)
    expected, _ = expected_residual(bound, fit, noise, smooth_part(summary, fit, noise)[0], fitted)
    assert left.min() < 0.75 * level
    assert_allclose(expected, left, rtol=0.1)


@pytest.mark.parametrize("kept", [slice(None), slice(120)])
def test_strong_sources_keep_their_widths_even_if_volumes_are_dropped_after_standardizing(kept):
    planted = plant(3, True, **SMALL | {"noise": 0.25, "n_volumes": 200})
    data, growth = planted.data[kept].copy(), {}
    data[:, :20] = 0
    for posterior in (None, "full"):
        model = TFA(4, posterior=posterior).fit(data, planted.coords)
        order = match_nodes(planted.centers, planted.widths, model.centers_, model.widths_).fitted
        growth[posterior] = np.median(np.log(model.widths_[order] / planted.widths))
    assert growth[None] > 0.4
    assert abs(growth["full"]) < 0.1
    assert_allclose(model.transform(data), model.weights_, atol=1e-4)


@pytest.mark.parametrize("noise", [0.25, 1.0])
def test_raw_data_get_no_gains(noise):
    planted = plant(0, **SMALL | {"noise": noise})
    found = fit_posteriors(planted.data, planted.coords, Nodes(planted.centers, planted.widths))
    assert not any(fit.unflattened for fit in found.values())


def test_a_node_on_one_voxel_cannot_keep_a_gain_there():
    planted = plant(0, True, n_nodes=1, shape=(8, 8, 8), noise=100)
    summary = summarize(planted.data, planted.coords)
    given = mean_squares(summary)
    bound = Bound(summary, None, np.eye(4), 1.0, 0.01, given=given)
    bound = rescale(bound, np.where(np.arange(512) == 100, 5.0, 1.0))
    fit = project(bound.summary, np.append(summary.tiles.coords[100], 0)[None], 0.01)
    after = even_out(bound, fit, None, np.zeros((1, 1))).summary
    assert_allclose(mean_squares(after), given, rtol=0.15)


def test_intervals_cover_the_sources_as_they_were_before_standardizing():
    errors = []
    for seed in range(1000, 1010):
        planted = plant(seed, True, **SMALL)
        start = fit_map(planted.data, planted.coords, 4).nodes
        fit = fit_posteriors(planted.data, planted.coords, start, ["full"], init="auto")["full"]
        errors.append(errors_in_sd(planted, fit))
    covered = np.array([np.mean(np.concatenate(part) < Z) for part in zip(*errors, strict=True)])
    assert (np.abs(covered - 0.9) < [0.07, 0.1, 0.05]).all(), covered
