"""The steps of hierarchical topographic factor analysis (Manning et al., 2018).

Person s has images Y_s = W_s F_s + noise, where row k of F_s is exp(−‖r − centre_sk‖² / width_sk).
Their centres and log widths are normal around the template's, and their weights normal around zero.

    summaries = [summarize_person(...) for each person]
    template = start_template(summaries, options)
    until template.finished (at most N_ROUNDS times):
        fits = [fit_person(summary, template, previous fit) for each person]
        template = update_template(template, fits, summaries)
    weights = [node_activity(...) for each person]

The estimator and the workflow both run exactly this. Steps on one person are independent of each
other, and steps on the group read their sequences one record at a time.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_tfa.models.engine.activity import solve_activity, typical_norm
from bids_tfa.models.engine.flattening import unflatten
from bids_tfa.models.engine.noise import Noise, measure_noise, noise_per_node, weight_variance
from bids_tfa.models.engine.optimize import Prior, refine
from bids_tfa.models.engine.placement import first_projection, place_nodes
from bids_tfa.models.engine.pooling import pool
from bids_tfa.models.engine.projection import Projection, linearize, project
from bids_tfa.models.engine.rbf import step_sizes, to_nodes, to_parameters
from bids_tfa.models.engine.relocation import Witness, confirm, relocate
from bids_tfa.models.engine.summary import (
    Summary,
    compress,
    n_components,
    require_signal,
    summarize,
)
from bids_tfa.models.engine.validation import check_data, check_room
from bids_tfa.models.htfa import hierarchy
from bids_tfa.models.htfa.diagnostics import describe, node_diagnostics, template_warnings
from bids_tfa.models.htfa.repair import jump_to_outliers, relabel
from bids_tfa.models.htfa.template import (
    FitOptions,
    PersonFit,
    Round,
    Template,
    load_template,
    save_template,
)
from bids_tfa.runtime.threads import one_blas_thread

__all__ = [
    "N_ROUNDS",
    "FitOptions",
    "PersonFit",
    "Summary",
    "Template",
    "describe",
    "fit_person",
    "fit_to_template",
    "load_template",
    "node_activity",
    "node_diagnostics",
    "save_template",
    "start_template",
    "summarize_person",
    "template_warnings",
    "update_template",
]

N_ROUNDS = 8
LAST_RELOCATION = 5  # leaves the later rounds to settle
N_WITNESSES = 3
NEARLY_WHITE = 2.0  # under smoother noise, one voxel's error is no evidence of a lost node
GLOBAL_NORM = 64.0  # times the typical squared norm: that of four times the FWHM
STEPS_PER_ROUND = 12
PERSON_TOLERANCE = 0.02  # both are relative changes of a node's image
PEOPLE_TOLERANCE = 0.02


@one_blas_thread
def summarize_person(
    data: np.ndarray, coords: np.ndarray, options: FitOptions, n_jobs: int | None = 1
) -> Summary:
    """Check and compress one person's ``data``, (T, V), at ``coords``, (V, 3) in mm."""
    data, coords = check_data(data, coords)
    check_room(options.n_nodes, len(coords))
    summary = unflatten(require_signal(summarize(data, coords)))
    return compress(summary, n_components(options.n_nodes), n_jobs)


@one_blas_thread
def start_template(
    summaries: Sequence[Summary], options: FitOptions, n_jobs: int | None = 1
) -> Template:
    """Place the template's nodes on everyone's data, pooled."""
    rng = np.random.default_rng([options.seed, 0])
    pooled = pool(summaries, 2 * n_components(options.n_nodes), rng, n_jobs)
    placed = place_nodes(pooled, options.n_nodes, options.seed, n_jobs=n_jobs, roughly=True)
    nodes = to_nodes(placed.projection.parameters)
    ridge = weight_ridge(pooled, placed.noise, placed.projection)
    priors = hierarchy.first_priors(nodes.widths, ridge, options)
    return Template(nodes, priors, options, placed.region.limits, len(summaries))


@one_blas_thread
def fit_person(
    summary: Summary, template: Template, previous: PersonFit | None = None, n_jobs: int | None = 1
) -> PersonFit:
    """Fit one person's nodes with the template as prior, from where the last round left them."""
    mean = to_parameters(template.nodes)
    if previous is None:
        previous = _assess(summary, first_projection(summary, mean, n_jobs), n_jobs)
    prior, noise = Prior(mean, template.priors.sds, template.limits), previous.noise
    parameters = previous.parameters.copy()
    parameters[template.relocated] = mean[template.relocated]
    order = relabel(parameters, prior)
    start = project(summary, parameters[order], previous.placing_ridge, n_jobs)
    curvature = None if template.relocated else previous.curvature[order]
    effort = STEPS_PER_ROUND, PERSON_TOLERANCE, curvature, n_jobs
    fitted = refine(summary, start, prior, noise.placement, *effort, roughly=True).projection
    if template.rounds and noise.placement < NEARLY_WHITE * noise.voxel:
        fitted = jump_to_outliers(summary, fitted, prior, noise, n_jobs)
    return _assess(summary, fitted, n_jobs)


