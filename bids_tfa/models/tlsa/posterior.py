"""Draws from TLSA's posterior, and the maps and probabilities that are read from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from bids_tfa.errors import UsageError
from bids_tfa.models.engine.cortex.geometry import hold
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.engine.projection import FULL_REACH, expand
from bids_tfa.models.engine.rbf import to_nodes
from bids_tfa.models.engine.tiles import make_tiles

IMAGE_DRAWS = 100  # averaged in a map


@dataclass(frozen=True)
class Draws:
    """One person's or the group's draws, by chain and draw.

    ``sources`` (chains, draws, K, 4) are x, y, z in mm and log width. ``weights`` are
    (chains, draws, C, K). ``present``, (chains, draws, K), says whether a source is at its usual
    place, which one that does not stand out from the noise often leaves.
    """

    sources: np.ndarray
    weights: np.ndarray
    present: np.ndarray | None = None

    @cached_property
    def nodes(self) -> Nodes:
        """The mean centres and log widths, over the draws in which each source is present."""
        counted = True if self.present is None else self.present[..., None]
        return to_nodes(hold(self.sources.mean(axis=(0, 1), dtype=np.float64, where=counted)))

    @property
    def presence(self) -> np.ndarray:
        """The share of the draws in which each source is at its usual place, (K,)."""
        if self.present is None:
            return np.ones(self.sources.shape[2])
        return self.present.mean(axis=(0, 1))

    @property
    def mean_weights(self) -> np.ndarray:
        return self.weights.mean(axis=(0, 1), dtype=np.float64)

    def images(self, coords: np.ndarray) -> np.ndarray:
        """Return the posterior mean of W F at ``coords``, (C, V)."""
        return _mean_images(self.sources, self.weights, coords)


@dataclass(frozen=True)
class Criterion:
    """A contrast passes if it is above ``threshold``, or below minus that, with ``probability``."""

    threshold: float = 0.0
    probability: float = 0.95

    def check(self, prefix: str = "") -> "Criterion":
        """Refuse values out of range. ``prefix`` comes before their names, as a flag's start."""
        if not (isinstance(self.threshold, Real) and 0 <= self.threshold < np.inf):
            raise UsageError(
                f"{prefix}threshold is {self.threshold!r}. Give the size of an effect, 0 or more."
            )
        if not (isinstance(self.probability, Real) and 0.5 < self.probability < 1):
            raise UsageError(
                f"{prefix}probability is {self.probability!r}. Give a number above 0.5 and below "
                "1, such as 0.95."
            )
        return self


@dataclass(frozen=True)
class Contrast:
    """A contrast between conditions, at each of K sources.

    Attributes
    ----------
    effect, lower, upper : (K,)
        Its posterior mean and 90% interval, at the source's centre and in the units of the data.
    probability, probability_below : (K,)
        That it is above the threshold, and that it is below minus the threshold.
    passed : (K,) bool
        Whether either reaches the probability asked for.
    map : (V,) array, or an image
        The posterior mean of the contrast's image, made from the sources that passed.
    net_effect : (K,)
        The contrast of all sources together, at each one's centre. Where it has the other sign
        than ``effect``, the source only trims a stronger neighbour.
    """

    effect: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    passed: np.ndarray
    map: Any
    probability_below: np.ndarray
    net_effect: np.ndarray


def judge_weights(weights: np.ndarray, coefficients: np.ndarray, criterion: Criterion) -> Contrast:
    """Apply ``coefficients``, (C,), to every draw of ``weights``. The result knows no places."""
    values = np.einsum("c,ndck->ndk", coefficients, weights)
    above, below = (np.mean(sign * values > criterion.threshold, axis=(0, 1)) for sign in (1, -1))
    passed = np.maximum(above, below) >= criterion.probability
    lower, upper = np.quantile(values, [0.05, 0.95], axis=(0, 1))
    effect = values.mean(axis=(0, 1))
    return Contrast(effect, lower, upper, above, passed, None, below, effect)


def judge_contrast(
    draws: Draws, coefficients: np.ndarray, coords: np.ndarray, criterion: Criterion
) -> Contrast:
    """Judge a contrast at each source, and map it at ``coords``."""
    result = judge_weights(draws.weights, coefficients, criterion)
    result = replace(result, net_effect=coefficients @ draws.images(draws.nodes.centers))
    if not result.passed.any():
        return replace(result, map=np.zeros(len(coords), np.float32))
    values = np.einsum("c,ndck->ndk", coefficients, draws.weights[..., result.passed])
    image = _mean_images(draws.sources[:, :, result.passed], values[:, :, None], coords)[0]
    return replace(result, map=image)


def _mean_images(sources: np.ndarray, weights: np.ndarray, coords: np.ndarray) -> np.ndarray:
    sources, weights = (part.reshape(-1, *part.shape[2:]) for part in (sources, weights))
    chosen = np.linspace(0, len(sources) - 1, min(IMAGE_DRAWS, len(sources))).astype(int)
    tiles = make_tiles(coords)
    total = np.zeros((len(coords), weights.shape[1]))
    for draw in chosen:
        total += expand(tiles, sources[draw], weights[draw].T, reach=FULL_REACH)
    return (total[np.argsort(tiles.order)].T / len(chosen)).astype(np.float32)
