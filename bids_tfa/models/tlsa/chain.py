"""What a chain of TLSA's sampler holds fixed, what it changes, and its scratch arrays.

A person's ``amplitudes`` are their weights as :class:`Evidence` sees them: rotated, times the
gains, plus the source's own fluctuation.
"""

from typing import NamedTuple

from numpy import ndarray

# Each source has four scales: the standard deviations of the group's weights, and of people's
# departures from the group in weights, in centre coordinates and in log width.
GROUP, WEIGHT, CENTER, WIDTH = range(4)
SCALE_SPREADS = (1.5, 1.5, 0.5, 0.5)  # of the sources' log scales about their means, at most
MEAN_SPREAD = 1.5  # of those means, about Model.scale_means


class Model(NamedTuple):
    """What stays fixed: S people, K sources, C conditions."""

    gains: ndarray  # (S, C)
    rotations: ndarray  # (S, C, C)
    own_variance: ndarray  # (S, K, C)
    homes: ndarray  # (K, 4): where each source started
    roaming: ndarray  # (K,) bool: whether it may be at any of the places, or stays near its home
    # (N, 6), by rising x: x, y, z, each one's share of the prior and of the proposals, and the
    # running sum of the last
    places: ndarray
    blur: float  # the SD of a roaming centre about a place
    limits: ndarray  # (K, 2, 4)
    source_prior: ndarray  # (K, 2, 4): normal means and precisions of the centre and log width
    scale_means: ndarray  # (4,)
    scale_spreads: ndarray  # (4,)
    least_log_scales: ndarray  # (K, 2): of the group's weights and of people's
    hierarchical: bool
    visits: ndarray  # the sources that a sweep updates, in order; a slow one comes several times


class State(NamedTuple):
    """Where a chain is. Without the hierarchy, S is 1 and the template is that person."""

    template: ndarray  # (K, 4)
    sources: ndarray  # (S, K, 4)
    group_weights: ndarray  # (K, C); 0 without the hierarchy
    weights: ndarray  # (S, K, C)
    amplitudes: ndarray  # (S, K, C)
    log_scales: ndarray  # (K, 4)
    scale_means: ndarray  # (4,)
    steps: ndarray  # (K, S + 2, 2): log step sizes by person, then of shifts and of stretches


class Work(NamedTuple):
    """The source in hand. The first axis of the first two is the current and the proposed state."""

    sources: ndarray  # (2, S + 1, 4); the last row is the template
    sums: ndarray  # (2, S, C + 2), from measure
    prior: ndarray  # (S, 2, C): the amplitudes' means and variances
    matrices: ndarray  # (2, C, C)
    vectors: ndarray  # (2, C)
