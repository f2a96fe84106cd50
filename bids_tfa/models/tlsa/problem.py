"""What a chain needs, made from people's evidence and a layout: points, priors and a state."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bids_tfa.models.engine.cortex.geometry import hold
from bids_tfa.models.engine.rbf import node_images, to_nodes
from bids_tfa.models.engine.tiles import make_tiles
from bids_tfa.models.tlsa.chain import GROUP, SCALE_SPREADS, WEIGHT, Model, State, Work
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.kernels import Points, add
from bids_tfa.models.tlsa.neighbours import N_NEIGHBOURS
from bids_tfa.models.tlsa.noise import SpatialNoise, own_variance
from bids_tfa.models.tlsa.roaming import Layout
from bids_tfa.models.tlsa.start import (
    LOG_WIDTH_SD,
    Field,
)
from bids_tfa.models.tlsa.whitening import N_SAMPLED, spread_indices

# A source may be as strong as the noise can hide. A narrower prior would let weak sources be sure
# that they are 0.
LEAST_SCALE = 2.0  # standard errors of a weight
UNSEEN = 0.03  # standard deviations of the whitened noise at a point
N_ARMS = 5
HELD_SD = 0.15  # the error of a source found by its fluctuation: in radii, and in log width


def pose(
    people: Sequence[Evidence],
    noises: Sequence[SpatialNoise],
    field: Field,
    layout: Layout,
    held: np.ndarray,
) -> tuple[Points, Model, State]:
    """Return the problem at ``layout``. The ``held`` sources, (K,) bool, fluctuate there."""
    template, sources = layout.template, layout.sources
    n_nodes, hierarchical, limits = len(template), len(people) > 1, field.own_limits(template)
    template = np.clip(template, limits[:, 0], limits[:, 1])  # a chain cannot start outside them
    sources = sources.copy() if hierarchical else template[None].copy()
    fits = map(_ridge_fit, people, noises, sources)
    variances = own_variances(people, noises, sources)
    amplitudes, weights, errors = (np.array(part) for part in zip(*fits, strict=True))
    radius = np.exp(np.median(template[:, 3]) / 2)
    means = np.log([3 * np.median(errors), 3 * np.median(errors), 0.3 * radius, 0.2])
    gains, least = np.array([person.gains for person in people]), np.full((n_nodes, 2), -np.inf)
    own = np.sum(variances * (gains > 0)[:, None], axis=2) / np.sum(gains**2, axis=1)[:, None]
    error = np.sqrt(np.median(errors[:, None] ** 2 + own, axis=0) / len(people))
    least[:, GROUP if hierarchical else WEIGHT] = np.log(LEAST_SCALE * error)
    if hierarchical:  # about the least difference between people that so many could show
        least[:, WEIGHT] = np.log(error * len(people) ** 0.25)
    model = Model(
        gains,
        np.array([person.rotation for person in people]),
        variances,
        template.copy(),
        layout.roaming,
        layout.places,
        layout.blur,
        limits,
        _source_prior(template, field.usual_log_width(n_nodes), held),
        means,
        np.array(SCALE_SPREADS),
        least,
        hierarchical,
        np.arange(n_nodes),
    )
    group_weights = weights.mean(axis=0) * hierarchical
    log_scales = np.tile(means, (n_nodes, 1))
    for scale, values in ((GROUP, group_weights[None]), (WEIGHT, weights - group_weights)):
        log_scales[:, scale] = np.log(np.mean(values**2, axis=(0, 2)) + np.median(errors) ** 2) / 2
    log_scales[:, :2] = np.maximum(log_scales[:, :2], least)
    steps = np.full((n_nodes, len(people) + 2, 2), np.log(0.1))
    steps[:, :-1, 0] += template[:, 3:] / 2
    state = State(
        template, sources, group_weights, weights, amplitudes, log_scales, means.copy(), steps
    )
    return make_points(people, noises, state), model, state


def make_points(people: Sequence[Evidence], noises: Sequence[SpatialNoise], state: State) -> Points:
    """Lay everybody's points out for the kernels, with the residual that ``state`` leaves."""
    tiles = [make_tiles(person.coords) for person in people]
    parts = list(zip(people, noises, [own.order for own in tiles], strict=True))
    starts = np.cumsum([0, *np.concatenate([np.diff(own.starts) for own in tiles])])
    coords = np.vstack([one.coords[order] for one, _, order in parts])
    whitener = sparse.block_diag([own.whitener[order][:, order] for _, own, order in parts], "csr")
    corners = [end.reduceat(coords, starts[:-1]) for end in (np.minimum, np.maximum)]
    residual = np.hstack([own.whiten(one.effects)[:, order] for one, own, order in parts])
    points = Points(
        np.ascontiguousarray(np.vstack([coords.T, whitener.diagonal()])),
        *_off_diagonal(whitener),
        _arms(whitener, coords, np.abs(residual).max()),
        starts,
        np.ascontiguousarray(np.stack(corners, axis=1)),
        np.cumsum([0, *(len(own.boxes) for own in tiles)]),
        np.ascontiguousarray(residual),
        np.zeros((2, len(coords))),
        np.zeros_like(starts),
        noises[0].log_widths,
        np.array([noise.excess for noise in noises]),
    )
    for person, k in np.ndindex(state.sources.shape[:2]):
        add(points, person, state.sources[person, k], state.amplitudes[person, k], -1.0)
    return points


