"""Smooth noise: its estimate against planted truth, and its pull against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from bids_tfa.models.engine.projection import project
from bids_tfa.models.engine.rbf import node_images, to_nodes, to_parameters
from bids_tfa.models.engine.summary import summarize
from bids_tfa.models.tfa import smoothness
from bids_tfa.models.tfa.smoothness import SpatialNoise, measure_smoothness, smooth_part
from bids_tfa.simulation.tfa_process import VOXEL_SIZE, simulate_images


def at_truth(planted, ridge=0.3):
    summary = summarize(planted.data, planted.coords)
    return summary, project(summary, to_parameters(planted), ridge)


@pytest.mark.parametrize(("smoothing", "white"), [(0.85, 0), (1.3, 0), (1.0, 0.5)])
def test_the_planted_covariance_is_found_under_crowded_nodes(smoothing, white):
    rng = np.random.default_rng(0)
    planted = simulate_images(0, n_nodes=20, n_volumes=200, smoothing=smoothing)
    planted.data[:] += rng.normal(0, white**0.5, planted.data.shape)
    summary, fit = at_truth(planted)
    noise = measure_smoothness(summary, fit, rng)
    variances = np.multiply([noise.white[0], noise.smooth[0]], summary.scale**2)
    assert_allclose(variances, [white, 1], atol=0.05)
    assert noise.width[0] == pytest.approx(4 * (smoothing * VOXEL_SIZE) ** 2, rel=0.06)


def test_sharpening_is_the_plain_series_and_keeps_a_constant():
    planted = simulate_images(0, n_nodes=1, n_volumes=4, shape=(8, 7, 6), smoothing=0.85)
    planted.data[0] = 1
    summary = summarize(planted.data, planted.coords)
    coords, noise = summary.tiles.coords, SpatialNoise(*np.tile([[0.2], [0.7], [20.0]], 3))
    covariance = 0.2 * np.eye(336) + 0.7 * np.exp(-cdist(coords, coords, "sqeuclidean") / 20)
    rest = np.eye(336) - covariance / covariance.sum(axis=1, keepdims=True)
    series = np.eye(336) + rest / 2 + 3 / 8 * rest @ rest + 5 / 16 * rest @ rest @ rest
    sharp = noise.sharpen(summary, 1).data
    assert_allclose(sharp, series @ summary.data, atol=0.01)
    assert_allclose(sharp[:, 0], summary.data[:, 0], atol=1e-4)


def test_white_noise_is_called_white():
    assert measure_smoothness(*at_truth(simulate_images(0)), np.random.default_rng(0)) is None


@pytest.mark.parametrize("chunk", [2, 128])
def test_what_nodes_absorb_and_its_gradient_follow_the_plain_formula(chunk, monkeypatch):
    monkeypatch.setattr(smoothness, "CHUNK", chunk)
    planted = simulate_images(1, n_nodes=3, n_volumes=5, shape=(8, 7, 6))
    coords, truth = planted.coords, to_parameters(planted)
    between_voxels = 0.7 * (np.exp(-cdist(coords, coords, "sqeuclidean") / 20) - np.eye(336))

    def plain(parameters):
        images = node_images(to_nodes(parameters), coords)
        excess = images @ between_voxels @ images.T
        return excess, np.trace(np.linalg.solve(images @ images.T + 0.3 * np.eye(3), excess)) / 2

    noise = SpatialNoise(*np.tile([[0.2], [0.7], [20.0]], 3))
    excess, absorbed = smooth_part(*at_truth(planted), noise)
    assert_allclose(excess, plain(truth)[0], atol=0.01 * excess.max())
    assert absorbed.value == pytest.approx(plain(truth)[1], rel=0.01)
    steps = 1e-4 * np.eye(12).reshape(-1, 3, 4)
    slope = [(plain(truth + step)[1] - plain(truth - step)[1]) / 2e-4 for step in steps]
    assert_allclose(absorbed.slope.ravel(), slope, atol=0.02 * np.abs(slope).max())
