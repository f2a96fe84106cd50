"""The likelihood of the source in hand, with its weights integrated out."""

import numpy as np
from numpy import ndarray

from bids_tfa.models.tlsa.chain import GROUP, WEIGHT, Model, Work
from bids_tfa.models.tlsa.kernels import Points, factorize, measure
from bids_tfa.runtime.compiled import borrowing_kernel, kernel


@borrowing_kernel()
def set_means(model: Model, group_weights: ndarray, prior: ndarray) -> None:
    for person in range(len(prior)):
        for row in range(len(group_weights)):
            total = 0.0
            for condition in range(len(group_weights)):
                total += model.rotations[person, row, condition] * group_weights[condition]
            prior[person, 0, row] = model.gains[person, row] * total


@borrowing_kernel()
def set_variances(model: Model, k: int, log_scale: float, prior: ndarray) -> None:
    spread = np.exp(2 * log_scale)
    for person in range(len(prior)):
        for row in range(prior.shape[2]):
            gain = model.gains[person, row]
            own = model.own_variance[person, k, row] if gain > 0 else 0.0
            prior[person, 1, row] = gain * gain * spread + own


@borrowing_kernel(inline="always")
def amplitude_variance(sums: ndarray, prior: ndarray, row: int) -> float:
    """Return the prior variance of one amplitude: 0 for a condition that the person lacks."""
    return prior[1, row] + sums[-2] if prior[1, row] > 0 else 0.0


@borrowing_kernel()
def log_evidence(sums: ndarray, prior: ndarray, first: int, stop: int) -> float:
    """Return what the source adds to these people's log-likelihood, amplitudes integrated out."""
    total = 0.0
    for person in range(first, stop):
        norm = sums[person, -1]
        for row in range(prior.shape[2]):
            pull, mean = sums[person, row], prior[person, 0, row]
            variance = amplitude_variance(sums[person], prior[person], row)
            growth = 1 + norm * variance
            total += (variance * pull**2 + mean * (2 * pull - norm * mean)) / growth
            total -= np.log(growth)
    return total / 2


@borrowing_kernel()
def pool_people(
    model: Model, all_sums: ndarray, prior: ndarray, precision: ndarray, pull: ndarray
) -> None:
    """Write the likelihood of the group's weights, with everybody's own integrated out."""
    for i in range(len(pull)):
        pull[i] = 0
        for j in range(i + 1):
            precision[i, j] = 0
    for person in range(len(prior)):
        sums = all_sums[person]
        for row in range(len(pull)):
            gain, direction = model.gains[person, row], model.rotations[person, row]
            damped = gain / (1 + sums[-1] * amplitude_variance(sums, prior[person], row))
            for i in range(len(pull)):
                pull[i] += damped * sums[row] * direction[i]
                for j in range(i + 1):
                    precision[i, j] += damped * gain * sums[-1] * direction[i] * direction[j]


@borrowing_kernel()
def total_evidence(model: Model, work: Work, side: int, log_scale: float) -> float:
    """Return :func:`log_evidence` of ``work.sums[side]``, with the group's weights integrated out.

    Their prior has ``log_scale``. This leaves the means of ``work.prior`` at 0.
    """
    for person in range(len(work.prior)):
        for row in range(work.prior.shape[2]):
            work.prior[person, 0, row] = 0
    total = log_evidence(work.sums[side], work.prior, 0, len(work.prior))
    if model.hierarchical:
        precision, pull = work.matrices[0], work.vectors[0]
        pool_people(model, work.sums[side], work.prior, precision, pull)
        variance = np.exp(2 * log_scale)
        total += factorize(precision, pull, variance, work.matrices[1], work.vectors[1])
    return total


@kernel()
def worth(
    points: Points,
    model: Model,
    work: Work,
    log_scales: ndarray,
    sources: ndarray,
    amplitudes: ndarray,
) -> ndarray:
    """Return what each of N sources, (N, S, 4), adds to the log-likelihood at these scales, (4,).

    ``amplitudes``, (N, S, C), are what the fit holds of them already.
    """
    found, sums, n_rows = np.zeros(len(sources)), work.sums[0], model.gains.shape[1]
    for person in range(len(sums)):
        for row in range(n_rows):
            work.prior[person, 1, row] = (
                model.gains[person, row] * np.exp(log_scales[WEIGHT])
            ) ** 2
    for n in range(len(sources)):
        for person in range(len(sums)):
            measure(points, person, sources[n, person], sums[person])
            for row in range(n_rows):
                sums[person, row] += sums[person, -1] * amplitudes[n, person, row]
            # Excess noise is no sign of a source: it makes the data count for less.
            share, sums[person, -2] = 1 / (1 + sums[person, -2] * sums[person, -1]), 0.0
            for row in range(sums.shape[1]):
                sums[person, row] *= share
        found[n] = total_evidence(model, work, 0, log_scales[GROUP])
    return found
