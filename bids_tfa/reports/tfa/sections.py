"""TFA's own sections: the choice of K, the nodes' uncertainty, and the conditions' networks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bids_tfa.reports.kit.figures import BLUE, GREY, ORANGE, RED
from bids_tfa.reports.kit.page import Section
from bids_tfa.reports.outputs import Outputs
from bids_tfa.reports.tfa.networks import group_network_sections, network_sections

_SCORE = "Predicted against observed\ncovariance (r)"
_HOW = (
    "In held-out images, half the voxels predict the other half, and the predicted covariance "
    "between images is correlated with the observed."
)
_REFITS = (
    "These standard deviations come from refitting the nodes to halves of the images. They hold "
    "the noise, and the other arrangements of nodes that fit about as well: they say how much "
    "a node would vary if the person were scanned and fitted again. A node that hardly stands "
    "out from the noise has a large error, since its source may be somewhere else."
)
_WIDTHS = {
    True: "Standardizing flattens a strong source. That was undone, so widths are those of the "
    "signal where the noise is even.",
    False: "Widths are those in the standardized images, where a strong source is flattened and so "
    "too wide. The error of such a width is a lower limit.",
}
_NO_REFITS = (
    "Read these standard deviations as lower limits. They are right for spherical sources in "
    "independent noise, but real nodes move a few times further between halves of a person's data."
)
_HEADINGS = {
    "index": "Node",
    "region": "Region",
    **{name: name.replace("_sd", " SD") for axis in "xyz" for name in (axis, f"{axis}_sd")},
    "fwhm": "FWHM",
    "log_width_sd": "Log width SD",
}


def person_sections(outputs: Outputs, subject: str) -> list[Section]:
    """Return the sections of a person's report."""
    if outputs.node_file(subject) is None:
        return []
    return [
        *_covariance(outputs, subject),
        _crossvalidation(outputs, subject),
        _uncertainty(outputs, subject),
        *network_sections(outputs, subject),
    ]


def group_sections(outputs: Outputs) -> list[Section]:
    """Return the sections of the group's report. A group of one shows that person's."""
    subjects = outputs.analysis.subjects
    if len(subjects) == 1:
        return person_sections(outputs, subjects[0])
    return [_curves(outputs), _people(outputs), *group_network_sections(outputs)]


def _covariance(outputs: Outputs, subject: str) -> list[Section]:
    if (name := outputs.first(f"sub-{subject}/*_covariance.tsv")) is None:
        return []
    section, pairs, about = Section("Covariance"), outputs.table(name), outputs.sidecar(name)
    caption = (
        f"The covariance between images, over voxels (r = {about['Correlation']:.2f}). A dot is a "
        f"pair from {about['NumberOfImages']} {about['FittedImages']}. The nodes were fitted to "
        "these, so this is not a held-out score."
    )
    with section.figure(caption, 3.6, 4.6) as figure:
        axes = figure.subplots()
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        opacity = min(1, 20 / len(pairs) ** 0.5)
        axes.plot(pairs["observed"], pairs["predicted"], ".", color=BLUE, ms=3, alpha=opacity)
        axes.set(xlabel="Observed covariance", ylabel="Predicted by the nodes")
    return [section]


def _crossvalidation(outputs: Outputs, subject: str) -> Section:
    section = Section("Number of nodes")
    if (name := outputs.first(f"sub-{subject}/*_crossvalidation.tsv")) is None:
        section.text("The number of nodes was given, so there is no cross-validation curve.")
        return section
    scores, about = outputs.table(name), outputs.sidecar(name)
    section.text(about["Rule"])
    caption = f"Cross-validation. {_HOW} A dot is one fold and half, and the line is the median."
    with section.figure(caption, 3.0, 7) as figure:
        axes, chosen = figure.subplots(), about["ChosenNumberOfNodes"]
        axes.plot(scores["n_nodes"], scores["correlation"], ".", color=GREY, alpha=0.4)
        axes.plot(scores.groupby("n_nodes")["correlation"].median(), "o-", color=BLUE, markersize=4)
        axes.axvline(chosen, color=RED, linewidth=1, label=f"chosen: {chosen}")
        _label_curve(axes)
    return section


