"""One sweep of TLSA's sampler, a source at a time.

A source is taken out of the fit. Its centre, width and scales then make Metropolis moves with its
weights integrated out, so that a move is not held back by weights that suited the old shape. The
weights are then drawn exactly, from their normal distribution, and the source is put back.

In the hierarchical model a source moves in each person alone, in everybody at once, and by
stretching everybody's departure from the template. The last two keep the chain moving when each
person's data say little.

A roaming source also tries jumps to anywhere, most often to where the data show something.
"""

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from bids_tfa.models.tlsa.chain import CENTER, GROUP, MEAN_SPREAD, WEIGHT, Model, State, Work
from bids_tfa.models.tlsa.kernels import Points, add, factorize, measure, restore
from bids_tfa.models.tlsa.marginal import (
    amplitude_variance,
    log_evidence,
    pool_people,
    set_means,
    set_variances,
    total_evidence,
)
from bids_tfa.models.tlsa.priors import (
    PROPOSAL,
    RUNNING,
    is_pooled,
    log_mixture,
    scale_prior,
    template_prior,
)
from bids_tfa.runtime.compiled import borrowing_kernel, kernel

ACCEPTANCE = (0.3, 0.44)  # aimed at for centres and for single numbers
REPEATS = 3
JUMPS = 2


@kernel()  # a borrowing one, called from Python, would never let go of rng
def sweep(
    points: Points, model: Model, state: State, work: Work, rng: Generator, tuning: float
) -> None:
    """Update everything once. ``tuning`` is how fast step sizes adapt: 0 after the warm-up."""
    n_people, n_nodes = state.sources.shape[:2]
    for k in model.visits:
        _take_out(points, model, state, work, k)
        for _ in range(1 if model.hierarchical or model.roaming[k] else REPEATS):
            for part in range(2):
                _shift(points, model, state, work, k, part, rng, tuning)
        if model.hierarchical:
            for part in range(2):
                for person in range(n_people):
                    _move_person(points, model, state, work, k, person, part, rng, tuning)
                _stretch(points, model, state, work, k, part, rng, tuning)
                _draw_template(model, state, work, k, part, rng)
        _move_weight_scale(model, state, work, k, rng)
        if model.roaming[k]:
            for _ in range(JUMPS):
                _jump(points, model, state, work, k, rng)
        if model.hierarchical:
            _draw_group_weights(model, state, work, k, rng)
        _put_back(points, model, state, work, k, rng)
    for scale in range(4):
        total, precision = model.scale_means[scale] / MEAN_SPREAD**2, 1 / MEAN_SPREAD**2
        for k in range(n_nodes):
            if is_pooled(model, k, scale):
                total += state.log_scales[k, scale] / model.scale_spreads[scale] ** 2
                precision += 1 / model.scale_spreads[scale] ** 2
        state.scale_means[scale] = total / precision + rng.standard_normal() / np.sqrt(precision)


@borrowing_kernel()
def _copy(source: ndarray, target: ndarray) -> None:
    """Slice assignment, which takes numba many seconds to compile."""
    for index in range(len(source)):
        target[index] = source[index]


@borrowing_kernel()
def _take_out(points: Points, model: Model, state: State, work: Work, k: int) -> None:
    _copy(state.template[k], work.sources[0, -1])
    for person in range(len(state.sources)):
        _copy(state.sources[person, k], work.sources[0, person])
        source, amplitudes = work.sources[0, person], state.amplitudes[person, k]
        restore(points, person, source, amplitudes, work.sums[0, person])
    set_means(model, state.group_weights[k], work.prior)
    set_variances(model, k, state.log_scales[k, WEIGHT], work.prior)


@borrowing_kernel()
def _put_back(
    points: Points, model: Model, state: State, work: Work, k: int, rng: Generator
) -> None:
    """Draw each person's amplitudes, then the part of them that the task explains."""
    spread = np.exp(2 * state.log_scales[k, WEIGHT])
    _copy(work.sources[0, -1], state.template[k])
    for person in range(len(state.sources)):
        sums, weights = work.sums[0, person], state.weights[person, k]
        _copy(work.sources[0, person], state.sources[person, k])
        _copy(state.group_weights[k], weights)
        for row in range(len(weights)):
            mean, variance = (
                work.prior[person, 0, row],
                amplitude_variance(sums, work.prior[person], row),
            )
            left = variance / (1 + sums[-1] * variance)
            excess = left * (sums[row] - sums[-1] * mean) + np.sqrt(left) * rng.standard_normal()
            state.amplitudes[person, k, row] = mean + excess
            gain = model.gains[person, row]
            slope = gain * spread / variance if gain > 0 else 0.0
            doubt = np.sqrt(spread * max(1 - gain * slope, 0.0))
            departure = slope * excess + doubt * rng.standard_normal()
            for condition in range(len(weights)):
                weights[condition] += model.rotations[person, row, condition] * departure
        add(points, person, work.sources[0, person], state.amplitudes[person, k], -1.0)


