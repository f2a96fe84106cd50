"""The uncertainty of one person's centres, widths and weights (Manning et al., 2014).

"mean-field" is the paper's variational posterior: an independent normal for every number. Its
intervals are too narrow: weights could make up for a width, and a neighbour for a whole node.
"full" keeps those dependences: the weights are integrated out exactly, and all centres and log
widths share one normal around their mode (``bound.py``, ``mode.py``). It also allows for noise
that is smooth (``smoothness.py``), and takes its spread from refits (``resampling.py``) and from
the chance that a node is only noise (``chance.py``). Both undo standardizing (``gains.py``).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from bids_tfa.models.engine import rbf_kernels
from bids_tfa.models.engine.activity import explain_activity, typical_norm
from bids_tfa.models.engine.cortex import geometry
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.noise import measure_noise
from bids_tfa.models.engine.projection import FIT_REACH, FULL_REACH, Projection, project, sweep
from bids_tfa.models.engine.rbf import step_sizes, to_nodes
from bids_tfa.models.tfa.bound import Bound, factorize
from bids_tfa.models.tfa.chance import chance_of_noise
from bids_tfa.models.tfa.freedom import pooled
from bids_tfa.models.tfa.gains import flattening
from bids_tfa.models.tfa.mode import State, find_mode, settle
from bids_tfa.models.tfa.resampling import N_STRETCHES, variance_factors
from bids_tfa.models.tfa.starts import Search
from bids_tfa.runtime.threads import one_blas_thread

FAMILIES = ("mean-field", "full")
N_DRAWS = 32  # of the nodes, for the small part of the weights' variance that is due to them


@dataclass(frozen=True)
class Posterior:
    """Normal marginals for K nodes in T volumes, in the units of the data.

    Attributes
    ----------
    nodes : Nodes
        The mean of each centre, and the median of each width.
    sd : (K, 4)
        Of x, y and z in mm, and of the log width. On the cortex they are the sphere's, as the
        nodes are (see ``anatomy.py``).
    weights, weights_sd : (T, K)
    explained : float
        The fraction of the data's sum of squares that the means explain.
    noise_variance, ridge : float
        σ² at a voxel, and σ² over the prior variance of a weight.
    weight_ridge : float
        The ridge that gave ``weights``, as a fraction of the median node's squared norm.
    node_inflation, weight_inflation : float
        How many times as large a typical node's and weight's variance is as under white noise.
    resampled : bool
        Whether ``sd`` comes from refits, and not from the curvature alone.
    unflattened : bool
        Whether the nodes are those of the signal before standardizing. The weights, as in HTFA,
        are always those of the images as given.
    """

    nodes: Nodes
    sd: np.ndarray
    weights: np.ndarray
    weights_sd: np.ndarray
    explained: float
    noise_variance: float
    ridge: float
    weight_ridge: float
    node_inflation: float
    weight_inflation: float
    converged: bool
    resampled: bool
    unflattened: bool = False


@one_blas_thread
def fit_posteriors(
    data: np.ndarray,
    coords: np.ndarray,
    start: Nodes,
    families: Sequence[str] = FAMILIES,
    seed: int = 0,
    n_jobs: int | None = 1,
    init: str | None = None,
    standardized: bool = False,
) -> dict[str, Posterior]:
    """Fit each family to checked ``data``, (T, V), from the MAP nodes ``start``.

    ``init`` says how those were found, so that the search can be made again, under smooth noise and
    on halves. The mean field starts from the full mode, so node k is the same in both.
    ``standardized`` says that the images stem from standardized volumes; else their variances tell.
    """
    rng = np.random.default_rng(seed)
    search = None if init is None else Search.of(data, init, seed)
    state, converged = find_mode(data, coords, start, standardized, search, rng, n_jobs)
    found = {}
    if "full" in families:
        search = None if search is None else replace(search, seed=seed + 1)
        found["full"] = _describe(state, converged, rng, search)
    if "mean-field" in families:
        independent = State.at(replace(state.bound, mean_field=True), state.fit.parameters, None)
        found["mean-field"] = _describe(*settle(independent), rng)
    if (given := state.bound.given) is None:
        return found
    return {family: _as_given(one, state, given, data, coords) for family, one in found.items()}


def _describe(
    state: State, converged: bool, rng: np.random.Generator, search: Search | None = None
) -> Posterior:
    bound, fit, summary = state.bound, state.fit, state.bound.summary
    noise = measure_noise(summary, fit, state.linear)
    inflation = noise.smooth / noise.voxel
    # The weights face the noise at the scale of a node, which smoothness makes stronger.
    activity = project(summary, fit.parameters, fit.ridge * inflation, bound.n_jobs, FULL_REACH)
    spread = bound.spread(activity)
    variances = bound.noise_variance * _weight_inflations(state) * spread.diagonal()
    with_images, own = _derivative_products(bound, fit)
    if bound.mean_field:
        node_variances, widening = _independent_variances(bound, fit, own), 1.0
        variances = np.broadcast_to(variances[:, None], activity.weights.shape)
    else:
        root, expected, unplaced = _curvature_errors(state)
        factors = variance_factors(state, expected, unplaced, search)
        # A node that holds only noise says nothing of its source, which keeps the prior's variance.
        of_prior = _prior_variances(bound, fit) / np.where(expected > 0, expected, np.inf)
        chance = chance_of_noise(bound, fit, state.linear, state.excess)
        factors = factors + chance[:, None] * np.maximum(of_prior - factors, 0)
        node_variances, widening = factors * expected, float(np.median(factors[expected > 0]))
        moves = np.tensordot(rng.standard_normal((N_DRAWS, len(root))), root, 1) * factors**0.5
        variances = np.maximum(variances, _ridge_errors(state, activity))[:, None]
        variances = variances + _due_to_nodes(moves, with_images @ spread, activity)
    residual = 2 * activity.loss - activity.ridge * float(np.sum(activity.weights**2))
    return Posterior(
        nodes=to_nodes(fit.parameters),
        sd=np.sqrt(node_variances),
        weights=np.ascontiguousarray(activity.weights.T) * summary.scale,
        weights_sd=np.sqrt(variances.T) * summary.scale,
        explained=1 - residual / summary.energy,
        noise_variance=bound.noise_variance * summary.scale**2,
        ridge=fit.ridge,
        weight_ridge=activity.ridge / typical_norm(activity.norms),
        node_inflation=bound.inflation * widening,
        weight_inflation=inflation,
        converged=converged,
        resampled=not bound.mean_field and summary.n_volumes >= N_STRETCHES,
    )


def _as_given(
    found: Posterior, state: State, given: np.ndarray, data: np.ndarray, coords: np.ndarray
) -> Posterior:
    """Return the posterior with the weights and the noise of ``data`` without its gains.

    Those weights rebuild the images best, but a flat top makes them stray from the sources' own
    heights. That counts as error.
    """
    at_voxels, at_centers = flattening(state.bound, state.fit, given)
    weights, explained = explain_activity(
        data, coords, found.nodes, found.weight_ridge, state.bound.n_jobs
    )
    strays = np.mean((weights - at_centers * found.weights) ** 2, axis=0)
    return replace(
        found,
        weights=weights,
        weights_sd=np.sqrt((at_centers * found.weights_sd) ** 2 + strays),
        explained=explained,
        noise_variance=found.noise_variance * float(np.mean(at_voxels**2)),
        unflattened=True,
    )


def _curvature_errors(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes' covariance P⁻¹ as a root, (DK, K, 4), and its diagonal, (K, 4).

    Last comes the share of that diagonal which is P⁻¹ Λ P⁻¹, for the prior's precision Λ.
    """
    bound, parameters = state.bound, state.fit.parameters
    root = lapack.dtrtri(factorize(bound.precision(state.linear.curvature)), lower=True)[0]
    shape = len(root), len(parameters), -1
    if (allowed := geometry.tangents(parameters)) is not None:
        root = np.einsum("nka,kab->nkb", root.reshape(shape), allowed).reshape(len(root), -1)
    covariance, precision = root.T @ root, np.tile(bound.prior_precision, len(parameters))
    of_prior = np.einsum("ij,ij,j->i", covariance, covariance, precision)
    of_prior, whole = (
        pooled(parameters, part.reshape(shape[1:])) for part in (of_prior, covariance.diagonal())
    )
    root = root.reshape(shape) @ bound.axes.T
    return root, np.einsum("nka,nka->ka", root, root), of_prior / whole @ bound.axes.T**2


