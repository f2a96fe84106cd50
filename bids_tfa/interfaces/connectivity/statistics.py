"""Each task's significant ISFC edges, and the intervals of its ISFC over people."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from bids_tfa.connectivity.inference import people
from bids_tfa.connectivity.inference.edges import ALPHA
from bids_tfa.connectivity.inference.pairwise import EdgeTest
from bids_tfa.connectivity.inference.phases import phase_test
from bids_tfa.connectivity.inference.significance import N_PERMUTATIONS
from bids_tfa.connectivity.isfc.matrices import whole_isfc
from bids_tfa.derivatives.records import Notes
from bids_tfa.interfaces.connectivity.edges import Fitted, write_edges
from bids_tfa.interfaces.connectivity.isfc import CORRELATION
from bids_tfa.interfaces.connectivity.references import BENJAMINI, NICHOLS, SIMONY
from bids_tfa.interfaces.connectivity.tasks import Task, TaskStep, TaskStepInputs
from bids_tfa.runtime.notes import counted

TEST_METHOD = (
    "Each ISFC entry was tested, two-sided, by its mean correlation over pairs of people divided "
    f"by its standard error, against {N_PERMUTATIONS} null datasets in which the signs of each "
    "person's cosine components were randomized, a form of phase randomization that keeps each "
    "person's autocorrelation (Simony et al., 2016). The family-wise error rate was controlled by "
    "the maximum statistic (Nichols and Holmes, 2002), and the false discovery rate was estimated "
    "from the null pooled over edges (Benjamini and Hochberg, 1995)."
)
INTERVAL_METHOD = (
    "The 95% intervals of ISFC came from a jackknife over people, in which the other people's mean "
    "was recomputed each time."
)


class _StatisticsInputs(TaskStepInputs):
    seed = traits.Int(0, usedefault=True)
    template = traits.Str(mandatory=True, desc="its entry")
    fits = traits.Dict(mandatory=True, desc="by subject, the entry of their nodes")
    people = traits.Dict(mandatory=True, desc="by subject, their Prepared runs")


class ISFCStatistics(TaskStep):
    """Write each whole task's table of edges, and its matrices of p-values and intervals."""

    input_spec = _StatisticsInputs
    step = "isfc-statistics"

    def _task(self, task: Task, entry: Path) -> Notes:
        if len(task.subjects) < 2:
            return Notes()
        data, seed = task.series(self.inputs.activity), self.inputs.seed
        test = phase_test(data, N_PERMUTATIONS, seed, self.n_jobs, task.plan.lengths)
        hypothesis = "that the people share nothing that connects the two nodes"
        write_test(task, entry, test, "", hypothesis, RandomSeed=seed)
        finding = (
            f"In {task.name}, {np.sum(test.pvalues.diagonal() < ALPHA)} of the {task.n_nodes} "
            f"nodes have a significant inter-subject correlation (family-wise p < {ALPHA})."
        )
        notes = Notes([finding], [], [TEST_METHOD], [SIMONY, NICHOLS, BENJAMINI])
        isfc, fitted = whole_isfc(data, self.n_jobs), self._fitted(task)
        if len(task.subjects) < people.MIN_PEOPLE_FOR_INTERVALS:
            reason = f"they need at least {people.MIN_PEOPLE_FOR_INTERVALS} people"
            notes += Notes(warnings=[f"Intervals for ISFC of {task.name} were left out: {reason}."])
            limits = (np.full(test.pvalues.shape, np.nan),) * 2
        else:
            limits = people.isfc_interval(data, seed, self.n_jobs, isfc)
            notes += self._write_intervals(task, entry, limits)
        return notes + write_edges(task, entry, data, isfc, limits, fitted, seed, self.n_jobs)

    def _fitted(self, task: Task) -> Fitted:
        return Fitted(self.inputs.template, self.inputs.fits, self.inputs.people)

    def _write_intervals(self, task: Task, entry: Path, limits: tuple[np.ndarray, ...]) -> Notes:
        for side, limit in zip(("lower", "upper"), limits, strict=True):
            task.write_matrix(
                entry,
                f"stat-isfc_desc-{side}",
                limit,
                f"The {side} limit of each ISFC entry's interval, by a jackknife over people. "
                "It is not corrected for the number of edges.",
                Units=CORRELATION,
                ConfidenceLevel=people.CONFIDENCE,
                NumberOfResamples=min(len(task.subjects), people.MOST_REPLICATES),
                RandomSeed=self.inputs.seed,
            )
        return Notes(methods=[INTERVAL_METHOD])


def write_test(
    task: Task, entry: Path, test: EdgeTest, entities: str, hypothesis: str, **fields: Any
) -> None:
    """Write a test's p-values and q-values. ``entities`` follow ``stat-`` in their names."""
    fields |= {"Units": "probability", "NumberOfPermutations": N_PERMUTATIONS}
    for stat, matrix, kind in (
        ("pfwe", test.pvalues, "p-values, corrected for the family-wise error rate"),
        ("qfdr", test.qvalues, "q-values, of the false discovery rate (FDR)"),
    ):
        description = f"Two-sided {kind} over all entries, for the hypothesis {hypothesis}."
        task.write_matrix(entry, f"stat-{stat}{entities}", matrix, description, **fields)


def count_significant(test: EdgeTest) -> str:
    """Say how many edges between different nodes, and how many nodes, pass each correction."""
    edges = np.triu_indices(len(test.pvalues), 1)
    found = [
        f"{np.sum(values[edges] < ALPHA):,} of {len(edges[0]):,} edges and the ISC of "
        f"{counted(np.count_nonzero(values.diagonal() < ALPHA), 'node')}"
        for values in (test.pvalues, test.qvalues)
    ]
    return (
        f"{found[0]} (family-wise p < {ALPHA}), and for {found[1]} at a false discovery rate of "
        f"{ALPHA:.0%}"
    )
