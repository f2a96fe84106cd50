"""Scoring K by what people share.

Nodes are placed on half of the stimulus's time. In the other half, each person's images are drawn
from the others' mean node activity, and correlated with their real images. For a person's images Y,
node images F and the others' activity W, that is

    ⟨W, F Y⟩ / √(⟨W, F Fᵀ W⟩ ‖Y‖²)

Noise is not shared, so its smoothness earns nothing, and each spare node adds some to W.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from bids_tfa.models.engine.activity import LEAST_NORM, typical_norm
from bids_tfa.models.engine.noise import measure_noise
from bids_tfa.models.engine.placement import first_projection
from bids_tfa.models.engine.pooling import resample
from bids_tfa.models.engine.projection import FIT_REACH, linearize, products, solve
from bids_tfa.models.engine.summary import Summary, n_components, principal, truncate
from bids_tfa.models.htfa.loop import People, SummaryShelf, map_people
from bids_tfa.models.htfa.selection import folds
from bids_tfa.models.htfa.steps import weight_ridge

MAX_HELD_OUT = 1024  # volumes of one stimulus
MAX_VALUES = 2**23  # volumes × voxels of one person, to place nodes and again to judge them
ENOUGH_VOLUMES = 200  # but thinning stops here. It adds noise to the curve, and does not move it
LEAST_VOLUMES = 2 * folds.N_PARTS
LEAST_GROUP = 8  # people drawn from one stimulus before the next gets its turn
LEAST_COVER = 0.1  # squared norm: a node that the others hardly reach predicts nothing
FALSE_ALARMS = 0.002  # the chance, at one K, that independent people seem to share a signal
STIMULUS_ALARMS = 0.02  # the same for counting one more stimulus, once people do share


@dataclass(frozen=True)
class Stimuli:
    """Who had which stimuli, and when.

    Attributes
    ----------
    audiences : list of list of int
        For each stimulus, the people who had it.
    align : callable
        From a person's number and (their volumes, F) values, to (T, F) values on the time of each
        of their stimuli, by any key. Rows are NaN where the person has a gap.
    """

    audiences: list[list[int]]
    align: Callable[[int, np.ndarray], dict[Hashable, np.ndarray]]

    @classmethod
    def by_length(cls, n_people: int) -> "Stimuli":
        """Take people with equally many volumes to have had the same stimulus."""
        return cls([list(range(n_people))], lambda _, values: {len(values): values})

    def draw(self, count: int, rng: np.random.Generator) -> list[int]:
        """Return up to ``count`` people, in groups that have a stimulus in common."""
        audiences = sorted((one for one in self.audiences if len(one) > 1), key=len, reverse=True)
        shuffled = [rng.permutation(one).tolist() for one in audiences]
        quota = max(count // max(len(audiences), 1), LEAST_GROUP)
        turns = [one[:quota] for one in shuffled] + [one[quota:] for one in shuffled]
        return sorted(list(dict.fromkeys(person for turn in turns for person in turn))[:count])


@dataclass(frozen=True)
class _Moments:
    """One person's F Y and weights, (K, T), and F Fᵀ, (K, K), on their held-out volumes."""

    projected: np.ndarray
    weights: np.ndarray
    gram: np.ndarray
    squares: np.ndarray  # of each image, (T,)
    error: float


