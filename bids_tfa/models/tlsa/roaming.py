"""Setting free the sources that do not stand out from the noise.

The MAP fit puts such a source on the best peak that is left, which is often noise. Were it kept
there, its interval would be sure of an effect that chance has made, and a weak response elsewhere
would go without. So it may be anywhere that no clear source is, as often as the data support that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bids_tfa.models.engine.cortex.geometry import hold
from bids_tfa.models.engine.rbf import overlaps, to_nodes
from bids_tfa.models.engine.tiles import point_spacing
from bids_tfa.models.tlsa.chain import Model, State, Work
from bids_tfa.models.tlsa.evidence import averaging, cube_labels
from bids_tfa.models.tlsa.kernels import Points, add
from bids_tfa.models.tlsa.marginal import worth
from bids_tfa.models.tlsa.start import MAX_OVERLAP

STRIDE = 0.7  # between the places, in radii of a source
SAME_PEAK = 0.4  # cosine, beyond which two places may owe their worth to one response
SURE = 5.0  # log odds of its place against all others, beyond which a source stays there
POWERS = (1.0, 0.5, 0.0)  # of the places' likelihoods; each gives an equal share of the proposals


@dataclass(frozen=True)
class Layout:
    """Where the ``template``, (K, 4), and people's ``sources``, (S, K, 4), start.

    The rest is as in :class:`Model`.
    """

    template: np.ndarray
    sources: np.ndarray
    roaming: np.ndarray
    places: np.ndarray
    blur: float

    @classmethod
    def fixed(cls, template: np.ndarray, sources: np.ndarray) -> "Layout":
        """Return the layout in which no source roams."""
        return cls(template, sources, np.zeros(len(template), bool), np.zeros((0, 6)), 1.0)


def survey(
    points: Points, model: Model, state: State, work: Work, coords: np.ndarray, held: np.ndarray
) -> Layout:
    """Free the weak sources but the ``held``, (K,) bool, and start them at the best vacant places.

    This takes them out of the residual of ``points``.
    """
    template, sources = hold(state.template).copy(), np.array([hold(own) for own in state.sources])
    template[held] = model.homes[held]
    log_width = np.median(template[:, 3])
    stride = max(STRIDE * np.exp(log_width / 2), point_spacing(coords))
    cubes = cube_labels(coords, stride)
    middles = averaging(cubes, np.arange(len(cubes)), (cubes.max() + 1, len(cubes))) @ coords
    places = hold(np.column_stack([middles, np.full(len(middles), log_width)]))
    scales = state.log_scales.mean(axis=0)
    by_source = (np.ascontiguousarray(one.swapaxes(0, 1)) for one in (sources, state.amplitudes))
    roaming = ~held & (worth(points, model, work, scales, *by_source) < np.log(len(places)) + SURE)
    cosines = overlaps(to_nodes(template[~roaming]), to_nodes(places))
    vacant = cosines.max(axis=0, initial=0) < MAX_OVERLAP
    if not (roaming.any() and vacant.any()):
        return Layout.fixed(template, sources)
    for person, k in np.argwhere(np.tile(roaming, (len(sources), 1))):
        add(points, person, state.sources[person, k], state.amplitudes[person, k], 1.0)
    places, sizes = places[vacant], np.bincount(cubes)[vacant]
    tried = np.repeat(places[:, None], len(sources), axis=1)
    gains = worth(
        points, model, work, scales, tried, np.zeros((*tried.shape[:2], model.gains.shape[1]))
    )
    template[roaming] = sources[:, roaming] = best_apart(places, gains, roaming.sum())
    proposals = np.mean([softmax(power * gains + np.log(sizes)) for power in POWERS], axis=0)
    table = np.column_stack([places[:, :3], sizes / sizes.sum(), proposals])
    table = table[np.argsort(table[:, 0])]
    table = np.column_stack([table, np.cumsum(table[:, -1])])
    return Layout(template, sources, roaming, table, stride / 2)


def best_apart(places: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """Return ``count`` of the (N, 4) ``places``: the best peaks of ``scores``, and then gaps."""
    crowding, chosen = np.zeros(len(places)), []
    for _ in range(count):
        chosen.append(places[np.lexsort((-scores, crowding))[0]])
        cosines = overlaps(to_nodes(chosen[-1][None]), to_nodes(places))[0]
        crowding = np.maximum(crowding, cosines * (cosines > SAME_PEAK))
    return np.reshape(chosen, (count, 4))
