"""Topographic latent source analysis (Gershman et al., 2011).

The images are Y = X W F + noise. X (N, C) is the design, W (C, K) holds the conditions' weights on
the sources, and row k of F is exp(−‖r − centre_k‖² / width_k). In the hierarchical model, each
person's weights, centres and log widths are normal around the group's.
"""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from bids_tfa.errors import DataError, UsageError, check_count
from bids_tfa.models.engine.estimator_inputs import (
    GivenPeople,
    is_image,
    read_runs,
    scikit_call,
    seed_from,
    to_image,
)
from bids_tfa.models.engine.images.surfaces import places_table
from bids_tfa.models.engine.validation import check_room
from bids_tfa.models.tlsa.decoding import fit_decoder
from bids_tfa.models.tlsa.diagnostics import convergence
from bids_tfa.models.tlsa.evidence import Evidence
from bids_tfa.models.tlsa.inputs import (
    contrast_vector,
    design_matrix,
    design_table,
    gather_people,
    run_labels,
    split_runs,
)
from bids_tfa.models.tlsa.nuisance import Baseline
from bids_tfa.models.tlsa.posterior import Contrast, Criterion, Draws, judge_contrast
from bids_tfa.models.tlsa.sampler import LEAST_DRAWS, choose_n_sources, sample
from bids_tfa.runtime import limits, notes


