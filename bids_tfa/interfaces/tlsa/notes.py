"""What a TLSA analysis tells its reader: findings, warnings and methods."""

import numpy as np
import pandas as pd

from bids_tfa.derivatives.names import node_names
from bids_tfa.derivatives.records import Notes
from bids_tfa.interfaces.tlsa.columns import LEAST_PRESENCE
from bids_tfa.interfaces.tlsa.fit import Fit
from bids_tfa.interfaces.tlsa.glm import FWHM
from bids_tfa.models.tlsa.diagnostics import Convergence
from bids_tfa.models.tlsa.posterior import Contrast, Criterion
from bids_tfa.models.tlsa.sampler import GRID, N_CHAINS, warmup_length
from bids_tfa.runtime.notes import counted, some

GERSHMAN = (
    "Gershman SJ, Blei DM, Pereira F, Norman KA (2011). A topographic latent source model for fMRI "
    "data. NeuroImage 57, 89–100."
)
VECCHIA = (
    "Vecchia AV (1988). Estimation and model identification for continuous spatial processes. "
    "Journal of the Royal Statistical Society B 50, 297–312."
)
VEHTARI = (
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, "
    "and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, "
    "667–718."
)
LEDOIT = (
    "Ledoit O, Wolf M (2004). A well-conditioned estimator for large-dimensional covariance "
    "matrices. Journal of Multivariate Analysis 88, 365–411."
)
MEMBER_NOT_CONVERGED = (
    "TLSA's chains have not converged for some of the participant's own sources. The participant's "
    "report marks them."
)
_DESIGNS = {
    "convolved": "The design held each condition's events, convolved by nilearn with Glover's "
    "haemodynamic response, beside the regressors that denoising had removed.",
    "trial": "An image of each trial was estimated by least squares, with one regressor a trial, "
    "convolved by nilearn with Glover's haemodynamic response; the design held the trials' "
    "conditions.",
}


def fit_notes(fit: Fit, prefix: str) -> Notes:
    """Describe the fit. ``prefix`` starts sentences about one person, as in "sub-01: "."""
    count, options = len(fit.subjects), fit.options
    model = "hierarchical" if count > 1 else "non-hierarchical"
    people = f"{count} participants" if count > 1 else "one participant"
    findings = [
        f"{prefix}The {model} TLSA model described {len(fit.people[0].conditions)} conditions in "
        f"{people} with {fit.n_nodes} sources."
    ]
    methods = [
        f"Responses to the task were described as weighted sums of {fit.n_nodes} spherical sources "
        f"by {model} topographic latent source analysis (TLSA) (Gershman et al., 2011).",
        _DESIGNS[fit.people[0].design],
        "For the fit, each voxel was scaled by its residual standard deviation; weights were then "
        "scaled back at each source's centre.",
        "The noise's variance, autocorrelation and spatial correlation were estimated from the "
        "residuals, as was each source's own fluctuation. Data and sources were spatially whitened "
        "by a sparse filter (Vecchia, 1988), and the scales of the priors were sampled with the "
        "other parameters.",
        f"The sampler ran {N_CHAINS} Markov chains from the maximum a posteriori fit. Each made "
        f"{options.n_draws} draws after {warmup_length(options.n_draws)} that tuned its proposals "
        f"(random seed {options.seed}), with the weights drawn exactly.",
        "Sources that stood out from the noise stayed near their start, and the others were free "
        "to move anywhere else.",
        "Sources that mixed slowly in the warm-up were updated more often.",
        "Sources were matched across draws, and convergence was judged by rank-normalized split "
        "R-hat and bulk effective sample size (Vehtari et al., 2021).",
    ]
    warnings = []
    if fit.n_clear is not None:
        grid = options.grid or GRID
        findings.append(
            f"{prefix}{fit.n_clear} sources stood out from the noise, so --n-nodes auto chose "
            f"{fit.n_nodes}."
        )
        methods.append(
            f"The number of sources was the least of {', '.join(map(str, grid))} that had room "
            "for all that stood out from the noise, in all runs together."
        )
        if fit.n_clear >= max(grid):
            warnings.append(f"{prefix}There may be more than {max(grid)} sources. Set --n-nodes.")
    return Notes(findings, warnings, methods, [GERSHMAN, VECCHIA, VEHTARI])


