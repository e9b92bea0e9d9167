"""The estimator shares nothing with its user, and does not depend on JAX's settings."""

import pickle
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cops_jax import SmallBinWarning
from cops_jax._host.devices import host_device
from cops_jax.sklearn import COPSRegressor
from tests.support.awkward_jax import awkward_jax

pytestmark = pytest.mark.usefixtures("small_learners")


@pytest.fixture
def sample(rng):
    """Rows near 50: 250 to fit, and 250 more."""
    x = 50 + rng.normal(size=(500, 2))
    y = 3 * x[:, 0] + rng.normal(size=500)
    return x[:250], y[:250], x[250:], y[250:]


@pytest.mark.parametrize("mode", ["prefit", "prefit and frozen", "frozen"])
def test_refitting_the_users_model_leaves_the_sets_unchanged(mode, sample):
    x, y, new, truth = sample
    line = LinearRegression().fit(new, truth)
    model = COPSRegressor(FrozenEstimator(line) if "frozen" in mode else line, prefit="prefit" in mode).fit(x, y)
    before = model.predict_interval(new[:100])
    loaded, loaded_line = pickle.loads(pickle.dumps((model, line)))
    for estimator, own in ((model, line), (loaded, loaded_line)):
        own.fit(new, truth + 5)
        np.testing.assert_array_equal(estimator.predict_interval(new[:100]), before)


class Wrapper:
    def __init__(self, predict, lock=None):
        self.predict = predict
        self.lock = lock


@pytest.mark.parametrize("lock", [None, threading.Lock()], ids=["closure", "uncopyable"])
def test_a_change_that_a_copy_cannot_keep_out_is_an_error(lock, sample):
    x, y, new, truth = sample
    line = LinearRegression().fit(new, truth)
    model = COPSRegressor(Wrapper(lambda rows: line.predict(rows), lock), prefit=True).fit(x, y)
    assert np.isfinite(model.predict_interval(new[:100])).all()
    line.fit(new, truth + 5)
    with pytest.raises(ValueError, match="has changed since fit"):
        model.predict_set(new[:100])


def test_a_model_with_random_predictions_is_not_taken_for_a_changed_one(sample, rng):
    x, y, new, truth = sample
    noisy = Wrapper(lambda rows: 3 * rows[:, 0] + rng.normal(size=len(rows)))
    assert COPSRegressor(noisy, prefit=True).fit(x, y).predict_set(new[:100]).contains(truth[:100]).mean() > 0.75


@pytest.mark.parametrize("prefit", [False, True])
def test_a_model_that_overwrites_its_input_harms_nothing(prefit, sample):
    x, y, new, truth = sample
    kept = [array.copy() for array in sample]
    found = []
    for copies in (True, False):
        pipeline = make_pipeline(StandardScaler(copy=copies), LinearRegression()).fit(new.copy(), truth)
        model = COPSRegressor(pipeline, prefit=prefit).fit(x, y)
        found.append((model.predict(new), model.predict_interval(new[:100])))
    np.testing.assert_equal(list(sample), kept)
    np.testing.assert_equal(*found)


def test_lists_and_arrays_that_the_user_holds_are_not_the_estimators_own(sample, rng):
    x, y, *_ = sample
    frame = pd.DataFrame({"dose": x[:, 0], "ward": rng.integers(2, size=250), "arm": rng.integers(2, size=250)})
    group_by = ["ward"]
    model = COPSRegressor(LinearRegression(), group_by=group_by).fit(frame, y)
    before = model.predict(frame), model.assign_bins(frame), model.band_.bandwidth.copy()
    group_by[0] = "arm"
    model.groups_[:] = model.groups_[::-1].copy()
    model.bandwidth_[:] = 99
    model.estimators_.pop()
    np.testing.assert_equal((model.predict(frame), model.assign_bins(frame), model.band_.bandwidth), before)


