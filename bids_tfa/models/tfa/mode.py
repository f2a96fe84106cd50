"""From MAP nodes to the mode of the posterior: climb, renew the noise, search and split."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bids_tfa.models.engine.flattening import LEAST_SIDE
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.noise import white_noise
from bids_tfa.models.engine.placement import first_projection, spread_evenly
from bids_tfa.models.engine.projection import Linearization, Projection, linearize
from bids_tfa.models.engine.rbf import to_parameters
from bids_tfa.models.engine.summary import (
    MAX_COMPONENTS,
    compress,
    n_components,
    require_signal,
    summarize,
)
from bids_tfa.models.tfa.bound import Bound, climb
from bids_tfa.models.tfa.dependence import node_inflation
from bids_tfa.models.tfa.freedom import free_axes, into_plane
from bids_tfa.models.tfa.gains import even_out, is_flattened, mean_squares
from bids_tfa.models.tfa.smoothness import SpatialNoise, measure_smoothness, smooth_part
from bids_tfa.models.tfa.splits import propose_splits
from bids_tfa.models.tfa.starts import Search

MAX_ROUNDS = 10
MAX_SEARCH_STEPS = 60
MAX_SPLIT_ROUNDS = 3
MAX_GAIN_ROUNDS = 8
LEAST_GAIN = 3.0  # of the log posterior, for which nodes are split: odds of 20 to 1


@dataclass(frozen=True)
class State:
    """Nodes, with the variances and weights that suit them, and the view from there.

    ``excess``, (K, K), is the covariance that the smoothness of ``noise`` adds to F Y.
    """

    bound: Bound
    fit: Projection
    linear: Linearization
    noise: SpatialNoise | None
    excess: np.ndarray

    @classmethod
    def at(cls, bound: Bound, parameters: np.ndarray, noise: SpatialNoise | None) -> "State":
        """Without ``noise``, the noise is taken for white."""
        bound, fit = bound.with_best_variances(parameters)
        excess, tangent = smooth_part(bound.summary, fit, noise, bound.n_jobs)
        if tangent is not None and bound.absorbed is not None:
            tangent = tangent.after(bound.absorbed)
        linear = linearize(bound.summary, fit, True, bound.n_jobs)
        return cls(replace(bound, absorbed=tangent), fit, linear, noise, excess)


def find_mode(
    data: np.ndarray,
    coords: np.ndarray,
    start: Nodes,
    standardized: bool,
    search: Search | None,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[State, bool]:
    """Return the full posterior's mode, and whether the nodes came to rest there.

    Smooth noise leads the MAP fit to wide nodes that each stand for several sources. So once that
    noise is known, the ``search`` that found ``start`` is made again.
    """
    state = _start(data, coords, start, rng, n_jobs)
    if min(data.shape) >= LEAST_SIDE and (standardized or is_flattened(state.bound, state.fit)):
        state = replace(state, bound=replace(state.bound, given=mean_squares(state.bound.summary)))
    state, converged = _rest(state, rng)
    if search is not None and state.noise is not None:
        state, converged = _rest(place_anew(state.bound, state, search, MAX_SEARCH_STEPS), rng)
    for _ in range(MAX_SPLIT_ROUNDS):
        if (better := _try_splits(state)) is None:
            break
        state, converged = _rest(better, rng)
    return state, converged


def place_anew(bound: Bound, earlier: State, search: Search, max_steps: int) -> State:
    """Place nodes on the images of ``bound``, sharpened against the noise of ``earlier``.

    Each takes the number of an earlier node nearby.
    """
    summary, before, n_jobs = bound.summary, earlier.fit.parameters, bound.n_jobs
    if earlier.noise is not None:
        summary = earlier.noise.sharpen(compress(summary, MAX_COMPONENTS, n_jobs), n_jobs)
    summary = compress(summary, n_components(len(before)), n_jobs)
    placed = search.place(summary, len(before), max_steps, n_jobs)
    found = into_plane(placed.projection.parameters, summary.tiles.coords)
    found = found[linear_sum_assignment(cdist(before[:, :3], found[:, :3]))[1]]
    bound = replace(bound, prior=placed.region.prior(found), absorbed=None)
    return State.at(bound, found, earlier.noise)


def settle(state: State) -> tuple[State, bool]:
    """Move the nodes and the variances in turn. Say whether they came to rest."""
    for _ in range(MAX_ROUNDS):
        moved = climb(state.bound, state.fit.parameters, state.linear.curvature)
        if moved is None:
            return state, True
        state = State.at(state.bound, moved, state.noise)
    return state, False


def _rest(state: State, rng: np.random.Generator) -> tuple[State, bool]:
    """Measure the noise and settle. If the voxels get gains, renew those in turn."""
    state, converged = settle(_measure(state, rng))
    for _ in range(MAX_GAIN_ROUNDS):
        if (bound := even_out(state.bound, state.fit, state.noise, state.excess)) is None:
            break
        state = _inflated(State.at(bound, state.fit.parameters, None))
        state, converged = settle(_measure(state, rng))
    return state, converged


def _start(
    data: np.ndarray, coords: np.ndarray, nodes: Nodes, rng: np.random.Generator, n_jobs: int | None
) -> State:
    summary = require_signal(summarize(data, coords))
    axes, parameters = free_axes(coords), into_plane(to_parameters(nodes), coords)
    prior = spread_evenly(summary.tiles, len(nodes), rng)[1].prior(parameters)
    guess = white_noise(summary, first_projection(summary, parameters, n_jobs))
    bound = Bound(summary, prior, axes, guess.voxel, guess.ridge, n_jobs=n_jobs)
    return _inflated(State.at(bound, parameters, None))


def _inflated(state: State) -> State:
    inflation = node_inflation(state.fit, state.linear, state.bound.noise_variance)
    return replace(state, bound=replace(state.bound, inflation=inflation))


def _measure(state: State, rng: np.random.Generator) -> State:
    """Return the state under the smoothness of its own residual."""
    bound, fit = state.bound, state.fit
    noise = measure_smoothness(bound.summary, fit, rng, bound.n_jobs)
    excess, tangent = smooth_part(bound.summary, fit, noise, bound.n_jobs)
    return State(replace(bound, absorbed=tangent), fit, state.linear, noise, excess)


def _try_splits(state: State) -> State | None:
    """Return the state after splitting nodes, if the data clearly prefer it."""
    bound, before = state.bound, state.fit.parameters
    if (proposal := propose_splits(state.fit, state.linear, bound.axes, state.excess)) is None:
        return None
    mean = bound.prior.mean.copy()
    changed = (proposal != before).any(axis=1)
    mean[changed, :3] = proposal[changed, :3]
    split = State.at(replace(bound, prior=replace(bound.prior, mean=mean)), proposal, state.noise)
    if (after := climb(split.bound, proposal, split.linear.curvature)) is not None:
        split = State.at(split.bound, after, state.noise)
    judge = replace(bound, prior=split.bound.prior, absorbed=split.bound.absorbed)
    gain = bound.cost(before)[0] - judge.cost(split.fit.parameters)[0]
    return split if gain > LEAST_GAIN else None
