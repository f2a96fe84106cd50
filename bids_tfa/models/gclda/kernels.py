"""The inner loops of GC-LDA's Gibbs sampler (Rubin et al., 2016, supplement, equations 4 to 6).

With the token itself taken out of every count, a peak x of a study goes to subregion r of topic t
with probability proportional to ::

    N(x; μ[t, r], Σ[t, r]) · (n[t] + α) · (c[t, r] + δ) / (c[t] + R δ) · (1 + 1 / (n[t] + γ))^m[t]

and a word w of the study goes to topic t with probability proportional to ::

    (n[t] + γ) · (v[w, t] + β) / (v[t] + W β)

where n and m count the study's peaks and words in each topic, c counts all peaks and v all words.

Every topic is weighed for every token, so the draws are exact up to float32 rounding. The speed
comes from loops that the compiler can vectorize, and from updating only the factors that a move
changes. The power overflows in long texts, so peaks are weighed as logarithms.
"""

import math
from functools import lru_cache

import numpy as np

from bids_tfa.models.gclda.corpus import Corpus
from bids_tfa.models.gclda.settings import TopicSettings
from bids_tfa.runtime.compiled import borrowing_kernel, kernel

Arrays = tuple[np.ndarray, ...]
Point = tuple[np.float32, np.float32, np.float32]

PEAK_LANES, WORD_LANES = 16, 32  # vectors are padded to a multiple of these, with weight 0
NEVER = np.float32(-1e30)  # the logarithm of 0, kept finite for fastmath
_LIMIT = np.float32(100)  # weights are cut to 0 below 2^-100, and capped at 2^100
_NEAR_LIMIT = np.float32(2.0**99)
_LOG2_E = np.float32(1 / math.log(2))
# The float32 whose bits are 2^23 (p + 127) lies on the chord of 2^p between whole p, so above it.
_BITS_PER_LOG = np.float32(2**23 / math.log(2))
_FEWEST_BITS, _BITS_OF_ONE, _MOST_BITS = (np.float32(2**23 * (p + 127)) for p in (-100, 0, 100))
# Taylor coefficients of 2^f, highest first: relative error under 2e-7 for |f| ≤ 1/2.
_POWERS = tuple(np.float32(math.log(2) ** k / math.factorial(k)) for k in range(6, -1, -1))

_loop = borrowing_kernel(fastmath=True)
_step = borrowing_kernel(fastmath=True, forceinline=True)


def pack_gaussians(centers: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Lay out K Gaussians, (K, 3) and (K, 3, 3), as the (10, padded K) table of `sample_peaks`.

    Rows 0 to 2 hold μ, rows 3 to 8 the lower triangle of L, and row 9 holds a, such that the log
    density is a − ‖L (x − μ)‖² up to a constant.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(2 * covariances))
    table = np.zeros((10, _padded(len(centers), PEAK_LANES)), np.float32)
    table[:3, : len(centers)] = centers.T
    table[3:9, : len(centers)] = whitening[:, *np.tril_indices(3)].T
    table[9, : len(centers)] = np.log(np.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1)
    return table


def sample_peaks(
    corpus: Corpus,
    peak_regions: np.ndarray,
    word_topics: np.ndarray,
    table: np.ndarray,
    settings: TopicSettings,
    uniforms: np.ndarray,
) -> None:
    """Redraw in place each peak's topic t and subregion r, held as t · R + r."""
    n_topics, n_regions, gamma = settings.n_topics, settings.n_regions, settings.gamma
    c = np.bincount(peak_regions, minlength=n_topics * n_regions).reshape(n_topics, n_regions)
    counts = (*np.zeros((2, n_topics), np.int64), c, c.sum(axis=1))
    in_study = np.arange(np.diff(corpus.peak_starts).max() + 1)
    # At n = γ = 0 the gain is infinite. It matters only where m > 0, which the loop treats apart.
    gain = 1 / np.where(in_study + gamma > 0, in_study + gamma, np.inf)
    logs = (
        np.log(in_study + settings.alpha),
        np.log1p(gain),
        _logs_of_counts(len(corpus.peaks), settings.delta),
        _logs_of_counts(len(corpus.peaks), n_regions * settings.delta),
    )
    vectors = np.full((3, table.shape[1]), NEVER)
    _peak_loop(
        (corpus.peaks, corpus.peak_starts, corpus.word_starts),
        (peak_regions, word_topics, np.repeat(np.arange(n_topics), n_regions)),
        table,
        counts,
        logs,
        tuple(vectors),
        gamma == 0,
        uniforms,
    )


