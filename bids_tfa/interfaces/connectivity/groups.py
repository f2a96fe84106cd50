"""ISFC and decoding within each group of --group-by, and tests between every two groups."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from bids_tfa.connectivity.decoding import timepoints as decoding
from bids_tfa.connectivity.inference import accuracy, design, groups, summaries
from bids_tfa.connectivity.inference.edges import ALPHA
from bids_tfa.connectivity.inference.population import SMALL_GROUP
from bids_tfa.connectivity.inference.significance import N_PERMUTATIONS
from bids_tfa.connectivity.isfc.matrices import whole_isfc
from bids_tfa.derivatives.records import Notes
from bids_tfa.errors import DataError
from bids_tfa.interfaces.connectivity.covariates import (
    PEOPLE_METHOD,
    PEOPLE_REFERENCES,
    CovariateInputs,
    CovariateStep,
    adjusted,
    file_labels,
)
from bids_tfa.interfaces.connectivity.decoding import DecodingInputs, stack, write_decoding
from bids_tfa.interfaces.connectivity.decoding_text import DECODERS, percent
from bids_tfa.interfaces.connectivity.isfc import CORRELATION, ISFC_DESCRIPTION
from bids_tfa.interfaces.connectivity.references import BESAG
from bids_tfa.interfaces.connectivity.statistics import count_significant, write_test
from bids_tfa.interfaces.connectivity.tasks import Task

ISFC_METHOD = (
    "Groups were compared by their mean correlation over pairs of people, each within their own "
    "group, with a standard error that allows unequal variances. With under "
    f"{SMALL_GROUP} people in a group, the difference also had to stand out from random phases."
)
DECODING_METHOD = (
    "Groups' decoding accuracies were compared with both cut at random to the size of the smaller, "
    f"against up to {groups.N_RELABELLINGS} relabellings of equally many people from each "
    "(Besag and Clifford, 1991)."
)


class _GroupInputs(DecodingInputs, CovariateInputs):
    pass


class CompareGroups(CovariateStep):
    """Write each group's ISFC and decoding, and the differences with their permutation tests."""

    input_spec = _GroupInputs
    step = "groups"

    def _task(self, task: Task, entry: Path) -> Notes:
        self._labels = file_labels(self.inputs.groups.values())
        members = {
            group: [one for one in task.subjects if self.inputs.groups[one] == group]
            for group in self._labels
        }
        parts = {group: task.only(subjects) for group, subjects in members.items() if subjects[1:]}
        tested = [group for group in parts if len(members[group]) >= groups.SMALLEST_GROUP]
        pairs = {(a, b): task.only(members[a] + members[b]) for a, b in combinations(tested, 2)}
        notes = _size_warnings(task, {group: len(own) for group, own in members.items()})
        for group, part in parts.items():
            self._write_isfc(part, entry, group)
        for pair, both in pairs.items():
            notes += self._compare_isfc(both, entry, pair)
        can_decode = task.n_nodes >= decoding.MIN_FEATURES and (
            task.window(self.inputs.window) < task.n_volumes
        )
        if self.inputs.n_splits and can_decode and parts:
            notes += self._write_decoding(task, entry, parts, pairs)
        return notes

    def _first(self, both: Task, pair: tuple[str, str]) -> np.ndarray:
        return np.array([self.inputs.groups[one] == pair[0] for one in both.subjects])

    def _write_isfc(self, part: Task, entry: Path, group: str) -> None:
        part.write_matrix(
            entry,
            f"stat-isfc_desc-group{self._labels[group]}",
            whole_isfc(part.series(self.inputs.activity), self.n_jobs),
            f"{ISFC_DESCRIPTION}, within one group. It rises with the number of people.",
            Units=CORRELATION,
            GroupBy=self.inputs.column,
            Group=group,
        )

    def _compare_isfc(self, both: Task, entry: Path, pair: tuple[str, str]) -> Notes:
        table = self._covariates(both).assign(**{self.inputs.column: self._first(both, pair)})
        try:
            question = design.pose(table, self.inputs.column)
        except DataError as error:
            start = f"The ISFC of “{pair[0]}” and “{pair[1]}” was not compared in {both.name}."
            return Notes(warnings=[f"{start} {error}"])
        both = both.only(table.index[question.people].tolist())
        data, first = both.series(self.inputs.activity), self._first(both, pair)
        test = groups.isfc_difference(
            data,
            first,
            N_PERMUTATIONS,
            self.inputs.seed,
            self.n_jobs,
            both.plan.lengths,
            question.covariates,
        )
        others = [name for name in table if name != self.inputs.column]
        desc = f"_desc-{self._labels[pair[0]]}Vs{self._labels[pair[1]]}"
        fields = {"GroupBy": self.inputs.column, "Groups": pair, "RandomSeed": self.inputs.seed}
        fields["AdjustedFor"] = others
        description = (
            "The first group's mean correlation over pairs of people less the second's. Unlike "
            "ISFC, that mean does not depend on the size of the group."
        )
        both.write_matrix(
            entry, f"stat-difference{desc}", test.estimate, description, Units=CORRELATION, **fields
        )
        write_test(both, entry, test, desc, "that the two groups do not differ", **fields)
        finding = (
            f"In {both.name}, the ISFC of “{pair[0]}” ({first.sum()} people) and “{pair[1]}” "
            f"({np.sum(~first)}) differs for {count_significant(test)}{adjusted(others)}."
        )
        return Notes([finding], [], [ISFC_METHOD, PEOPLE_METHOD], PEOPLE_REFERENCES)

    def _write_decoding(
        self, task: Task, entry: Path, parts: dict[str, Task], pairs: dict[tuple[str, str], Task]
    ) -> Notes:
        fields = {
            **task.window_fields(self.inputs.window),
            "GroupBy": self.inputs.column,
            "NumberOfSplits": self.inputs.n_splits,
            "RandomSeed": self.inputs.seed,
        }
        within = stack("group", {group: self._decode(part) for group, part in parts.items()})
        write_decoding(task, entry, "groups", within, fields)
        if not pairs:
            return Notes()
        table = pd.concat([self._compare_decoding(both, pair) for pair, both in pairs.items()])
        fields["NumberOfPermutations"] = groups.N_RELABELLINGS
        write_decoding(task, entry, "groupdifferences", table, fields)
        main = (
            table.dropna().query("mixing < 1").drop_duplicates(["group_a", "group_b"], keep="last")
        )
        findings = [
            f"In {task.name}, decoding by {DECODERS[row.mixing]} with {row.n_people} people a "
            f"group gives {percent(row.accuracy_a)} in “{row.group_a}” and "
            f"{percent(row.accuracy_b)} in “{row.group_b}” (p = {row.p_value:.2g})."
            for row in main.itertuples()
        ]
        return Notes(findings, [], [DECODING_METHOD], [BESAG])

    def _decode(self, part: Task) -> pd.DataFrame:
        n_people, seed = len(part.subjects), self.inputs.seed
        data, window = part.series(self.inputs.activity), part.window(self.inputs.window)
        decoded = decoding.decode_splits(
            data,
            decoding.draw_splits(n_people, self.inputs.n_splits, seed),
            window,
            decoding.usable_mixings(decoding.MIXINGS, n_people),
            self.n_jobs,
        )
        samples = accuracy.decode_samples(data, window, seed, self.n_jobs)
        table = summaries.summarize(decoded, samples, n_people, seed)
        table.insert(0, "n_people", n_people)
        return table

    def _compare_decoding(self, both: Task, pair: tuple[str, str]) -> pd.DataFrame:
        table = groups.decoding_difference(
            both.series(self.inputs.activity),
            self._first(both, pair),
            both.window(self.inputs.window),
            self.inputs.n_splits,
            self.inputs.seed,
            self.n_jobs,
        )
        table.insert(0, "group_a", pair[0])
        table.insert(1, "group_b", pair[1])
        return table


def _size_warnings(task: Task, sizes: dict[str, int]) -> Notes:
    warnings = []
    for group, size in sizes.items():
        start = f"Group “{group}” has {size} usable {'person' if size == 1 else 'people'} in"
        if size < groups.SMALLEST_GROUP:
            warnings.append(f"{start} {task.name}, too few to compare with another group.")
        elif size < decoding.MIN_PEOPLE_FOR_ISFC:
            warnings.append(f"{start} {task.name}, so it is decoded by activity and not by ISFC.")
    tested = [group for group, size in sizes.items() if size >= groups.SMALLEST_GROUP]
    for a, b in combinations(tested, 2):
        if (least := groups.smallest_p(sizes[a], sizes[b])) >= ALPHA:
            warnings.append(
                f"Groups “{a}” and “{b}” are so small in {task.name} that no test of their "
                f"difference can give p below {least:.2g}."
            )
    if len(tested) > 2:
        warnings.append(
            f"Every two of the {len(tested)} groups were compared in {task.name}. The p-values are "
            "not corrected for the number of pairs."
        )
    return Notes(warnings=warnings)
