"""From people's evidence to what the chains need: the points, the priors and a first state."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bids_tfa.models.engine.cortex.geometry import hold
from bids_tfa.models.engine.rbf import node_images, to_nodes
from bids_tfa.models.engine.tiles import make_tiles
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.fluctuation import fluctuating_sources
from bids_tfa.models.tlsa.kernels import Points, add
from bids_tfa.models.tlsa.chain import GROUP, MEAN_SPREAD, SCALE_SPREADS, WEIGHT, Model, State, Work
from bids_tfa.models.tlsa.moves import sweep
from bids_tfa.models.tlsa.neighbours import N_NEIGHBOURS
from bids_tfa.models.tlsa.noise import SpatialNoise, fluctuation_share, own_variance, spatial_noise
from bids_tfa.models.tlsa.roaming import Layout, survey
from bids_tfa.models.tlsa.start import (
    LOG_WIDTH_SD,
    Field,
    follow_template,
    map_sources,
    person_field,
    pooled_field,
    pooled_noise,
)

ROUNDS = 2  # of relocation
SETTLING_SWEEPS = 20  # before each
PILOT_SWEEPS = 60
FLOOR, COMMON, OWN = 2.0, 0, 1
N_WIDTHS = 8  # at which the noise is measured
LEAST_FLUCTUATION = 0.5  # beside the rest of the noise, of a source that is held in place
USUAL_SPREAD = 0.5  # the first guess of how much the sources' log widths and log scales differ
HELD_SD = 0.15  # the error of a source found by its fluctuation: in radii, and in log width


def start(
    people: Sequence[Evidence], n_nodes: int, seed: Sequence[int]
) -> tuple[Points, Model, State]:
    """Return the problem, and the state from which all chains set out."""
    field, rng = pooled_field(people), np.random.default_rng(seed)
    fluctuating = fluctuating_sources(pooled_noise(people), field.coords, field.limits, n_nodes)
    template, held = map_sources(field, n_nodes, fluctuating)
    sources = template[None]
    if len(people) > 1:
        sources = np.array(
            [follow_template(person_field(one), template).parameters for one in people]
        )
    log_widths = np.linspace(field.limits[0, 3], field.limits[1, 3], N_WIDTHS)
    noises = [
        spatial_noise(one, to_nodes(own), log_widths)
        for one, own in zip(people, sources, strict=True)
    ]
    people = list(map(SpatialNoise.level, noises, people))
    if held.any():  # smooth noise can pass for a fluctuating source until it is whitened
        shares = list(map(fluctuation_share, people, noises, map(to_nodes, sources)))
        held = held & (np.mean(shares, axis=0) > LEAST_FLUCTUATION)
    layout = Layout.fixed(template, sources)
    for _ in range(ROUNDS):
        points, model, state = _pose(people, noises, field, layout, held)
        work = make_work(state)
        for index in range(1, SETTLING_SWEEPS + 1):
            sweep(points, model, state, work, rng, index**-0.5)
        layout = survey(points, model, state, work, field.coords, held)
    points, model, state = _pose(people, noises, field, layout, held)
    return points, _learn_priors(people, noises, points, model, state, rng), state


def _pose(
    people: Sequence[Evidence],
    noises: Sequence[SpatialNoise],
    field: Field,
    layout: Layout,
    held: np.ndarray,
) -> tuple[Points, Model, State]:
    """Return the problem and its state, at ``layout``."""
    template, sources = layout.template, layout.sources
    n_nodes, hierarchical, limits = len(template), len(people) > 1, field.own_limits(template)
    template = np.clip(template, limits[:, 0], limits[:, 1])  # a chain cannot start outside them
    sources = sources.copy() if hierarchical else template[None].copy()
    fits = map(_ridge_fit, people, noises, sources)
    variances = _own_variances(people, noises, sources)
    amplitudes, weights, errors = (np.array(part) for part in zip(*fits, strict=True))
    radius = np.exp(np.median(template[:, 3]) / 2)
    means = np.log([3 * np.median(errors), 3 * np.median(errors), 0.3 * radius, 0.2])
    least = np.full((n_nodes, 2), -np.inf)
    gains = np.array([one.gains for one in people])
    own = np.sqrt(errors[:, None] ** 2 + OWN * np.sum(variances * (gains > 0)[:, None], axis=2) / np.sum(gains**2, axis=1)[:, None])
    least[:, GROUP if hierarchical else WEIGHT] = np.log(FLOOR * np.median(own, axis=0) / np.sqrt(len(people)))
    if COMMON and held.any() and not hierarchical:  # in a group, people's differences keep intervals wide
        least[held, WEIGHT] = np.maximum(least[held, WEIGHT], _common_log_scale(amplitudes[0, held], variances[0, held], people[0].gains))
    model = Model(
        np.array([person.gains for person in people]),
        np.array([person.rotation for person in people]),
        variances,
        template.copy(),
        layout.roaming,
        layout.places,
        layout.blur,
        limits,
        _source_prior(template, field.usual_log_width(n_nodes), held),
        # A prior flat in the log of people's differences would draw weakly known ones to zero.
        means + hierarchical * MEAN_SPREAD**2 * np.eye(4)[WEIGHT],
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


def _own_variances(
    people: Sequence[Evidence], noises: Sequence[SpatialNoise], sources: np.ndarray
) -> np.ndarray:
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


def _common_log_scale(amplitudes: np.ndarray, variances: np.ndarray, gains: np.ndarray) -> float:
    """Return the log SD of the weights of some sources, whose (K, C) amplitudes have ``variances``.

    It is the least prior scale of sources that were found by their fluctuation. Those were not
    picked for their effects, so there is no luck to discount, as there is at a spare source.
    """
    power = np.mean(np.sum(amplitudes**2 - variances, axis=1, where=gains > 0)) / np.sum(gains**2)
    return float(np.log(power) / 2) if power > 0 else -np.inf


def _learn_priors(
    people: Sequence[Evidence],
    noises: Sequence[SpatialNoise],
    points: Points,
    model: Model,
    state: State,
    rng: np.random.Generator,
) -> Model:
    """Return the model with what a short chain shows of the sources (empirical Bayes).

    That is their usual width, how much they differ in width and in strength, and each one's own
    fluctuation. The start damps noisy voxels. It so makes a fluctuating source too wide, and on a
    source that is too wide the fluctuation looks weaker than it is.
    """
    points, state = copies(points, state)
    prior, spreads = model.source_prior.copy(), model.scale_spreads.copy()
    model, free = model._replace(source_prior=prior, scale_spreads=spreads), prior[:, 1, 0] == 0
    scales = [GROUP, WEIGHT] if model.hierarchical else [WEIGHT]
    usual, work = prior[free, 0, 3][:1].copy(), make_work(state)
    sources, log_widths, departures = [], [], []
    for index in range(1, PILOT_SWEEPS + 1):
        sweep(points, model, state, work, rng, index**-0.5)
        sources.append(state.sources.copy())
        log_widths.append(state.template[:, 3].copy())
        departures.append(state.log_scales - state.scale_means)
        recent = slice(3 * index // 4, None)
        # The first guess counts as one more source.
        widths = np.array(log_widths[recent])
        prior[free, 0, 3] = mean = np.append(widths.mean(axis=0), usual).mean()
        prior[free, 1, 3] = min(_spread(widths - mean), LOG_WIDTH_SD) ** -2
        for scale in scales:
            found = _spread(np.array(departures[recent])[..., scale])
            spreads[scale] = min(found, SCALE_SPREADS[scale])
    settled = np.mean(sources[PILOT_SWEEPS // 2 :], axis=0)
    settled[:, model.roaming] = model.homes[model.roaming]
    return model._replace(own_variance=_own_variances(people, noises, settled))


def _spread(departures: np.ndarray) -> float:
    """Return the SD of (draws, K) ``departures`` and of one more source's, of ``USUAL_SPREAD``."""
    return float(np.sqrt(np.append(np.mean(departures**2, axis=0), USUAL_SPREAD**2).mean()))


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
