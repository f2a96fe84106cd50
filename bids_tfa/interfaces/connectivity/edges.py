"""The table of a task's edges: its tests, the bound on leakage, and the words that go with it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bids_tfa.connectivity.inference.contributions import FEWEST_PEOPLE
from bids_tfa.connectivity.inference.coupling import coupling_test
from bids_tfa.connectivity.inference.edges import ALPHA, edge_table
from bids_tfa.connectivity.inference.leakage import deviations, leakage_bound
from bids_tfa.connectivity.inference.pairwise import EdgeTest
from bids_tfa.connectivity.inference.population import ENOUGH_PEOPLE, population_test
from bids_tfa.connectivity.inference.significance import N_PERMUTATIONS
from bids_tfa.connectivity.series import Series
from bids_tfa.derivatives.records import Notes
from bids_tfa.formats.writing import write_table
from bids_tfa.interfaces.connectivity.isfc import CORRELATION
from bids_tfa.interfaces.connectivity.tasks import EDGE_COLUMNS, Task
from bids_tfa.interfaces.handoff import Lazy, Prepared
from bids_tfa.interfaces.htfa.fit import read_fit, read_template
from bids_tfa.models.engine.cortex.layout import Grayordinates
from bids_tfa.models.engine.cortex.places import anatomical
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.htfa.responses import mean_filters, source_responses
from bids_tfa.prepared.person import fitted_points
from bids_tfa.preprocessing.grids import mask_coords

RULE = (
    f"1 if p_population and p_coupling are both below {ALPHA}, and the interval from ci_low to "
    "ci_high lies wholly above leakage or below its negative."
)
METHOD = (
    "An edge was called significant if it passed three checks. Its mean correlation over pairs of "
    "people differed from zero with people as the random unit (random signs of their jackknife "
    "pseudo-values). It exceeded that of unrelated responses (random signs of each node's cosine "
    f"components, the same in everyone). Both tests had up to {N_PERMUTATIONS} nulls, and "
    f"family-wise p < {ALPHA}. And its 95% interval lay beyond the most that one Gaussian source, "
    "at any place, could contribute through the fitted nodes' filters."
)
_POPULATION = "that the edge is zero on average in people like these, with this stimulus"
_COUPLING = "that the two nodes' shared responses are unrelated"
COLUMNS = {
    **EDGE_COLUMNS,
    "distance": {
        "Description": "In a straight line between the template's centres.",
        "Units": "mm",
    },
    "isfc": {"Description": "Over the whole task.", "Units": CORRELATION},
    "ci_low": {"Description": "The lower limit of the 95% jackknife interval over people."},
    "ci_high": {"Description": "Its upper limit. Neither is corrected for the number of edges."},
    "p_population": {"Description": f"Two-sided family-wise p-value {_POPULATION}."},
    "p_coupling": {"Description": f"Two-sided family-wise p-value {_COUPLING}."},
    "leakage": {
        "Description": "The largest ISFC, of either sign, that one source could give this edge.",
        "Units": CORRELATION,
    },
    "significant": {"Description": RULE},
    "q_population": {"Description": f"The false discovery rate for the hypothesis {_POPULATION}."},
    "q_coupling": {"Description": f"The false discovery rate for the hypothesis {_COUPLING}."},
}


@dataclass(frozen=True)
class Fitted:
    """Where the filters come from: entries of the store, and prepared runs, by subject."""

    template: str
    fits: Mapping[str, str]
    people: Mapping[str, Prepared]

    def nodes(self, subject: str) -> Nodes:
        return read_fit(self.fits[subject]).nodes

    def coords(self, subject: str) -> np.ndarray:
        return mask_coords(fitted_points(self.people[subject].runs()))

    def centers(self, subject: str) -> np.ndarray:
        """Return the template's centres in the brain, by the mesh of one of its people."""
        _, grid = fitted_points(self.people[subject].runs())
        mesh = grid.mesh if isinstance(grid, Grayordinates) else None
        return anatomical(read_template(self.template).nodes.centers, mesh)

    def responses(
        self,
        subjects: list[str],
        deviations: np.ndarray,
        n_jobs: int,
        added: Sequence[sparse.coo_array] | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Return these people's mean responses to one source, as ``leakage_bound`` takes them."""
        template = read_template(self.template)
        nodes, coords = Lazy(subjects, self.nodes), Lazy(subjects, self.coords)
        ridge = template.priors.weight_ridge
        filters = mean_filters(nodes, coords, deviations, ridge, n_jobs, added)
        return source_responses(filters, template.nodes.widths, n_jobs)


def write_edges(
    task: Task,
    entry: Path,
    data: Series,
    isfc: np.ndarray,
    interval: tuple[np.ndarray, np.ndarray],
    fitted: Fitted,
    seed: int,
    n_jobs: int,
) -> Notes:
    """Write ``edges.tsv``, and say how many edges are significant."""
    n_people, centers = len(task.subjects), fitted.centers(task.subjects[0])
    population = EdgeTest.untested(task.n_nodes)
    if n_people >= FEWEST_PEOPLE:
        population = population_test(data, N_PERMUTATIONS, seed, n_jobs)
    coupling = coupling_test(data, N_PERMUTATIONS, seed, n_jobs, task.plan.lengths)
    responses = fitted.responses(task.subjects, deviations(data), n_jobs)
    leakage = leakage_bound(responses, isfc.diagonal(), interval[1].diagonal(), n_people, n_jobs)
    table = task.name_edges(edge_table(centers, isfc, interval, population, coupling, leakage))
    fields = {"NumberOfPermutations": N_PERMUTATIONS, "RandomSeed": seed}
    sidecar = task.sidecar("A row for every two nodes.", **fields, **COLUMNS)
    write_table(task.file(entry, "edges.tsv"), table, sidecar)
    return Notes([_finding(task, table)] if len(table) else [], [], [METHOD])


def _finding(task: Task, table: pd.DataFrame) -> str:
    if len(task.subjects) < ENOUGH_PEOPLE:
        return (
            f"In {task.name}, no edge can be significant: a test of people in general needs "
            f"{ENOUGH_PEOPLE} people, and there are {len(task.subjects)}."
        )
    significant = table[table["significant"] == 1]
    text = (
        f"In {task.name}, {len(significant):,} of {len(table):,} edges are significant: "
        "they hold in people like these, exceed what unrelated responses give by chance (both at "
        f"family-wise p < {ALPHA}), and are too strong to be one source seen twice."
    )
    if significant.empty:
        return text
    best = significant.loc[significant["isfc"].abs().idxmax()]
    return f"{text} The strongest joins {best.node_a} and {best.node_b} (ISFC {best.isfc:.2f})."
