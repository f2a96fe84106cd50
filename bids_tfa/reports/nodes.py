"""Where the nodes lie: the template's, and a person's against it."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bids_tfa.dataset.spaces import is_mni
from bids_tfa.derivatives.cortex_columns import as_nodes
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.gclda.decoding import CAVEAT
from bids_tfa.reports.kit.brain import Brain, draw_views
from bids_tfa.reports.kit.figures import BLUE, GREY, INK, ORANGE, RED, draw_dots
from bids_tfa.reports.kit.page import Section
from bids_tfa.reports.kit.views import glass_views
from bids_tfa.reports.outputs import Outputs, regions_of

_HEADINGS = {
    "index": "Node",
    "region": "Region",
    "hemi": "Side",
    "vertex": "Vertex",
    "x": "x",
    "y": "y",
    "z": "z",
    "fwhm": "FWHM (mm)",
    "center_spread": "Spread over people (mm)",
    "center_error": "Centre's standard error (mm)",
    "signal_to_noise": "Signal to noise",
    "overlap": "Overlap",
    "presence": "Share of draws at this place",
    "poorly_determined": "Poorly determined",
}
_LITERATURE = {
    "index": "Node",
    "region": "Region",
    "x": "x",
    "y": "y",
    "z": "z",
    "topics": "Topics",
    "terms": "Terms",
}
_MOST_DISCS = 150  # under the lines to the template
_MOST_POOLED = 50  # people whose nodes are drawn together


def group_nodes_section(outputs: Outputs) -> Section:
    """Show the template on the brain and as a table; without one, everyone's own nodes."""
    section = Section("Nodes")
    table = outputs.node_table()
    if table is None and len(outputs.analysis.subjects) == 1:
        table = outputs.node_table(outputs.analysis.subjects[0])
    if table is None:
        _add_pooled(section, outputs)
        return section
    brain, poor = outputs.brain(), poorly_determined(table)
    caption = f"The {len(table)} nodes. " if len(table) > 1 else "The only node. "
    _add_nodes(section, brain, as_nodes(table), caption, poor)
    if is_mni(brain.space) and not brain.glass:
        _add_locator(section, as_nodes(table))
    _add_tables(section, table, folded=False)
    return section


def person_nodes_section(outputs: Outputs, subject: str) -> Section:
    """Show a person's nodes, and how they differ from the template's if there is one."""
    section = Section("Nodes")
    if (name := outputs.node_file(subject)) and (table := outputs.node_table(subject)) is not None:
        brain = outputs.brain(subject)
        nodes, template = as_nodes(table), _template(outputs, name)
        if template is None or len(template) != len(nodes):
            _add_nodes(section, brain, nodes, "This person's nodes. ", poorly_determined(table))
        elif np.allclose(_millimetres(nodes), _millimetres(template), rtol=0, atol=0.01):
            caption = "This person's nodes, which are the template's to within 0.01 mm. "
            _add_nodes(section, brain, nodes, caption, poorly_determined(table))
        else:
            _add_comparison(section, brain, nodes, template, regions_of(table))
        _add_tables(section, table, folded=True)
    return section


def _template(outputs: Outputs, person_table: str) -> Nodes | None:
    """A person who was fitted to a stored template has its nodes in their own sidecar."""
    if stored := outputs.sidecar(person_table).get("TemplateNodes"):
        return Nodes(np.array(stored["Centers"], float), np.array(stored["Widths"], float))
    return outputs.nodes()


def _millimetres(nodes: Nodes) -> np.ndarray:
    return np.column_stack([nodes.centers, nodes.fwhm])


def poorly_determined(table: pd.DataFrame) -> np.ndarray:
    if "poorly_determined" not in table:
        return np.zeros(len(table), bool)
    return table["poorly_determined"].fillna(False).to_numpy(bool)


def _add_nodes(
    section: Section, brain: Brain, nodes: Nodes, caption: str, poor: np.ndarray
) -> None:
    shrink = brain.shrinkage(nodes)
    if poor.any():
        caption += f"Poorly determined ones ({poor.sum()}) are orange. "
    with section.figure(caption + _discs(shrink) + brain.legend, 3.5) as figure:
        colors = [ORANGE if flag else BLUE for flag in poor]
        brain.nodes(brain.panels(figure), nodes, color=colors, numbered=True, shrink=shrink)


def _discs(shrink: int) -> str:
    share = ("", "half of ", "a third of ", "a quarter of ")[shrink - 1]
    reason = ", since full discs would hide each other" * (shrink > 1)
    return f"A disc spans {share}its node's full width at half maximum (FWHM){reason}. "


def _add_locator(section: Section, nodes: Nodes) -> None:
    with section.figure("The same centres in a glass brain, for orientation.", 2.1, 6) as figure:
        views = glass_views()
        for axes, view in zip(draw_views(figure, views, filled=False), views, strict=True):
            x, y = view.project(nodes.centers).T
            axes.scatter(x, y, s=7, color=BLUE, linewidths=0)


