"""TFA's evidence lower bound as a function of the nodes' means, and the climb to its top.

The weights have the prior N(0, τ²) and the noise is N(0, σ²), so with ρ = σ² / τ² the best normal
posterior of a volume's weights has the ridge solution as its mean, and the covariance σ² S:

    mean field    S = 1 / diag(F Fᵀ + ρ I)
    full          S = (F Fᵀ + ρ I)⁻¹

With those put in, and each node's image taken as linear over the node's own uncertainty, the
bound is, up to terms that do not grow with the number of volumes T,

    −(loss / σ² − ½ T log det S) / inflation + log prior

where ``loss`` is the engine's. Under the full S, the bracket is the exact marginal likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import brentq, minimize

from bids_tfa.models.engine import rbf_kernels
from bids_tfa.models.engine.cortex.geometry import along
from bids_tfa.models.engine.optimize import Prior
from bids_tfa.models.engine.projection import FIT_REACH, Projection, products, project, solve, sweep
from bids_tfa.models.engine.summary import Summary
from bids_tfa.models.tfa.freedom import slide

LEAST_VARIANCE = 1e-6  # of the data's mean square: float32 resolves no less
MAX_STEPS = 12  # before the curvature and the variances are renewed
TOLERANCE = 0.1  # root mean square distance from the top, in posterior standard deviations
WALL = 0.05  # the MAP fit's hard limits give way by this share of the prior's standard deviation
SMALL_MOVE = 0.1  # relative change of an image, which says less of its node than of neighbours
WIDEST = 8.0  # trial log widths are held this close to the prior's mean, against overflow


@dataclass(frozen=True)
class Tangent:
    """A function near ``parameters``, by its ``value``, ``slope`` and own second derivatives."""

    parameters: np.ndarray
    value: float
    slope: np.ndarray
    bend: np.ndarray | float = 0.0

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the slope, (K, 4)."""
        step = parameters - self.parameters
        change = self.bend * step
        return self.value + float(np.vdot(self.slope + change / 2, step)), self.slope + change

    def after(self, earlier: "Tangent") -> "Tangent":
        """Learn each node's bend from its last move. Without it, weak nodes swing to and fro."""
        step, sizes = self.parameters - earlier.parameters, _image_sizes(self.parameters)
        rise = np.maximum(np.sum((self.slope - earlier.slope) * step, axis=1), 0)
        bends = rise / (np.sum(sizes * step**2, axis=1) + SMALL_MOVE**2)
        return replace(self, bend=np.maximum(bends[:, None] * sizes, earlier.bend / 2))


