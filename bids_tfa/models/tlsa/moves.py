"""One sweep of TLSA's sampler, a source at a time.

A source is taken out of the fit. Its centre, width and scales then make Metropolis moves with its
weights integrated out, so that a move is not held back by weights that suited the old shape. The
weights are then drawn exactly, from their normal distribution, and the source is put back.

In the hierarchical model a source moves in each person alone, in everybody at once, and by
stretching everybody's departure from the template. The last two keep the chain moving when each
person's data say little.

A person's ``amplitudes`` are their weights as :class:`Evidence` sees them: rotated, times the
gains, plus the source's own fluctuation.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from bids_tfa.models.tlsa.kernels import Points, add, factorize, height, measure, restore
from bids_tfa.runtime.compiled import kernel

# Each source has four scales: the standard deviations of the group's weights, and of people's
# departures from the group in weights, in centre coordinates and in log width.
GROUP, WEIGHT, CENTER, WIDTH = range(4)
SCALE_SPREADS = (1.5, 1.5, 0.5, 0.5)  # of the sources' log scales about their means, at most
MEAN_SPREAD = 1.5  # of those means, about Model.scale_means
HEIGHT_SD = 10.0  # mm above or below its sphere: the data do not see this part of a centre
ACCEPTANCE = (0.3, 0.44)  # aimed at for centres and for single numbers
REPEATS = 3


class Model(NamedTuple):
    """What stays fixed: S people, K sources, C conditions."""

    gains: ndarray  # (S, C)
    rotations: ndarray  # (S, C, C)
    own_variance: ndarray  # (S, K, C)
    homes: ndarray  # (K, 3): a source's centre stays nearer to its home than to any other
    limits: ndarray  # (K, 2, 4)
    source_prior: ndarray  # (K, 2, 4): normal means and precisions of the centre and log width
    scale_means: ndarray  # (4,)
    scale_spreads: ndarray  # (4,)
    least_log_scales: ndarray  # (K,): of people's weights
    hierarchical: bool
    visits: ndarray  # the sources that a sweep updates, in order; a slow one comes several times


class State(NamedTuple):
    """Where a chain is. Without the hierarchy, S is 1 and the template is that person."""

    template: ndarray  # (K, 4)
    sources: ndarray  # (S, K, 4)
    group_weights: ndarray  # (K, C); 0 without the hierarchy
    weights: ndarray  # (S, K, C)
    amplitudes: ndarray  # (S, K, C)
    log_scales: ndarray  # (K, 4)
    scale_means: ndarray  # (4,)
    steps: ndarray  # (K, S + 2, 2): log step sizes by person, then of shifts and of stretches


class Work(NamedTuple):
    """The source in hand. The first axis of the first two is the current and the proposed state."""

    sources: ndarray  # (2, S + 1, 4); the last row is the template
    sums: ndarray  # (2, S, C + 2), from measure
    prior: ndarray  # (S, 2, C): the amplitudes' means and variances
    matrices: ndarray  # (2, C, C)
    vectors: ndarray  # (2, C)


@kernel()
def sweep(
    points: Points, model: Model, state: State, work: Work, rng: Generator, tuning: float
) -> None:
    """Update everything once. ``tuning`` is how fast step sizes adapt: 0 after the warm-up."""
    n_people, n_nodes = state.sources.shape[:2]
    for k in model.visits:
        _take_out(points, model, state, work, k)
        for repeat in range(REPEATS):
            # In a group the slowest thing is the centre of a source that the data do not need.
            for part in range(1 if model.hierarchical and repeat else 2):
                _shift(points, model, state, work, k, part, rng, tuning)
        if model.hierarchical:
            for part in range(2):
                for person in range(n_people):
                    _move_person(points, model, state, work, k, person, part, rng, tuning)
                _stretch(points, model, state, work, k, part, rng, tuning)
                _draw_template(model, state, work, k, part, rng)
        _move_weight_scale(model, state, work, k, rng)
        if model.hierarchical:
            _draw_group_weights(model, state, work, k, rng)
        _put_back(points, model, state, work, k, rng)
    for scale in range(4):
        total, precision = model.scale_means[scale] / MEAN_SPREAD**2, 1 / MEAN_SPREAD**2
        for k in range(n_nodes):
            total += state.log_scales[k, scale] / model.scale_spreads[scale] ** 2
            precision += 1 / model.scale_spreads[scale] ** 2
        state.scale_means[scale] = total / precision + rng.standard_normal() / np.sqrt(precision)


@kernel()
def _copy(source: ndarray, target: ndarray) -> None:
    """Slice assignment, which takes numba many seconds to compile."""
    for index in range(len(source)):
        target[index] = source[index]


@kernel()
def _take_out(points: Points, model: Model, state: State, work: Work, k: int) -> None:
    _copy(state.template[k], work.sources[0, -1])
    for person in range(len(state.sources)):
        _copy(state.sources[person, k], work.sources[0, person])
        source, amplitudes = work.sources[0, person], state.amplitudes[person, k]
        restore(points, person, source, amplitudes, work.sums[0, person])
    _set_means(model, state.group_weights[k], work.prior)
    _set_variances(model, k, state.log_scales[k, WEIGHT], work.prior)


@kernel()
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
            mean, variance = work.prior[person, 0, row], _variance(sums, work.prior[person], row)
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


@kernel()
def _set_means(model: Model, group_weights: ndarray, prior: ndarray) -> None:
    for person in range(len(prior)):
        for row in range(len(group_weights)):
            total = 0.0
            for condition in range(len(group_weights)):
                total += model.rotations[person, row, condition] * group_weights[condition]
            prior[person, 0, row] = model.gains[person, row] * total


@kernel()
def _set_variances(model: Model, k: int, log_scale: float, prior: ndarray) -> None:
    spread = np.exp(2 * log_scale)
    for person in range(len(prior)):
        for row in range(prior.shape[2]):
            gain = model.gains[person, row]
            own = model.own_variance[person, k, row] if gain > 0 else 0.0
            prior[person, 1, row] = gain * gain * spread + own


@kernel(inline="always")
def _variance(sums: ndarray, prior: ndarray, row: int) -> float:
    """Return the prior variance of one amplitude: 0 for a condition that the person lacks."""
    return prior[1, row] + sums[-2] if prior[1, row] > 0 else 0.0


@kernel()
def log_evidence(sums: ndarray, prior: ndarray, first: int, stop: int) -> float:
    """Return what the source adds to these people's log-likelihood, amplitudes integrated out."""
    total = 0.0
    for person in range(first, stop):
        norm = sums[person, -1]
        for row in range(prior.shape[2]):
            pull, mean = sums[person, row], prior[person, 0, row]
            variance = _variance(sums[person], prior[person], row)
            growth = 1 + norm * variance
            total += (variance * pull**2 + mean * (2 * pull - norm * mean)) / growth
            total -= np.log(growth)
    return total / 2