def _add_pooled(section: Section, outputs: Outputs) -> None:
    subjects = outputs.analysis.subjects
    found = [nodes for one in subjects[:_MOST_POOLED] if (nodes := outputs.nodes(one))]
    if not found:
        return
    section.text(
        "Each person has nodes of their own, shown in their report. There is no template, so a "
        "node's number does not mean the same place in two people."
    )
    brain = outputs.brain()
    caption = f"The centres of {len(found)} of the {len(subjects)} people together. {brain.legend}"
    with section.figure(caption, 3.5) as figure:
        brain.dots(brain.panels(figure), np.vstack([nodes.centers for nodes in found]), BLUE)


def _add_comparison(
    section: Section, brain: Brain, nodes: Nodes, template: Nodes, regions: list[str | None]
) -> None:
    shifts = np.linalg.norm(nodes.centers - template.centers, axis=1)
    where = f", in {region}" if (region := regions[shifts.argmax()]) else ""
    section.text(
        f"This person's centres lie a median of {np.median(shifts):.2f} mm from the template's. "
        f"Node {shifts.argmax() + 1} is furthest, at {shifts.max():.2f} mm{where}."
    )
    shrink, has_discs = brain.shrinkage(nodes), len(nodes) <= _MOST_DISCS
    caption = "This person's nodes, in blue. A line joins each centre to the template's, in red. "
    caption += _discs(shrink) * has_discs + brain.legend
    with section.figure(caption, 3.5, margins=(0.05, 0.05, 0.05, 0.05)) as figure:
        panels = brain.panels(figure)
        if has_discs:
            brain.nodes(panels, nodes, shrink=shrink)
        gaps = np.full_like(nodes.centers, np.nan)
        line = np.stack([template.centers, nodes.centers, gaps], axis=1).reshape(-1, 3)
        for axes, view in zip(panels, brain.views, strict=True):
            axes.plot(*view.project(line).T, color=INK, linewidth=0.7)
        brain.dots(panels, template.centers, RED)
        brain.dots(panels, nodes.centers, BLUE)
    caption = "How far each node moved, and how its size changed."
    with section.figure(caption, 2.2, margins=(0.65, 0.5, 0.2, 0.1)) as figure:
        left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.22})
        counts, bins = np.histogram(shifts, 20, (0, max(shifts.max(), 0.1)))
        left.stairs(counts, bins, fill=True)
        left.set(xlabel="Distance from the template's centre (mm)", ylabel="Nodes")
        right.axline([template.fwhm[0]] * 2, slope=1, color=GREY, linewidth=0.8, zorder=0)
        right.update_datalim(sizes := np.column_stack([template.fwhm, nodes.fwhm]))
        right.autoscale_view()
        draw_dots(right, sizes, 3.5, BLUE)
        right.set(xlabel="The template's FWHM (mm)", ylabel="This person's (mm)")
        for axis in (left.xaxis, right.xaxis, right.yaxis):
            axis.set_major_locator(MaxNLocator(4))
        left.yaxis.set_major_locator(MaxNLocator(3, integer=True))


def _add_tables(section: Section, table: pd.DataFrame, folded: bool) -> None:
    poor = poorly_determined(table)
    shown = table.astype({"vertex": "Int64"}) if "vertex" in table else table.copy()
    caption = "Table of nodes. Coordinates are world millimetres."
    if "poorly_determined" in table:
        shown = shown.assign(poorly_determined=poor).round({"overlap": 2})
        caption += (
            " A poorly determined node (shaded) explains little beyond noise, has no clear place, "
            "duplicates another, or is at the limit of its width or place: do not interpret it "
            "singly."
        )
    if "signal_to_noise" in table:
        caption += (
            " Signal to noise is what the node explains over what it would explain of noise, and "
            "overlap is the cosine between its image and the most similar node's."
        )
    section.table(_headed(shown, _HEADINGS), caption, folded=folded, flagged=poor)
    if "terms" in table:
        section.heading("Associations from the literature")
        section.text(CAVEAT)
        shown["topics"] = list(map(_with_odds, table["topics"], table["topic_probabilities"]))
        caption = "Each node's likeliest topics, with their probabilities, and their terms."
        section.table(_headed(shown, _LITERATURE), caption, folded=folded, flagged=poor)


def _with_odds(topics: str | float, probabilities: str) -> str | None:
    if not isinstance(topics, str):
        return None
    pairs = zip(topics.split(", "), probabilities.split(", "), strict=True)
    return ", ".join(f"{topic} ({probability})" for topic, probability in pairs)


def _headed(table: pd.DataFrame, headings: dict[str, str]) -> pd.DataFrame:
    return table[[column for column in headings if column in table]].rename(columns=headings)
