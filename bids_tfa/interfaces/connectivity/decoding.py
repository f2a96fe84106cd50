"""Timepoint decoding of each task, and the tables that set its features side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import traits

from bids_tfa.connectivity.decoding import timepoints as decoding
from bids_tfa.connectivity.decoding.scoring import Decoded
from bids_tfa.connectivity.decoding.similarity import Halves
from bids_tfa.connectivity.inference import accuracy, summaries
from bids_tfa.connectivity.series import Series
from bids_tfa.derivatives.records import Notes
from bids_tfa.formats.writing import write_table
from bids_tfa.interfaces.connectivity import decoding_text as text
from bids_tfa.interfaces.connectivity.tasks import Task, TaskStep, TaskStepInputs
from bids_tfa.runtime import archive

_RESULT = "decoded.npz"


@dataclass(frozen=True)
class Result:
    """What a decoding step hands to the summary."""

    features: str
    n_features: int
    decoded: Decoded
    samples: np.ndarray  # for intervals over people


class DecodingInputs(TaskStepInputs):
    window = traits.Float(mandatory=True, desc="seconds")
    n_splits = traits.Int(100, usedefault=True)
    seed = traits.Int(0, usedefault=True)


class Decode(TaskStep):
    """Decode each task from node activity. Subclasses use other features on the same splits."""

    input_spec: type[DecodingInputs] = DecodingInputs
    step = "decoding"
    features = "nodes"

    def _task(self, task: Task, entry: Path) -> Notes:
        if len(task.subjects) < 2:  # the ISFC step says so
            return Notes()
        if task.window(self.inputs.window) == task.n_volumes:
            reason = "the window is as long as the task. Use a shorter --window"
            return Notes(warnings=[f"Decoding of {task.name} was left out: {reason}."])
        return self._decode(task, entry)

    def _decode(self, task: Task, entry: Path) -> Notes:
        return self._decode_series(task, entry, task.series(self.inputs.activity))

    def _splits(self, task: Task) -> list[Halves]:
        return decoding.draw_splits(len(task.subjects), self.inputs.n_splits, self.inputs.seed)

    def _decode_series(self, task: Task, entry: Path, data: Series) -> Notes:
        if (n_features := data.values.shape[2]) < decoding.MIN_FEATURES:
            return self._too_few(task, n_features)
        mixings = decoding.usable_mixings(decoding.MIXINGS, len(task.subjects))
        window = task.window(self.inputs.window)
        decoded = decoding.decode_splits(data, self._splits(task), window, mixings, self.n_jobs)
        samples = accuracy.decode_samples(data, window, self.inputs.seed, self.n_jobs)
        return self._keep(entry, n_features, decoded, samples)

    def _samples(self, task: Task, decode: Callable[[list[Halves]], Decoded]) -> np.ndarray:
        """Resample the people for features that ``decode`` scores by activity alone."""
        samples = accuracy.no_samples()
        if splits := accuracy.sample_splits(len(task.subjects), self.inputs.seed):
            samples[:, 0] = decode(splits).accuracies[:, 0]
        return samples

    def _keep(self, entry: Path, n_features: int, decoded: Decoded, samples: np.ndarray) -> Notes:
        archive.save(entry / _RESULT, Result(self.features, n_features, decoded, samples))
        return Notes()

    def _too_few(self, task: Task, n_features: int) -> Notes:
        warning = (
            f"Decoding of {task.name} from {text.FEATURES[self.features]} was left out: it needs "
            f"at least {decoding.MIN_FEATURES} of them in everyone, and there are {n_features}."
        )
        return Notes(warnings=[warning])


class _SummaryInputs(DecodingInputs):
    nodes = traits.Dict(mandatory=True, desc="by task, the entry of Decode")
    tuned = traits.Dict(desc="the same for tuned nodes")
    voxels = traits.Dict(desc="the same for a baseline")
    parcels = traits.Dict(desc="the same for a baseline")
    ica = traits.Dict(desc="the same for a baseline")
    srm = traits.Dict(desc="the same for a baseline")


class SummarizeDecoding(TaskStep):
    """Write each task's accuracy by split, its summary, and the paired comparisons."""

    input_spec = _SummaryInputs
    step = "decoding-summary"

    def _task(self, task: Task, entry: Path) -> Notes:
        steps = [getattr(self.inputs, features) for features in text.FEATURES]
        sources = [Path(entries[task.plan.label]) for entries in steps if entries]
        notes = sum(map(Notes.load, sources), Notes())
        files = [source / _RESULT for source in sources]
        found = [archive.load(file, Result) for file in files if file.exists()]
        if not found:
            return notes
        results, seed = {one.features: one.decoded for one in found}, self.inputs.seed
        fields: dict[str, Any] = {
            **task.window_fields(self.inputs.window),
            "NumberOfSplits": self.inputs.n_splits,
            "NumberOfFeatures": {one.features: one.n_features for one in found},
            "RandomSeed": seed,
        }
        splits = stack("features", {name: one.table() for name, one in results.items()})
        samples = {one.features: one.samples for one in found}
        n_people = len(task.subjects)
        tables = {
            name: summaries.summarize(results[name], samples[name], n_people, seed)
            for name in results
        }
        summary = stack("features", tables)
        write_decoding(
            task, entry, "splits", splits[["features", "mixing", "split", "accuracy"]], fields
        )
        write_decoding(task, entry, "summary", summary, fields)
        if len(comparisons := summaries.compare(results, samples, n_people, seed)):
            write_decoding(task, entry, "comparisons", comparisons, fields)
        n_windows = task.n_volumes - task.window(self.inputs.window) + 1
        return text.describe(task, summary, self.inputs.n_splits, n_windows) + notes


def stack(column: str, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Join tables, with their keys as a first column."""
    joined = pd.concat(tables.values(), ignore_index=True)
    joined.insert(0, column, np.repeat(list(tables), [len(table) for table in tables.values()]))
    return joined


def write_decoding(
    task: Task, entry: Path, desc: str, table: pd.DataFrame, fields: dict[str, Any]
) -> None:
    """Write ``desc-<desc>_decoding.tsv``, with each of its columns described."""
    columns = {name: text.COLUMNS[name] for name in table.columns}
    sidecar = task.sidecar(text.TABLES[desc], **fields, **columns)
    write_table(task.file(entry, f"desc-{desc}_decoding.tsv"), table, sidecar)
