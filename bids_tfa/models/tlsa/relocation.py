"""Moving sources from bumps of smooth noise to where the whitened data show a response.

The MAP fit takes points to be independent. In smooth noise it so spends sources on bumps, and
passes over weak responses. A chain cannot mend that, since each source stays near its home.
"""

import numpy as np
from scipy.spatial import KDTree

from bids_tfa.models.engine.cortex.geometry import hold
from bids_tfa.models.engine.rbf import overlaps, to_nodes
from bids_tfa.models.tlsa.evidence import cube_labels
from bids_tfa.models.tlsa.kernels import Points
from bids_tfa.models.tlsa.moves import Model, State, Work, worth
from bids_tfa.models.tlsa.start import MAX_OVERLAP

STRIDE = 0.7  # between the places that are tried, in radii of a source
SAME_PEAK = 0.25  # cosine, beyond which two places may owe their worth to one response


def relocate(
    points: Points, model: Model, state: State, work: Work, coords: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the template, (K, 4), and people's sources, (S, K, 4), after the moves.

    Each ``free`` source, (K,) bool, goes to the best vacant one of ``coords`` if it is worth more
    there. The least useful goes first.
    """
    template, sources = hold(state.template).copy(), np.array([hold(own) for own in state.sources])
    log_width = np.median(template[:, 3])
    firsts = np.unique(cube_labels(coords, STRIDE * np.exp(log_width / 2)), return_index=True)[1]
    places = hold(np.column_stack([coords[firsts], np.full(len(firsts), log_width)]))
    tried = np.repeat(np.vstack([template, places])[:, None], len(sources), axis=1)
    fitted = np.zeros((*tried.shape[:2], model.gains.shape[1]))
    tried[: len(free)], fitted[: len(free)] = (
        sources.swapaxes(0, 1),
        state.amplitudes.swapaxes(0, 1),
    )
    losses, gains = np.split(worth(points, model, state, work, tried, fitted), [len(free)])
    # A spare source may have drifted out of the mask, which must not become its home.
    losses[KDTree(coords).query(template[:, :3])[0] > np.exp(log_width / 2)] = -np.inf
    taken = overlaps(to_nodes(template), to_nodes(places)) > MAX_OVERLAP
    for k in sorted(np.flatnonzero(free), key=losses.__getitem__):
        offers = np.where(np.delete(taken, k, axis=0).any(axis=0), -np.inf, gains)
        if offers.max() > losses[k]:
            template[k] = sources[:, k] = places[np.argmax(offers)]
            taken[k] = overlaps(to_nodes(template[k, None]), to_nodes(places))[0] > SAME_PEAK
    return template, sources
