"""Strong sources keep their shape in standardized data."""

import numpy as np
import pytest

from bids_tfa import HTFA
from bids_tfa.models.engine.flattening import unflatten
from bids_tfa.models.engine.summary import summarize
from bids_tfa.simulation.case_study import case_study
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.sources import planted_sources, standardize
from tests.models.planted import group


def test_standardizing_is_undone_where_the_noise_was_even():
    truth = group(n_people=1, lengths=[300], noise=0.3)
    raw, coords = truth.data[0], truth.coords[0]
    summary = unflatten(summarize(standardize(raw), coords))
    before = raw.std(axis=0)[summary.tiles.order]
    ratios = summary.data.std(axis=1) / before
    assert before.max() > 5 * before.min()
    assert np.median(ratios[before > 1]) == pytest.approx(np.median(ratios), rel=0.1)
    assert ratios.max() < 1.6 * ratios.min()


def test_data_that_are_not_standardized_are_fitted_as_given():
    truth = group(n_people=1)
    summary = summarize(truth.data[0], truth.coords[0])
    assert unflatten(summary) is summary


@pytest.mark.parametrize("rank", [1, 10, 200])
def test_constant_voxels_and_few_frequencies_give_no_wild_gains(rank):
    rng = np.random.default_rng(rank)
    data = standardize(rng.normal(size=(200, rank)) @ rng.normal(size=(rank, 1000)))
    data[:, :50] = 0
    spreads = unflatten(summarize(data, rng.uniform(0, 30, (1000, 3)))).data.std(axis=1)
    assert np.sum(spreads == 0) == 50
    assert spreads.max() < 4  # with no noise left to divide by, it would be over 30


def test_strong_sources_keep_their_widths():
    truth = planted_sources(0, 8, amplitude=4, n_people=4)
    model = HTFA(8).fit(truth.data, truth.coords)
    match = match_nodes(truth.centers, truth.widths, model.centers_, model.widths_)
    true = np.exp(np.log(truth.subject_widths).mean(axis=0))[match.true]
    assert np.sqrt(model.widths_[match.fitted] / true) == pytest.approx(1, abs=0.07)


def test_no_small_node_of_the_case_study_is_lost_to_a_large_one():
    truth = case_study(1, n_people=4)
    model = HTFA(20).fit([standardize(data) for data in truth.data], truth.coords)
    assert match_nodes(truth.centers, truth.widths, model.centers_, model.widths_).n_missed == 0
