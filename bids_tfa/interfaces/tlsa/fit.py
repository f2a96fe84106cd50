"""The steps that fit and evaluate TLSA, for one person alone or for a group together."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from bids_tfa.derivatives.store import Store, file_digest
from bids_tfa.errors import DataError
from bids_tfa.interfaces.base import PersonStep, PersonStepInputs, Step, StepInputs
from bids_tfa.interfaces.handoff import Lazy, Prepared
from bids_tfa.interfaces.tlsa.designs import better_shift, check_runs, run_designs
from bids_tfa.interfaces.trials import TaskRun, trial_images
from bids_tfa.models.engine.validation import check_room
from bids_tfa.models.tlsa.evaluation.folds import Fold, Trials, evaluate_fold, scored_trials
from bids_tfa.models.tlsa.evaluation.summaries import Evaluation
from bids_tfa.models.tlsa.evidence import Evidence, gather_evidence, task_flattening
from bids_tfa.models.tlsa.posterior import Draws
from bids_tfa.models.tlsa.sampler import choose_n_sources, sample
from bids_tfa.runtime import archive
from bids_tfa.runtime.progress import progress
from bids_tfa.runtime.threads import map_threads


@dataclass(frozen=True)
class FitOptions:
    """What was asked of the fit. ``n_nodes`` is None to choose it from ``grid``.

    Runs are held out at each K of a grid that is given.
    """

    n_nodes: int | None
    grid: tuple[int, ...] | None
    n_draws: int
    seed: int


@dataclass(frozen=True)
class Reduced:
    """What is known of a person once their data are reduced to evidence and trials."""

    conditions: list[str]  # of everybody fitted with them
    absent: list[str]  # those that their kept volumes do not show
    design: str
    autocorrelation: float
    noise_sd: float
    n_points: int
    folds: list[int]  # the runs, counted from 0, that can be held out and scored
    better_shift: float | None  # seconds to add to the onsets, if they seem to be off


@dataclass(frozen=True)
class Fit:
    """A finished fit, whose entry also holds the draws."""

    subjects: list[str]
    people: list[Reduced]
    options: FitOptions
    n_nodes: int
    n_clear: int | None  # the sources that stood out, where they chose n_nodes

    @classmethod
    def load(cls, entry: str | Path) -> "Fit":
        return archive.load(Path(entry, "fit.npz"), cls)

    @property
    def held_out_sizes(self) -> list[int]:
        """Its own K, and those of the given grid for which everybody has room."""
        room = min(person.n_points for person in self.people)
        return sorted({self.n_nodes, *(size for size in self.options.grid or () if size <= room)})

    def draws(self, entry: str | Path, subject: str | None) -> Draws:
        """Read a person's draws, or with None the group's."""
        is_group = subject is None and len(self.subjects) > 1
        name = "group" if is_group else f"sub-{subject or self.subjects[0]}"
        return archive.load(Path(entry, f"{name}.npz"), Draws)


@dataclass(frozen=True)
class _Scores:
    folds: list[Fold]


def _read_folds(entries: list[str]) -> list[Fold]:
    """Read what the entries of the held-out runs hold."""
    scores = [archive.load(Path(entry, "scores.npz"), _Scores) for entry in entries]
    return [fold for one in scores for fold in one.folds]


class _ReduceInputs(PersonStepInputs):
    people = traits.Dict(mandatory=True, desc="subject → Prepared")
    conditions = traits.Dict(mandatory=True, desc="subject → names")
    design = traits.Enum("convolved", "trial", usedefault=True)
    seed = traits.Int(0, usedefault=True)


class Reduce(PersonStep):
    """Regress each person's volumes on their design, and estimate an image of each trial."""

    input_spec = _ReduceInputs
    activity = "Fitting the design"

    def _person(self, subject: str) -> Path:
        inputs = self.inputs
        prepared, conditions = inputs.people[subject], list(inputs.conditions[subject])
        timing = [(file_digest(run.events), run.start_time) for run in prepared.runs()]
        recipe = [prepared, timing, conditions, inputs.design, inputs.seed]
        return self.store.entry(
            "tlsa-evidence", recipe, lambda folder: self._make(folder, prepared, conditions)
        )

    def _make(self, folder: Path, prepared: Prepared, conditions: list[str]) -> None:
        person, kind = prepared.load(), self.inputs.design
        runs = [TaskRun.read(run) for run in person.runs]
        absent = check_runs(runs, conditions, kind, f"sub-{person.subject}, once cleaned,")
        labels = [run.labels(conditions) for run in runs]
        owners = np.repeat(np.arange(len(runs)), [len(own) for own in labels])
        images = trial_images(runs, person.data)
        trials = Trials(images, person.coords, np.concatenate(labels), owners)
        data = images if kind == "trial" else person.data
        designs = run_designs(runs, conditions, kind)
        flattening = task_flattening(person.data, run_designs(runs, conditions, "convolved"))
        try:
            evidence = gather_evidence(data, person.coords, designs, self.inputs.seed, flattening)
        except DataError as error:
            raise DataError(f"sub-{person.subject}: {error}") from None
        reduced = Reduced(
            conditions,
            absent,
            kind,
            evidence.autocorrelation,
            evidence.noise_sd,
            len(evidence.coords),
            [run for run in range(len(runs)) if scored_trials(trials.labels, owners, run).any()],
            better_shift(runs, conditions, person.data, person.coords),
        )
        for name, record in (("reduced", reduced), ("evidence", evidence), ("trials", trials)):
            archive.save(folder / f"{name}.npz", record)


