"""Undoing label switching, so that source k is the same thing in every draw.

Two neighbouring sources can take turns at explaining one spot. Each would then look uncertain,
though the spot is not. So every draw's sources are matched to a reference by overlap and strength.
The signs of the weights play no part, since sorting by them would make noise look consistent.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from bids_tfa.models.engine.rbf import to_nodes
from bids_tfa.models.tlsa.roaming import best_apart

REFERENCE_DRAWS = 200
ROUNDS = 3
BLOCK = 100  # draws


def align(
    sources: np.ndarray, strengths: np.ndarray, roaming: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the order, (N, K), that aligns N draws of ``sources`` (N, K, 4) and ``strengths``.

    Also return whether each source is then present, (N, K): within a FWHM of its usual place. The
    ``roaming`` names, (K,) bool, go to the sources that the others leave.
    """
    places, strength = _mean_places(_some(sources), _some(strengths), ~roaming)
    order = _match_all(sources, strengths, places, strength)
    if roaming.any():
        left = order[:, roaming]
        spare, spare_strengths = _take(sources, left), _take(strengths, left)
        places[roaming] = _most_visited(_some(spare))
        own = _match_all(spare, spare_strengths, places[roaming], np.ones(roaming.sum()))
        order[:, roaming] = _take(left, own)
    distances = np.linalg.norm(_take(sources[..., :3], order) - places[:, :3], axis=-1)
    return order, distances <= np.maximum(to_nodes(places).fwhm, distances.min(axis=0))


def _mean_places(
    sources: np.ndarray, strengths: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of the matched sources, (K, 4), and strengths, which are 0 if not used."""
    order = np.tile(np.arange(sources.shape[1]), (len(sources), 1))
    for _ in range(ROUNDS):
        weights = _take(strengths, order)
        reference = np.einsum("nk,nka->ka", weights / weights.sum(axis=0), _take(sources, order))
        strength = weights.mean(axis=0) * used
        order = _match(sources, strengths, reference, strength)
    return reference, strength


def _most_visited(sources: np.ndarray) -> np.ndarray:
    """Return where R roaming sources are most often, (R, 4). Their means are nowhere."""
    places = sources.reshape(-1, 4).astype(float)
    places[:, 3] = log_width = np.median(places[:, 3])
    centers, radius = places[:, :3], 0.5 * np.exp(log_width / 2)
    counts = KDTree(centers).query_ball_point(centers, radius, return_length=True)
    return best_apart(places, counts, sources.shape[1])


def _take(draws: np.ndarray, order: np.ndarray) -> np.ndarray:
    return draws[np.arange(len(order))[:, None], order]


def _match_all(
    sources: np.ndarray, strengths: np.ndarray, reference: np.ndarray, strength: np.ndarray
) -> np.ndarray:
    blocks = [slice(start, start + BLOCK) for start in range(0, len(sources), BLOCK)]
    return np.vstack([_match(sources[b], strengths[b], reference, strength) for b in blocks])


def _some(draws: np.ndarray) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, min(REFERENCE_DRAWS, len(draws))).astype(int)]


def _match(
    sources: np.ndarray, strengths: np.ndarray, reference: np.ndarray, strength: np.ndarray
) -> np.ndarray:
    """Maximize the summed products of the images of the reference's and each draw's sources."""
    first, second = np.exp(reference[:, None, 3]), np.exp(sources[:, None, :, 3])
    distances = sum(
        (reference[:, None, axis] - sources[:, None, :, axis]) ** 2 for axis in range(3)
    )
    cosines = 2 * np.sqrt(first * second) / (first + second) * np.exp(-distances / (first + second))
    scores = cosines * strength[:, None] * strengths[:, None]
    own = np.einsum("nkk->nk", scores)
    order = np.tile(np.arange(len(reference)), (len(sources), 1))
    # No exchange can gain unless some pair scores above the mean of its two members as they stand.
    for draw in np.flatnonzero(np.any(2 * scores > own[:, None] + own[:, :, None], axis=(1, 2))):
        order[draw] = linear_sum_assignment(scores[draw], maximize=True)[1]
    return order
