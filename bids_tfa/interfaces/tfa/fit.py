"""The step that fits TFA to each person alone: choose K, fit, compare conditions, write."""

import logging
from dataclasses import dataclass
from pathlib import Path

from nipype.interfaces.base import traits

from bids_tfa.derivatives import names
from bids_tfa.derivatives.store import Store
from bids_tfa.interfaces.base import PersonStep, PersonStepInputs
from bids_tfa.interfaces.node_files import atlas_digest, topics_digest
from bids_tfa.interfaces.tfa.conditions import write_conditions
from bids_tfa.interfaces.tfa.images import Images
from bids_tfa.interfaces.tfa.outputs import Fit, write_fit
from bids_tfa.models.engine.validation import check_room
from bids_tfa.models.tfa.crossvalidation import CrossValidation, check_size, cross_validate
from bids_tfa.models.tfa.posterior import fit_posteriors
from bids_tfa.models.tfa.starts import fit_map
from bids_tfa.prepared.person import common_points
from bids_tfa.runtime import archive

LOGGER = logging.getLogger(__name__)
_RESULT = "result.npz"


@dataclass(frozen=True)
class Options:
    """What decides a fit besides the data. ``n_nodes`` is None for cross-validation."""

    n_nodes: int | None
    grid: tuple[int, ...] | None
    init: str
    seed: int
    by_trial: bool


@dataclass(frozen=True)
class Fitted:
    """A person's sizes, and their store entries. ``conditions`` may have no files."""

    n_nodes: int
    n_voxels: int
    crossvalidation: str | None
    outputs: str
    conditions: str

    def uri(self, subject: str, ending: str, task: str = "") -> str:
        """Return the URI of one of the person's own files."""
        stem = f"task-{task}_" * bool(task) + names.analysis_stem("tfa", self.n_nodes)
        return names.uri(names.person_file(subject, f"{stem}_{ending}"))


class _FitInputs(PersonStepInputs):
    people = traits.Dict(mandatory=True, desc="subject → Prepared")
    options = traits.Instance(Options, mandatory=True)
    topics = traits.Any(None, usedefault=True, desc="folder of a topic model")
    atlas = traits.Any(None, usedefault=True, desc="a label image to name the nodes by")


class FitTfa(PersonStep):
    """Do the whole analysis of each person, each stage as an entry. Results are ``Fitted``."""

    input_spec = _FitInputs
    activity = "TFA: fitting people"

    def _person(self, subject: str) -> Fitted:
        options, topics, store = self.inputs.options, self.inputs.topics, self.store
        images = Images(self.inputs.people[subject], options.by_trial)
        curve, choice, n_nodes = None, None, options.n_nodes
        if n_nodes is None:
            curve = score_numbers(store, images, options.grid, options, self.n_jobs)
            choice = read_curve(curve)
            n_nodes = choice.n_nodes

        def fit(folder: Path) -> None:
            archive.save(folder / _RESULT, _fit(images, n_nodes, options, self.n_jobs))

        entry = store.entry("tfa-fit", [images.recipe, n_nodes, options.init, options.seed], fit)

        def outputs(folder: Path) -> None:
            found = archive.load(entry / _RESULT, Fit)
            write_fit(folder, images, found, choice, topics, self.inputs.atlas).save(folder)

        def conditions(folder: Path) -> None:
            weights = archive.load(entry / _RESULT, Fit).full.weights
            write_conditions(folder, images, weights, options.seed).save(folder)

        naming = [topics_digest(topics), *atlas_digest(self.inputs.atlas)]
        return Fitted(
            n_nodes,
            int(common_points(images.runs)[0].sum()),
            str(curve) if curve else None,
            str(store.entry("tfa-outputs", [entry, curve, *naming], outputs)),
            str(store.entry("tfa-conditions", [entry, images.events_recipe], conditions)),
        )


def score_numbers(
    store: Store, images: Images, grid: tuple[int, ...] | None, options: Options, n_jobs: int
) -> Path:
    """Return the entry that holds a person's cross-validation of ``grid``."""

    def score(folder: Path) -> None:
        data, coords, who = images.data, images.person.coords, f"sub-{images.prepared.subject}"
        check_size(len(data), len(coords), grid, who, images.noun)
        LOGGER.info("TFA: scoring numbers of nodes for %s.", who)
        choice = cross_validate(data, coords, grid, options.init, options.seed, n_jobs)
        archive.save(folder / _RESULT, choice)

    recipe = [images.recipe, grid, options.init, options.seed]
    return store.entry("tfa-crossvalidation", recipe, score)


def read_curve(entry: str | Path) -> CrossValidation:
    """Return what :func:`score_numbers` left in an entry."""
    return archive.load(Path(entry, _RESULT), CrossValidation)


def _fit(images: Images, n_nodes: int, options: Options, n_jobs: int) -> Fit:
    data, coords, who = images.data, images.person.coords, f"sub-{images.prepared.subject}"
    init, seed = options.init, options.seed
    check_room(n_nodes, len(coords), who)
    LOGGER.info("TFA: fitting %d nodes to %s.", n_nodes, who)
    start = fit_map(data, coords, n_nodes, seed, n_jobs, init)
    found = fit_posteriors(
        data, coords, start.nodes, seed=seed, n_jobs=n_jobs, init=init, standardized=True
    )
    return Fit(start.nodes, found["full"], found["mean-field"], init, seed)