def _weight_inflations(state: State) -> np.ndarray:
    """Return the noise at the scale of a node over that at a voxel, (K,), in each one's domain."""
    domains = geometry.domain_of(state.fit.parameters)
    inflations = np.ones(len(domains))
    for own in np.unique(domains)[:, None] == domains:
        linear = replace(state.linear, geometry=state.linear.geometry * own[:, None, None])
        noise = measure_noise(state.bound.summary, state.fit, linear)
        inflations[own] = noise.smooth / noise.voxel
    return inflations


def _prior_variances(bound: Bound, fit: Projection) -> np.ndarray:
    """Return them in the directions in which each node is free, (K, 4)."""
    allowed = geometry.tangents(fit.parameters)
    variances = 1 / bound.prior_precision @ bound.axes.T**2
    return variances * (1 if allowed is None else np.einsum("kaa->ka", allowed))


def _ridge_errors(state: State, activity: Projection) -> np.ndarray:
    """Return the weights' mean squared error under the fitted noise, (K,), for known nodes.

    With the ridge λ of ``activity``, the covariance of that error is S (F C Fᵀ + λ² τ² I) S.
    """
    bound, ridge = state.bound, activity.ridge
    spread = bound.spread(activity)
    white = spread.diagonal() + ridge * (ridge / state.fit.ridge - 1) * np.sum(spread**2, axis=1)
    return bound.noise_variance * white + np.sum(spread @ state.excess * spread, axis=1)