def contrast_notes(
    expression: str, result: Contrast, state: Convergence, criterion: Criterion, prefix: str
) -> Notes:
    """Say how many sources passed."""
    above, below = _counts(result)
    size, least = f"{criterion.threshold:g}", f"{criterion.probability:g}"
    high, low = (
        (f"above {size}", f"below −{size}") if criterion.threshold else ("positive", "negative")
    )
    finding = (
        f"{prefix}The contrast “{expression}” is {high} at {above} and {low} at {below} of "
        f"{len(result.passed)} sources, with a posterior probability of at least {least}."
    )
    if unsure := int((result.passed & state.poor).sum()):
        finding += f" The chains have not converged for {unsure} of those."
    names = node_names(len(result.passed))
    trims = result.passed & (result.effect * result.net_effect < 0)
    effects = result.effect * (result.passed & ~trims)
    for word, sign in (("highest", 1), ("lowest", -1)):
        if sign * effects[best := int((sign * effects).argmax())] > 0:
            finding += f" It is {word} at {names[best]}."
    warning = (
        f"{prefix}“{expression}” passed at {some([names[k] for k in np.flatnonzero(trims)])}, but "
        "all sources together give it the other sign there (net_effect). Such a source only trims "
        "the shape of a stronger neighbour: do not report it as an effect of its own."
    )
    method = (
        f"A contrast's map was made of the sources at which it was {high}, or {low}, with a "
        f"posterior probability of at least {least}."
    )
    return Notes([finding], [warning] * bool(trims.any()), [method])


def presence_notes(presence: np.ndarray, prefix: str) -> Notes:
    """Say how many sources have no sure place, if any has none."""
    unsure = int(np.sum(presence < LEAST_PRESENCE))
    finding = (
        f"{prefix}The place of {unsure} of {len(presence)} sources is unsure: they are there in "
        f"under {LEAST_PRESENCE:.0%} of the draws (presence), and may be noise."
    )
    return Notes([finding] * bool(unsure))


def region_notes(expression: str, result: Contrast, prefix: str) -> Notes:
    """Say how many regions passed."""
    above, below = _counts(result)
    finding = (
        f"{prefix}Sources that had not converged were merged with their neighbours. “{expression}” "
        f"passes upwards in {above} and downwards in {below} of "
        f"{counted(len(result.passed), 'such region')}."
    )
    method = (
        "A source that had not converged was merged with those that overlapped it most, and "
        "contrasts were also judged on their summed image at the region's centre."
    )
    return Notes([finding], [], [method])


def glm_method(is_group: bool) -> Notes:
    """Describe the voxel-wise maps."""
    first = (
        f"For comparison, nilearn fitted a voxel-wise GLM with AR(1) noise to each run, smoothed "
        f"to at least {FWHM:g} mm FWHM, and runs were combined as fixed effects."
    )
    second = "Participants' voxel-wise contrasts were combined by a one-sample t-test."
    return Notes(methods=[second if is_group else first])


def evaluation_notes(fit: Fit, scores: pd.DataFrame, prefix: str) -> Notes:
    """Say how well conditions were decoded."""
    by_person = scores.groupby(["model", "person"], sort=False)["accuracy"].mean()
    accuracy = by_person.groupby("model", sort=False).mean()
    best = str(accuracy[~accuracy.index.str.startswith("tlsa")].idxmax())
    finding = (
        f"{prefix}TLSA named the condition of {accuracy['tlsa']:.1%} of held-out trials, where "
        f"chance is {scores['chance'].mean():.1%}. The best baseline, {best.upper()}, named "
        f"{accuracy[best]:.1%}, and TLSA with the paper's decoder {accuracy['tlsa-isotropic']:.1%}."
    )
    methods = [
        "For evaluation, each run was held out in turn, and TLSA was fitted anew to least-squares "
        "images of the other runs' trials. Held-out trials were decoded by Bayes' rule within the "
        "span of the sources, with a shrunk noise covariance (Ledoit and Wolf, 2004).",
        "The baselines were singular components, independent components and evenly spread spheres, "
        "as many as there were sources or as the trials allowed. Each set of features was given "
        "that decoder, the isotropic one of the paper, Gaussian naive Bayes and logistic "
        "regression; all voxels together were given the first. The baselines' standardization and "
        "penalty were chosen within the training runs.",
    ]
    warnings = []
    if left := sorted(set(fit.options.grid or ()) - set(fit.held_out_sizes)):
        warnings.append(
            f"{prefix}The held-out curves lack K = {some(left)}: there are too few voxels."
        )
    return Notes([finding], warnings, methods, [LEDOIT])


def _counts(result: Contrast) -> tuple[int, int]:
    above = int((result.passed & (result.probability > result.probability_below)).sum())
    return above, int(result.passed.sum()) - above


def timing_warning(shift: float) -> str:
    """Return the warning for onsets that fit far better once ``shift`` seconds are added."""
    return (
        f"The task's effects would have over twice the power if all onsets were about "
        f"{abs(shift):g} s {'earlier' if shift < 0 else 'later'}. They were used as given. Check "
        "that they count from the first stored volume, and do not already include the "
        "haemodynamic delay."
    )


def why_not_evaluated(subject: str, n_runs: int) -> str:
    """Return the warning for a person none of whose runs can be held out."""
    cause = (
        "there is only one run"
        if n_runs == 1
        else "no run can be held out with two conditions, one of them its own, left to train on "
        "in enough trials"
    )
    return f"sub-{subject}: The leave-one-run-out evaluation was skipped, because {cause}."
