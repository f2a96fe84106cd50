"""A person's or the group's part of a fit, and the files and notes that both kinds have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bids_tfa.derivatives.records import Notes
from bids_tfa.interfaces.tlsa import notes as texts
from bids_tfa.interfaces.tlsa.files import Files
from bids_tfa.interfaces.tlsa.fit import Fit
from bids_tfa.interfaces.tlsa.glm import FWHM
from bids_tfa.models.tlsa.contrasts import contrast_labels, parse_contrast
from bids_tfa.models.tlsa.diagnostics import Convergence, convergence
from bids_tfa.models.tlsa.posterior import Criterion, Draws, judge_contrast, judge_weights
from bids_tfa.models.tlsa.regions import merge_regions
from bids_tfa.models.tlsa.sampler import N_CHAINS


@dataclass(frozen=True)
class Asked:
    """The contrasts that were asked for, and when a source passes one."""

    expressions: tuple[str, ...]
    criterion: Criterion

    @property
    def labelled(self) -> dict[str, str]:
        """The expressions, by their labels in file names."""
        return dict(zip(contrast_labels(self.expressions), self.expressions, strict=True))

    def coefficients(self, conditions: Sequence[str]) -> dict[str, np.ndarray]:
        """Return each one's coefficients, (C,), by its label."""
        return {label: parse_contrast(text, conditions) for label, text in self.labelled.items()}


@dataclass(frozen=True)
class Level:
    """``absent`` conditions have no images. ``prefix`` names a person in sentences."""

    fit: Fit
    draws: Draws
    absent: Sequence[str]
    prefix: str

    @cached_property
    def state(self) -> Convergence:
        return convergence(self.draws)

    @property
    def sidecar(self) -> dict[str, Any]:
        fit = self.fit
        return {
            "Model": "TLSA",
            "Hierarchical": len(fit.subjects) > 1,
            "Conditions": fit.people[0].conditions,
            "Design": fit.people[0].design,
            "NumberOfNodes": fit.n_nodes,
            "Chains": N_CHAINS,
            "Draws": fit.options.n_draws,
            "RandomSeed": fit.options.seed,
            "MaxRhat": self.state.rhat.max(),
            "MinEffectiveSampleSize": self.state.ess.min(),
        }

    def write(self, files: Files, asked: Asked, glm: Mapping[str, np.ndarray]) -> Notes:
        """Write the weights and the contrasts, with the ``glm``'s z-scores, (V,) by label.

        The group's report repeats everybody's notes, so those of its members are few and alike.
        """
        is_member = bool(self.prefix) and len(self.fit.subjects) > 1
        conditions, notes, criterion = self.fit.people[0].conditions, Notes(), asked.criterion
        files.weights(self.draws, conditions, self.absent)
        coords = files.coords
        regions = merge_regions(self.draws, self.state.poor) if asked.expressions else None
        for label, vector in asked.coefficients(conditions).items():
            expression, used = asked.labelled[label], dict(zip(conditions, vector, strict=True))
            if missing := [name for name in self.absent if used[name]]:
                text = f"No kept volume shows {', '.join(missing)}, so “{expression}” was left out."
                notes += Notes(warnings=[self.prefix + text])
                continue
            named = {"Contrast": expression, "Coefficients": used}
            about = named | {
                "Threshold": criterion.probability,
                "EffectThreshold": criterion.threshold,
            }
            result = judge_contrast(self.draws, vector, coords, criterion)
            files.contrast(label, result, self.draws, self.state, about)
            found = texts.contrast_notes(expression, result, self.state, criterion, self.prefix)
            if regions:
                result = judge_weights(regions.values, vector, criterion)
                files.regions(label, result, regions, about)
                found += texts.region_notes(expression, result, self.prefix)
            if label in glm:
                ending = f"contrast-{label}_stat-z_desc-glm_statmap.nii.gz"
                description = "The contrast's z-score in a voxel-wise GLM of smoothed images"
                files.image(ending, glm[label], [label], description, SmoothingFWHM=FWHM, **named)
                found += texts.glm_method(not self.prefix)
            else:
                text = f"Too few runs or people can estimate “{expression}” for a voxel-wise GLM."
                notes += Notes(warnings=[self.prefix + text])
            notes += Notes(methods=found.methods) if is_member else found
        if not is_member:
            notes += texts.presence_notes(self.draws.presence, self.prefix)
        if warning := self.state.warning("--n-draws"):
            text = texts.MEMBER_NOT_CONVERGED if is_member else warning
            notes += Notes(warnings=[self.prefix + text])
        return notes
