"""TLSA's parts of the reports: contrasts, weights, decoding and the chains' convergence."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bids_tfa.models.tlsa.diagnostics import LEAST_ESS, WORST_RHAT
from bids_tfa.reports.kit.brain import Brain
from bids_tfa.reports.kit.figures import BLUE, GREY, ORANGE, color_bar, color_scale, wrapped
from bids_tfa.reports.kit.page import Section
from bids_tfa.reports.kit.slices import draw_slices, slices_height
from bids_tfa.reports.outputs import Outputs
from bids_tfa.reports.tlsa.decoding import decoding_section

_FAINT = 0.05  # of a map's peak; a source's tails reach everywhere
_MOST_CONDITIONS_NAMED = 40
_MOST_CONDITIONS_DRAWN = 12
_MAPS_A_FIGURE = 4
_PRESENCE = (
    " Presence is the share of the draws in which a source is at its place. One that does not "
    "stand out from the noise roams, and its interval then shows how large a response the noise "
    "could hide."
)


def person_sections(outputs: Outputs, subject: str) -> list[Section]:
    """Return the sections about one person."""
    return _sections(outputs, subject)


def group_sections(outputs: Outputs) -> list[Section]:
    """Return the sections about the group."""
    return _sections(outputs, None)


def _sections(outputs: Outputs, subject: str | None) -> list[Section]:
    if outputs.node_file(subject) is None:
        return []
    folder = f"sub-{subject}" if subject else "group"
    return [
        _contrasts(outputs, subject, folder),
        _weights(outputs, subject, folder),
        decoding_section(outputs, subject),
        _chains(outputs, subject),
    ]


def _contrasts(outputs: Outputs, subject: str | None, folder: str) -> Section:
    section, brain = Section("Contrasts"), outputs.brain(subject)
    if not outputs.analysis.settings.get("contrasts"):
        section.text("None was asked for. Add one with --contrast, as in --contrast 'a - b'.")
    for name in outputs.find(f"{folder}/*_contrast-*_sources.tsv"):
        table, about = outputs.table(name), outputs.sidecar(name)
        stem, passed = name.removesuffix("sources.tsv"), table[table["passed"]]
        section.heading(about["Contrast"])
        if passed.empty:
            section.text(f"At no source is it {_criterion(about)}.")
        else:
            effect = f"{stem}stat-effect_statmap"  # if it is missing, the error names it
            values = outputs.maps(outputs.find_map(effect) or effect, brain)[0]
            values[np.abs(values) <= _FAINT * np.nanmax(np.abs(values))] = np.nan
            caption = (
                f"Thresholded map. It is made of {len(passed)} of the {len(table)} sources: those "
                f"at which the contrast is {_criterion(about)}. Red is above. Values under "
                f"{_FAINT:.0%} of the peak are not drawn."
            )
            _draw_map(section, brain, values, "Contrast (SD of the signal)", caption)
        if glm := outputs.find_map(f"{stem}stat-z_desc-glm_statmap"):
            values, least = outputs.maps(glm, brain)[0], ndtri(about["Threshold"])
            caption = (
                "The same contrast against 0 in a voxel-wise GLM of smoothed images, by nilearn. "
                f"Voxels with |z| above {least:.2f} are drawn, which is the same probability in "
                "each direction and has no correction for their number."
            )
            _draw_map(
                section, brain, np.where(np.abs(values) > least, values, np.nan), "z", caption
            )
        if not passed.empty:
            caption = (
                "The sources that passed. Lower and upper bound the 90% interval; probability is "
                f"of being above {about.get('EffectThreshold', 0):g}. Net is the contrast of all "
                "sources together at that centre."
            )
            _contrast_table(section, passed.drop(columns="passed"), caption, folded=False)
        if regions := outputs.first(f"{stem}regions.tsv"):
            caption = (
                "Regions. Each source that has not converged is merged with the neighbours that "
                "share its place, and their summed image is judged at the region's centre."
            )
            _contrast_table(section, outputs.table(regions), caption, folded=False)
        section.text(
            "A source that did not pass is no evidence against an effect: a weak response may "
            "have no source at all." + _PRESENCE * ("presence" in table)
        )
        _contrast_table(section, table, "All sources.", folded=True)
    return section


def _criterion(about: dict[str, Any]) -> str:
    size = about.get("EffectThreshold", 0)
    beyond = f"above {size:g}, or below −{size:g}," if size else "above 0, or below,"
    return f"{beyond} with a posterior probability of at least {about['Threshold']:g}"


def _draw_map(section: Section, brain: Brain, values: np.ndarray, label: str, caption: str) -> None:
    with section.figure(caption, slices_height(brain, 1)) as figure:
        draw_slices(figure, brain, {"": values}, label, color_scale(values, signed=True))


def _contrast_table(section: Section, table: pd.DataFrame, caption: str, folded: bool) -> None:
    table = table.sort_values("effect", ascending=False)
    shown = table.drop(columns=["converged", "region", "hemi", "vertex"], errors="ignore")
    if "region" in table and table["region"].notna().any():
        shown.insert(1, "region", table["region"])
    if not table["converged"].all():
        caption += " The chains have not converged for the marked rows."
    if "net_effect" in shown:
        shown.insert(list(shown).index("upper") + 1, "net", shown.pop("net_effect"))
    if "presence" in shown:
        shown.insert(list(shown).index("probability"), "presence", shown.pop("presence"))
    shown = shown.astype({"ess": int}).rename(columns={"probability_below": "below"})
    section.table(shown, caption, folded=folded, flagged=~table["converged"])


def _weights(outputs: Outputs, subject: str | None, folder: str) -> Section:
    section = Section("Conditions")
    if (name := outputs.first(f"{folder}/*_weights.tsv")) is None:
        return section
    conditions = outputs.sidecar(name)["Conditions"]
    weights = outputs.table(name)["weight"].to_numpy(float).reshape(len(conditions), -1)
    caption = (
        "Each condition's weight on each source. These are posterior means, so a source that the "
        "data do not need is near 0."
    )
    height = 1.2 + 0.22 * min(len(conditions), _MOST_CONDITIONS_NAMED)
    with section.figure(caption, height) as figure:
        axes, scale = figure.subplots(), color_scale(weights, signed=True)
        extent = (0.5, weights.shape[1] + 0.5, len(conditions) - 0.5, -0.5)
        axes.imshow(scale.to_rgba(weights), aspect="auto", extent=extent, interpolation="none")
        if len(conditions) <= _MOST_CONDITIONS_NAMED:
            axes.set_yticks(range(len(conditions)), [text[:30] for text in conditions])
        axes.locator_params(axis="x", integer=True)
        axes.set_xlabel("Source")
        color_bar([axes], scale, "Weight (SD)")
    if name := outputs.find_map(f"{folder}/*_stat-mean_desc-conditions_statmap"):
        brain = outputs.brain(subject)
        _condition_maps(section, brain, outputs.maps(name, brain), conditions)
    return section


def _condition_maps(
    section: Section, brain: Brain, maps: np.ndarray, conditions: list[str]
) -> None:
    drawn = conditions[:_MOST_CONDITIONS_DRAWN]
    for start in range(0, len(drawn), _MAPS_A_FIGURE):
        indices = range(start, min(start + _MAPS_A_FIGURE, len(drawn)))
        shown = {f"{index + 1}. {wrapped(drawn[index], 24)}": maps[index] for index in indices}
        caption = (
            f"Conditions {start + 1} to {indices.stop} of {len(conditions)}: the posterior mean "
            "images, unthresholded and on one scale."
        )
        with section.figure(caption, slices_height(brain, len(shown))) as figure:
            draw_slices(figure, brain, shown, "Response (SD)", color_scale(maps, signed=True))


def _chains(outputs: Outputs, subject: str | None) -> Section:
    section, name = Section("Convergence of the chains"), str(outputs.node_file(subject))
    table, about = outputs.table(name), outputs.sidecar(name)
    facts = {
        "Chains": about["Chains"],
        "Draws in each": f"{about['Draws']:,}",
        "Sources converged": f"{table['converged'].sum()} of {len(table)}",
    }
    if "NoiseSD" in about:
        facts["Noise SD"] = f"{about['NoiseSD']:.2f}"
        facts["Noise autocorrelation"] = f"{about['NoiseAutocorrelation']:.2f}"
    section.facts(facts)
    caption = (
        "The worst value among each source's centre, width and weights. R-hat should be at most "
        f"{WORST_RHAT} and the effective sample size at least {LEAST_ESS} (dashed). Orange sources "
        "miss either, mostly because neighbours can share out one region in several ways."
    )
    colors = np.where(table["converged"], BLUE, ORANGE)
    limits = (("rhat", "R-hat", WORST_RHAT), ("ess", "Effective sample size", LEAST_ESS))
    with section.figure(caption, 2.4) as figure:
        for axes, (column, title, limit) in zip(figure.subplots(1, 2), limits, strict=True):
            axes.scatter(table["index"], table[column], 16, colors, linewidth=0)
            axes.axhline(limit, color=GREY, linestyle="--", linewidth=1)
            axes.locator_params(axis="x", integer=True)
            axes.set(xlabel="Source", ylabel=title)
    return section
