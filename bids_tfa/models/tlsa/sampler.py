"""Markov chains for TLSA: from people's evidence, by way of the MAP fit, to posterior draws."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from bids_tfa.models.engine.cortex.geometry import domain_of, hold
from bids_tfa.models.engine.rbf import overlaps
from bids_tfa.models.tlsa.chain import WEIGHT, Model, State
from bids_tfa.models.tlsa.diagnostics import convergence
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.kernels import Points
from bids_tfa.models.tlsa.labels import align
from bids_tfa.models.tlsa.moves import sweep
from bids_tfa.models.tlsa.pilot import start
from bids_tfa.models.tlsa.posterior import Draws
from bids_tfa.models.tlsa.problem import copies, make_work
from bids_tfa.models.tlsa.start import (
    clear_sources,
    pooled_field,
)
from bids_tfa.runtime.progress import progress
from bids_tfa.runtime.resources import thread_count
from bids_tfa.runtime.threads import one_blas_thread

N_CHAINS = 4
MAX_KEPT = 1000  # draws a chain; a longer one is thinned
LEAST_DRAWS = 100
USUAL_TIME = 12  # sweeps between independent draws of a source, beyond which it is slow
MOST_EXTRA_VISITS = 15  # to one source in a sweep
EXTRA_WORK = 2  # extra visits a source, on average and at most
NEIGHBOURS = 0.6  # cosine
GRID = (5, 10, 20, 40, 60, 80, 100)


@dataclass(frozen=True)
class Posterior:
    """The draws of each person, and of the group. One person alone is their own group."""

    group: Draws
    people: list[Draws]


@dataclass(frozen=True)
class Frame:
    """Axes, (3, 3) by row, in which a flat mask is flat along the last ones, however it is tilted.

    A source that left the plane of a single slice would look like a weaker one inside it.
    """

    origin: np.ndarray
    axes: np.ndarray
    flat: np.ndarray

    @classmethod
    def around(cls, people: Sequence[Evidence]) -> "Frame":
        coords = np.vstack([person.coords for person in people])
        if domain_of(coords).any():  # a point's coordinates say which hemisphere it is in
            return cls(np.zeros(3), np.eye(3), np.zeros(3, bool))
        origin = coords.mean(axis=0)
        variances, axes = np.linalg.eigh((coords - origin).T @ (coords - origin))
        flat = variances[::-1] <= 1e-8 * variances[-1]
        return cls(origin, axes.T[::-1] if flat.any() else np.eye(3), flat)

    def enter(self, person: Evidence) -> Evidence:
        return replace(person, coords=(person.coords - self.origin) @ self.axes.T * ~self.flat)

    def leave(self, sources: np.ndarray) -> None:
        """Put the centres of (..., 4) sources back into world coordinates, in place."""
        centers = sources[..., :3].reshape(-1, 3) @ self.axes + self.origin
        sources[..., :3] = hold(centers).reshape(*sources.shape[:-1], 3)


@one_blas_thread
def choose_n_sources(people: Sequence[Evidence], grid: Sequence[int] | None) -> tuple[int, int]:
    """Return the least K of ``grid`` with room for all sources that stand out, and their count."""
    frame = Frame.around(people)
    n_points = min(len(person.coords) for person in people)
    sizes = sorted(grid or [size for size in GRID if 4 * size <= n_points] or [1])
    field = pooled_field([frame.enter(person) for person in people])
    count = len(clear_sources(field, sizes[-1]))
    return next(size for size in sizes if size >= count), count


@one_blas_thread
def sample(
    people: Sequence[Evidence],
    n_nodes: int,
    n_draws: int,
    seed: int,
    n_chains: int = N_CHAINS,
    n_jobs: int | None = 1,
) -> Posterior:
    """Sample the hierarchical model of several people, or the non-hierarchical model of one."""
    frame = Frame.around(people)
    points, model, state = start([frame.enter(one) for one in people], n_nodes, [seed, N_CHAINS])
    n_kept, n_rows = min(n_draws, MAX_KEPT), len(people) + model.hierarchical
    sources = np.empty((n_rows, n_chains, n_kept, n_nodes, 4), np.float32)
    weights = np.empty((n_rows, n_chains, n_kept, len(people[0].gains), n_nodes), np.float32)

    warmup, threads = warmup_length(n_draws), thread_count(n_jobs)
    faint = float(np.exp(state.scale_means[WEIGHT]))
    chains = [
        _Chain(
            *copies(points, state), np.random.default_rng([seed, c]), sources[:, c], weights[:, c]
        )
        for c in range(n_chains)
    ]
    n_watched = min(3 * warmup // 4, n_kept)
    _run([chain.warm_up(model, warmup, n_watched) for chain in chains], warmup, threads, "warm-up")
    if n_chains > 1:
        watched = sources[:, :, :n_watched], weights[:, :, :n_watched]
        seen = _finish(*watched, frame, model, faint)[-1]
        model = model._replace(visits=plan_visits(seen, model.roaming))
    _run([chain.draw(model, n_draws) for chain in chains], n_draws, threads, "chain")
    draws = _finish(sources, weights, frame, model, faint)
    factors = [
        one.flattening_at(own.nodes.centers) for one, own in zip(people, draws, strict=False)
    ]
    for own, factor in zip(draws, [*factors, np.mean(factors, axis=0)], strict=False):
        own.weights[:] *= factor
    return Posterior(draws[-1], draws[: len(people)])


def plan_visits(warm_up: Draws, roaming: np.ndarray) -> np.ndarray:
    """Return the sources in the order of a sweep, with more visits to those that mixed slowly.

    A slow source mostly shares its region with a neighbour, so that must move as often. The
    ``roaming`` ones, (K,) bool, take turns at their places, and so share their visits. The plan is
    fixed before any draw is kept, and so leaves the posterior as it is.
    """
    times = np.prod(warm_up.sources.shape[:2]) / convergence(warm_up).ess
    wanted = np.minimum(times // USUAL_TIME, MOST_EXTRA_VISITS)
    extra = np.max(wanted * (overlaps(warm_up.nodes, warm_up.nodes) > NEIGHBOURS), axis=1)
    extra[roaming] = np.ceil(extra[roaming].sum() / max(roaming.sum(), 1))
    extra = np.floor(extra * min(EXTRA_WORK * len(extra) / max(extra.sum(), 1), 1))
    return np.concatenate([np.flatnonzero(extra >= turn) for turn in range(int(extra.max()) + 1)])


def warmup_length(n_draws: int) -> int:
    """Return how many sweeps tune the proposals, and are discarded."""
    return max(n_draws // 2, LEAST_DRAWS)


def _finish(
    sources: np.ndarray, weights: np.ndarray, frame: Frame, model: Model, faint: float
) -> list[Draws]:
    """Return each row's draws, put into world coordinates and with their labels aligned, in place.

    Sources with weights below ``faint`` are matched by place.
    """
    n_people = len(model.gains)
    for row in sources:
        frame.leave(row)
    power = sum(np.mean((one / faint) ** 2, axis=2, dtype=np.float64) for one in weights[:n_people])
    strengths = np.sqrt(power / n_people + 1)
    flat = sources[-1].reshape(-1, *sources.shape[3:])
    aligned = align(flat, strengths.reshape(flat.shape[:2]), model.roaming)
    order, present = (one.reshape(strengths.shape) for one in aligned)
    for row in range(len(sources)):
        sources[row] = np.take_along_axis(sources[row], order[..., None], axis=2)
        weights[row] = np.take_along_axis(weights[row], order[:, :, None], axis=3)
    return [Draws(*pair, present) for pair in zip(sources, weights, strict=True)]


def _run(chains: Sequence[Iterator[None]], length: int, n_threads: int, name: str) -> None:
    """Run the chains to their end. An error or an interrupt stops them all."""
    stop = threading.Event()

    def run(number: int) -> None:
        next(chains[number])  # may compile, which would spoil the estimate of the time left
        for _ in progress(chains[number], f"TLSA {name} {number + 1}", length - 1):
            if stop.is_set():
                return

    if min(n_threads, len(chains)) == 1:
        for number in range(len(chains)):
            run(number)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        try:
            list(pool.map(run, range(len(chains))))
        finally:
            stop.set()


@dataclass(frozen=True)
class _Chain:
    """One chain, which fills ``sources`` and ``weights``, by (people then group, kept draws)."""

    points: Points
    state: State
    rng: np.random.Generator
    sources: np.ndarray
    weights: np.ndarray

    def warm_up(self, model: Model, n_sweeps: int, n_watched: int) -> Iterator[None]:
        """Tune the proposals, and record the last ``n_watched`` sweeps. Yield after each."""
        work = make_work(self.state)
        for index in range(n_sweeps):
            sweep(self.points, model, self.state, work, self.rng, (1 + index) ** -0.5)
            self._record(max(index + n_watched - n_sweeps, 0), model.hierarchical)
            yield

    def draw(self, model: Model, n_sweeps: int) -> Iterator[None]:
        """Fill every slot, thinning if there are more sweeps. Yield after each."""
        work = make_work(self.state)
        for index in range(n_sweeps):
            sweep(self.points, model, self.state, work, self.rng, 0.0)
            self._record(index * self.sources.shape[1] // n_sweeps, model.hierarchical)
            yield

    def _record(self, slot: int, hierarchical: bool) -> None:
        state, n_people = self.state, len(self.state.sources)
        self.sources[:n_people, slot] = state.sources
        self.weights[:n_people, slot] = state.weights.transpose(0, 2, 1)
        if hierarchical:
            self.sources[-1, slot], self.weights[-1, slot] = state.template, state.group_weights.T