def _off_diagonal(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Points.neighbours`` and ``Points.taps``."""
    rest = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    used = np.arange(N_NEIGHBOURS) < np.diff(rest.indptr)[: None if rest.nnz else 0, None]
    columns, values = np.zeros(used.shape, np.uint32), np.zeros(used.shape, np.float32)
    columns[used], values[used] = rest.indices, rest.data
    return columns, values


def _arms(whitener: sparse.csr_array, coords: np.ndarray, peak: float) -> np.ndarray:
    """Return ``Points.arms``, beyond which even a source as high as ``peak`` is ``UNSEEN``.

    The filter carries a source as far as its taps reach. Those are grouped by that distance.
    """
    rows = spread_indices(len(coords), N_SAMPLED)
    taps = whitener[rows].tocoo()
    distances = np.linalg.norm(coords[rows[taps.row]] - coords[taps.col], axis=1)
    step = np.quantile(distances, 0.99) / N_ARMS or 1.0
    groups = np.minimum(np.rint(distances / step), N_ARMS).astype(int)
    sizes = np.bincount(groups, np.abs(taps.data) / whitener.diagonal()[rows[taps.row]]) / len(rows)
    heights = np.maximum(sizes * max(peak, 1) / UNSEEN, 1)
    return np.array([step * np.arange(len(sizes)) * (heights > 1), np.sqrt(np.log(heights))])


def own_variances(
    people: Sequence[Evidence], noises: Sequence[SpatialNoise], sources: np.ndarray
) -> np.ndarray:
    """Return ``Model.own_variance`` at people's ``sources``, (S, K, 4)."""
    return np.array(list(map(own_variance, people, noises, map(to_nodes, map(hold, sources)))))


def make_work(state: State) -> Work:
    """Return the scratch arrays of one chain."""
    n_people, _, size = state.weights.shape
    shapes = (2, n_people + 1, 4), (2, n_people, size + 2), (n_people, 2, size), (2, size, size)
    return Work(*map(np.zeros, (*shapes, (2, size))))


def _source_prior(template: np.ndarray, usual_log_width: float, held: np.ndarray) -> np.ndarray:
    """Return ``Model.source_prior``. The ``held`` sources stay near where the noise shows them."""
    means, precisions = template.copy(), np.zeros_like(template)
    means[~held, 3], precisions[~held, 3] = usual_log_width, LOG_WIDTH_SD**-2
    precisions[held] = HELD_SD**-2
    precisions[held, :3] /= np.exp(template[held, 3:])
    return np.stack([means, precisions], axis=1)


def copies(points: Points, state: State) -> tuple[Points, State]:
    """Return copies of all that a chain changes."""
    own = points._replace(
        residual=points.residual.copy(), images=points.images.copy(), reached=points.reached.copy()
    )
    return own, State(*(np.array(part, order="C") for part in state))


def _ridge_fit(
    person: Evidence, noise: SpatialNoise, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return amplitudes and weights, (K, C), and the standard error of a typical weight."""
    images = noise.whiten(node_images(to_nodes(sources), person.coords))
    gram = images @ images.T
    norm = max(np.median(gram.diagonal()), 1e-3 * np.median(noise.whitener.diagonal()) ** 2)
    pulls = images @ noise.whiten(person.effects).T
    ridge = 1 / max(np.mean(pulls**2) / np.mean(gram.diagonal() + norm) ** 2, 1 / norm)
    amplitudes = np.linalg.solve(gram + ridge * np.eye(len(gram)), pulls)
    present = person.gains > 0
    weights = (amplitudes / np.where(present, person.gains, np.inf)) @ person.rotation
    return amplitudes, weights, float(1 / (np.sqrt(norm) * np.median(person.gains[present])))