@one_blas_thread
def update_template(
    template: Template,
    fits: Sequence[PersonFit],
    summaries: Sequence[Summary],
    n_jobs: int | None = 1,
) -> Template:
    """Learn the template and the priors from people's fits, and move nodes that are of no use."""
    if template.finished:
        return template
    number, old = len(template.rounds) + 1, to_parameters(template.nodes)
    consensus = hierarchy.find_consensus(template, fits)
    priors = hierarchy.learn_priors(template, fits, consensus)
    new = consensus.parameters
    relocated: list[int] = []
    may_pay = number <= 2 or (number <= LAST_RELOCATION and template.relocated)
    if may_pay and len(fits) > 1:
        new, relocated = _relocate(template, new, fits, summaries, n_jobs)
    noises = [fit.noise for fit in fits]
    diagnostics = hierarchy.summarize_people(new, priors, fits)
    outcome = Round(
        template_change=hierarchy.template_change(old, new, diagnostics),
        people_change=hierarchy.pending_change(consensus.parameters, priors, fits),
        largest_shift=float(np.linalg.norm((new - old)[:, :3], axis=1).max()),
        relocated=len(relocated),
        unexplained=float(np.mean([noise.voxel for noise in noises])),
        observations_per_effective=float(np.median([n.placement / n.voxel for n in noises])),
    )
    converged = (
        number > 1
        and not relocated
        and outcome.template_change < hierarchy.TEMPLATE_TOLERANCE
        and outcome.people_change < PEOPLE_TOLERANCE
    )
    return replace(
        template,
        nodes=to_nodes(new),
        priors=priors,
        rounds=[*template.rounds, outcome],
        relocated=relocated,
        diagnostics=diagnostics,
        converged=converged,
        finished=converged or number >= N_ROUNDS,
    )


@one_blas_thread
def fit_to_template(summary: Summary, template: Template, n_jobs: int | None = 1) -> PersonFit:
    """Fit a new person to a finished template, which does not change."""
    fit = fit_person(summary, template, None, n_jobs)
    for _ in range(N_ROUNDS - 1):
        previous, fit = fit, fit_person(summary, template, fit, n_jobs)
        change = step_sizes(fit.parameters, fit.parameters - previous.parameters)
        if np.sqrt(np.mean(change**2)) < PEOPLE_TOLERANCE:
            break
    return fit


@one_blas_thread
def node_activity(
    data: np.ndarray, coords: np.ndarray, fit: PersonFit, template: Template, n_jobs: int | None = 1
) -> np.ndarray:
    """Return the weights, (T, K), of the person's own nodes in each volume of ``data``."""
    data, coords = check_data(data, coords)
    return solve_activity(data, coords, fit.nodes, template.priors.weight_ridge, n_jobs)


def _relocate(
    template: Template,
    mean: np.ndarray,
    fits: Sequence[PersonFit],
    summaries: Sequence[Summary],
    n_jobs: int | None,
) -> tuple[np.ndarray, list[int]]:
    """Try exchanges on a few people's own fits.

    Pooled data cannot decide this: there, two nodes on one large source explain how people differ,
    which can outweigh a whole small source.
    """
    rng = np.random.default_rng([template.options.seed, len(template.rounds) + 1])
    witnesses = []
    for person in rng.permutation(len(fits))[:N_WITNESSES].tolist():
        summary, fit = summaries[person], fits[person]
        projection = project(summary, fit.parameters, fit.placing_ridge, n_jobs)
        witnesses.append(Witness(summary, projection, fit.noise))
    prior = Prior(to_parameters(template.nodes), template.priors.sds, template.limits)
    moved, nodes = relocate(mean, prior, witnesses, rng, n_jobs)
    if nodes and confirm(moved, nodes, prior, witnesses, n_jobs):
        return moved, nodes
    return mean, []


def _assess(summary: Summary, projection: Projection, n_jobs: int | None) -> PersonFit:
    linear = linearize(summary, projection, n_jobs=n_jobs)
    noise = measure_noise(summary, projection, linear)
    # With a node for every voxel, no residual is left that could tell signal from noise.
    has_residual = summary.n_voxels > len(projection.parameters)
    return PersonFit(
        parameters=projection.parameters,
        slope=linear.slope,
        curvature=linear.curvature,
        signal_to_noise=has_residual * projection.usefulness / noise_per_node(summary, projection),
        noise=noise,
        placing_ridge=noise.placing_ridge(projection.norms),
        weight_ridge=weight_ridge(summary, noise, projection),
    )


def weight_ridge(summary: Summary, noise: Noise, projection: Projection) -> float:
    """Return the share of a typical node's measured activity that is noise.

    While small, this is the usual ratio of noise to weight variance. The noise is that of the
    likelihood which places the nodes, so it counts effective observations. A node that carries a
    global signal has small weights on very many voxels, and must not pass for a typical one.
    """
    norm = typical_norm(projection.norms)
    error = noise.placement / norm
    return error / (error + weight_variance(summary, projection, noise.voxel, GLOBAL_NORM * norm))