@kernel()
def _template_prior(model: Model, k: int, source: ndarray) -> float:
    own = 0.0
    for axis in range(4):
        if not model.limits[k, 0, axis] <= source[axis] <= model.limits[k, 1, axis]:
            return -np.inf
    for axis in range(3):
        own += (source[axis] - model.homes[k, axis]) ** 2
    for other in range(len(model.homes)):
        distance = 0.0
        for axis in range(3):
            distance += (source[axis] - model.homes[other, axis]) ** 2
        if distance < own:
            return -np.inf
    total = (height(source) / HEIGHT_SD) ** 2
    for axis in range(4):
        total += (
            model.source_prior[k, 1, axis] * (source[axis] - model.source_prior[k, 0, axis]) ** 2
        )
    return -total / 2


@kernel()
def _scale_prior(model: Model, state: State, scale: int, value: float) -> float:
    return -0.5 * ((value - state.scale_means[scale]) / model.scale_spreads[scale]) ** 2


@kernel()
def _moves(limits: ndarray, part: int, axis: int) -> bool:
    """Part 0 is the centre, along the axes that the mask has, and part 1 is the log width."""
    return bool(part == axis // 3 and limits[1, axis] > limits[0, axis])


@kernel()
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
    for person in range(first, stop):
        _copy(work.sources[1, person], work.sources[0, person])
        _copy(work.sums[1, person], work.sums[0, person])
    return True


@kernel()
def _step(log_size: float, rng: Generator) -> float:
    """Vary the step: a source that comes and goes needs both short and long ones."""
    return np.exp(log_size + 1.5 * (rng.random() - 0.5))


@kernel()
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
    size = _step(state.steps[k, n_people, part], rng)
    for axis in range(4):
        change = size * rng.standard_normal() if _moves(model.limits[k], part, axis) else 0.0
        for row in range(n_people + 1):
            new[row, axis] = now[row, axis] + change
    ratio = _template_prior(model, k, new[-1]) - _template_prior(model, k, now[-1])
    accepted = _try(points, work, 0, n_people, ratio, rng)
    if accepted:
        _copy(new[-1], now[-1])
    state.steps[k, n_people, part] += tuning * (accepted - ACCEPTANCE[part])


@kernel()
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


@kernel()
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
    ratio = _scale_prior(model, state, scale, old + change) - _scale_prior(model, state, scale, old)
    accepted = _try(points, work, 0, n_people, ratio, rng)
    state.log_scales[k, scale] += change * accepted
    state.steps[k, n_people + 1, part] += tuning * (accepted - ACCEPTANCE[1])


@kernel()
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
    if np.log(rng.random()) < _template_prior(model, k, new) - _template_prior(model, k, now[-1]):
        _copy(new, now[-1])
    squares, count = 0.0, 0
    for axis in range(4):
        if _moves(model.limits[k], part, axis):
            count += n_people
            for person in range(n_people):
                squares += (now[person, axis] - now[-1, axis]) ** 2
    if squares > 0:
        proposal = 0.5 * np.log(squares / rng.chisquare(count))
        ratio = _scale_prior(model, state, scale, proposal) - _scale_prior(
            model, state, scale, log_scale
        )
        if np.log(rng.random()) < ratio:
            state.log_scales[k, scale] = proposal


@kernel()
def _move_weight_scale(model: Model, state: State, work: Work, k: int, rng: Generator) -> None:
    n_people, old = len(state.sources), state.log_scales[k, WEIGHT]
    current = log_evidence(work.sums[0], work.prior, 0, n_people) + _scale_prior(
        model, state, WEIGHT, old
    )
    for attempt in range(REPEATS):
        proposal = state.log_scales[k, WEIGHT] + 2.5 * 0.4**attempt * rng.standard_normal()
        _set_variances(model, k, proposal, work.prior)
        score = log_evidence(work.sums[0], work.prior, 0, n_people)
        score += _scale_prior(model, state, WEIGHT, proposal)
        if proposal >= model.least_log_scales[k] and np.log(rng.random()) < score - current:
            state.log_scales[k, WEIGHT], current = proposal, score
    _set_variances(model, k, state.log_scales[k, WEIGHT], work.prior)


@kernel()
def _pool_people(model: Model, work: Work, precision: ndarray, pull: ndarray) -> None:
    """Write the likelihood of the group's weights, with everybody's own integrated out."""
    for i in range(len(pull)):
        pull[i] = 0
        for j in range(i + 1):
            precision[i, j] = 0
    for person in range(len(work.prior)):
        sums = work.sums[0, person]
        for row in range(len(pull)):
            gain, direction = model.gains[person, row], model.rotations[person, row]
            damped = gain / (1 + sums[-1] * _variance(sums, work.prior[person], row))
            for i in range(len(pull)):
                pull[i] += damped * sums[row] * direction[i]
                for j in range(i + 1):
                    precision[i, j] += damped * gain * sums[-1] * direction[i] * direction[j]


@kernel()
def worth(
    points: Points, model: Model, state: State, work: Work, sources: ndarray, amplitudes: ndarray
) -> ndarray:
    """Return what each of N sources, (N, S, 4), adds to the log-likelihood, at the usual scales.

    ``amplitudes``, (N, S, C), are what the fit holds of them already.
    """
    found, sums, n_people = np.zeros(len(sources)), work.sums[0], len(state.sources)
    spreads, n_rows = np.exp(2 * state.scale_means), model.gains.shape[1]
    for person in range(n_people):
        for row in range(n_rows):
            work.prior[person, 0, row] = 0
            work.prior[person, 1, row] = model.gains[person, row] ** 2 * spreads[WEIGHT]
    for n in range(len(sources)):
        for person in range(n_people):
            measure(points, person, sources[n, person], sums[person])
            for row in range(n_rows):
                sums[person, row] += sums[person, -1] * amplitudes[n, person, row]
            # Excess noise is no sign of a source: it makes the data count for less.
            share, sums[person, -2] = 1 / (1 + sums[person, -2] * sums[person, -1]), 0.0
            for row in range(sums.shape[1]):
                sums[person, row] *= share
        found[n] = log_evidence(sums, work.prior, 0, n_people)
        if model.hierarchical:
            precision, pull = work.matrices[0], work.vectors[0]
            _pool_people(model, work, precision, pull)
            found[n] += factorize(
                precision, pull, spreads[GROUP], work.matrices[1], work.vectors[1]
            )
    return found


@kernel()
def _draw_group_weights(model: Model, state: State, work: Work, k: int, rng: Generator) -> None:
    """Move their scale with the group's weights integrated out, then draw them."""
    precision, factor = work.matrices[0], work.matrices[1]
    pull, solved, weights = work.vectors[0], work.vectors[1], state.group_weights[k]
    _pool_people(model, work, precision, pull)
    current = -np.inf
    for attempt in range(REPEATS):  # the first only scores the present scale
        proposal = state.log_scales[k, GROUP] + attempt * rng.standard_normal()
        score = factorize(precision, pull, np.exp(2 * proposal), factor, solved)
        score += _scale_prior(model, state, GROUP, proposal)
        if np.log(rng.random()) < score - current:
            state.log_scales[k, GROUP], current = proposal, score
    factorize(precision, pull, np.exp(2 * state.log_scales[k, GROUP]), factor, solved)
    for i in range(len(pull) - 1, -1, -1):
        value = solved[i] + rng.standard_normal()
        for j in range(i + 1, len(pull)):
            value -= factor[j, i] * weights[j]
        weights[i] = value / factor[i, i]
    _set_means(model, weights, work.prior)
