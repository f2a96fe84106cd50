import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from bids_tfa import TLSA
from bids_tfa.errors import DataError, UsageError
from bids_tfa.models.tlsa.evidence import gather_evidence
from bids_tfa.models.tlsa.inputs import split_runs
from bids_tfa.models.tlsa.start import map_sources, pooled_field
from bids_tfa.simulation.recovery import match_nodes
from bids_tfa.simulation.task import simulate_task

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SMALL = {"shape": (20, 20, 1), "n_nodes": 3}


def fit(task, n_nodes=3, **options):
    return TLSA(n_nodes, **{"n_draws": 100} | options).fit(task.data, task.coords, task.labels)


def matched(model, task):
    return match_nodes(task.centers, task.widths, model.centers_, model.widths_)


@pytest.mark.parametrize("shape", [(32, 32, 1), (14, 14, 12)])
def test_planted_sources_and_contrasts_are_recovered_with_sources_to_spare(shape):
    task = simulate_task(0, n_nodes=4, n_conditions=3, shape=shape, noise=0.3)
    model = fit(task, 10, n_draws=200)
    found, result = matched(model, task), model.contrast("0 - 1")
    truth = task.weights[0] - task.weights[1]
    assert found.distances.max() < 1
    np.testing.assert_allclose(model.widths_[found.fitted], task.widths, rtol=0.2)
    np.testing.assert_allclose(result.effect[found.fitted], truth, atol=0.15)
    strong = np.abs(truth) > 0.2
    np.testing.assert_allclose(
        result.probability[found.fitted][strong], truth[strong] > 0, atol=0.01
    )
    assert np.corrcoef(result.map, truth @ task.sources(0))[0, 1] > 0.98


@pytest.mark.parametrize("options", [{"autocorrelation": 0.6}, {"n_people": 5, "n_images": 20}])
def test_ninety_percent_intervals_cover_about_ninety_percent(options):
    hits = []
    for seed in range(20):
        task = simulate_task(seed, noise=0.4, **SMALL, **options)
        model = fit(task)
        order, draws = matched(model, task).fitted, model.draws()
        sources = draws.sources[:, :, order][..., [0, 1, 3]]
        values = np.concatenate([sources, draws.weights[..., order].swapaxes(2, 3)], axis=3)
        truth = np.column_stack([task.centers[:, :2], np.log(task.widths), task.weights.T])
        lower, upper = np.quantile(values, [0.05, 0.95], axis=(0, 1))
        hits.append((lower <= truth) & (truth <= upper))
    assert 0.84 < np.mean(hits) < 0.96


@pytest.mark.parametrize(
    "noise", [{}, {"autocorrelation": 0.7, "smoothing": 1.5}, {"fluctuation": 2.0}]
)
def test_pure_noise_passes_hardly_any_source(noise):
    tasks = [simulate_task(seed, effect=0, **SMALL, **noise) for seed in range(8)]
    results = [fit(task, 8).contrast([1, -1]) for task in tasks]
    assert sum(result.passed.sum() for result in results) <= 1
    assert all(result.map.any() == result.passed.any() for result in results)


def test_the_hierarchy_helps_people_who_share_sources_and_have_few_trials():
    task = simulate_task(0, n_people=6, n_images=6, noise=2.0, **SMALL)
    errors = []
    for shared in (True, False):
        model = fit(task, hierarchical=shared)
        images = [model.inverse_transform([0, 1], one) - task.signal(one) for one in range(6)]
        errors.append(np.mean(np.square(images)))
    assert errors[0] < 0.8 * errors[1]
    assert model.centers_ is None
    with pytest.raises(UsageError, match="from 0 to 5"):
        model.contrast("0 - 1")


