"""``--model tlsa`` from the command line: its files, findings, reports and refusals."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from bids_tfa.cli.main import main
from bids_tfa.derivatives.records import read_analyses
from bids_tfa.models.tlsa.evaluation.folds import MODELS
from bids_tfa.reports.outputs import Outputs
from bids_tfa.reports.tlsa import sections as tlsa
from tests.commands import listing, only, succeed, validator_errors
from tests.reports.pages import AWKWARD, Page
from tests.workflows.task_study import BOTH, FACE, HOUSE, WEIGHTS, write_study

QUICK = ("--model", "tlsa", "--n-draws", "100", "--nprocs", "1", "--contrast", "face - house")
GRID = ("--n-nodes-grid", "1", "5", "5000")
THIRD = AWKWARD.replace('"', "")


def table(folder, pattern):
    return pd.read_csv(only(folder, pattern), sep="\t")


def sidecar(folder, pattern):
    return json.loads(only(folder, pattern).read_text())


def edit_events(folder, pattern, change):
    for path in folder.glob(f"*/func/{pattern}_events.tsv"):
        change(pd.read_csv(path, sep="\t")).to_csv(path, sep="\t", index=False)


def respelled(events):
    first = events["trial_type"].eq("face").idxmax()
    return events.assign(trial_type=events["trial_type"].mask(events.index == first, "Face"))


def peaks(image, values):
    """Return the places of the largest and the least value."""
    ends = np.transpose(np.unravel_index([values.argmax(), values.argmin()], values.shape))
    return nib.affines.apply_affine(image.affine, ends)


def probabilities(folder, place):
    """Return the contrast's probability at the sources nearest to the three planted ones."""
    sources = table(folder, f"{place}/*_contrast-faceMinusHouse_sources.tsv")
    distances = cdist([FACE, HOUSE, BOTH], sources[["x", "y", "z"]])
    assert distances.min(axis=1).max() < 5
    return sources["probability"].to_numpy()[distances.argmin(axis=1)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three people with two runs. The last never saw the third condition."""
    weights = dict(zip(("face", "house", THIRD), WEIGHTS.values(), strict=True))
    folder = write_study(tmp_path_factory.mktemp("tlsa") / "bids", 3, 2, weights)
    edit_events(folder, "sub-03_*", lambda events: events[events["trial_type"] != THIRD])
    return folder


@pytest.fixture(scope="module")
def group(study):
    output = study.with_name("out")
    succeed(study, output, "group", *QUICK, "--contrast", f"'{THIRD}' - face", *GRID)
    return output


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study, tmp_path / "bids")


@pytest.mark.parametrize("place", ["group", "sub-01", "sub-02"])
def test_the_planted_contrast_is_found_and_mapped(group, place):
    face, house, both = probabilities(group, place)
    assert face > 0.99 and house < 0.01 and 0.01 < both < 0.99
    image = nib.load(only(group, f"{place}/*_contrast-faceMinusHouse_stat-effect_statmap.nii.gz"))
    np.testing.assert_allclose(peaks(image, image.get_fdata()), [FACE, HOUSE], atol=4)
    image = nib.load(only(group, f"{place}/*_desc-conditions_statmap.nii.gz"))
    order = sidecar(group, f"{place}/*_desc-conditions_statmap.json")["Conditions"]
    face, house = (image.get_fdata()[..., order.index(name)] for name in ("face", "house"))
    np.testing.assert_allclose(peaks(image, face - house), [FACE, HOUSE], atol=4)
    image = nib.load(only(group, f"{place}/*_contrast-faceMinusHouse_stat-z_desc-glm_*.nii.gz"))
    voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), [FACE, HOUSE]).round()
    face, house = image.get_fdata()[tuple(voxels.astype(int).T)]
    assert face > 1.65 and house < -1.65


def test_spare_sources_are_shown_to_have_no_sure_place(group):
    sources = table(group, "group/*_contrast-faceMinusHouse_sources.tsv")
    planted = cdist([FACE, HOUSE, BOTH], sources[["x", "y", "z"]]).argmin(axis=1)
    assert sources["presence"][planted].eq(1).all()
    assert sources["presence"].drop(planted).lt(0.9).all()
    poor = table(group, "tpl-*/func/*_dseg.tsv")["poorly_determined"]
    assert poor.tolist() == [k not in planted for k in range(5)]
    assert "The place of 2 of 5 sources is unsure" in Page(group / "group.html").text["Summary"]


def test_runs_are_held_out_at_every_k_of_the_grid_that_has_room(group):
    tests = table(group, "group/*_comparisons.tsv").query("model == 'tlsa' and measure == 'mse'")
    assert tests["n_nodes"].tolist() == [1, 5] and tests["mean"].is_monotonic_decreasing
    scores = table(group, "group/*_scores.tsv").query("model == 'tlsa'")
    assert tests["mean"].iloc[1] == pytest.approx(scores["mse"].mean(), rel=1e-5)
    page = Page(group / "group.html")
    assert "Held-out curves" in page.text["Decoding the conditions"]
    assert "lack K = 5000" in page.text["Summary"]


def test_the_outputs_are_valid_and_described(group):
    stem = "task-look_atlas-TLSA_scale-5"
    files = listing(group)
    for ending in ("weights", "evaluation", "scores", "reproducibility"):
        assert {f"group/{stem}_{ending}.tsv", f"group/{stem}_{ending}.json"} <= set(files)
    assert sidecar(group, "sub-01/*_nodes.json")["Hierarchical"] is True
    assert validator_errors(group) == []


def test_every_model_is_scored_on_every_run(group):
    scores = table(group, "group/*_evaluation.tsv")
    assert list(scores) == ["model", "run", "accuracy", "predictive_probability", "mse"]
    assert scores[["model", "run"]].to_numpy().tolist() == [[m, r] for m in MODELS for r in (1, 2)]
    assert scores.query("model == 'tlsa'")["accuracy"].min() > 0.9


def test_a_condition_that_someone_lacks_is_not_made_up(group):
    weights = table(group, "sub-03/*_weights.tsv")
    assert (weights["weight"].isna() == (weights["condition"] == THIRD)).all()
    counts = [len(list(group.glob(f"{one}/*_sources.tsv"))) for one in ("sub-01", "sub-03")]
    assert counts == [2, 1]
    assert "was left out" in (group / "sub-03.html").read_text()


@pytest.mark.parametrize("name", ["group.html", "sub-01.html"])
def test_the_reports_show_the_results_and_keep_names_as_text(group, name):
    page = Page(group / name)
    assert "Thresholded map" in page.text["Contrasts"] and THIRD in page.text["Contrasts"]
    assert [row[0] for row in page.rows["Decoding the conditions"][1:]] == [
        model.upper() for model in MODELS
    ]
    assert "Sources converged" in page.text["Convergence of the chains"]
    assert page.text["Summary"].count("“face - house” is positive at 1") == (name == "group.html")
    assert not any("onerror" in attributes for _, attributes in page.tags)


def test_a_contrast_that_is_only_positive_is_drawn_in_red(group, monkeypatch):
    drawn = []
    monkeypatch.setattr(Outputs, "maps", lambda _, name, brain: np.ones((3, len(brain.coords))))
    monkeypatch.setattr(tlsa, "draw_slices", lambda *given: drawn.append(given[4].to_rgba(0.8)))
    tlsa.group_sections(Outputs(group, read_analyses(group, "atlas-*")[-1]))
    assert drawn and all(red > 2 * max(green, blue) for red, green, blue, _ in drawn)


def test_one_person_with_one_run_is_fitted_alone_and_not_evaluated(copy, tmp_path):
    for path in copy.glob("*/func/*_run-2_*"):
        path.unlink()
    edit_events(copy, "sub-01_*", lambda events: events.assign(modulation=2))
    output, flags = tmp_path / "out", ("--participant-label", "01", "--design", "trial")
    edit_events(copy, "sub-01_*", respelled)
    flags += ("--contrast-threshold", "0.1", "--contrast-probability", "0.9")
    result = succeed(copy, output, "participant", *QUICK, *flags, "--n-nodes", "3")
    assert "'Face' as 'face'" in result.stderr
    about = sidecar(output, "sub-01/*_sources.json")
    assert (about["EffectThreshold"], about["Threshold"], len(about["Conditions"])) == (0.1, 0.9, 3)
    assert "is above 0.1 at 1 and below −0.1 at 1" in (output / "sub-01.html").read_text()
    assert "evaluation was skipped, because there is only one run" in result.stderr
    assert "modulation column is not used" in result.stderr
    assert not list(output.glob("sub-01/*_evaluation.tsv")) and not (output / "group").exists()
    about = sidecar(output, "sub-01/*_nodes.json")
    assert (about["Hierarchical"], about["Design"], about["Draws"]) == (False, "trial", 100)
    face, house, _ = probabilities(output, "sub-01")
    assert face > 0.95 and house < 0.05
    assert "skipped" in Page(output / "sub-01.html").text["Decoding the conditions"]
    assert validator_errors(output) == []


def with_twin(events):
    return pd.concat([events, events.query("trial_type == 'face'").assign(trial_type="cue")])


@pytest.mark.parametrize(
    ("change", "flags", "code", "cause"),
    [
        (None, [], 66, "run-2_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz has no events"),
        (lambda events: events.drop(columns="trial_type"), [], 65, "no trial_type column"),
        (lambda events: events[:0], [], 65, "hold no event"),
        (lambda events: events.assign(onset=1000 * events["onset"]), [], 65, "in seconds"),
        (with_twin, [], 65, "sub-02 is singular: cue, face cannot"),
        (with_twin, ["--design", "trial"], 65, "sub-02 is singular: cue, face cannot"),
        (pd.DataFrame, ["--contrast", "face - dog"], 64, "unknown condition, 'dog'"),
        (pd.DataFrame, ["--contrast", "dog"], 64, "'face', 'house'"),
        (pd.DataFrame, ["--n-draws", "99"], 64, "at least 100"),
        (pd.DataFrame, ["--contrast-probability", "95"], 64, "above 0.5 and below 1"),
    ],
)
def test_bad_input_is_refused_before_any_work(copy, tmp_path, capsys, change, flags, code, cause):
    if change:
        edit_events(copy, "sub-02_*", change)
    else:
        only(copy, "sub-02/func/*run-2_events.tsv").unlink()
    assert main([str(copy), str(tmp_path / "out"), "group", *QUICK, *flags]) == code
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_haxby_converges_and_is_decoded_beside_its_strongest_rival(real_data, tmp_path):
    output, flags = tmp_path / "out", ("--n-nodes", "40", "--n-draws", "1000")
    succeed(real_data / "haxby", output, "group", *QUICK, *flags)
    accuracy = table(output, "group/*_evaluation.tsv").groupby("model")["accuracy"].mean()
    assert accuracy["tlsa"] >= 0.65 and accuracy["tlsa"] > accuracy["tlsa-isotropic"]
    page, rivals = Page(output / "group.html"), accuracy.filter(regex="^(?!tlsa)")
    assert f"named {rivals.max():.1%}, and" in page.text["Summary"] and rivals.max() > 0.65
    assert "Thresholded map" in page.text["Contrasts"]
    assert "onsets were about 6 s earlier" in page.text["Summary"]
    poor = table(output, "group/*_sources.tsv").query("not converged")["name"]
    if len(poor) > 4:
        regions = table(output, "group/*_regions.tsv").query("converged")
        assert set(poor) <= set(" ".join(regions["sources"]).split())
