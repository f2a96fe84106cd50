"""What was compared with what, a row a person; and the mean of people's own networks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from bids_tfa.dataset.timeline.table import timeline_file
from bids_tfa.reports.connectivity.tasks import tasks_with
from bids_tfa.reports.kit.figures import COLORS, GREY, INK, draw_matrix, wrapped
from bids_tfa.reports.kit.page import Section
from bids_tfa.reports.outputs import Outputs

OWN_NETWORK = "stat-pearsoncorrelation_relmat.tsv"
_PALETTE = (*COLORS, "#f0e442", "#332288", "#88cc88", "#882255", "#999933", INK)
_UNUSED = "#d5dae0"
_MOST_NAMED = 60  # people
_BETWEEN_RUNS = 0.012  # of the longest row

People = dict[str, list[dict[str, Any]]]


def timeline_section(outputs: Outputs) -> Section:
    """Draw each task's runs, coloured by the stimulus at which they were compared."""
    section = Section("Timeline")
    for task in outputs.analysis.tasks:
        if not outputs.find(name := timeline_file(task).as_posix()):
            continue
        if len(outputs.analysis.tasks) > 1:
            section.heading(f"task-{task}")
        sidecar = outputs.sidecar(name)
        people, grids = sidecar["Runs"], sidecar["Grids"].values()
        stimuli = list(
            dict.fromkeys(one["Stimulus"] for grid in grids for one in grid["Stretches"])
        )
        caption = (
            "Each person's runs, side by side in the order of their names. Stretches of one colour "
            "show the same stimulus, and were compared moment by moment. "
            if stimuli
            else "Each person's runs. No stretch of them is compared with another person's. "
        )
        caption += f"To correct this, edit a copy of {name} and give it to --timeline."
        with section.figure(caption, min(1.3 + 0.2 * len(people), 10)) as figure:
            _draw(figure.add_subplot(), people, stimuli)
    return section


def own_networks_section(outputs: Outputs) -> Section:
    """Show the mean of people's own correlation matrices."""
    section = Section("People's own networks")
    for task in tasks_with(outputs, OWN_NETWORK, section):
        matrix = outputs.matrix(task.name(OWN_NETWORK))
        np.fill_diagonal(matrix, np.nan)
        n_people = len(outputs.sidecar(task.name(OWN_NETWORK))["Participants"])
        caption = (
            f"Correlations between nodes within a person, averaged over {n_people}. They need no "
            "common stimulus, and unlike ISFC they hold each person's own fluctuations and noise."
        )
        with section.figure(caption, 4.0, 6.4) as figure:
            draw_matrix(figure.add_subplot(), matrix, "Correlation", order=outputs.order(matrix))
    return section


def _draw(axes: Axes, people: People, stimuli: list[str]) -> None:
    colors = {name: _PALETTE[index % len(_PALETTE)] for index, name in enumerate(stimuli)}
    space = _BETWEEN_RUNS * max(sum(run["Duration"] for run in own) for own in people.values())
    for row, own in enumerate(people.values()):
        bars, fills, start = [], [], 0.0
        for run in own:
            bars += [(start, run["Duration"])]
            bars += [(start + onset, duration) for _, onset, duration in run["Compared"]]
            fills += [_UNUSED, *(colors[name] for name, _, _ in run["Compared"])]
            start += run["Duration"] + space
        axes.broken_barh(bars, (row - 0.38, 0.76), facecolors=fills, linewidth=0)
    every = -(-len(people) // _MOST_NAMED)
    axes.set_yticks(range(0, len(people), every), list(people)[::every], size=8)
    axes.set(ylim=(len(people) - 0.5, -0.5), xlim=(0, None), xlabel="Seconds of scanning")
    axes.spines["left"].set_color(GREY)
    shown = stimuli if len(stimuli) <= len(_PALETTE) else []  # beyond that, colours repeat
    handles = [Patch(color=color) for color in [*map(colors.__getitem__, shown), _UNUSED]]
    labels = [wrapped(f" {name}", 28) for name in [*shown, "not compared"]]
    columns = min(len(handles), 5)
    axes.figure.legend(handles, labels, loc="outside upper center", ncols=columns, fontsize=8)
