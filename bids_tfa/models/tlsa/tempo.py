"""How strongly a source's own noise reaches the effects, when it is slower than the voxels'.

The filters over time suit the noise of a typical region. A source that waxes and wanes more slowly
has most of its variance at the frequencies of a block design, and its effects are then noisier than
its images of noise. So each source's noise is taken for a mixture of the typical noise and a first
order autoregression, and its size is averaged over the mixtures, each by its probability.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import softmax

from bids_tfa.models.tlsa.regression import Filters, RunDesign, by_run

CORRELATIONS = (0.0, 0.5, 0.7, 0.8, 0.9)  # from one image to the next
SHARES = (0.25, 0.5, 0.75, 0.95)  # of a source's variance that the autoregression has
ROUNDS = 10
SLOW = CORRELATIONS.index(0.8)
LEAST_IMAGES = 16


@dataclass(frozen=True)
class Tempos:
    """What the filters make of each of J autoregressions, scaled to noise images of variance 1.

    ``effects`` (J, C) are the effects' variances, and ``noise`` (J, M, M) the images' covariances.
    """

    effects: np.ndarray
    noise: np.ndarray


def filter_tempos(filters: Filters, runs: Sequence[RunDesign]) -> Tempos:
    """Pass each of the ``CORRELATIONS`` through ``filters``."""
    both, size = np.vstack([filters.effects, filters.noise]), len(filters.effects)
    passed = np.zeros((len(CORRELATIONS), len(both), len(both)))
    for part, run in zip(by_run(both.T, runs), runs, strict=True):
        lags = np.abs(run.steps[:, None] - run.steps)
        for total, correlation in zip(passed, CORRELATIONS, strict=True):
            decay = correlation ** np.arange(lags.max() + 1)
            total += part.T @ np.where(decay > 1e-12, decay, 0)[lags] @ part
    variances = np.einsum("jmm->jm", passed)
    scale = variances[:, size:].mean(axis=1, keepdims=True)
    noise = passed[:, size:, size:] / scale[..., None]
    return Tempos(variances[:, :size] / scale, noise.astype(np.float32))


def like_effects(noise: np.ndarray, tempos: Tempos) -> np.ndarray:
    """Return independent mixtures of the ``noise`` images, (M, P), about as slow as the effects.

    Smooth noise is mostly slower than the voxels' own, so its share depends on the frequency.
    """
    fast, slow = tempos.noise[0].astype(float), tempos.noise[SLOW].astype(float)
    present = tempos.effects[0] > 0
    wanted = np.mean(np.log(tempos.effects[SLOW, present] / tempos.effects[0, present]))
    mixtures = np.linalg.eigh(slow - fast)[1]
    if wanted > np.log(np.trace(slow) / np.trace(fast)):
        mixtures = mixtures[:, ::-1]
    under, over = (np.cumsum(np.sum(mixtures * (one @ mixtures), axis=0)) for one in (fast, slow))
    least = min(LEAST_IMAGES, len(noise))
    count = least + np.argmin(np.abs(np.log(over / under) - wanted)[least - 1 :])
    return mixtures[:, :count].T @ noise


def effect_variances(series: np.ndarray, tempos: Tempos) -> np.ndarray:
    """Return the noise's variance in each source's effects, (…, K, C), from its noise, (…, K, M).

    The mixtures' prior is learned from all K sources, starting from even odds on the typical noise.
    """
    size, mixtures = series.shape[-1], [(0, 0.0), *product(range(len(tempos.noise)), SHARES)]
    log_squares, evidence = np.empty((2, *series.shape[:-1], len(mixtures)))
    for number, (index, share) in enumerate(mixtures):
        factor = cholesky((1 - share) * np.eye(size) + share * tempos.noise[index], lower=True)
        white = solve_triangular(factor, series.reshape(-1, size).T, lower=True)
        own = np.log(np.sum(white**2, axis=0) + 1e-300).reshape(series.shape[:-1])
        log_squares[..., number] = own
        evidence[..., number] = -np.log(factor.diagonal()).sum() - size / 2 * own
    prior = first = np.append(1.0, np.full(len(mixtures) - 1, 1 / (len(mixtures) - 1)))
    for _ in range(ROUNDS):
        probabilities = softmax(evidence + np.log(prior), axis=-1)
        prior = first + probabilities.sum(axis=-2, keepdims=True)
    # Logs are averaged, or an unlikely mixture of vast variance would rule them all.
    gains = [1 - share + share * tempos.effects[index] for index, share in mixtures]
    logs = probabilities @ np.log(gains) + np.sum(probabilities * log_squares, -1, keepdims=True)
    return np.exp(logs) / max(size - 2, 1)  # dividing by M − 2 gives the variance of Student's t