@borrowing_kernel()
def _moves(limits: ndarray, part: int, axis: int) -> bool:
    """Part 0 is the centre, along the axes that the mask has, and part 1 is the log width."""
    return bool(part == axis // 3 and limits[1, axis] > limits[0, axis])


@borrowing_kernel()
def _try(
    points: Points, work: Work, first: int, stop: int, log_prior_ratio: float, rng: Generator
) -> bool:
    """Accept or refuse the proposed sources of these people."""
    if log_prior_ratio == -np.inf:
        return False
    for person in range(first, stop):
        measure(points, person, work.sources[1, person], work.sums[1, person])
    gain = log_evidence(work.sums[1], work.prior, first, stop)
    gain -= log_evidence(work.sums[0], work.prior, first, stop)
    if not np.log(rng.random()) < gain + log_prior_ratio:
        return False
    _accept(work, first, stop)
    return True


@borrowing_kernel()
def _accept(work: Work, first: int, stop: int) -> None:
    for person in range(first, stop):
        _copy(work.sources[1, person], work.sources[0, person])
        _copy(work.sums[1, person], work.sums[0, person])


@borrowing_kernel()
def _step(log_size: float, rng: Generator) -> float:
    """Vary the step: a source that comes and goes needs both short and long ones."""
    return np.exp(log_size + 1.5 * (rng.random() - 0.5))


@borrowing_kernel()
def _shift(
    points: Points,
    model: Model,
    state: State,
    work: Work,
    k: int,
    part: int,
    rng: Generator,
    tuning: float,
) -> None:
    """Move the template's source, and everybody's with it."""
    n_people, now, new = len(state.sources), work.sources[0], work.sources[1]
    if model.roaming[k]:  # no one size suits all its places: from a radius down to a twelfth
        size = np.exp(-2.5 * rng.random()) * (1.0 if part else 3 * model.blur)
    else:
        size = _step(state.steps[k, n_people, part], rng)
    for axis in range(4):
        change = size * rng.standard_normal() if _moves(model.limits[k], part, axis) else 0.0
        for row in range(n_people + 1):
            new[row, axis] = now[row, axis] + change
    ratio = template_prior(model, k, new[-1]) - template_prior(model, k, now[-1])
    accepted = _try(points, work, 0, n_people, ratio, rng)
    if accepted:
        _copy(new[-1], now[-1])
    state.steps[k, n_people, part] += tuning * (accepted - ACCEPTANCE[part])


@borrowing_kernel()
def _jump(points: Points, model: Model, state: State, work: Work, k: int, rng: Generator) -> None:
    """Move the template's source, and everybody's with it, to near one of the places.

    The group's weights are integrated out, and must be drawn next.
    """
    n_people, now, new = len(state.sources), work.sources[0], work.sources[1]
    places, blur = model.places, model.blur
    place = min(int(np.searchsorted(places[:, RUNNING], rng.random())), len(places) - 1)
    for axis in range(4):
        change = 0.0
        if _moves(model.limits[k], 0, axis):
            change = places[place, axis] + blur * rng.standard_normal() - now[-1, axis]
        for row in range(n_people + 1):
            new[row, axis] = now[row, axis] + change
    ratio = template_prior(model, k, new[-1]) - template_prior(model, k, now[-1])
    if ratio == -np.inf:
        return
    ratio += log_mixture(places, PROPOSAL, blur, now[-1])
    ratio -= log_mixture(places, PROPOSAL, blur, new[-1])
    for person in range(n_people):
        measure(points, person, new[person], work.sums[1, person])
    ratio += total_evidence(model, work, 1, state.log_scales[k, GROUP])
    ratio -= total_evidence(model, work, 0, state.log_scales[k, GROUP])
    if np.log(rng.random()) < ratio:
        _accept(work, 0, n_people)
        _copy(new[-1], now[-1])


@borrowing_kernel()
def _move_person(
    points: Points,
    model: Model,
    state: State,
    work: Work,
    k: int,
    person: int,
    part: int,
    rng: Generator,
    tuning: float,
) -> None:
    """Move one person's source by a step that leaves its prior about the template unchanged."""
    now, new, template = work.sources[0, person], work.sources[1, person], work.sources[0, -1]
    scale = np.exp(state.log_scales[k, CENTER + part])
    share = min(_step(state.steps[k, person, part], rng) / scale, 1.0)
    _copy(now, new)
    for axis in range(4):
        if _moves(model.limits[k], part, axis):
            kept = np.sqrt(1 - share**2) * (now[axis] - template[axis])
            new[axis] = template[axis] + kept + share * scale * rng.standard_normal()
    accepted = _try(points, work, person, person + 1, 0.0, rng)
    if share < 1 or not accepted:
        state.steps[k, person, part] += tuning * (accepted - ACCEPTANCE[part])


@borrowing_kernel()
def _stretch(
    points: Points,
    model: Model,
    state: State,
    work: Work,
    k: int,
    part: int,
    rng: Generator,
    tuning: float,
) -> None:
    """Scale everybody's departure from the template together with its standard deviation."""
    n_people, now, new = len(state.sources), work.sources[0], work.sources[1]
    change = _step(state.steps[k, n_people + 1, part], rng) * rng.standard_normal()
    for axis in range(4):
        factor = np.exp(change) if _moves(model.limits[k], part, axis) else 1.0
        for person in range(n_people):
            new[person, axis] = now[-1, axis] + factor * (now[person, axis] - now[-1, axis])
    scale, old = CENTER + part, state.log_scales[k, CENTER + part]
    ratio = scale_prior(model, state, k, scale, old + change) - scale_prior(
        model, state, k, scale, old
    )
    accepted = _try(points, work, 0, n_people, ratio, rng)
    state.log_scales[k, scale] += change * accepted
    state.steps[k, n_people + 1, part] += tuning * (accepted - ACCEPTANCE[1])


@borrowing_kernel()
def _draw_template(
    model: Model, state: State, work: Work, k: int, part: int, rng: Generator
) -> None:
    """Update the template's source, then its scale, given everybody's."""
    n_people, now, new = len(state.sources), work.sources[0], work.sources[1, -1]
    scale, log_scale = CENTER + part, state.log_scales[k, CENTER + part]
    _copy(now[-1], new)
    for axis in range(4):
        if _moves(model.limits[k], part, axis):
            new[axis] = np.exp(log_scale) / np.sqrt(n_people) * rng.standard_normal()
            for person in range(n_people):
                new[axis] += now[person, axis] / n_people
    if np.log(rng.random()) < template_prior(model, k, new) - template_prior(model, k, now[-1]):
        _copy(new, now[-1])
    squares, count = 0.0, 0
    for axis in range(4):
        if _moves(model.limits[k], part, axis):
            count += n_people
            for person in range(n_people):
                squares += (now[person, axis] - now[-1, axis]) ** 2
    if squares > 0:
        proposal = 0.5 * np.log(squares / rng.chisquare(count))
        ratio = scale_prior(model, state, k, scale, proposal) - scale_prior(
            model, state, k, scale, log_scale
        )
        if np.log(rng.random()) < ratio:
            state.log_scales[k, scale] = proposal


@borrowing_kernel()
def _move_weight_scale(model: Model, state: State, work: Work, k: int, rng: Generator) -> None:
    n_people, old = len(state.sources), state.log_scales[k, WEIGHT]
    current = log_evidence(work.sums[0], work.prior, 0, n_people) + scale_prior(
        model, state, k, WEIGHT, old
    )
    for attempt in range(REPEATS):
        proposal = state.log_scales[k, WEIGHT] + 2.5 * 0.4**attempt * rng.standard_normal()
        set_variances(model, k, proposal, work.prior)
        score = log_evidence(work.sums[0], work.prior, 0, n_people)
        score += scale_prior(model, state, k, WEIGHT, proposal)
        if np.log(rng.random()) < score - current:
            state.log_scales[k, WEIGHT], current = proposal, score
    set_variances(model, k, state.log_scales[k, WEIGHT], work.prior)


@borrowing_kernel()
def _draw_group_weights(model: Model, state: State, work: Work, k: int, rng: Generator) -> None:
    """Move their scale with the group's weights integrated out, then draw them."""
    precision, factor = work.matrices[0], work.matrices[1]
    pull, solved, weights = work.vectors[0], work.vectors[1], state.group_weights[k]
    pool_people(model, work.sums[0], work.prior, precision, pull)
    current = -np.inf
    for attempt in range(REPEATS):  # the first only scores the present scale
        proposal = state.log_scales[k, GROUP] + attempt * rng.standard_normal()
        score = factorize(precision, pull, np.exp(2 * proposal), factor, solved)
        score += scale_prior(model, state, k, GROUP, proposal)
        if np.log(rng.random()) < score - current:
            state.log_scales[k, GROUP], current = proposal, score
    factorize(precision, pull, np.exp(2 * state.log_scales[k, GROUP]), factor, solved)
    for i in range(len(pull) - 1, -1, -1):
        value = solved[i] + rng.standard_normal()
        for j in range(i + 1, len(pull)):
            value -= factor[j, i] * weights[j]
        weights[i] = value / factor[i, i]
    set_means(model, weights, work.prior)