def _derivative_products(bound: Bound, fit: Projection) -> tuple[np.ndarray, np.ndarray]:
    """Return D Fᵀ, (K, 4, K), and each node's own block of D Dᵀ, (K, 4, 4)."""
    tiles, one_volume = bound.summary.tiles, np.ascontiguousarray(bound.summary.data[:, :1])
    _, with_images, own = sweep(
        rbf_kernels.derivatives, tiles, fit.parameters, FIT_REACH, bound.n_jobs, one_volume, False
    )
    size = len(fit.parameters)
    return with_images.reshape(size, 4, size), own.reshape(size, 4, 4)


def _independent_variances(bound: Bound, fit: Projection, own: np.ndarray) -> np.ndarray:
    """Return each parameter's variance with all else held still, (K, 4)."""
    unsure = bound.summary.n_volumes * bound.noise_variance * bound.spread(fit).diagonal()
    squares = fit.weight_gram.diagonal() + unsure
    if (allowed := geometry.tangents(fit.parameters)) is not None:
        own = allowed @ own @ allowed
    sizes = pooled(fit.parameters, np.einsum("ad,kab,bd->kd", bound.axes, own, bound.axes))
    variances = 1 / (squares[:, None] * sizes / bound.noise + bound.prior_precision)
    return variances @ bound.axes.T**2 * (1 if allowed is None else np.einsum("kaa->ka", allowed))


def _due_to_nodes(moves: np.ndarray, responses: np.ndarray, fit: Projection) -> np.ndarray:
    """Return the mean square change of the weights, (K, T), under draws of the nodes.

    Moving node k changes a volume's weights by −S F (the change of k's image) × k's own weight.
    That holds for small moves. The old and the new image are at an angle, by whose sine the
    change grows, while k keeps only the cosine of its own weight.
    """
    total = np.zeros_like(fit.weights)
    for drawn in moves:
        sizes = step_sizes(fit.parameters, drawn)[:, None]
        cosines = np.exp(-(sizes**2) / 2)
        move = drawn * np.sqrt(1 - cosines**2) / np.maximum(sizes, 1e-9)
        total += (np.einsum("ka,kaj->jk", move, responses) @ fit.weights) ** 2
        total += ((1 - cosines) * fit.weights) ** 2
    return total / len(moves)
