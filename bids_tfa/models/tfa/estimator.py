"""Topographic factor analysis of one person (Manning et al., 2014).

The images are Y = W F + noise, where row k of F is exp(−‖r − centre_k‖² / width_k).
"""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from bids_tfa.errors import DataError, UsageError
from bids_tfa.models.engine.activity import reconstruct, solve_activity
from bids_tfa.models.engine.estimator_inputs import (
    has_images,
    is_image,
    person_mask,
    place_mesh,
    read_runs,
    scikit_call,
    seed_from,
    target_coords,
    to_image,
)
from bids_tfa.models.engine.images.surfaces import check_geometry, geometry_name, places_table
from bids_tfa.models.engine.validation import baseline_warning, check_weights, has_baseline
from bids_tfa.models.tfa.anatomy import anatomical_sd
from bids_tfa.models.tfa.crossvalidation import MOST_SCORED, cross_validate
from bids_tfa.models.tfa.labels import code_labels, in_order
from bids_tfa.models.tfa.networks import compare_conditions
from bids_tfa.models.tfa.posterior import FAMILIES, fit_posteriors
from bids_tfa.models.tfa.prediction import leverage, predict_voxels, score_halves, voxel_halves
from bids_tfa.models.tfa.starts import INITS, MapFit, fit_map
from bids_tfa.runtime.notes import warning
from bids_tfa.runtime.threads import one_blas_thread


