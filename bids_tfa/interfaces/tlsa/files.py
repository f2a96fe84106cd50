"""TLSA's own derivatives: weights, contrasts and the evaluation, for a person or for the group."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_tfa.derivatives.cortex_columns import CORTEX_COLUMNS, cortex_columns
from bids_tfa.derivatives.names import node_names
from bids_tfa.formats.writing import write_table
from bids_tfa.interfaces.maps import write_maps
from bids_tfa.interfaces.node_files import NodeTable
from bids_tfa.interfaces.tlsa import columns as meaning
from bids_tfa.models.engine.cortex.layout import Grayordinates
from bids_tfa.models.engine.cortex.places import locate
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.tlsa.diagnostics import Convergence
from bids_tfa.models.tlsa.evaluation.folds import SCORES
from bids_tfa.models.tlsa.evaluation.summaries import Evaluation, compare_models
from bids_tfa.models.tlsa.posterior import Contrast, Draws
from bids_tfa.models.tlsa.regions import Regions
from bids_tfa.prepared.preparing import PreparedRun
from bids_tfa.preprocessing.grids import Mask, mask_coords


@dataclass(frozen=True)
class Files:
    """Writes one person's or the group's files. ``path`` completes a name from its ending."""

    path: Callable[[str], Path]
    sidecar: Mapping[str, Any]
    points: Mask
    run: PreparedRun  # any of them: maps take its form
    atlas: Path | None = None  # the user's, to name places by

    def table(self, ending: str, table: pd.DataFrame, description: str, **more: Any) -> None:
        write_table(self.path(ending), table, {"Description": description, **self.sidecar, **more})

    @property
    def coords(self) -> np.ndarray:
        return mask_coords(self.points)

    def image(
        self, ending: str, values: np.ndarray, names: Sequence[str], description: str, **more: Any
    ) -> None:
        """Write (V,) or (C, V) values at the points, as maps of these ``names``."""
        about = {"Description": description, **self.sidecar, **more}
        write_maps(
            self.path(ending), values.astype(np.float32), self.points, self.run, names, about
        )

    def _places(self, nodes: Nodes) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return where nodes lie in the brain, and what those columns mean."""
        grid = self.points[1]
        places = locate(nodes, grid.mesh if isinstance(grid, Grayordinates) else None)
        named, about = NodeTable(nodes, atlas=self.atlas).regions(self.run)
        x, y, z = places.nodes.centers.T
        table = pd.DataFrame({"x": x, "y": y, "z": z, "fwhm": places.nodes.fwhm})
        table["region"], about = named["region"], {**meaning.PLACE, "region": about["region"]}
        if self.run.mesh:
            cortex = cortex_columns(nodes, places)
            table = table.assign(hemi=cortex["hemi"], vertex=cortex["vertex"])
            about |= {name: one for name, one in CORTEX_COLUMNS.items() if name in table}
        return table, about

    def weights(self, draws: Draws, conditions: Sequence[str], absent: Sequence[str]) -> None:
        """Write each condition's weight on each source, and its unthresholded image."""
        n_nodes = draws.weights.shape[-1]
        lower, upper = np.quantile(draws.weights, [0.05, 0.95], axis=(0, 1))
        columns = {
            "condition": np.repeat(conditions, n_nodes),
            "name": node_names(n_nodes) * len(conditions),
            "weight": draws.mean_weights.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
        }
        table = pd.DataFrame(columns)
        table.loc[table["condition"].isin(absent), ["weight", "lower", "upper"]] = np.nan
        about = {"weight": meaning.EFFECT, **meaning.NAME, **meaning.INTERVAL}
        self.table("weights.tsv", table, "Each condition's weight on each source", **about)
        images = draws.images(self.coords)
        images[np.isin(conditions, absent)] = np.nan
        description = "Posterior mean of each condition's image, a volume for each of Conditions"
        self.image(
            "stat-mean_desc-conditions_statmap.nii.gz",
            images,
            conditions,
            description,
            Units=meaning.UNITS,
        )

    def contrast(
        self,
        label: str,
        result: Contrast,
        draws: Draws,
        state: Convergence,
        about: Mapping[str, Any],
    ) -> None:
        """Write a contrast's table of sources and its thresholded map."""
        places, meanings = self._places(draws.nodes)
        places.insert(0, "name", node_names(len(places)))
        described = {**about, **meaning.NAME, **meanings, **meaning.CONTRAST, **meaning.NET}
        described |= meaning.PRESENCE
        table = _judged(places, result, state)
        table = table.assign(net_effect=result.net_effect, presence=draws.presence)
        description = "The contrast at each source"
        self.table(f"contrast-{label}_sources.tsv", table, description, **described)
        description = "Posterior mean of the contrast's image, from the sources that passed"
        ending = f"contrast-{label}_stat-effect_statmap.nii.gz"
        self.image(ending, result.map, [label], description, Units=meaning.UNITS, **about)

    def regions(
        self, label: str, result: Contrast, regions: Regions, about: Mapping[str, Any]
    ) -> None:
        """Write a contrast's table of regions."""
        names = np.array(node_names(self.sidecar["NumberOfNodes"]))
        places, meanings = self._places(regions.nodes)
        places.insert(0, "sources", [" ".join(names[one]) for one in regions.members])
        del places["fwhm"], meanings["fwhm"]
        description = "The contrast where sources that did not converge are merged with neighbours"
        table = _judged(places, result, regions.state)
        described = meaning.REGION | meanings | meaning.CONTRAST
        self.table(f"contrast-{label}_regions.tsv", table, description, **about, **described)

    def evaluation(self, by_size: Mapping[int, Evaluation], runs: Mapping[str, list[str]]) -> None:
        """Write the four measures. ``runs`` lists the runs of each person of the fit, in order."""
        own = by_size[self.sidecar["NumberOfNodes"]]
        scores, alike = own.scores.assign(run=own.scores["run"] + 1), own.alike.copy()
        about = {**meaning.SCORES, "Runs": runs, "Chance": scores["chance"].mean()}
        means = scores.groupby(["model", "run"], sort=False)[SCORES].mean().reset_index()
        description = "Leave-one-run-out scores of single trials or blocks, averaged over people"
        self.table("evaluation.tsv", means, description, **about)
        for table in (scores, alike):
            table.insert(1, "participant_id", [list(runs)[index] for index in table.pop("person")])
        self.table("scores.tsv", scores, "The leave-one-run-out scores of each person", **about)
        if len(alike):
            description = "Mean similarity of the fits over all pairs of leave-one-run-out folds"
            self.table("reproducibility.tsv", alike, description, **meaning.REPRODUCIBILITY)
        description = "Each model's held-out means at each K, and paired tests against tlsa"
        self.table("comparisons.tsv", compare_models(by_size), description, **meaning.COMPARISONS)


