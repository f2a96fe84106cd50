"""What the columns of TLSA's tables mean, for their sidecars."""

from bids_tfa.models.tlsa.diagnostics import LEAST_ESS, WORST_RHAT

UNITS = "standard deviations of the denoised signal"
LEAST_PRESENCE = 0.9


def _described(**descriptions: str) -> dict[str, dict[str, str]]:
    return {name: {"Description": text} for name, text in descriptions.items()}


NAME = _described(name="The source, as named in the table of nodes")
EFFECT = {"Description": "Posterior mean at the centre", "Units": UNITS}
INTERVAL = {
    "lower": {"Description": "5th percentile of the posterior", "Units": UNITS},
    "upper": {"Description": "95th percentile of the posterior", "Units": UNITS},
}
CONVERGENCE = _described(
    rhat="The worst rank-normalized split R-hat among its parameters",
    ess="The least bulk effective sample size among them",
    converged=f"Whether rhat ≤ {WORST_RHAT} and ess ≥ {LEAST_ESS}",
)
PRESENCE = _described(
    presence="Share of the draws in which the source is at this place. One that does not stand out "
    "from the noise is elsewhere in the others, which count in its weights and intervals too"
)
UNSURE = _described(poorly_determined=f"Whether presence is below {LEAST_PRESENCE}")
PLACE = {name: {"Units": "mm"} for name in ("x", "y", "z", "fwhm")}
CONTRAST = {
    "effect": EFFECT,
    **INTERVAL,
    **_described(
        probability="Posterior probability that the contrast is above EffectThreshold",
        probability_below="Posterior probability that it is below minus EffectThreshold",
        passed="Whether either probability reaches Threshold",
    ),
    **CONVERGENCE,
}
NET = {
    "net_effect": {
        "Description": "The contrast of all sources together at this centre. If its sign is not "
        "that of effect, the source only trims a stronger neighbour",
        "Units": UNITS,
    }
}
REGION = _described(sources="The sources whose images are summed, separated by spaces")
MODEL = _described(
    model="Features (tlsa, svd, ica, unfitted spheres or all voxels), then the decoder: linear "
    "discriminant (lda, which plain tlsa has), the paper's isotropic one, naive Bayes (gnb) or "
    "logistic regression (lr)"
)
SCORES = {
    **MODEL,
    **_described(
        run="The held-out run: its place, from 1, in each person's list in Runs",
        accuracy="Fraction of held-out trials whose condition was the most probable",
        predictive_probability="Mean probability given to the true condition",
    ),
    "mse": {
        "Description": "Mean squared difference between a trial's image and its condition's",
        "Units": f"squared {UNITS}",
    },
}
REPRODUCIBILITY = _described(
    class_reproducibility="Correlation of conditions' images between folds",
    component_reproducibility="Absolute correlation of greedily matched components between folds",
)
COMPARISONS = MODEL | _described(
    n_nodes="The number of sources, components or spheres",
    measure="A column of the scores or of the reproducibility",
    mean="The model's mean",
    unit="What is paired: person, or run if there is one person",
    n_pairs="How many of those",
    difference="Their mean difference: the model less tlsa",
    t="Paired t. For runs, its variance is corrected as by Nadeau and Bengio (2003)",
    p="Two-sided p-value",
    p_bonferroni="The same, times the number of tests of this measure",
)
