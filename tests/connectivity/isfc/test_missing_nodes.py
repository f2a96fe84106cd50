import warnings

import numpy as np
import pandas as pd
import pytest

from bids_tfa import decode_timepoints, isfc
from bids_tfa.connectivity.decoding.similarity import activity_similarities
from bids_tfa.connectivity.isfc.own import own_network
from bids_tfa.connectivity.isfc.persons import person_isc
from bids_tfa.connectivity.series import as_series
from tests.connectivity.plain import correlations, mean_of_present, story


def patchy(seed, n_nodes=5):
    """Two runs, with censored volumes, nodes missing from runs, and one that only two have."""
    rng = np.random.default_rng(seed)
    series = story(6, 60, n_nodes, seed=seed) + rng.normal(0, 3, (6, 1, n_nodes))
    series[rng.random((6, 60)) < 0.05] = np.nan
    series[0, :, 1] = series[1, :30, 2] = series[2, 30:, -1] = np.nan
    series[2:, :, 0] = series[1, :30, 0] = np.nan
    return series


def plain_terms(series, span=np.s_[:], whole_window=False):
    """Return (S, K, K): each person's correlations, each over the volumes that both sides have."""
    with warnings.catch_warnings(action="ignore"):
        series = series - np.nanmedian(series, axis=1, keepdims=True)
    n_nodes, terms = series.shape[2], []
    for person, own in enumerate(series[:, span]):
        rest = mean_of_present(np.delete(series[:, span], person, axis=0))
        both = pd.DataFrame(np.hstack([own, rest]))
        both = both[np.isfinite(own).any(axis=1) & np.isfinite(rest).any(axis=1)]
        if whole_window:
            both.loc[:, both.isna().any()] = np.nan
        terms.append(both.corr(min_periods=10).to_numpy()[:n_nodes, n_nodes:])
    return np.array(terms)


def fisher_mean(terms):
    return np.tanh(mean_of_present(np.arctanh(np.concatenate([terms, terms.transpose(0, 2, 1)]))))


@pytest.mark.parametrize("seed", range(3))
def test_a_node_counts_for_those_who_have_it_where_they_do(seed):
    series = patchy(seed)
    terms = plain_terms(series)
    np.testing.assert_allclose(isfc(series), fisher_mean(terms), atol=1e-9)
    np.testing.assert_allclose(person_isc(as_series(series)), terms.diagonal(0, 1, 2), atol=1e-9)
    assert np.isnan(terms[0, 1, 1])


@pytest.mark.filterwarnings("ignore:.*ISFC values are NaN")
@pytest.mark.parametrize("n_nodes", [5, 70])
def test_a_node_counts_in_the_windows_that_it_fills(n_nodes):
    series = patchy(0, n_nodes)
    found = isfc(series, 20)
    for start in (0, 10, 11, 25, 30, 40):
        expected = fisher_mean(plain_terms(series, np.s_[start : start + 20], whole_window=True))
        np.testing.assert_allclose(found[start], expected, atol=1e-5)


def test_a_halfs_activity_is_the_mean_of_those_who_have_each_node():
    series, halves = story(4, 30, 6) + np.arange(6), (np.arange(2), np.arange(2, 4))
    series[0, :, 3] = np.nan
    windows = np.lib.stride_tricks.sliding_window_view(series, 5, axis=1).mean(axis=-1)
    expected = correlations(*(np.nanmean(windows[half], axis=0).T for half in halves))
    np.testing.assert_allclose(
        activity_similarities(as_series(series), halves, 5)[0], expected, atol=1e-5
    )


def test_decoding_leaves_out_a_node_that_a_whole_half_lacks():
    series = story(6, 80, 12)
    series[1:, :, 0] = series[2, :40, 5] = np.nan
    found, expected = (
        decode_timepoints(one, 15, n_splits=3, random_state=0) for one in (series, series[..., 1:])
    )
    pd.testing.assert_frame_equal(found, expected)
    assert found["accuracy"].min() > 3 / 66


def test_ones_own_network_ignores_the_levels_of_runs_and_nodes_that_a_run_lacks():
    first, second = story(2, 40, 4)
    first[7], second[:, 3] = np.nan, np.nan
    tables = [pd.DataFrame(run) for run in (first, second)]
    expected = pd.concat([table - table.mean() for table in tables]).corr()
    np.testing.assert_allclose(own_network([first + 5, second - 2]), expected, atol=1e-12)