def source_table(draws: Draws, state: Convergence) -> NodeTable:
    """Return the posterior mean sources, with how well each is known."""
    squares = np.sum((draws.sources[..., :3] - draws.nodes.centers) ** 2, axis=-1)
    spread = np.sqrt(squares.mean(axis=(0, 1)))
    about = {"Description": "Root mean square distance of the draws from the centre", "Units": "mm"}
    columns = {"center_error": spread, **_convergence_columns(state), "presence": draws.presence}
    columns["poorly_determined"] = draws.presence < meaning.LEAST_PRESENCE
    meanings = {"center_error": about, **meaning.CONVERGENCE, **meaning.PRESENCE, **meaning.UNSURE}
    return NodeTable(draws.nodes, columns, meanings)


def _convergence_columns(state: Convergence) -> dict[str, np.ndarray]:
    return {"rhat": state.rhat, "ess": state.ess.round(), "converged": ~state.poor}


def _judged(places: pd.DataFrame, result: Contrast, state: Convergence) -> pd.DataFrame:
    """Return the coordinates, the contrast, and then the places' names."""
    fields = ("effect", "lower", "upper", "probability", "passed")
    columns = {field: getattr(result, field) for field in fields} | _convergence_columns(state)
    names = places.filter(["region", "hemi", "vertex"])
    table = places.drop(columns=names.columns)
    return table.assign(**columns, probability_below=result.probability_below).join(names)
