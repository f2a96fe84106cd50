"""Reading back the files of one finished analysis."""

import json
import re
from bisect import bisect_left
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from bids_tfa.derivatives.cortex_columns import as_nodes
from bids_tfa.derivatives.records import Analysis
from bids_tfa.derivatives.regions import name_regions
from bids_tfa.errors import DataError, MissingInputError
from bids_tfa.formats.digits import MISSING
from bids_tfa.formats.formulas import unguarded
from bids_tfa.formats.volumes import read_grid, read_mask, read_volumes
from bids_tfa.formats.writing import sidecar_path
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.prepared.person import fitted_points
from bids_tfa.prepared.record import PreparedRun, read_prepared
from bids_tfa.preprocessing.grids import values_at
from bids_tfa.reports.kit.brain import Brain, brain_of
from bids_tfa.reports.kit.ordering import NodeOrder, by_anatomy, by_connections

REMAKE = "Run the analysis again, without --reports-only."
_KEPT_BYTES = 2**28  # of the group's tables, which several sections read
# Columns of users' labels, where 01 and 1 differ.
_LABELS = (
    "participant_id",
    "subject",
    "group",
    "condition",
    "contrast",
    "topic_probabilities",
    "region",
    "region_a",
    "region_b",
)


def regions_of(table: pd.DataFrame) -> list[str | None]:
    return [name if isinstance(name, str) else None for name in table["region"]]