class TLSA(ClassifierMixin, BaseEstimator):
    """Spherical sources whose activity follows a task's design. Data are fitted as given.

    Parameters
    ----------
    n_nodes : int or "auto"
        K. "auto" is the least of 5, 10, 20, 40, 60, 80 and 100 that has room for all the sources
        that stand out from the noise.
    hierarchical : bool
        Whether several people share a template. Otherwise each is fitted alone.
    n_draws : int
        Draws in each of four chains, after a warm-up half as long. At most 1,000 a chain are kept.
    random_state : int, Generator or None
    n_jobs : int
        Threads; -1 is every core. Results do not depend on it.
    coords, mask : optional
        As in ``fit``, for scikit-learn's ``fit(X, y)``, in which y is the design.

    Attributes
    ----------
    conditions_, classes_ : list of C str, (C,)
        The conditions, as text and as the design gave them.
    centers_, widths_, weights_ : (K, 3) in mm, (K,) in mm², (C, K)
        Posterior means of the group, or of the only person. None for people fitted apart.
        A source that roams is given its usual place. Cortical sources lie on spheres far to
        either side of the brain.
    places_ : DataFrame
        Their ``hemi``, ``vertex``, anatomical ``x``, ``y`` and ``z``, and ``fwhm``.
    subject_places_ : list of S DataFrames
    subject_centers_, subject_widths_, subject_weights_ : (S, K, 3), (S, K), (S, C, K)
        Weights are NaN for a condition that no image of the fit shows, and for a drift.
    rhat_, ess_ : (K,)
        The worst R-hat and effective sample size among each source's parameters, in anyone.
    """

    def __init__(
        self,
        n_nodes: int | str = "auto",
        *,
        hierarchical: bool = True,
        n_draws: int = 1000,
        random_state: Any = 0,
        n_jobs: int | None = 1,
        coords: Any = None,
        mask: Any = None,
    ) -> None:
        self.n_nodes = n_nodes
        self.hierarchical = hierarchical
        self.n_draws = n_draws
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.coords = coords
        self.mask = mask

    @scikit_call("design")
    def fit(
        self,
        data: Any,
        coords: Any = None,
        design: Any = None,
        *,
        mask: Any = None,
        runs: Any = None,
        confounds: Any = None,
    ) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        data : (N, V) array or 4-D image, or a list with one a person
            Volumes or trials, in order of time. CIFTI and nilearn's ``SurfaceImage`` need no
            coords or mask.
        coords, mask : (V, 3) array in world mm; 3-D image
            One of the two. This and all that follows is one for everybody, or a list.
        design : (N,) labels, or (N, C) DataFrame or array
            No constant is added: zero is the baseline, unless ``confounds`` has a constant.
            Columns that are drifts, a constant or fMRIPrep's confounds are fitted as confounds.
        runs : (N,) labels, optional
            Noise is not correlated across a change of label.
        confounds : (N, R) array, optional
            Regressors of no interest, fitted within each run. Include any already taken out.
        """
        if check_count(self.n_draws, "n_draws", most=limits.MOST_REPEATS) < LEAST_DRAWS:
            raise UsageError(f"n_draws is {self.n_draws}. Give at least {LEAST_DRAWS}.")
        is_one = is_image(data) or getattr(data, "ndim", None) == 2
        people = GivenPeople([data] if is_one else data, coords, mask)
        seed, mesh = seed_from(self.random_state), people.mesh()
        evidence, designs, given = gather_people(people, design, runs, confounds, seed)
        cohorts = [evidence] if self.hierarchical else [[person] for person in evidence]
        n_nodes = self._count_nodes(cohorts)
        fits = [
            sample(cohort, n_nodes, self.n_draws, seed, n_jobs=self.n_jobs) for cohort in cohorts
        ]
        self.conditions_, self.classes_ = given.conditions, given.labels
        self._masks, self._nuisance, self._predicted = people.masks, given.nuisance, given.predicted
        # (S, C). In a hierarchy, the others speak for a condition that a person lacks.
        self._known = np.array([np.vstack([run.matrix for run in own]).any(0) for own in designs])
        if self.hierarchical:
            self._known[:] = self._known.any(axis=0)
        self._group = fits[0].group if len(fits) == 1 else None
        self._people = [draws for fit in fits for draws in fit.people]
        self._coords, self._decoders, self._baselines = [], [], []
        for index, draws in enumerate(self._people):
            images, points = people[index]
            self._coords.append(points)
            self._decoders.append(fit_decoder(draws, images, points, designs[index]))
            self._baselines.append(Baseline.of(images, self._decoders[-1].means, designs[index]))
        self.places_ = places_table(self._group.nodes, mesh) if self._group else None
        self.subject_places_ = [places_table(draws.nodes, mesh) for draws in self._people]
        self._summarize()
        return self

    def draws(self, person: int | None = None) -> Draws:
        """Return the posterior draws of a person, counted from 0, or of the group.

        ``.sources`` (4, draws, K, 4) are x, y, z and log width, and ``.weights`` are
        (4, draws, C, K). The first axis is the chain. ``.presence`` (K,) is the share of draws in
        which a source is at its place; one that does not stand out from the noise is often not.
        """
        check_is_fitted(self)
        if person is None and self._group is not None:
            return self._group
        return self._people[self._index(person)]

    def contrast(
        self,
        contrast: Any,
        person: int | None = None,
        *,
        threshold: float = 0.0,
        probability: float = 0.95,
    ) -> Contrast:
        """Judge a contrast at every source.

        Give ``"face - house"``, ``{"face": 1, "house": -1}``, or C numbers in the order of
        ``conditions_``.

        The result has ``effect``, its 90% interval ``lower`` to ``upper``, the ``probability``
        that it is above ``threshold``, ``probability_below`` minus that, and whether either
        ``passed`` the ``probability`` given, each (K,). ``map`` is made of the sources that passed:
        (V,), or an image. The group's is at the first person's voxels. ``net_effect`` is the
        contrast of all sources together, at each one's centre.
        """
        draws = self.draws(person)
        coefficients = contrast_vector(contrast, self.conditions_)
        self._require_known(coefficients != 0, person or 0)
        criterion = Criterion(threshold, probability).check()
        result = judge_contrast(draws, coefficients, self._coords[person or 0], criterion)
        if (mask := self._masks[person or 0]) is None:
            return result
        return replace(result, map=to_image(result.map, mask))

    def predict_proba(
        self, data: Any, person: int | None = None, *, runs: Any = None, confounds: Any = None
    ) -> np.ndarray:
        """Return each condition's probability, (N, C), for new images at a person's voxels.

        They lose the baseline that ``fit`` took out. Given their own ``runs`` or ``confounds``,
        each run loses its own instead, for which it should hold all the conditions.
        """
        index = self._index(person)
        mask, baseline, decoder = self._masks[index], self._baselines[index], self._decoders[index]
        with notes.warning():
            parts, _ = read_runs(data, self._coords[index] if mask is None else None, mask)
            images, asked = np.concatenate(parts), runs is not None or confounds is not None
            runs = run_labels(list(map(len, parts))) if runs is None else runs
            own = split_runs(np.empty((len(images), 0)), runs, confounds, len(images), "the data")
            images = (
                baseline.remove(images, own)
                if asked
                else baseline.follow(images, own, decoder.means)
            )
            if (known := self._known[index] & self._predicted).sum() == 1:
                notes.note(
                    "The design has one condition, so every image gets it. Give two or more."
                )
        probabilities = np.zeros((len(images), len(known)))
        probabilities[:, known] = decoder.among(known).probabilities(images)
        return probabilities

    def predict(self, data: Any, person: int | None = None, **given: Any) -> np.ndarray:
        """Return the most probable condition of each image, (N,), as the design labelled it.

        ``given`` are the ``runs`` and ``confounds`` of :meth:`predict_proba`.
        """
        best = self.predict_proba(data, person, **given).argmax(axis=1)
        return self.classes_[best]

    def score(
        self,
        data: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        person: int | None = None,
        **given: Any,
    ) -> float:
        """Return the accuracy on the images to which the design ``y`` gives a condition.

        A regressor gives one where it is the largest, and above half its own peak.
        """
        best = self.predict_proba(data, person, **given).argmax(axis=1)
        matrix = design_matrix(design_table(y, "the images"), self.conditions_) * self._predicted
        shown = np.any(matrix > matrix.max(axis=0, initial=0) / 2, axis=1)
        if len(matrix) != len(best) or not shown.any():
            raise DataError(f"Give y a row for each of the {len(best)} images, and some a label.")
        weights = shown * (1 if sample_weight is None else np.asarray(sample_weight))
        return float(np.average(best == matrix.argmax(axis=1), weights=weights))

    def inverse_transform(self, design: Any, person: int | None = None) -> Any:
        """Return the images X W F that a design should evoke in a person: (N, V), or an image."""
        index = self._index(person)
        matrix = (
            design_matrix(design_table(design, "the images"), self.conditions_) * ~self._nuisance
        )
        self._require_known(np.any(matrix, axis=0), index)
        images, mask = matrix @ self._decoders[index].means, self._masks[index]
        return images if mask is None else to_image(images, mask)

    def _index(self, person: int | None) -> int:
        check_is_fitted(self)
        if person is None and len(self._people) == 1:
            return 0
        if person is None or person not in range(len(self._people)):
            raise UsageError(f"person is {person}. Give one from 0 to {len(self._people) - 1}.")
        return person

    def _require_known(self, used: np.ndarray, index: int) -> None:
        """Refuse to use, as (C,) bool says, a condition whose weights are only the prior's."""
        if drifts := np.array(self.conditions_)[used & self._nuisance].tolist():
            raise DataError(f"{drifts} were fitted as confounds. Use the other conditions.")
        if absent := np.array(self.conditions_)[used & ~self._known[index]].tolist():
            whose = "" if self._group else f" of person {index}"
            raise DataError(f"No fitted image{whose} shows {absent}. Use the other conditions.")

    def _count_nodes(self, cohorts: list[list[Evidence]]) -> int:
        if isinstance(self.n_nodes, str) and self.n_nodes == "auto":
            return max(choose_n_sources(cohort, None)[0] for cohort in cohorts)
        n_nodes = check_count(self.n_nodes, "The number of nodes", most=limits.MOST_NODES)
        check_room(n_nodes, min(len(person.coords) for cohort in cohorts for person in cohort))
        return n_nodes

    def _summarize(self) -> None:
        group, nodes = self._group, [draws.nodes for draws in self._people]
        self.centers_ = group.nodes.centers if group else None
        self.widths_ = group.nodes.widths if group else None
        known = self._known[:, :, None]
        self.weights_ = np.where(known[0], group.mean_weights, np.nan) if group else None
        self.subject_centers_ = np.array([own.centers for own in nodes])
        self.subject_widths_ = np.array([own.widths for own in nodes])
        self.subject_weights_ = np.where(known, [one.mean_weights for one in self._people], np.nan)
        state = convergence(*self._people, *([group] if group and len(nodes) > 1 else []))
        self.rhat_, self.ess_ = state.rhat, state.ess
        if message := state.warning("n_draws"):
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
