"""How much of an edge a single source could explain, because it shows in both nodes.

A node's activity is a filter over voxels, so one source reaches several nodes, with either sign.
Let a be the nodes' responses to a source at some place, in units of their standard deviations, and
k the node that responds most. Different people's node k correlate by r_k, so the source's variance
is at most r_k / a_k², and it adds at most r_k |a_i a_j| / a_k² to the edge between i and j. The
bound is the largest of that over all places and sizes of source.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from bids_tfa.connectivity.series import Series
from bids_tfa.runtime.compiled import kernel
from bids_tfa.runtime.resources import thread_count
from bids_tfa.runtime.threads import map_threads

# Far from every node, a_k vanishes and any variance would do. But the fit puts nodes on strong
# sources, so a_k counts as at least this share of the node's response at its best place.
LEAST_RESPONSE = 0.5
NEGLIGIBLE = 0.03  # of the largest response; two such nodes share under a thousandth of r_k
MOST_THREADS = 8  # each has a bound of its own


def deviations(data: Series) -> np.ndarray:
    """Return (S, K): the standard deviation of each person's nodes, 0 for one that they lack."""
    counts = np.maximum(data.has.sum(axis=1), 1)  # values are 0 where lacking, and about centred
    squares = np.einsum("stk,stk->sk", data.values, data.values) / counts
    return np.sqrt(np.maximum(squares - np.square(data.values.sum(axis=1) / counts), 0))


def leakage_bound(
    responses: Iterable[tuple[np.ndarray, np.ndarray]],
    isc: np.ndarray,
    highest_isc: np.ndarray,
    n_people: int,
    n_jobs: int | None = 1,
) -> np.ndarray:
    """Return the (K, K) bound on the size of ISFC.

    Parameters
    ----------
    responses
        For each size of source, (places, K) responses and the (n, 2) places that adjoin.
    isc, highest_isc : (K,)
        Each node's ISC, and the upper limit of its interval, which gives r_k.
    n_people : int
        ISFC correlates a person with the mean of the others, which is steadier the more they are.
    """
    usual, shared = (between_pairs(one, n_people) for one in (isc, np.fmax(isc, highest_isc)))
    bound = np.zeros((len(shared), len(shared)), np.float32)
    for response, neighbours in responses:
        first, peaks = strongest(response)
        # The bound peaks sharply where two nodes tie, so the places alone would miss it by a third.
        ties = neighbours[first[neighbours[:, 0]] != first[neighbours[:, 1]]]
        pairs = np.vstack([np.arange(len(first)).repeat(2).reshape(-1, 2), ties])
        highest = partial(_highest, response, first, LEAST_RESPONSE * peaks, shared)
        threads = min(thread_count(n_jobs), MOST_THREADS)
        for part in map_threads(
            highest, (pairs[i::threads].copy() for i in range(threads)), threads
        ):
            np.maximum(bound, part, out=bound)
    gains = 1 / np.sqrt(usual + (1 - usual) / (n_people - 1))
    return np.minimum(np.maximum(bound, bound.T) * (gains[:, None] + gains) / 2, 1)


def between_pairs(isc: np.ndarray, n_people: int) -> np.ndarray:
    """Solve ISC = r / sqrt(r + (1 - r) / (S - 1)) for the correlation r of two people."""
    squares, share = np.square(np.clip(np.nan_to_num(isc), 0, 1)), 1 / (n_people - 1)
    half = squares * (1 - share) / 2
    return half + np.sqrt(half**2 + squares * share)


@kernel()
def strongest(response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the node that responds most at each place, and each node's largest |response|."""
    first, peaks = np.empty(len(response), np.int64), np.zeros(response.shape[1], np.float32)
    sizes = np.empty_like(peaks)
    for place, own in enumerate(response):
        for j in range(len(own)):
            sizes[j] = abs(own[j])
            peaks[j] = max(peaks[j], sizes[j])
        first[place] = _argmax(sizes)
    return first, peaks


@kernel(fastmath={"nnan", "nsz"})
def _highest(
    response: np.ndarray,
    first: np.ndarray,
    least: np.ndarray,
    shared: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    """Return the bound over the points between ``pairs`` of places where their first nodes tie."""
    bound, sizes = np.zeros((len(least), len(least)), np.float32), np.empty(len(least), np.float32)
    for pair in pairs:
        here, there, mine, theirs = (
            response[pair[0]],
            response[pair[1]],
            first[pair[0]],
            first[pair[1]],
        )
        lead = abs(here[mine]) - abs(here[theirs])
        way = lead / (lead + abs(there[theirs]) - abs(there[mine])) if lead > 0 else lead
        for j in range(len(sizes)):
            sizes[j] = abs(here[j] + way * (there[j] - here[j]))
        node = _argmax(sizes)
        counted, negligible = np.float64(max(sizes[node], least[node])), NEGLIGIBLE * sizes[node]
        for i in range(len(sizes)):
            if sizes[i] > negligible:
                row, factor = bound[i], np.float32(shared[node] * sizes[i] / counted**2)
                for j in range(len(sizes)):
                    row[j] = max(row[j], factor * sizes[j])
    return bound


@kernel()
def _argmax(sizes: np.ndarray) -> int:
    """Floats that are not negative sort as their bits do, and the largest integer vectorizes."""
    bits, largest, place = sizes.view(np.int32), np.int32(0), 0
    for j in range(len(bits)):
        largest = max(largest, bits[j])
    while place + 1 < len(bits) and bits[place] != largest:
        place += 1
    return place