@dataclass(frozen=True)
class Bound:
    """The bound for one person. Variances are fractions of the data's mean square.

    Attributes
    ----------
    axes : (4, D)
        Orthonormal directions in which a node's centre and log width are free to move.
    inflation : float
        How many observations count as one, since real noise is not independent.
    absorbed : Tangent, optional
        What smooth noise takes from a volume's loss (see ``smoothness.py``). It is too costly to
        compute at every step, and is renewed with the variances.
    given : (V,), optional
        If the voxels of ``summary`` get gains (see ``gains.py``), their mean squares without them.
    """

    summary: Summary
    prior: Prior
    axes: np.ndarray
    noise_variance: float
    ridge: float
    inflation: float = 1.0
    mean_field: bool = False
    n_jobs: int | None = 1
    absorbed: Tangent | None = None
    given: np.ndarray | None = None

    @property
    def noise(self) -> float:
        """The variance that divides the loss."""
        return self.noise_variance * self.inflation

    @property
    def prior_precision(self) -> np.ndarray:
        """Along each free direction, (D,)."""
        return self.prior.sd**-2.0 @ self.axes**2

    def spread(self, projection: Projection) -> np.ndarray:
        """Return S, (K, K)."""
        if self.mean_field:
            return np.diag(1 / (projection.norms + projection.ridge))
        return projection.inverse

    def cost(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the bound at ``parameters``, (K, 4), and its gradient, (K, D)."""
        summary, middle = self.summary, self.prior.mean[0, 3]
        held = parameters.copy()
        held[:, 3] = np.clip(held[:, 3], middle - WIDEST, middle + WIDEST)
        fit = project(summary, held, self.ridge, self.n_jobs)
        pivots = fit.norms + fit.ridge if self.mean_field else fit.factor.diagonal() ** 2
        volume_noise = summary.n_volumes * self.noise_variance
        loss = fit.loss + volume_noise * np.log(pivots).sum() / 2
        moments = fit.weight_gram + volume_noise * self.spread(fit)  # E[W Wᵀ]
        arrays = [np.ascontiguousarray(part, np.float32) for part in (fit.weights, moments)]
        pull = sweep(
            rbf_kernels.slopes, summary.tiles, held, FIT_REACH, self.n_jobs, summary.data, *arrays
        )[0]
        if self.absorbed is not None:
            absorbed, rise = self.absorbed(parameters)
            loss, pull = loss + summary.n_volumes * absorbed, pull - summary.n_volumes * rise
        wall = self.wall(parameters)
        value = loss / self.noise + self.prior.penalty(parameters) + wall.penalty(parameters)
        slope = self.prior.slope(parameters) + wall.slope(parameters) - pull / self.noise
        return value, along(parameters, slope) @ self.axes

    def wall(self, parameters: np.ndarray) -> Prior:
        """Return the spring that pulls nodes back within the limits, near the mask."""
        limits = self.prior.limits
        return Prior(np.clip(parameters, *limits), WALL * self.prior.sd, limits)

    def with_best_variances(self, parameters: np.ndarray) -> tuple["Bound", Projection]:
        """Return the bound with σ² and τ² at their optimum (MacKay, 1992), and the weights."""
        summary, ridge = self.summary, self.ridge
        projected, gram = products(summary, parameters, self.n_jobs)
        for _ in range(4):
            fit = solve(summary, parameters, projected, gram.copy(), ridge)
            spread = 1 / (fit.norms + fit.ridge) if self.mean_field else fit.inverse_diagonal
            determined = max(float(np.sum(1 - fit.ridge * spread)), 1e-9)
            squares = float(np.sum(fit.weights**2))
            spare = max(summary.n_voxels - determined, 0.05 * summary.n_voxels)
            noise = (2 * fit.loss - fit.ridge * squares) / (summary.n_volumes * spare)
            noise = max(noise, LEAST_VARIANCE)
            ridge = noise / max(squares / (summary.n_volumes * determined), 1e-3 * noise)
        return replace(self, noise_variance=noise, ridge=fit.ridge), fit

    def precision(self, curvature: np.ndarray) -> np.ndarray:
        """Turn the loss's Gauss-Newton matrix, (4K, 4K), into the nodes' precision, (DK, DK)."""
        size = len(curvature) // 4
        if self.axes.shape[1] < 4:
            blocks = curvature.reshape(size, 4, size, 4) @ self.axes
            curvature = np.einsum("ad,kale->kdle", self.axes, blocks)
        precision = curvature.reshape(size * self.axes.shape[1], -1) / self.noise
        precision[np.diag_indices_from(precision)] += np.tile(self.prior_precision, size)
        return precision


def factorize(precision: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor. Where nodes coincide, rounding may need a nudge."""
    for nudge in (0, 1e-6, 1e-4, 1e-2):
        try:
            return cholesky(precision + np.diag(nudge * np.abs(precision.diagonal())), lower=True)
        except LinAlgError:
            continue
    return np.diag(np.sqrt(np.abs(precision.diagonal())))


def climb(bound: Bound, parameters: np.ndarray, curvature: np.ndarray) -> np.ndarray | None:
    """Take L-BFGS steps in units of the posterior's spread. Return None if already at the top."""
    # The log determinant has a curvature of its own, which is all that a useless node has.
    wall = bound.wall(parameters)
    stiffness = bound.summary.n_volumes / bound.inflation * _image_sizes(parameters)
    if bound.absorbed is not None:
        stiffness += bound.summary.n_volumes / bound.noise * bound.absorbed.bend
    stiffness += (wall.mean != parameters) / wall.sd**2
    factor = factorize(bound.precision(curvature) + np.diag((stiffness @ bound.axes**2).ravel()))

    def place(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = solve_triangular(factor, whitened, lower=True, trans="T", check_finite=False)
        return slide(parameters, step.reshape(len(parameters), -1) @ bound.axes.T)

    def cost(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        moved, shrinkage = place(whitened)
        value, slope = bound.cost(moved)
        slope *= shrinkage @ bound.axes**2
        return value, solve_triangular(factor, slope.ravel(), lower=True, check_finite=False)

    start, slope = cost(np.zeros(len(factor)))
    length = float(np.linalg.norm(slope))
    if length < TOLERANCE * np.sqrt(len(slope)):
        return None

    def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
        """SciPy's first step has length 1, and in these units that is Newton's step."""
        value, gradient = cost(length * point) if point.any() else (start, slope)
        return (value - start) / length**2, gradient / length

    options = {"maxiter": MAX_STEPS, "maxls": 5, "ftol": 0, "gtol": TOLERANCE / length}
    found = minimize(scaled, np.zeros(len(slope)), jac=True, method="L-BFGS-B", options=options)
    if found.x.any():
        return place(length * found.x)[0]
    return place(-slope * _level_point(lambda share: float(cost(-share * slope)[1] @ slope)))[0]


def _image_sizes(parameters: np.ndarray) -> np.ndarray:
    """Return the squared relative change of a node's image for a unit of each parameter, (K, 4)."""
    return np.column_stack([*[np.exp(-parameters[:, 3])] * 3, np.full(len(parameters), 0.375)])


def _level_point(descent: Callable[[float], float]) -> float:
    """Return the share of Newton's step, at most 1, at which the cost stops falling.

    This needs slopes alone, so it works where a search on values fails: with little noise float32
    blurs them, and a node that meets a wall leaves only a sliver of the step to gain from.
    """
    return 1.0 if descent(1.0) >= 0 else brentq(descent, 0, 1, xtol=1e-6, rtol=0.02, disp=False)
