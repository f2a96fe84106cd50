"""--model tfa at both levels: what it writes, and that the numbers are right."""

import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from bids_tfa import TFA
from bids_tfa.interfaces.tfa.notes import network_notes
from bids_tfa.interfaces.tfa.outputs import _node_columns
from bids_tfa.models.engine.nodes import Nodes
from bids_tfa.models.tfa.networks import compare_conditions
from bids_tfa.simulation.tfa_process import simulate_images
from tests.commands import command, listing, only, succeed, validator_errors

SHAPE, N_VOLUMES, REPETITION_TIME, DUMMIES = (12, 12, 10), 130, 2.5, 2
SPACE = "space-MNI152NLin2009cAsym"
CONDITIONS = ["<b>face</b>", "house"]
LABELS = np.r_[[-1] * 2, np.arange(N_VOLUMES - 2) // 8 % 2]  # events come 2 volumes earlier
CENTERS = np.array([[8.0, 8, 8], [25, 8, 19], [8, 25, 19], [25, 25, 8]])
FLAGS = ("--model", "tfa", "--denoise-strategy", "none", "--dummy-scans", DUMMIES, "--nprocs", 1)
STEM = "atlas-TFA_scale-4"


def write_run(stem, rng, with_events):
    """Nodes 0 and 1 go together in one condition, and nodes 2 and 3 in the other."""
    coords = simulate_images(0, n_volumes=1, shape=SHAPE).coords
    pairs = np.array([[1, 1, 0, 0], [0, 0, 1, 1]])[LABELS]
    weights = rng.normal(size=(N_VOLUMES, 4)) + 1.5 * rng.normal(size=(N_VOLUMES, 1)) * pairs
    data = weights @ np.exp(-cdist(CENTERS, coords, "sqeuclidean") / 40)
    data += 100 + rng.normal(size=data.shape)
    bold = nib.Nifti1Image(data.T.reshape(*SHAPE, -1).astype("f4"), np.diag([3.0, 3, 3, 1]))
    bold.header.set_zooms((3, 3, 3, REPETITION_TIME))
    bold.header.set_xyzt_units("mm", "sec")
    bold.to_filename(f"{stem}_{SPACE}_desc-preproc_bold.nii.gz")
    mask = nib.Nifti1Image(np.ones(SHAPE, "u1"), bold.affine)
    mask.to_filename(f"{stem}_{SPACE}_desc-brain_mask.nii.gz")
    sidecar = stem.with_name(f"{stem.name}_{SPACE}_desc-preproc_bold.json")
    sidecar.write_text(json.dumps({"RepetitionTime": REPETITION_TIME, "TaskName": "see"}))
    if with_events:
        events = {"onset": 20.0 * np.arange(16), "duration": 20, "trial_type": CONDITIONS * 8}
        if stem.name.startswith("sub-02"):
            events["trial_type"] = [CONDITIONS[0], "House"] * 7 + CONDITIONS
        pd.DataFrame(events).to_csv(f"{stem}_events.tsv", sep="\t", index=False)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three people with two runs each. The second mostly writes House; the third has no events."""
    root, rng = tmp_path_factory.mktemp("tfa") / "bids", np.random.default_rng(0)
    for subject in ("sub-01", "sub-02", "sub-03"):
        (folder := root / subject / "func").mkdir(parents=True)
        for run in (1, 2):
            write_run(folder / f"{subject}_task-see_run-{run}", rng, subject != "sub-03")
    about = {"Name": "see", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
    about["GeneratedBy"] = [{"Name": "fMRIPrep"}]
    (root / "dataset_description.json").write_text(json.dumps(about))
    return root


@pytest.fixture(scope="module")
def analysed(study):
    """The output of one participant and then the group, and the files in between."""
    output, flags = study.with_name("out"), (*FLAGS, "--n-nodes-grid", 2, 4, 6)
    succeed(study, output, "participant", "--participant-label", "01", *flags)
    first = listing(output)
    succeed(study, output, "group", *flags)
    return output, first


def table(folder, pattern, **options):
    return pd.read_csv(only(folder, pattern), sep="\t", **options)


def sidecar(folder, pattern):
    return json.loads(only(folder, pattern).read_text())


def series(output, ending):
    paths = sorted(output.glob(f"sub-01/func/*_{STEM}_{ending}.tsv"))
    return np.stack([pd.read_csv(path, sep="\t").to_numpy() for path in paths])


def test_the_participant_level_fits_and_the_group_level_reuses_it(analysed):
    output, first = analysed
    endings = [f"{STEM}_{name}.tsv" for name in ("nodes", "posterior", "crossvalidation")]
    names = [f"sub-01/sub-01_{end}" for end in [*endings, f"task-see_{STEM}_confusion.tsv"]]
    assert {*names, "sub-01.html"} <= set(first)
    assert not [name for name in first if name.startswith(("group", "sub-02"))]
    after = listing(output)
    assert [after[name] for name in names] == [first[name] for name in names]


def test_the_output_is_valid_bids(analysed):
    assert validator_errors(analysed[0]) == []


def test_everyones_planted_nodes_are_found(analysed):
    curves = table(analysed[0], "group/atlas-TFA_crossvalidation.tsv")
    assert curves.query("chosen == 1")["n_nodes"].tolist() == [4] * 3
    for subject in ("01", "02", "03"):
        nodes = table(analysed[0], f"sub-{subject}/*_nodes.tsv")
        assert cdist(CENTERS, nodes[["x", "y", "z"]]).min(axis=1).max() < 1
        assert not nodes["poorly_determined"].any()


def test_the_groups_curve_is_the_median_of_peoples_and_names_one_k(analysed):
    curves = table(analysed[0], "group/atlas-TFA_crossvalidation.tsv").groupby("n_nodes")
    found, scores = table(analysed[0], "group/atlas-TFA_curve.tsv"), curves["correlation"]
    assert_allclose(found["correlation"], scores.median(), atol=1e-6)
    assert_allclose(found[["ci_low", "ci_high"]], scores.agg(["min", "max"]), atol=1e-6)
    assert found.query("chosen == 1")["n_nodes"].tolist() == [4]
    assert "common K of 4" in (analysed[0] / "group.html").read_text()


def test_the_scatter_compares_images_with_their_reconstructions(analysed):
    output = analysed[0]
    runs = map(nib.load, sorted(output.glob("sub-01/func/*_desc-denoised_bold.nii.gz")))
    data = np.vstack([run.get_fdata().reshape(-1, N_VOLUMES).T[DUMMIES:] for run in runs])
    nodes, pairs = (table(output, f"sub-01/*_{name}.tsv") for name in ("nodes", "covariance"))
    squares = cdist(nodes[["x", "y", "z"]], 3.0 * np.argwhere(np.ones(SHAPE)), "sqeuclidean")
    weights = np.vstack(series(output, "timeseries")[:, DUMMIES:])
    fitted = weights @ np.exp(-squares / nodes[["width"]].to_numpy())
    for column, images in (("observed", data), ("predicted", fitted)):
        expected = np.cov(images)[pairs["image_a"], pairs["image_b"]]
        assert_allclose(pairs[column], expected, atol=1e-4)
    correlation = sidecar(output, "sub-01/*_covariance.json")["Correlation"]
    assert correlation == pytest.approx(pairs["observed"].corr(pairs["predicted"]), abs=1e-4)


def test_the_tables_hold_what_the_estimator_gives(analysed):
    output = analysed[0]
    paths = sorted(output.glob("sub-01/func/*_desc-denoised_bold.nii.gz"))
    runs = [nib.load(path).slicer[..., DUMMIES:] for path in paths]
    mask = nib.Nifti1Image(np.ones(SHAPE, "u1"), runs[0].affine)
    model = TFA(4, posterior="full").fit(nib.concat_images(runs, axis=3), mask=mask)
    nodes, both = (table(output, f"sub-01/*_{name}.tsv") for name in ("nodes", "posterior"))
    assert_allclose(nodes[["x", "y", "z"]], model.centers_, atol=0.02)
    sds = np.column_stack([model.centers_sd_, model.log_widths_sd_])
    assert_allclose(nodes[["x_sd", "y_sd", "z_sd", "log_width_sd"]], sds, rtol=0.02)
    assert_allclose(both["high"] - both["low"], 2 * 1.645 * sds.ravel(), rtol=0.02)
    for ending, expected in (("timeseries", model.weights_), ("uncertainty", model.weights_sd_)):
        values = series(output, ending)
        assert np.isnan(values[:, :DUMMIES]).all()
        assert_allclose(np.vstack(values[:, DUMMIES:]), expected, atol=0.01)


def test_a_network_is_the_covariance_over_the_volumes_that_follow_its_events(analysed):
    output = analysed[0]
    weights = series(output, "timeseries")
    for label, name in enumerate(["bfaceb", "house"]):
        pattern = f"sub-01/*_stat-covariance_desc-{name}_relmat"
        expected = np.cov(np.vstack(weights[:, label == LABELS]).T)
        assert_allclose(table(output, f"{pattern}.tsv", index_col="Node"), expected, atol=1e-3)
        assert sidecar(output, f"{pattern}.json")["Condition"] == CONDITIONS[label]


def test_the_group_averages_the_tests_of_those_with_events(analysed):
    output, owners = analysed[0], ["sub-01", "sub-02", "group"]
    *people, group = (table(output, f"{one}/*_confusion.tsv")["correlation"] for one in owners)
    assert_allclose(group, np.mean(people, axis=0), atol=1e-4)
    tests = [sidecar(output, f"{one}/*_confusion.json") for one in owners]
    assert max(test["PValue"] for test in tests) < 0.01
    assert tests[2]["Participants"] == owners[:2]
    nulls = [test["PermutedAdvantages"] for test in tests]
    assert abs(np.corrcoef(nulls[:2])[0, 1]) < 0.15
    assert not list(output.glob("sub-03/*_confusion.tsv"))


def test_the_reports_show_the_networks_or_say_why_not(analysed):
    pages = {path.stem: path.read_text() for path in analysed[0].glob("*.html")}
    for name in ("sub-01", "group"):
        assert "Condition networks: see" in pages[name]
        assert "Do the networks replicate?" in pages[name]
        assert CONDITIONS[0] not in pages[name]
    assert "The strongest edges of each condition" in pages["sub-01"]
    assert "test leaves out sub-03" in pages["group"]
    assert "spells a name in several ways" in pages["group"]
    assert "they need an events.tsv" in pages["sub-03"]


@pytest.mark.parametrize(("n_blocks", "is_warned"), [(4, True), (24, False)])
def test_a_test_of_networks_that_cannot_reject_says_so(n_blocks, is_warned):
    rng, labels = np.random.default_rng(0), np.arange(10 * n_blocks) // 10 % 2
    found = compare_conditions(rng.normal(size=(len(labels), 5)), labels, 0 * labels, "ab", rng)
    warnings = network_notes("sub-01", ["a", "b"], found, []).warnings
    assert any("cannot give p below" in text for text in warnings) == is_warned


def test_settings_that_cannot_work_are_refused_before_any_work(study, tmp_path):
    result = command(study, tmp_path, "group", *FLAGS, "--n-nodes-grid", 800)
    assert result.returncode == 64
    assert "half the voxels of sub-01" in result.stderr
    assert not list(tmp_path.glob("sub-*"))


def test_haxbys_slice_gives_a_network_for_each_category(real_data, tmp_path):
    flags = ("--model", "tfa", "--n-nodes", 12, "--tfa-init", "hotspot", "--nprocs", 1)
    succeed(real_data / "haxby", tmp_path, "group", *flags)
    assert len(list(tmp_path.glob("sub-01/*_stat-covariance_*_relmat.tsv"))) == 8
    assert len(table(tmp_path, "group/*_confusion.tsv")) == 64
    nodes = table(tmp_path, "sub-01/*_nodes.tsv")
    assert (nodes[["x_sd", "y_sd", "z_sd"]] > 0).sum(axis=1).tolist() == [2] * 12
    assert "The strongest edges of each condition" in (tmp_path / "group.html").read_text()


def test_a_node_of_which_the_mask_holds_only_a_flank_is_poorly_determined():
    nodes = Nodes(np.array([[15.0, 15, 15], [37, 15, 15], [-12, 15, 15]]), np.full(3, 100.0))
    ones = np.ones((5, 3))
    fit = SimpleNamespace(nodes=nodes, sd=np.full((3, 4), 0.1), weights=ones, weights_sd=ones / 9)
    columns = _node_columns(fit, 3.0 * np.argwhere(np.ones((11, 11, 11))), None)
    assert columns["poorly_determined"].tolist() == [False, False, True]