class SharedJudge:
    """The score of K on the ``drawn`` people. Their volumes wait on the two shelves."""

    def __init__(
        self,
        people: People,
        stimuli: Stimuli,
        drawn: Sequence[int],
        shelves: tuple[SummaryShelf, SummaryShelf],
        most: int,
        seed: int,
        n_jobs: int | None,
    ) -> None:
        self._people, self._stimuli, self._drawn = people, stimuli, drawn
        self._training, self._testing = shelves
        self._n_jobs = n_jobs
        self._squares: dict[int, np.ndarray] = {}  # of each held-out image
        self._times: dict[int, list[tuple[Hashable, int]]] = {}  # of each training image
        own = map_people(lambda index, _: self._split(index), len(drawn), n_jobs)
        present = {index: one for index, one in enumerate(own) if one}
        columns, self._cells, self.n_stimuli = _lay_out(list(present.values()))
        places = dict(zip(present, columns, strict=True))
        self._usable = [index for index in present if self._cells[places[index]].max() >= 0]
        self._columns = [places[index] for index in self._usable]
        self.people = [drawn[index] for index in self._usable]
        self.errors: dict[int, list[float]] = {}
        self._sums: dict[int, np.ndarray] = {}  # (3, stimuli, parts): the formula's three terms
        if self.n_stimuli:
            testing = self._testing.only(self._usable)
            self._pooled = folds.pool_training(
                self._training.only(self._usable), most, seed, n_jobs
            )
            guide = principal(self._with_common(self._pooled), n_components(most), n_jobs)
            self._placer = folds.Placer(guide, seed, n_jobs)
            self.n_voxels = min(one.n_voxels for one in testing)
            self.n_covered, self.power = self._pooled.n_voxels, folds.mean_square(testing)

    def evaluate(self, n_nodes: int) -> None:
        parameters = self._placer.place(n_nodes).projection.parameters
        plain = truncate(self._pooled, n_components(n_nodes))  # the fit learns its ridge from these
        fitted = first_projection(plain, parameters, self._n_jobs)
        noise = measure_noise(plain, fitted, linearize(plain, fitted, n_jobs=self._n_jobs))
        ridge = weight_ridge(plain, noise, fitted)
        moments = map_people(
            lambda index, threads: self._moments(self._usable[index], parameters, ridge, threads),
            len(self._usable),
            self._n_jobs,
        )
        self.errors[n_nodes] = [one.error for one in moments]
        self._sums[n_nodes] = self._predict(moments)

    def scores(self) -> dict[int, np.ndarray]:
        """A task in which nothing is shared, such as rest, would only add noise to the others."""
        counted = np.array([self._chance([one]) < STIMULUS_ALARMS for one in range(self.n_stimuli)])
        counted |= not counted.any()
        return {k: _correlations(sums[:, counted]) for k, sums in self._sums.items()}

    def shares(self) -> bool:
        """Tell whether, at some K tried, the score is clearly above zero."""
        every = list(range(self.n_stimuli))
        sets = [every] + [[one] for one in every] * (self.n_stimuli > 1)
        return min(map(self._chance, sets)) < FALSE_ALARMS / len(sets)

    def _chance(self, stimuli: list[int]) -> float:
        """Return the least p-value over K, of a t-test across the stretches of time."""
        least = 1.0
        for sums in self._sums.values():
            parts = _correlations(sums[:, stimuli])
            t = parts.mean() * np.sqrt(len(parts)) / max(parts.std(ddof=1), 1e-12)
            least = min(least, float(stats.t.sf(t, len(parts) - 1)))
        return least

    def _split(self, index: int) -> dict[Hashable, np.ndarray]:
        """Shelve a person's volumes. Return, by stimulus, which held-out volumes they have."""
        person = self._drawn[index]
        whole = folds.read(*self._people[person])
        aligned = self._stimuli.align(person, whole.data.T)
        judging = {key: folds.held_out(len(one), MAX_HELD_OUT) for key, one in aligned.items()}
        room = max(MAX_VALUES / whole.n_voxels, ENOUGH_VOLUMES)
        n_held_out = max(sum(one.sum() for one in judging.values()), room)
        # A power of two, so that people with more voxels keep some of the others' volumes.
        stride = 2 ** round(np.log2(n_held_out / room))
        training, testing, present, self._times[index] = [], [], {}, []
        for key, values in aligned.items():
            has, judges = np.isfinite(values[:, 0]), judging[key]
            kept = has & judges & ((np.cumsum(judges) - 1) // folds.BLOCK % stride == 0)
            step = max(round(np.sum(~judges) / max(judges.sum(), 1) * stride), 1)
            places = has & ~judges & (np.cumsum(~judges) % step == 0)
            if len(values) >= LEAST_VOLUMES and kept.any() and places.any():
                times = np.flatnonzero(places)
                self._times[index] += [(key, time) for time in times.tolist()]
                training.append(values.T.take(times, axis=1))
                testing.append(values.T.compress(kept, axis=1))
                present[key] = kept[judges]
        if present:
            placing, images = (
                folds.with_volumes(whole, np.hstack(parts) if parts[1:] else parts[0])
                for parts in (training, testing)
            )
            self._training.put(index, placing)
            self._testing.put(index, images)
            self._squares[index] = np.einsum("vt,vt->t", images.data, images.data)
        return present

    def _with_common(self, pooled: Summary) -> Summary:
        """Return ``pooled`` beside the sum of people's images at each time of the stimuli.

        Sources stand out in that sum. Without it, smooth noise draws nodes away from faint ones,
        and the right K looks too small.
        """
        times = dict.fromkeys(time for index in self._usable for time in self._times[index])
        columns = {time: column for column, time in enumerate(times)}
        total = np.zeros((len(columns), pooled.n_voxels), np.float32)
        for index in self._usable:
            own = self._training[index]
            rows = [columns[time] for time in self._times[index]]
            total[rows] += resample(own.data, own.tiles, pooled.tiles).T
        joined = folds.with_volumes(pooled, np.hstack([pooled.data, total.T]))
        return replace(joined, n_volumes=pooled.n_volumes + len(columns))

    def _moments(self, index: int, parameters: np.ndarray, ridge: float, threads: int) -> _Moments:
        testing = self._testing[index]
        projected, gram = products(testing, parameters, threads, FIT_REACH)
        norms = gram.diagonal()
        ridge *= typical_norm(norms) if norms.max() >= LEAST_NORM else 1.0
        solved = solve(testing, parameters, projected, gram.copy(), ridge)
        return _Moments(
            projected.astype(np.float32),
            solved.weights.astype(np.float32),
            gram.astype(np.float32),
            self._squares[index],
            folds.voxel_error(testing, solved),
        )

    def _predict(self, moments: list[_Moments]) -> np.ndarray:
        """Each node's mean counts people by how much of the node their mask covers."""
        total, cover = np.zeros((2, len(moments[0].gram), len(self._cells)))
        norms = [one.gram.diagonal()[:, None].astype(np.float64) for one in moments]
        for one, norm, columns in zip(moments, norms, self._columns, strict=True):
            total[:, columns] += norm * one.weights
            cover[:, columns] += norm
        sums = np.zeros((3, self.n_stimuli * folds.N_PARTS))
        for one, norm, columns in zip(moments, norms, self._columns, strict=True):
            theirs = np.maximum(cover[:, columns] - norm, LEAST_COVER)
            others = ((total[:, columns] - norm * one.weights) / theirs).astype(np.float32)
            terms = [np.sum(others * part, axis=0) for part in (one.projected, one.gram @ others)]
            cells = self._cells[columns]
            for row, by_volume in zip(sums, [*terms, one.squares], strict=True):
                row += np.bincount(cells[cells >= 0], by_volume[cells >= 0], len(row))
        return sums.reshape(3, self.n_stimuli, folds.N_PARTS)


def _lay_out(people: list[dict[Hashable, np.ndarray]]) -> tuple[list[np.ndarray], np.ndarray, int]:
    """Put the held-out volumes of all stimuli in one row.

    Return each person's places in it, the cell (stimulus × stretch of time) that each place counts
    for, or −1 if nobody can be compared there, and the number of stimuli that have cells.
    """
    counts: dict[Hashable, np.ndarray] = {}
    for own in people:
        for key, present in own.items():
            counts[key] = counts.get(key, 0) + present.astype(int)
    starts, cells, n_stimuli = {}, [np.empty(0, int)], 0
    for key, count in counts.items():
        starts[key] = sum(map(len, cells))
        cells.append(np.full(len(count), -1))
        if (n_paired := int(np.sum(count > 1))) >= folds.N_PARTS:
            cells[-1][count > 1] = n_stimuli * folds.N_PARTS + folds.parts_of(n_paired)
            n_stimuli += 1
    columns = [
        np.concatenate([starts[key] + np.flatnonzero(present) for key, present in own.items()])
        for own in people
    ]
    return columns, np.concatenate(cells), n_stimuli


def _correlations(sums: np.ndarray) -> np.ndarray:
    cross, drawn, real = sums.sum(axis=1)
    return cross / np.sqrt(np.maximum(drawn * real, 1e-30))