def sample_words(
    corpus: Corpus,
    peak_regions: np.ndarray,
    word_topics: np.ndarray,
    settings: TopicSettings,
    uniforms: np.ndarray,
) -> None:
    """Redraw in place each word's topic."""
    n_topics, padded = settings.n_topics, _padded(settings.n_topics, WORD_LANES)
    _word_loop(
        (corpus.words, corpus.peak_starts, corpus.word_starts),
        (peak_regions // settings.n_regions, word_topics),
        (*np.zeros((2, n_topics), np.int64), np.zeros((len(corpus.terms), padded), np.int32)),
        tuple(np.zeros((2, padded), np.float32)),
        (float(settings.beta), float(settings.gamma)),
        uniforms,
    )


def _padded(size: int, lanes: int) -> int:
    return -(-size // lanes) * lanes


@lru_cache(maxsize=4)
def _logs_of_counts(most: int, prior: float) -> np.ndarray:
    return np.log(np.arange(most + 1) + prior)


@_loop
def _peak_loop(
    corpus: Arrays,
    state: Arrays,
    table: np.ndarray,
    counts: Arrays,
    logs: Arrays,
    vectors: Arrays,
    strict: bool,
    uniforms: np.ndarray,
) -> None:
    peaks, peak_starts, word_starts = corpus
    peak_regions, word_topics, topic_of = state
    n, m = counts[:2]
    prior, pinned, weights = vectors
    for study in range(len(peak_starts) - 1):
        for topic in range(len(n)):
            n[topic], m[topic] = 0, 0
        for i in range(peak_starts[study], peak_starts[study + 1]):
            n[topic_of[peak_regions[i]]] += 1
        for j in range(word_starts[study], word_starts[study + 1]):
            m[word_topics[j]] += 1
        for topic in range(len(n)):
            _count_peak(topic, 0, 0, counts, logs, prior)
        for i in range(peak_starts[study], peak_starts[study + 1]):
            old, topic = peak_regions[i], topic_of[peak_regions[i]]
            _count_peak(topic, old, -1, counts, logs, prior)
            allowed = prior
            if strict and n[topic] == 0 and m[topic] > 0:
                # Words hang on this peak alone, so it can change subregion but not topic.
                allowed = pinned
                for k in range(len(topic_of)):
                    pinned[k] = prior[k] if topic_of[k] == topic else NEVER
            point = np.float32(peaks[i, 0]), np.float32(peaks[i, 1]), np.float32(peaks[i, 2])
            new = _draw_peak(point, old, table, allowed, weights, uniforms[i])
            peak_regions[i] = new
            _count_peak(topic_of[new], new, 1, counts, logs, prior)


@_step
def _count_peak(
    topic: int, region: int, step: int, counts: Arrays, logs: Arrays, prior: np.ndarray
) -> None:
    """Add ``step`` peaks to a subregion, and renew its topic's factors other than the Gaussian."""
    n, m, c, c_topic = counts
    log_n, log_gain, log_c, log_c_topic = logs
    first = topic * c.shape[1]
    if step:
        n[topic] += step
        c[topic, region - first] += step
        c_topic[topic] += step
    shared = log_n[n[topic]] + m[topic] * log_gain[n[topic]] - log_c_topic[c_topic[topic]]
    prior[first] = shared + log_c[c[topic, 0]]
    if c.shape[1] == 2:
        prior[first + 1] = shared + log_c[c[topic, 1]]


@_step
def _draw_peak(
    point: Point, old: int, table: np.ndarray, prior: np.ndarray, weights: np.ndarray, u: float
) -> int:
    """Turn the uniform ``u`` into a subregion, by one step of rejection sampling.

    The first draw is from upper bounds on the weights, which are at most 6% too high and need no
    exponential. It stands with probability weight / bound. If not, the weights themselves decide.
    """
    scale = _log_weight(point, old, table, prior)
    offset, total = _BITS_OF_ONE - scale * _BITS_PER_LOG, np.float32(0)
    for k in range(len(weights)):
        bits = _log_weight(point, k, table, prior) * _BITS_PER_LOG + offset
        bound = np.int32(min(max(bits, _FEWEST_BITS), _MOST_BITS)).view(np.float32)
        weights[k] = bound
        total += bound
    if total < _NEAR_LIMIT:
        new, within = _draw(weights, old, np.float32(u * total))
        if new == old:  # its bound and its weight are both 1
            return old
        weight = _exp(_log_weight(point, new, table, prior) - scale)
        if within < weight:
            return new
        u = (within - weight) / (weights[new] - weight)  # uniform again, given the rejection
    total = _weigh_peak(point, old, table, prior, weights)
    return _draw(weights, old, np.float32(u * total))[0]


@_step
def _weigh_peak(
    point: Point, old: int, table: np.ndarray, prior: np.ndarray, weights: np.ndarray
) -> np.float32:
    """Fill ``weights``, scaled so that none reaches the cap, and return their sum."""
    # Scaling by the peak's present place saves a pass to find the largest, and nearly always does.
    scale = _log_weight(point, old, table, prior)
    while True:
        total = np.float32(0)
        for k in range(len(weights)):
            weight = _exp(_log_weight(point, k, table, prior) - scale)
            weights[k] = weight
            total += weight
        if total < _NEAR_LIMIT:
            return total
        scale += max(np.float32(50), abs(scale) * np.float32(1e-6))


@_step
def _log_weight(point: Point, k: int, table: np.ndarray, prior: np.ndarray) -> np.float32:
    dx, dy, dz = point[0] - table[0, k], point[1] - table[1, k], point[2] - table[2, k]
    u = table[3, k] * dx
    v = table[4, k] * dx + table[5, k] * dy
    w = table[6, k] * dx + table[7, k] * dy + table[8, k] * dz
    return table[9, k] + prior[k] - (u * u + v * v + w * w)


@_step
def _exp(value: np.float32) -> np.float32:
    """Return e^value within the limits. Unlike libm's, this one vectorizes."""
    power = min(max(value * _LOG2_E, -_LIMIT), _LIMIT)
    whole = np.floor(power + np.float32(0.5))
    f = power - whole
    a, b, c, d, e, g, h = _POWERS
    fraction = (((((a * f + b) * f + c) * f + d) * f + e) * f + g) * f + h
    two_to_whole = np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return fraction * two_to_whole if power > -_LIMIT else np.float32(0)


@_loop
def _word_loop(
    corpus: Arrays,
    state: Arrays,
    counts: Arrays,
    vectors: Arrays,
    priors: tuple[float, float],
    uniforms: np.ndarray,
) -> None:
    words, peak_starts, word_starts = corpus
    peak_topics, word_topics = state
    n, v_topic, v = counts
    factor, weights = vectors
    beta, gamma = priors
    for j in range(len(words)):
        v[words[j], word_topics[j]] += 1
        v_topic[word_topics[j]] += 1
    for study in range(len(word_starts) - 1):
        for topic in range(len(n)):
            n[topic] = 0
        for i in range(peak_starts[study], peak_starts[study + 1]):
            n[peak_topics[i]] += 1
        for topic in range(len(n)):
            factor[topic] = (n[topic] + gamma) / (v_topic[topic] + len(v) * beta)
        for j in range(word_starts[study], word_starts[study + 1]):
            term, old = words[j], word_topics[j]
            # Most words stay, so the counts are left alone until this one is known to move.
            total = np.float32(0)
            for topic in range(len(weights)):
                weight = factor[topic] * (np.float32(v[term, topic]) + np.float32(beta))
                weights[topic] = weight
                total += weight if np.int32(topic) != old else np.float32(0)
            without = (n[old] + gamma) / (v_topic[old] - 1 + len(v) * beta)
            weights[old] = without * (v[term, old] - 1 + beta)
            new = _draw(weights, old, np.float32(uniforms[j] * (total + weights[old])))[0]
            if new != old:
                word_topics[j] = new
                v[term, old] -= 1
                v[term, new] += 1
                v_topic[old] -= 1
                v_topic[new] += 1
                factor[old] = without
                factor[new] = (n[new] + gamma) / (v_topic[new] + len(v) * beta)


@_step
def _draw(weights: np.ndarray, old: int, target: np.float32) -> tuple[int, np.float32]:
    """Return the weight in which the running sum passes ``target``, and how far into it.

    The likeliest, ``old``, is counted first.
    """
    if target < weights[old]:
        return old, target
    target -= weights[old]
    weights[old] = 0
    for block in range(len(weights) // 8):
        mass = np.float32(0)
        for k in range(8):
            mass += weights[8 * block + k]
        if target < mass:
            for k in range(8):
                if target < weights[8 * block + k]:
                    return 8 * block + k, target
                target -= weights[8 * block + k]
            break
        target -= mass
    return old, target  # rounding left the sum short of the target


def moments(peaks: np.ndarray, peak_regions: np.ndarray, n_gaussians: int) -> Arrays:
    """Return the count and the sums of x, of |x₀| and of x xᵀ over each Gaussian's peaks."""
    # A kernel that returned these would turn Ctrl-C into a SystemError.
    totals = tuple(np.zeros((n_gaussians, *shape)) for shape in ((), (3,), (), (3, 3)))
    _add_moments(peaks, peak_regions, totals)
    return totals


@kernel()
def _add_moments(peaks: np.ndarray, peak_regions: np.ndarray, totals: Arrays) -> None:
    counts, sums, lateral, squares = totals
    for i, k in enumerate(peak_regions):
        point = peaks[i, 0], peaks[i, 1], peaks[i, 2]
        counts[k] += 1
        lateral[k] += abs(point[0])
        for a in range(3):
            sums[k, a] += point[a]
            for b in range(3):
                squares[k, a, b] += point[a] * point[b]
