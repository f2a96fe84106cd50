"""How far nodes move when half the volumes are taken away, and how that widens their errors.

The bound's curvature gives errors for spherical sources in independent noise. Real activity is
neither: a node slides along it more easily than that curvature says, and other arrangements of the
nodes fit about as well. Two kinds of refit measure this.

    warm   From the fitted nodes, on balanced half-samples. The fit to half the data differs from
           the fit to all by as much as that one errs.
    cold   From nothing, on the earlier and the later half. The squared move then also holds the
           variance between arrangements, twice: once for each fit.

So a parameter's variance is  warm + (cold − warm) / 2  in mean squared moves.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import norm, t

from bids_tfa.models.engine.cortex import geometry
from bids_tfa.models.engine.summary import sum_of_squares
from bids_tfa.models.tfa.bound import Bound, climb
from bids_tfa.models.tfa.freedom import pooled
from bids_tfa.models.tfa.gains import even_out, mean_squares, ratio, rescale, voxel_variances
from bids_tfa.models.tfa.mode import State, place_anew
from bids_tfa.models.tfa.starts import Search

N_STRETCHES = 8  # of time, kept whole, since neighbouring volumes are alike
MAX_ROUNDS = 3
COLD_STEPS = 15
COLD_GAIN_ROUNDS = 2
LOST = 2 * geometry.RADIUS  # mm: the move of a node in whose domain a refit puts none


def variance_factors(
    state: State, expected: np.ndarray, unplaced: np.ndarray, search: Search | None
) -> np.ndarray:
    """Return by how much refits widen the curvature's variances, ``expected``, (K, 4).

    ``unplaced`` is the share of each that is the prior's, and that no refit shows. Without the
    ``search`` that found the nodes, their arrangement is taken as given.
    """
    n_volumes, fitted = state.bound.summary.n_volumes, state.fit.parameters
    if n_volumes < N_STRETCHES:
        return np.ones_like(expected)
    expected = pooled(fitted, expected)
    free = expected[0] > 0
    expected = np.where(free, expected, 1)
    # Each half is four of the stretches, and any two halves share two.
    stretches = np.arange(n_volumes) * N_STRETCHES // n_volumes
    halves = hadamard(N_STRETCHES)[1:, stretches] > 0
    moves = np.array(refit_warm(state, halves)) - fitted
    warm = pooled(fitted, np.mean(moves**2, axis=0)) / expected
    # So few refits measure one variance poorly. It is averaged with its node's others, and the
    # remaining doubt is allowed for as Student's t does at 90%.
    degrees_of_freedom = len(halves) * 4 * free.sum() / (free.sum() + 3)
    factors = (warm + warm[:, free].mean(axis=1, keepdims=True)) / 2
    factors *= (t.ppf(0.95, degrees_of_freedom) / norm.ppf(0.95)) ** 2
    if search is not None:
        earlier = stretches < N_STRETCHES // 2
        refits = [refit_cold(state, half, search) for half in (earlier, ~earlier)]
        factors += np.maximum(_cold_squares(fitted, refits, free) / expected - factors, 0) / 2
    return factors + unplaced


def _cold_squares(fitted: np.ndarray, refits: list[np.ndarray], free: np.ndarray) -> np.ndarray:
    """Return the mean squared moves to other arrangements, (K, 4), alike in every direction."""
    squares = np.array([pooled(fitted, paired_moves(fitted, refit) ** 2) for refit in refits])
    distances = squares[..., :3].sum(axis=2, keepdims=True) / max(free[:3].sum(), 1)
    squares[..., :3] = distances
    # Half the data may miss a node that the whole finds, so the nearer refit counts most.
    nearness = np.broadcast_to(1 / (distances + 1e-12), squares.shape)
    return np.average(squares, axis=0, weights=nearness)


def refit_warm(state: State, halves: np.ndarray) -> list[np.ndarray]:
    """Return the parameters, (K, 4), that each of ``halves``, (N, T) bool, moves the nodes to."""
    fit, refits = state.fit, []

    def residual(bound: Bound, weights: np.ndarray) -> np.ndarray:
        return voxel_variances(bound.summary, fit.parameters, weights, bound.n_jobs)[2]

    whole = None if state.bound.given is None else residual(state.bound, fit.weights)
    for half in halves:
        bound = _of_half(state.bound, half)
        if whole is not None:  # a half gets gains of its own, so that their error counts too
            bound = rescale(bound, ratio(whole, residual(bound, fit.weights[:, half])))
        refits.append(_ascend(bound, fit.parameters, half.mean() * state.linear.curvature))
    return refits


def refit_cold(state: State, half: np.ndarray, search: Search) -> np.ndarray:
    """Return the parameters of nodes that are placed anew on the volumes ``half``."""
    bound, fitted = _of_half(state.bound, half), state.fit.parameters
    if bound.given is not None:  # the fitted gains would lead back to the fitted nodes
        bound = rescale(bound, ratio(bound.given, mean_squares(state.bound.summary)))
    if bound.summary.energy == 0:
        return fitted
    start = place_anew(bound, state, search, COLD_STEPS)
    found = start.fit.parameters
    for _ in range(COLD_GAIN_ROUNDS):
        if (rescaled := even_out(start.bound, start.fit, start.noise, start.excess)) is None:
            break
        start = State.at(rescaled, found, state.noise)
        found = _ascend(start.bound, found, start.linear.curvature, 1)
        start = State.at(start.bound, found, state.noise)
    return _ascend(start.bound, found, start.linear.curvature)


def paired_moves(fitted: np.ndarray, refit: np.ndarray) -> np.ndarray:
    """Pair the nodes of two fits, (K, 4), within each domain, and return the moves between them.

    Where the refit has fewer nodes in a domain, those left over go to the nearest that it has.
    """
    moves = np.zeros_like(fitted)
    moves[:, :3] = LOST / np.sqrt(3)
    domains, other_domains = geometry.domain_of(fitted), geometry.domain_of(refit)
    for domain in np.intersect1d(domains, other_domains):
        own, others = domains == domain, refit[other_domains == domain]
        distances = cdist(fitted[own, :3], others[:, :3])
        partners, (rows, columns) = distances.argmin(axis=1), linear_sum_assignment(distances)
        partners[rows] = columns
        moves[own] = others[partners] - fitted[own]
    return moves


def _of_half(bound: Bound, half: np.ndarray) -> Bound:
    """Its volumes count double, so that the prior holds a half no more than it holds the whole."""
    data = np.ascontiguousarray(bound.summary.data[:, half])
    energy = sum_of_squares(data)
    summary = replace(bound.summary, data=data, n_volumes=data.shape[1], energy=energy)
    return replace(bound, summary=summary, inflation=float(half.mean()) * bound.inflation)


def _ascend(
    bound: Bound, parameters: np.ndarray, curvature: np.ndarray, n_rounds: int = MAX_ROUNDS
) -> np.ndarray:
    for _ in range(n_rounds):
        if (moved := climb(bound, parameters, curvature)) is None:
            break
        parameters = moved
    return parameters