def test_people_may_differ_in_voxels_and_lack_a_condition():
    task = simulate_task(1, n_people=4, n_images=30, n_conditions=3, noise=0.3, **SMALL)
    data, coords, labels = list(task.data), [task.coords] * 4, [task.labels] * 4
    data[0], coords[0] = data[0][:, 50:], coords[0][50:]
    data[1], labels[1] = data[1][task.labels < 2], task.labels[task.labels < 2]
    model = TLSA(3, n_draws=100).fit(data, coords, labels)
    order = matched(model, task).fitted
    np.testing.assert_allclose(
        model.subject_weights_[2][:, order], task.subject_weights[2], atol=0.25
    )
    np.testing.assert_allclose(model.subject_weights_[1, 2], model.weights_[2], atol=0.1)


def test_new_images_are_decoded_with_honest_probabilities():
    task = simulate_task(2, n_images=900, n_conditions=3, noise=4.0, fluctuation=0.5, **SMALL)
    names = np.array(["cat", "face", "house"])[task.labels]
    model = TLSA(3, n_draws=100).fit(task.data[0][:300], task.coords, names[:300])
    accuracy = np.mean(model.predict(task.data[0][300:]) == names[300:])
    assert accuracy > 0.6
    confidence = model.predict_proba(task.data[0][300:]).max(axis=1).mean()
    assert confidence == pytest.approx(accuracy, abs=0.07)


def test_images_with_a_mask_give_what_arrays_give_on_any_number_of_threads():
    task = simulate_task(0, **SMALL)
    affine = np.diag([3.0, 3, 3, 1])
    image = nib.Nifti1Image(task.data[0].T.reshape(20, 20, 1, -1), affine)
    mask = nib.Nifti1Image(np.ones((20, 20, 1), np.uint8), affine)
    plain = fit(task)
    model = clone(plain).set_params(n_jobs=2).fit(image, design=task.labels, mask=mask)
    np.testing.assert_array_equal(model.draws().weights, plain.draws().weights)
    np.testing.assert_array_equal(
        model.contrast("0").map.get_fdata().ravel(), plain.contrast("0").map
    )
    assert model.inverse_transform([1, 0, 1]).shape == (20, 20, 1, 3)
    np.testing.assert_array_equal(model.predict(image), plain.predict(task.data[0]))


def test_sources_stay_in_a_tilted_slice_whatever_the_units_of_the_data():
    task = simulate_task(0, noise=0.2, **SMALL)
    turn = Rotation.from_rotvec([0.3, 0.5, -0.2])
    model = TLSA(3, n_draws=100).fit(1e-6 * task.data[0], turn.apply(task.coords) + 50, task.labels)
    centers = turn.inv().apply(model.centers_ - 50)
    found = match_nodes(task.centers, task.widths, centers, model.widths_)
    assert np.abs(centers[:, 2]).max() < 1e-3
    np.testing.assert_allclose(1e6 * model.weights_[:, found.fitted], task.weights, atol=0.1)


def test_confounds_are_fitted_within_each_run():
    task = simulate_task(0, noise=0.2, **SMALL)
    rng, runs = np.random.default_rng(0), np.repeat(["a", "b"], 50)
    design = pd.DataFrame({"speed": rng.normal(size=100), "load": rng.uniform(size=100)})
    data = design.to_numpy() @ task.signal(0) + rng.normal(0, 0.2, (100, 400))
    data += np.where(runs == "a", 500, 900)[:, None]
    model = TLSA(3, n_draws=100).fit(data, task.coords, design, runs=runs, confounds=np.ones(100))
    assert model.conditions_ == ["speed", "load"]
    np.testing.assert_allclose(
        model.weights_[:, matched(model, task).fitted], task.weights, atol=0.15
    )


def test_auto_makes_room_for_the_sources_that_stand_out():
    sizes = [len(fit(simulate_task(0, n_nodes=k, noise=0.2), "auto").widths_) for k in (2, 8)]
    assert sizes == [5, 10]


