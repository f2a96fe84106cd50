"""HTFA's fit as a graph: settle K, start the template, alternate people and template, write it.

The command and ``init_htfa_wf`` both use it. nipype's graph is static, so every possible round is
in it. Those after convergence only pass their inputs on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from nipype.pipeline.engine import Workflow

from bids_tfa.interfaces.base import PersonStep
from bids_tfa.interfaces.htfa.fit import FitPeople, StartTemplate, UpdateTemplate
from bids_tfa.interfaces.htfa.outputs import NodeActivity, WritePersonNodes, WriteTemplate
from bids_tfa.interfaces.htfa.request import SettleNodes
from bids_tfa.interfaces.htfa.summaries import DiscardSummaries, Summarize
from bids_tfa.models.htfa.steps import N_ROUNDS
from bids_tfa.workflows.graph import gather_node, identity_node, init_people_wf, step_node
from bids_tfa.workflows.settings import SCHEDULERS, Running


@dataclass(frozen=True)
class Spread:
    """How people are spread over nodes. See :func:`init_people_wf`."""

    subjects: Sequence[str] | int
    running: Running
    data_mb: float = 0

    def over(
        self, name: str, step: Callable[[], PersonStep], fields: list[str], mb: float | None = None
    ) -> Workflow:
        data_mb = self.data_mb if mb is None else mb
        return init_people_wf(name, lambda _: step(), self.subjects, self.running, data_mb, fields)


def init_fit_wf(spread: Spread, may_choose: bool = True, may_learn: bool = True) -> Workflow:
    """From ``people`` and the ``request`` to the ``template``, people's ``fits`` and any ``curve``.

    The graph is smaller where it is known that K is not to be chosen, or no template learned.
    """
    workflow = Workflow(name="fit_wf")
    fields = ["people", "request", "plans", "stamp"]
    inputnode = identity_node("inputnode", fields)
    outputnode = identity_node("outputnode", ["template", "fits", "curve"])
    running, data_mb = spread.running, spread.data_mb
    if may_choose:
        settle = step_node(SettleNodes(), "crossvalidate", running, 2 * data_mb)
    else:
        settle = step_node(SettleNodes(), "options", running, threads=1)
        settle.run_without_submitting = True
    summarize = spread.over("summarize_wf", Summarize, ["people", "options"])
    workflow.connect([
        (inputnode, settle, [(field, field) for field in fields]),
        (inputnode, summarize, [("people", "inputnode.people")]),
        (settle, summarize, [("options", "inputnode.options")]),
        (settle, outputnode, [("entries", "curve")]),
    ])  # fmt: skip

    template, fits = settle, None
    if may_learn:
        template = step_node(StartTemplate(), "start_template", running, data_mb)
        workflow.connect(
            [(settle, template, [(one, one) for one in ("options", "template", "geometry")])]
        )
        workflow.connect(summarize, "outputnode.results", template, "summaries")
    for number in range(1, N_ROUNDS + 1 if may_learn else 2):
        fields = ["summaries", "template"] + ["fits"] * (fits is not None)
        previous, fits = fits, spread.over(f"round_{number}_wf", FitPeople, fields)
        workflow.connect(summarize, "outputnode.results", fits, "inputnode.summaries")
        workflow.connect(template, "template", fits, "inputnode.template")
        if previous is not None:
            workflow.connect(previous, "outputnode.results", fits, "inputnode.fits")
        if may_learn:
            update = step_node(UpdateTemplate(), f"update_template_{number}", running, data_mb)
            workflow.connect(template, "template", update, "template")
            workflow.connect(summarize, "outputnode.results", update, "summaries")
            workflow.connect(fits, "outputnode.results", update, "fits")
            template = update
    discard = step_node(DiscardSummaries(), "discard_summaries", running, threads=1)
    discard.run_without_submitting = running.plugin in SCHEDULERS  # not worth a job in a queue
    workflow.connect(summarize, "outputnode.results", discard, "summaries")
    last = (template, "template") if may_learn else (fits, "outputnode.results")
    workflow.connect(*last, discard, "after")
    workflow.connect(template, "template", outputnode, "template")
    workflow.connect(fits, "outputnode.results", outputnode, "fits")
    return workflow


def init_outputs_wf(
    spread: Spread,
    topics: Path | None = None,
    atlas: Path | None = None,
    is_group: bool = True,
    maps_mb: float = 0,
) -> Workflow:
    """From the fit to its derivatives (``entries``), people's ``activity`` and ``n_nodes``."""
    workflow = Workflow(name="outputs_wf")
    fields = ["people", "template", "fits"]
    of_template = ["people", "template", "origin", "is_adopted"]
    inputnode = identity_node("inputnode", list(dict.fromkeys(fields + of_template)))
    outputnode = identity_node("outputnode", ["entries", "activity", "n_nodes", "regions"])
    activity = spread.over("activity_wf", NodeActivity, fields)
    tables = spread.over(
        "nodes_wf",
        lambda: WritePersonNodes(topics=topics, atlas=atlas, with_template=not is_group),
        [*fields, "activity"],
        mb=100,
    )
    step = WriteTemplate(topics=topics, atlas=atlas, with_files=is_group)
    template = step_node(step, "write_template", spread.running, maps_mb, threads=1)
    entries = gather_node("entries", 3, spread.running)
    to_people = [(field, f"inputnode.{field}") for field in fields]
    workflow.connect([
        (inputnode, activity, to_people),
        (inputnode, tables, list(to_people)),  # nipype consumes the list
        (activity, tables, [("outputnode.results", "inputnode.activity")]),
        (inputnode, template, [(field, field) for field in of_template]),
        (template, entries, [("entry", "in1")]),
        (activity, entries, [("outputnode.results", "in2")]),
        (tables, entries, [("outputnode.results", "in3")]),
        (entries, outputnode, [("entries", "entries")]),
        (activity, outputnode, [("outputnode.results", "activity")]),
        (template, outputnode, [("n_nodes", "n_nodes"), ("regions", "regions")]),
    ])  # fmt: skip
    return workflow
