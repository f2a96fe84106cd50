"""From the MAP fit to where the chains set out, by way of a few short ones.

The MAP fit takes the points' noise to be independent. Short chains on the whitened data then show
which sources stand out, where the others do best, and how much the sources differ.
"""

from collections.abc import Sequence

import numpy as np

from bids_tfa.models.engine.rbf import to_nodes
from bids_tfa.models.tlsa.chain import GROUP, SCALE_SPREADS, WEIGHT, Model, State
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.fluctuation import fluctuating_sources
from bids_tfa.models.tlsa.kernels import Points
from bids_tfa.models.tlsa.moves import sweep
from bids_tfa.models.tlsa.noise import SpatialNoise, fluctuation_share, spatial_noise
from bids_tfa.models.tlsa.problem import copies, make_work, own_variances, pose
from bids_tfa.models.tlsa.roaming import Layout, survey
from bids_tfa.models.tlsa.start import (
    LOG_WIDTH_SD,
    follow_template,
    map_sources,
    person_field,
    pooled_field,
    pooled_noise,
)

SURVEYS = 2  # the second settles the sources that found a clear response after the first
SETTLING_SWEEPS = 20  # before each
PILOT_SWEEPS = 60
N_WIDTHS = 8  # at which the noise is measured
LEAST_FLUCTUATION = 0.5  # beside the rest of the noise, of a source that is held in place
USUAL_SPREAD = 0.5  # the first guess of how much the sources' log widths and log scales differ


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
    for _ in range(SURVEYS):
        points, model, state = pose(people, noises, field, layout, held)
        work = make_work(state)
        for index in range(1, SETTLING_SWEEPS + 1):
            sweep(points, model, state, work, rng, index**-0.5)
        layout = survey(points, model, state, work, field.coords, held)
    points, model, state = pose(people, noises, field, layout, held)
    return points, _learn_priors(people, noises, points, model, state, rng), state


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
        log_widths.append(state.template[~model.roaming, 3])  # in noise, a roaming one would shrink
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
    return model._replace(own_variance=own_variances(people, noises, settled))


def _spread(departures: np.ndarray) -> float:
    """Return the SD of (draws, K) ``departures`` and of one more source's, of ``USUAL_SPREAD``."""
    return float(np.sqrt(np.append(np.mean(departures**2, axis=0), USUAL_SPREAD**2).mean()))
