"""The command's HTFA: the fit of ``rounds.py``, sized to the study, and then connectivity."""

from nipype.pipeline.engine import Workflow

from bids_tfa.dataset.spaces import OWN_SPACES
from bids_tfa.derivatives.templates import Origin
from bids_tfa.interfaces.htfa.request import Request
from bids_tfa.models.engine.node_counts import default_grid
from bids_tfa.models.htfa.steps import load_template
from bids_tfa.workflows.connectivity import check_connectivity, init_task_analyses_wf
from bids_tfa.workflows.graph import gather_node, identity_node
from bids_tfa.workflows.people_checks import check_people
from bids_tfa.workflows.rounds import Spread, init_fit_wf, init_outputs_wf
from bids_tfa.workflows.settings import Settings, Study
from bids_tfa.workflows.tuning import init_tuning_wf


def check_htfa(settings: Settings, study: Study) -> list[str]:
    """Check the stored template and the connectivity analysis. Return warnings."""
    warnings = []
    if settings.level == "group":
        check_connectivity(settings, study)
        warnings = check_people(settings, study)
    origin = _origin(settings, study)
    return warnings + Request.of(settings).check_template(
        origin, study.inputs.n_voxels, study.inputs.runs[0].mesh
    )


def init_htfa_analysis_wf(settings: Settings, study: Study) -> Workflow:
    """Fit HTFA and, at the group level, analyse the nodes' connectivity."""
    workflow = Workflow(name="htfa_wf")
    inputnode = identity_node("inputnode", ["people"])
    outputnode = identity_node("outputnode", ["entries", "n_nodes"])
    request, is_group = Request.of(settings), settings.level == "group"
    most_nodes = _most_nodes(request, study)
    # Copies of one person's data, and a few matrices over all the nodes' parameters.
    fit_mb = 4 * study.person_mb + 3 * (4 * most_nodes) ** 2 * 8 / 2**20
    spread = Spread(study.subjects, settings.running, fit_mb)
    fit = init_fit_wf(spread, may_choose=request.chooses, may_learn=request.template is None)
    fit.inputs.inputnode.trait_set(request=request, plans=study.plans)
    maps_mb = is_group * study.most_voxels * most_nodes * 4 / 2**20
    outputs = init_outputs_wf(spread, settings.topics, settings.atlas, is_group, maps_mb)
    outputs.inputs.inputnode.origin = _origin(settings, study)
    outputs.inputs.inputnode.is_adopted = request.template is not None
    sources = [(fit, "outputnode.curve"), (outputs, "outputnode.entries")]
    fitted = [("outputnode.template", "inputnode.template"), ("outputnode.fits", "inputnode.fits")]
    workflow.connect([
        (inputnode, fit, [("people", "inputnode.people")]),
        (inputnode, outputs, [("people", "inputnode.people")]),
        (fit, outputs, list(fitted)),
        (outputs, outputnode, [("outputnode.n_nodes", "n_nodes")]),
    ])  # fmt: skip
    analyses = [init_task_analyses_wf(settings, study)] if is_group else []
    if settings.tune_nodes:
        analyses.append(init_tuning_wf(settings, study, most_nodes))
        if is_group and settings.n_splits:
            workflow.connect(analyses[1], "outputnode.decoded", analyses[0], "inputnode.tuned")
    for analysis in analyses:
        sources.append((analysis, "outputnode.entries"))
        workflow.connect([
            (inputnode, analysis, [("people", "inputnode.people")]),
            (fit, analysis, list(fitted)),
            (outputs, analysis, [("outputnode.activity", "inputnode.activity"),
                                 ("outputnode.n_nodes", "inputnode.n_nodes"),
                                 ("outputnode.regions", "inputnode.regions")]),
        ])  # fmt: skip
    entries = gather_node("entries", len(sources), settings.running)
    for number, (source, field) in enumerate(sources, start=1):
        workflow.connect(source, field, entries, f"in{number}")
    workflow.connect(entries, "entries", outputnode, "entries")
    return workflow


def _most_nodes(request: Request, study: Study) -> int:
    if path := request.template_file:
        return len(load_template(path).nodes)
    return request.n_nodes or max(request.grid or default_grid(study.most_voxels))


def _origin(settings: Settings, study: Study) -> Origin:
    inputs = study.inputs
    owner = ", ".join(study.subjects) if inputs.space in OWN_SPACES else None
    return Origin(
        inputs.space, inputs.cohort, owner, settings.cleaning.smoothing_fwhm, session=inputs.session
    )