class Outputs:
    """The files that an analysis's record lists. Names are relative to the output folder."""

    def __init__(self, folder: Path, analysis: Analysis) -> None:
        self.folder = Path(folder)
        self.analysis = analysis
        self._brains: dict[str | None, Brain] = {}
        self._nodes: dict[str | None, Nodes | None] = {}
        self._runs: dict[str, list[PreparedRun]] = {}
        self._files = sorted(analysis.files)
        self._kept: dict[object, Any] = {}
        self._room = _KEPT_BYTES

    def find(self, pattern: str) -> list[str]:
        """Return the names that match a pattern as a whole. Its ``*`` also crosses folders."""
        start = re.split(r"[*?\[]", pattern)[0]  # a thousand people have tens of thousands of files
        later = islice(self._files, bisect_left(self._files, start), None)
        candidates = takewhile(lambda name: name.startswith(start), later)
        return [name for name in candidates if fnmatchcase(name, pattern)]

    def first(self, pattern: str) -> str | None:
        return next(iter(self.find(pattern)), None)

    def path(self, name: str | Path) -> Path:
        if not (path := self.folder / name).is_file():
            raise MissingInputError(f"{path} is missing, and the report needs it. {REMAKE}")
        return path

    def table(self, name: str, text: tuple[str, ...] = ()) -> pd.DataFrame:
        """Read a TSV. Only n/a is missing, and labels and the ``text`` columns stay text."""
        return self._once(name, text, lambda: self._table(name, text))

    def matrix(self, name: str) -> np.ndarray:
        """Read a relmat, (K, K)."""
        return self._once(name, None, lambda: self._matrix(name))

    def _once(self, name: str, how: object, read: Callable[[], Any]) -> Any:
        if (name, how) not in self._kept:
            content = read()
            if not name.startswith("group/") or 8 * content.size > self._room:
                return content
            self._kept[name, how], self._room = content, self._room - 8 * content.size
        return self._kept[name, how].copy()

    def _table(self, name: str, text: tuple[str, ...]) -> pd.DataFrame:
        kinds = dict.fromkeys([*_LABELS, *text], str)
        try:
            table = pd.read_csv(
                self.path(name), sep="\t", dtype=kinds, na_values=[MISSING], keep_default_na=False
            )
        except ValueError as error:
            raise DataError(f"{self.folder / name} is damaged. {REMAKE}") from error
        for column in table.select_dtypes(exclude=["number", "bool"]):
            if any(unguarded(label) is not label for label in table[column].unique()):
                table[column] = table[column].map(unguarded)
        return table.rename(columns=unguarded)

    def _matrix(self, name: str) -> np.ndarray:
        try:  # several times faster than pandas on hundreds of columns
            lines = self.path(name).read_text(encoding="utf-8").replace(MISSING, "nan").splitlines()
            header, *rows = lines
            if len(rows) != header.count("\t"):
                raise ValueError("The matrix is not square.")
            return np.loadtxt([row.partition("\t")[2] for row in rows], ndmin=2)
        except ValueError as error:
            raise DataError(f"{self.folder / name} is damaged. {REMAKE}") from error

    def series(self, name: str, volumes: np.ndarray | None = None) -> np.ndarray:
        """Read a time series, (n, K), or the rows of some volumes."""
        try:
            rows = self.path(name).read_text(encoding="utf-8").splitlines()[1:]
            rows = rows if volumes is None else [rows[volume] for volume in volumes]
            return np.loadtxt([row.replace(MISSING, "nan") for row in rows], ndmin=2)
        except (ValueError, IndexError) as error:
            raise DataError(f"{self.folder / name} is damaged. {REMAKE}") from error

    def sidecar(self, name: str) -> dict[str, Any]:
        """Read the JSON that describes a data file."""
        path = self.path(sidecar_path(Path(name)))
        try:
            return json.loads(path.read_text(encoding="utf-8"))
        except ValueError as error:
            raise DataError(f"{path} is damaged. {REMAKE}") from error

    def image(self, name: str | Path) -> nib.Nifti1Image:
        return nib.Nifti1Image.from_filename(self.path(name))

    def find_map(self, stem: str) -> str | None:
        """Return the map whose name matches a pattern less its extension, of any kind of image."""
        paired = re.sub("_(?=(space|atlas|desc|stat)-)", "_*", stem)  # around the hemisphere
        patterns = f"{stem}.nii.gz", f"{stem}.dscalar.nii", f"{paired}.func.gii"
        return next(filter(None, map(self.first, patterns)), None)

    def maps(self, name: str, brain: Brain) -> np.ndarray:
        """Return each of an image's maps at the brain's points, (n, V); NaN beyond its grid."""
        path = self.path(name)
        grid = read_grid(path)
        return np.array([values_at(one, grid, brain.coords, np.nan) for one in read_volumes(path)])

    def node_file(self, subject: str | None = None) -> str | None:
        """Return the name of a person's node table, or of the template's."""
        return self.first(f"sub-{subject}/*_nodes.tsv" if subject else "tpl-*_dseg.tsv")

    def nodes(self, subject: str | None = None) -> Nodes | None:
        """Return a person's nodes, or the template's, if the analysis has them."""
        if subject not in self._nodes:
            name = self.node_file(subject)
            self._nodes[subject] = as_nodes(self.table(name)) if name else None
        return self._nodes[subject]

    @property
    def template(self) -> Nodes | None:
        return self.nodes()

    def node_table(self, subject: str | None = None) -> pd.DataFrame | None:
        """Return a person's table of nodes, or the template's, with regions even if it is old."""
        if (name := self.node_file(subject)) is None:
            return None
        table = self.table(name)
        if "region" not in table:
            table = table.join(name_regions(as_nodes(table), self.analysis.space)[0])
        return table

    @cached_property
    def regions(self) -> list[str | None]:
        """The region of each of the template's nodes, where it has one."""
        table = self.node_table()
        return [] if table is None else regions_of(table)

    @cached_property
    def node_labels(self) -> list[str]:
        """What to call the template's nodes, as in ``3 left precuneus``."""
        return [f"{index} {name or ''}".strip() for index, name in enumerate(self.regions, start=1)]

    def order(self, matrix: np.ndarray) -> NodeOrder:
        """Return the order for a matrix over the template: by anatomy, where that is known."""
        table = self.node_table()
        return (None if table is None else by_anatomy(table)) or by_connections(matrix)

    def runs(self, subject: str) -> list[PreparedRun]:
        """Return a person's prepared runs."""
        if subject not in self._runs:
            fingerprints = self.analysis.prepared[subject]
            self._runs[subject] = [read_prepared(self.path(name)) for name in fingerprints]
        return self._runs[subject]

    def is_stale(self, subject: str) -> bool:
        """Whether a person's runs were prepared again, in another way, after the analysis."""
        now = [run.fingerprint for run in self.runs(subject)]
        return now != list(self.analysis.prepared[subject].values())

    def brain(self, subject: str | None = None) -> Brain:
        """Return a person's mask, or the template's (failing that, the first person's)."""
        if subject not in self._brains:
            if subject is None and (name := self.find_map("tpl-*_mask")):
                points = read_mask(self.path(name))
            else:
                points = fitted_points(self.runs(subject or self.analysis.subjects[0]))
            self._brains[subject] = brain_of(points, self.analysis.space)
        return self._brains[subject]