def fit_together(
    store: Store, reduced: Mapping[str, str], options: FitOptions, n_jobs: int
) -> Path:
    """Return the entry of one fit to the people whose entries are ``reduced``."""
    subjects = sorted(reduced)

    def make(folder: Path) -> None:
        evidence = [archive.load(Path(reduced[one], "evidence.npz"), Evidence) for one in subjects]
        n_nodes, n_clear = options.n_nodes, None
        if n_nodes is None:
            n_nodes, n_clear = choose_n_sources(evidence, options.grid)
        for subject, person in zip(subjects, evidence, strict=True):
            check_room(n_nodes, len(person.coords), f"sub-{subject}")
        posterior = sample(evidence, n_nodes, options.n_draws, options.seed, n_jobs=n_jobs)
        for subject, draws in zip(subjects, posterior.people, strict=True):
            archive.save(folder / f"sub-{subject}.npz", draws)
        if len(subjects) > 1:
            archive.save(folder / "group.npz", posterior.group)
        people = [archive.load(Path(reduced[one], "reduced.npz"), Reduced) for one in subjects]
        archive.save(folder / "fit.npz", Fit(subjects, people, options, n_nodes, n_clear))

    return store.entry("tlsa-fit", [dict(reduced), options], make)


def hold_out_runs(
    store: Store, reduced: Mapping[str, str], fit: Fit, n_nodes: int, n_jobs: int
) -> list[str]:
    """Return an entry for each run that can be held out of a fit of ``n_nodes`` sources."""
    paths = [Path(reduced[subject], "trials.npz") for subject in fit.subjects]
    people = Lazy(paths, lambda path: archive.load(path, Trials))
    settings = len(fit.people[0].conditions), n_nodes, fit.options.seed

    def hold_out(run: int) -> str:
        def make(folder: Path) -> None:
            archive.save(folder / "scores.npz", _Scores(evaluate_fold(people, run, *settings)))

        return str(store.entry("tlsa-fold", [paths, run, settings], make))

    runs = sorted({run for person in fit.people for run in person.folds})
    batches = [runs[start : start + n_jobs] for start in range(0, len(runs), n_jobs)]
    shown = progress(batches, f"Holding out runs, K = {n_nodes}", len(batches))
    return [entry for batch in shown for entry in map_threads(hold_out, batch, n_jobs)]


@dataclass(frozen=True)
class Fitted:
    """The entries of a fit and of its held-out runs, which come with their K."""

    fit: str
    folds: list[tuple[int, list[str]]]

    def evaluations(self) -> dict[int, Evaluation]:
        """Read the scores at each K. There are none if no run could be held out."""
        return {
            size: Evaluation.of(folds) for size, own in self.folds if (folds := _read_folds(own))
        }


def _fit_and_evaluate(step: Step, reduced: Mapping[str, str]) -> Fitted:
    entry = fit_together(step.store, reduced, step.inputs.options, step.n_jobs)
    fit = Fit.load(entry)
    folds = [
        (k, hold_out_runs(step.store, reduced, fit, k, step.n_jobs)) for k in fit.held_out_sizes
    ]
    return Fitted(str(entry), folds)


class _FitInputs(StepInputs):
    reduced = traits.Dict(mandatory=True, desc="subject → entry")
    options = traits.Instance(FitOptions, mandatory=True)


class _FitAloneInputs(_FitInputs, PersonStepInputs):
    pass


class _FitOutputs(TraitedSpec):
    results = traits.Dict(desc="subject → Fitted")


class FitAlone(PersonStep):
    """Fit and evaluate the non-hierarchical model of each person. Results are ``Fitted``."""

    input_spec = _FitAloneInputs
    activity = "Sampling TLSA"
    roster = "reduced"

    def _person(self, subject: str) -> Fitted:
        return _fit_and_evaluate(self, {subject: self.inputs.reduced[subject]})


class FitGroup(Step):
    """Fit and evaluate the hierarchical model."""

    input_spec = _FitInputs
    output_spec = _FitOutputs

    def _work(self) -> dict[str, Any]:
        reduced = dict(self.inputs.reduced)
        return {"results": dict.fromkeys(reduced, _fit_and_evaluate(self, reduced))}


class _CountInputs(StepInputs):
    fits = traits.Dict(mandatory=True, desc="subject → Fitted")


class _CountOutputs(TraitedSpec):
    n_nodes = traits.Dict(desc="subject → K")


class CountSources(Step):
    """Tell how many sources each person's fit has."""

    input_spec = _CountInputs
    output_spec = _CountOutputs

    def _work(self) -> dict[str, Any]:
        fits = self.inputs.fits
        sizes = {entry: Fit.load(entry).n_nodes for entry in {one.fit for one in fits.values()}}
        return {"n_nodes": {subject: sizes[one.fit] for subject, one in fits.items()}}