def _curves(outputs: Outputs) -> Section:
    section = Section("Number of nodes")
    if name := outputs.first("group/*_crossvalidation.tsv"):
        curves = outputs.table(name)
        section.text(outputs.sidecar(name)["Rule"])
        median = outputs.first("group/*_curve.tsv")
        caption = f"Cross-validation, a thin line a person. {_HOW}"
        if median:
            section.text(outputs.sidecar(median)["Rule"])
            caption += " The band is the median's 95% interval, by a bootstrap over people."
        with section.figure(caption, 3.0, 7) as figure:
            axes, chosen = figure.subplots(), curves[curves["chosen"] == 1]
            for _, own in curves.groupby("participant_id"):
                axes.plot(own["n_nodes"], own["correlation"], color=GREY, alpha=0.5, linewidth=0.8)
            axes.plot(chosen["n_nodes"], chosen["correlation"], ".", color=RED, label="own K")
            if median:
                _draw_median(axes, outputs.table(median))
            _label_curve(axes)
    return section


def _draw_median(axes: Axes, curve: pd.DataFrame) -> None:
    sizes, common = curve["n_nodes"], curve["n_nodes"][curve["chosen"] == 1].item()
    axes.fill_between(sizes, curve["ci_low"], curve["ci_high"], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(sizes, curve["correlation"], "o-", color=BLUE, markersize=4, label="median")
    axes.axvline(common, color=RED, linewidth=1, label=f"common K: {common}")


def _label_curve(axes: Axes) -> None:
    axes.set(xscale="log", xlabel="Nodes", ylabel=_SCORE)
    axes.legend(loc="lower right")


def _uncertainty(outputs: Outputs, subject: str) -> Section:
    section, name = Section("Uncertainty"), str(outputs.node_file(subject))
    table, about = outputs.table(name), outputs.sidecar(name)
    both = outputs.table(str(outputs.first(f"sub-{subject}/*_posterior.tsv")))
    both = both[both["sd"] > 0]
    section.text(_REFITS if about.get("ErrorsFromRefits") else _NO_REFITS)
    section.text(_WIDTHS[about.get("StandardizingUndone", False)])
    section.facts(
        {
            "Median error of a centre": f"{table['center_error'].median():.2g} mm",
            "Median SD of a log width": f"{table['log_width_sd'].median():.2g}",
            "Full SD over mean-field SD": f"{np.median(both['sd'] / both['mean_field_sd']):.1f}",
            "Variance over that in white noise": f"{about['NodeVarianceInflation']:.1f}",
        }
    )
    caption = (
        "Posterior standard deviations of each node. The full posterior allows for a change of "
        "weights or of neighbours making up for a node's. The mean-field one does not, and is too "
        "narrow."
    )
    with section.figure(caption, 2.8) as figure:
        is_width = both["parameter"] == "log_width"
        parts = [(both[~is_width], "Error of the centre (mm)"), (both[is_width], "SD of log width")]
        for axes, (rows, label) in zip(figure.subplots(1, 2), parts, strict=True):
            sds = (rows[["sd", "mean_field_sd"]] ** 2).groupby(
                rows["name"], sort=False
            ).sum() ** 0.5
            numbers = np.arange(1, len(sds) + 1)
            axes.plot(numbers, sds["sd"], "o", color=BLUE, markersize=4, label="full")
            axes.plot(numbers, sds["mean_field_sd"], "x", color=ORANGE, ms=4, label="mean field")
            axes.set(xlabel="Node", ylabel=label, ylim=(0, 1.1 * sds.max(axis=None)))
            axes.xaxis.get_major_locator().set_params(integer=True)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
    caption = "Posterior means and standard deviations (SD). Lengths are in millimetres."
    shown = table[[column for column in _HEADINGS if column in table]]
    section.table(shown.rename(columns=_HEADINGS), caption, folded=True)
    return section


def _people(outputs: Outputs) -> Section:
    section, rows = Section("Each person's fit"), []
    for subject in outputs.analysis.subjects:
        if name := outputs.node_file(subject):
            table = outputs.table(name)
            row = {
                "Person": f"sub-{subject}",
                "Nodes": len(table),
                "Poorly determined": int(table["poorly_determined"].sum()),
                "Median FWHM (mm)": table["fwhm"].median(),
                "Median error of a centre (mm)": table["center_error"].median(),
                "Converged": outputs.sidecar(name)["Converged"],
            }
            rows.append(row)
    section.table(pd.DataFrame(rows), "Each person's nodes, in brief.", folded=len(rows) > 30)
    return section