def test_short_chains_warn_and_long_ones_converge(recwarn):
    task = simulate_task(0, noise=0.3, **SMALL)
    model = fit(task, n_draws=1500)
    assert model.draws().weights.shape == (4, 1000, 2, 3)
    assert model.rhat_.max() < 1.02 and model.ess_.min() > 400 and not recwarn
    with pytest.warns(ConvergenceWarning, match="R-hat up to .* Raise n_draws"):
        fit(task, 12)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"design": None}, UsageError, "design of the data is missing"),
        ({"design": np.arange(99) % 2}, DataError, "100 images of the data but 99 rows"),
        ({"design": np.ones((100, 2))}, DataError, "singular: 0, 1"),
        ({"design": np.full((100, 2), np.nan)}, DataError, "NaN"),
        ({"confounds": np.ones(100)}, DataError, "from the baseline"),
        ({"data": np.ones((100, 400))}, DataError, "No voxel varies"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, error, message):
    task = simulate_task(0, **SMALL)
    with pytest.raises(error, match=message):
        TLSA(3).fit(**{"data": task.data[0], "coords": task.coords, "design": task.labels} | change)


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError):
        TLSA().contrast("a - b")


@pytest.mark.parametrize("seed", [4, 10, 19])
def test_a_strong_source_whose_place_varies_does_not_crowd_out_a_weak_one(seed):
    task = simulate_task(seed, noise=0.4, n_people=5, n_images=20, **SMALL)
    assert matched(fit(task), task).distances.max() < 2.5


def test_spare_sources_do_not_split_one_that_people_share():
    task = simulate_task(1, n_people=8, n_images=20, shape=(24, 24, 1), n_nodes=4)
    runs = split_runs(np.eye(2)[task.labels], None, None, 20, "the data")
    field = pooled_field([gather_evidence(data, task.coords, runs, 0) for data in task.data])
    distances = np.sort(
        cdist(task.centers, map_sources(field, 8, np.empty((0, 4)))[0][:, :3]), axis=1
    )
    assert distances[:, 0].max() < 1.6 and distances[:, 1].min() > 5


def test_a_source_that_waxes_and_wanes_is_as_uncertain_as_least_squares_says():
    task = simulate_task(0, n_images=400, noise=0.5, fluctuation=1.0, **SMALL)
    spread = fit(task, n_draws=200).draws().weights.std(axis=(0, 1))
    assert spread.mean() == pytest.approx(1 / np.sqrt(200), rel=0.15)


def test_numbers_as_labels_are_predicted_as_numbers_and_agree_between_people():
    task = simulate_task(0, n_people=2, n_images=30, noise=0.2, **SMALL)
    labels = task.labels + 7
    model = TLSA(3, n_draws=100).fit(task.data, task.coords, [labels, [None, *labels[1:]]])
    assert model.conditions_ == ["7", "8"]
    assert (model.predict(task.data[0], person=0) == labels).all()


def test_a_contrast_by_name_is_matched_by_name_and_not_by_place():
    model = fit(simulate_task(0, n_conditions=3, **SMALL))
    expected = model.weights_[2] - model.weights_[0]
    for contrast in ({2: 1, "0": -1}, pd.Series({"2": 1, "0": -1, "1": 0}), pd.Series([-1, 0, 1])):
        np.testing.assert_allclose(model.contrast(contrast).effect, expected, atol=1e-5)
    for contrast in ({"face": 1}, [0, 0, 0], ["0", "1", "2"], [1, -1]):
        with pytest.raises(UsageError, match=r"\['0', '1', '2'\]"):
            model.contrast(contrast)


def test_a_condition_that_no_fitted_image_shows_is_not_made_up():
    task = simulate_task(1, n_people=2, n_images=30, n_conditions=3, noise=0.3, **SMALL)
    kept = task.labels < 2
    data, labels = [task.data[0], task.data[1][kept]], [task.labels, task.labels[kept]]
    model = TLSA(3, hierarchical=False, n_draws=100).fit(data, task.coords, labels)
    assert np.argwhere(np.isnan(model.subject_weights_).any(axis=2)).tolist() == [[1, 2]]
    assert model.predict_proba(np.zeros((1, 400)), person=1)[0, 2] == 0
    assert model.contrast("0 - 2", person=0).passed.any()
    with pytest.raises(DataError, match="of person 1 shows"):
        model.contrast("0 - 2", person=1)
    with pytest.raises(DataError, match="of person 1 shows"):
        model.inverse_transform([2], person=1)