@pytest.mark.parametrize("method", ["predict", "predict_set", "predict_interval", "assign_bins"])
def test_names_on_only_one_side_give_scikit_learns_warning(method, sample):
    x, y, *_ = sample
    frame = pd.DataFrame(x, columns=["dose", "age"])
    line = Wrapper(lambda rows: 3 * np.asarray(rows)[:, 0])
    for fitted, asked, message in ((x, frame, "X has feature names"), (frame, x, "X does not have valid feature")):
        model = COPSRegressor(line, prefit=True).fit(fitted, y)
        with pytest.warns(UserWarning, match=f"{message}.* COPSRegressor was fitted") as caught:
            getattr(model, method)(asked[:100])
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, np.ones(250)], ids=["unweighted", "weighted"])
def test_the_warning_of_small_bins_names_the_users_line(weights, sample):
    x, y, *_ = sample
    model = COPSRegressor(LinearRegression()).fit(x, y, shift_weights=weights)
    for method in (model.predict_set, model.predict_interval):
        with pytest.warns(SmallBinWarning) as caught:
            method(x, 0.001, shift_weights=weights)
        assert [warning.filename for warning in caught] == [__file__]


def test_groups_in_a_float32_array_are_recognised(sample, rng):
    x, y, *_ = sample
    x = np.column_stack([x[:, 0], rng.choice([0.1, 0.2], 250)]).astype("float32")
    model = COPSRegressor(LinearRegression(), group_by=1).fit(x, y)
    np.testing.assert_array_equal(model.assign_bins(x), x[:, 1] > 0.15)


def test_a_masked_entry_is_missing(sample):
    x, y, *_ = sample
    with pytest.raises(ValueError, match="Input X contains NaN"):
        COPSRegressor(LinearRegression()).fit(np.ma.masked_equal(x, x[3, 1]), y)


@pytest.mark.parametrize("sign", [1, -1])
def test_every_interval_lies_inside_the_bounds(sign, rng):
    x = rng.normal(size=(250, 2))
    y = sign * np.exp(x[:, 0] + 0.3 * rng.normal(size=250))
    new = np.linspace([-30, 0], [3, 0], 100)
    bounds = (0, None) if sign > 0 else (None, 0)
    model = COPSRegressor(LinearRegression(), bounds=bounds, adjust_centre=False).fit(x, y)
    intervals = model.predict_interval(new)
    sets = model.predict_set(new)
    empty = sets.count == 0
    assert 0 < empty.sum() < 100
    assert (intervals[empty] == 0).all()
    np.testing.assert_array_equal(intervals[~empty], sets.hull[~empty])
    assert (sign * intervals >= 0).all()


@pytest.mark.slow
def test_a_set_that_is_empty_without_bounds_gives_the_prediction(rng):
    x = rng.random((250, 1))
    y = rng.normal(size=250) * np.where(x[:, 0] > 0.7, 1000, 1)  # The joint density is low for all y at a large x.
    model = COPSRegressor(alpha=0.5, density="joint", bins=1).fit(x, y)
    new = np.array([[1.0], [0.3]])
    assert (model.predict_set(new).count == 0).tolist() == [True, False]
    np.testing.assert_array_equal(model.predict_interval(new)[0], model.predict(new)[[0, 0]])


def test_jaxs_settings_change_nothing(sample):
    x, y, new, truth = (jax.device_put(array.astype("float32")) for array in sample)
    new = new[:100]
    truth = truth[:100]
    key = jax.random.key(0)

    def answers():
        model = pickle.loads(pickle.dumps(COPSRegressor(LinearRegression()).fit(x, y)))
        return model.predict_interval(new), model.assign_bins(new), model.p_values(new, truth, key=key)

    expected = answers()
    with awkward_jax():
        np.testing.assert_equal(answers(), expected)


def test_without_a_cpu_backend_the_first_device_serves(monkeypatch):
    class Accelerator:
        platform = "gpu"

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [Accelerator]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert host_device() is Accelerator
    Accelerator.platform = "tpu"
    with pytest.warns(UserWarning, match="JAX_PLATFORMS=tpu,cpu"):
        assert host_device() is Accelerator