class TFA(BaseEstimator):
    """Spherical nodes that explain one person's images.

    Parameters
    ----------
    n_nodes : int or "auto"
        K. "auto" chooses it by the paper's cross-validation.
    posterior : {None, "mean-field", "full"}
        None is the MAP fit alone. The others go on from it to a posterior, whose means then take
        its place. "mean-field" is the paper's; its intervals are too narrow. Both undo the
        widening of strong sources by standardizing; the MAP fit takes the data as given.
    init : {"auto", "hotspot", "random"}
        "auto" tries evenly spread nodes and the signal's peaks. The others are the paper's starts.
    n_nodes_grid : sequence of int, optional
        The values that "auto" tries. By default they are scaled to the number of voxels.
    random_state : int, Generator or None
    n_jobs : int
        Threads; -1 is every core. Results do not depend on it.
    coords, mask : optional
        As for :meth:`fit`, where scikit-learn calls ``fit(X, y)``, in a pipeline or a search.

    Attributes
    ----------
    n_nodes_ : int
    centers_, widths_ : (K, 3) in mm, (K,) in mm²
        Cortical nodes lie on spheres far to either side of the brain.
    places_ : DataFrame
        A row a node: ``hemi``, ``vertex``, anatomical ``x``, ``y`` and ``z``, and ``fwhm``. With
        ``posterior``, also ``x_sd``, ``y_sd`` and ``z_sd``.
    weights_ : (T, K)
    centers_sd_, log_widths_sd_, weights_sd_ : (K, 3) in mm, (K,), (T, K)
        Posterior standard deviations. None without ``posterior``.
    noise_variance_ : float
    cross_validation_ : DataFrame
        ``n_nodes``, ``fold``, ``half``, ``correlation`` and ``mse``. None unless K is "auto".
    converged_ : bool
    """

    def __init__(
        self,
        n_nodes: int | str = "auto",
        *,
        posterior: str | None = None,
        init: str = "auto",
        n_nodes_grid: Sequence[int] | None = None,
        random_state: Any = 0,
        n_jobs: int | None = 1,
        coords: Any = None,
        mask: Any = None,
    ) -> None:
        self.n_nodes = n_nodes
        self.posterior = posterior
        self.init = init
        self.n_nodes_grid = n_nodes_grid
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.coords = coords
        self.mask = mask

    @scikit_call()
    def fit(self, data: Any, coords: Any = None, *, mask: Any = None) -> Self:
        """Fit a (T, V) array at ``coords``, (V, 3) in world mm, or a 4-D image within ``mask``.

        ``data`` may also be a list of runs or of 3-D images, and ``mask`` a nilearn masker. CIFTI
        and nilearn's ``SurfaceImage`` need no coords or mask.
        """
        _check_choice("posterior", self.posterior, (None, *FAMILIES))
        _check_choice("init", self.init, INITS)
        with warning(3):
            mask, columns = person_mask(mask, data), getattr(data, "columns", None)
            runs, coords = read_runs(data, coords, mask)
            mesh = place_mesh(coords, mask)
        data = runs[0] if len(runs) == 1 else np.concatenate(runs)
        if has_baseline(data):
            warnings.warn(baseline_warning(), stacklevel=3)
        seed = seed_from(self.random_state)
        n_nodes, scores = self._choose(data, coords, seed)
        fit = fit_map(data, coords, n_nodes, seed, self.n_jobs, self.init)
        self._coords, self._mask, self._geometry = coords.copy(), mask, geometry_name(mesh)
        self._columns, self._run_lengths = columns, [len(run) for run in runs]
        self.n_nodes_, self.cross_validation_ = len(fit.nodes), scores
        if self.posterior is None:
            self._keep_map(fit, data)
        else:
            self._keep_posterior(self.posterior, fit, data, seed)
        self.centers_, self.widths_ = self._nodes.centers, self._nodes.widths
        self.places_ = places_table(self._nodes, mesh)
        if self.centers_sd_ is not None:
            sd = anatomical_sd(self.centers_, self.centers_sd_, mesh)
            self.places_[["x_sd", "y_sd", "z_sd"]] = sd
        if not self.converged_:
            message = "TFA has not converged: its nodes were still moving. Consider fewer nodes."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self

    @scikit_call()
    def fit_transform(self, data: Any, coords: Any = None, *, mask: Any = None) -> np.ndarray:
        """Fit, and return ``weights_``."""
        return self.fit(data, coords, mask=mask).weights_

    @one_blas_thread
    def transform(self, data: Any, coords: Any = None, *, mask: Any = None) -> np.ndarray:
        """Return the nodes' weights, (T, K), in other images: by default at the fitted voxels."""
        data, coords = self._read(data, coords, mask)
        return solve_activity(data, coords, self._nodes, self._weight_ridge, self.n_jobs)

    @scikit_call()
    @one_blas_thread
    def score(self, data: Any, coords: Any = None, *, mask: Any = None) -> float:
        """Return the paper's score of the nodes in other images, as ``n_nodes="auto"`` does.

        Each half of the voxels predicts the other, and the covariances between images are compared.
        """
        data, coords = self._read(data, coords, mask)
        if len(data) < 3 or len(coords) < 4:
            raise DataError(f"The data have shape {data.shape}. A score needs at least (3, 4).")
        rng = np.random.default_rng(seed_from(self.random_state))
        halves = voxel_halves(data[rng.permutation(len(data))[:MOST_SCORED]], coords, rng)
        return float(np.mean(score_halves(halves, self._nodes, self._ridge), axis=0)[0])

    @one_blas_thread
    def inverse_transform(self, weights: Any, coords: Any = None, *, mask: Any = None) -> Any:
        """Return the images of ``weights``, (T, K).

        They are a (T, V) array at ``coords`` (by default the fitted voxels), or an image like
        ``mask``. On a surface, the fitted series may stand for a mask.
        """
        check_is_fitted(self)
        points = self._coords if coords is None and mask is None else self._points(coords, mask)
        weights = check_weights(weights, len(self.widths_))
        values = reconstruct(weights, self._nodes, points, self.n_jobs)
        return values if mask is None else to_image(values, mask)

    @one_blas_thread
    def predict(
        self, data: Any, coords: Any = None, *, mask: Any = None, at: Any, return_std: bool = False
    ) -> Any:
        """Predict images at places where they were not observed.

        Parameters
        ----------
        data, coords, mask
            The observed part of T images, as for :meth:`transform`.
        at : (P, 3) array in world mm, or a mask image

        Returns
        -------
        mean : (T, P) array, or a 4-D image on the grid of ``at``
        std : (P,) array or 3-D image, if ``return_std``
            Of a new observation there: the noise, and the weights' uncertainty for known nodes.
        """
        data, coords = self._read(data, coords, mask)
        points = self._points(None, at) if is_image(at) else self._points(at, None)
        values, fit = predict_voxels(data, coords, self._nodes, self._ridge, points, self.n_jobs)
        mean = to_image(values, at) if is_image(at) else values
        if not return_std:
            return mean
        std = np.sqrt(self.noise_variance_ * (1 + leverage(fit, self._nodes, points, self.n_jobs)))
        return mean, to_image(std, at) if is_image(at) else std

    def networks(self, labels: Any, runs: Any = None) -> Bunch:
        """Return each condition's network, and test whether the networks replicate.

        Parameters
        ----------
        labels : (T,)
            The condition of each fitted volume; None or NaN where it has none.
        runs : (T,), optional
            The run of each volume. By default they are the runs that were fitted.

        Returns
        -------
        Bunch
            ``covariances`` maps conditions to (K, K) arrays. ``confusion`` (a DataFrame) and
            ``p_value`` are None unless two conditions occur in both halves of the data.
        """
        check_is_fitted(self)
        if runs is None:
            runs = np.repeat(range(len(self._run_lengths)), self._run_lengths)
        with warning():
            codes, names, numbers = code_labels(labels, runs, len(self.weights_))
        rng = np.random.default_rng(seed_from(self.random_state))
        found = compare_conditions(self.weights_, codes, numbers, names, rng)
        test = found.test
        return Bunch(
            covariances=found.covariances,
            confusion=test and pd.DataFrame(test.confusion, test.conditions, test.conditions),
            p_value=test and test.p_value,
        )

    def _read(self, data: Any, coords: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        is_fitted_place = coords is None and mask is None
        if is_fitted_place and has_images(data) and self._mask is not None:
            mask = self._mask
        elif is_fitted_place:
            data, coords = in_order(data, self._columns), self._coords
        with warning():
            runs, coords = read_runs(data, coords, mask := person_mask(mask, data))
            if not is_fitted_place:
                check_geometry(self._geometry, place_mesh(coords, mask))
        return runs[0] if len(runs) == 1 else np.concatenate(runs), coords

    def _points(self, coords: Any, mask: Any) -> np.ndarray:
        with warning():
            points = target_coords(coords, mask := person_mask(mask, None))
            check_geometry(self._geometry, place_mesh(points, mask))
        return points

    def _choose(self, data: np.ndarray, coords: np.ndarray, seed: int) -> tuple[Any, Any]:
        if not (isinstance(self.n_nodes, str) and self.n_nodes == "auto"):
            if self.n_nodes_grid is not None:
                raise UsageError('n_nodes_grid needs n_nodes="auto". Give only one of them.')
            return self.n_nodes, None
        found = cross_validate(data, coords, self.n_nodes_grid, self.init, seed, self.n_jobs)
        for message in found.warnings:
            warnings.warn(message, stacklevel=4)
        return found.n_nodes, pd.DataFrame(found.scores)

    def _keep_map(self, fit: MapFit, data: np.ndarray) -> None:
        self._nodes, self._weight_ridge = fit.nodes, fit.weight_ridge
        self._ridge = fit.noise_variance / fit.weight_variance
        self.noise_variance_, self.converged_ = fit.noise_variance, fit.converged
        self.centers_sd_: np.ndarray | None = None
        self.log_widths_sd_: np.ndarray | None = None
        self.weights_sd_: np.ndarray | None = None
        self.weights_ = self.transform(data)

    def _keep_posterior(self, family: str, start: MapFit, data: np.ndarray, seed: int) -> None:
        settings = seed, self.n_jobs, self.init
        fit = fit_posteriors(data, self._coords, start.nodes, [family], *settings)[family]
        self._nodes, self._weight_ridge, self._ridge = fit.nodes, fit.weight_ridge, fit.ridge
        self.noise_variance_, self.converged_ = fit.noise_variance, fit.converged
        self.centers_sd_, self.log_widths_sd_ = fit.sd[:, :3], fit.sd[:, 3]
        self.weights_, self.weights_sd_ = fit.weights, fit.weights_sd


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise UsageError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")
