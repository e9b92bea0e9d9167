import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

import cops_jax as cops
from cops_jax._host.scales import rules_of_thumb
from cops_jax.frames import to_frame
from cops_jax.simulation import MODELS, conditional_coverage
from cops_jax.sklearn import COPSRegressor, ShiftEstimator
from tests.support.awkward_jax import awkward_jax

pytestmark = pytest.mark.usefixtures("small_learners")


@pytest.mark.slow
@parametrize_with_checks([COPSRegressor(), COPSRegressor(Ridge()), COPSRegressor(Ridge(), density="learned")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def table(rng, n=250):
    frame = pd.DataFrame({"dose": rng.random(n), "age": rng.normal(size=n), "site": rng.choice(["north", "south"], n)})
    noise = rng.normal(size=n) * np.where(frame["site"] == "north", 0.1, 1)
    return frame, (4 * frame["dose"] + noise).to_numpy()


@pytest.mark.slow
def test_each_named_group_is_covered_even_around_a_model_that_overfits(rng):
    shares = []
    for seed in range(30):
        x, y = table(rng)
        new, truth = table(rng, 128)
        model = COPSRegressor(DecisionTreeRegressor(), random_state=seed, group_by="site", adjust_centre=False).fit(
            x, y
        )
        shares.append(pd.Series(model.predict_set(new).contains(truth)).groupby(new["site"]).mean())
    assert (np.abs(np.mean(shares, axis=0) - 0.908) < 4 * np.std(shares, axis=0) / np.sqrt(30)).all()


def test_the_ranked_rows_take_no_part_in_any_choice(rng):
    x, y = table(rng)
    first = COPSRegressor().fit(x, y)
    second = COPSRegressor().fit(x, np.where(first.ranked_, y * 9, y))
    assert first.candidates_ == second.candidates_
    np.testing.assert_array_equal(first.bandwidth_, second.bandwidth_)
    np.testing.assert_array_equal(first.predict(x), second.predict(x))


def test_pandas_and_polars_are_matched_by_name(rng):
    x, y = table(rng)
    model = COPSRegressor(LinearRegression()).fit(x.astype({"site": "category"}).set_axis(rng.permutation(250)), y)
    expected = model.predict_interval(x)
    polars = pl.from_pandas(x).with_columns(pl.col("site").cast(pl.Categorical))
    np.testing.assert_array_equal(model.predict_interval(x[["site", "age", "dose"]]), expected)
    np.testing.assert_allclose(
        COPSRegressor(LinearRegression()).fit(polars, pl.Series(y)).predict_interval(polars), expected
    )
    width = np.diff(expected)[:, 0]
    assert width[x["site"] == "north"].mean() < 0.4 * width[x["site"] == "south"].mean()
    with pytest.raises(ValueError, match=r"lacks \['age'\]"):
        model.predict(x.drop(columns="age"))
    with pytest.raises(ValueError, match="'age' of X holds 'old' at row 3"):
        model.predict(x.assign(age=x["age"].astype(object).where(x.index != 3, "old")))


def test_float64_pickling_and_other_alphas(rng):
    x, y = table(rng)
    x = x[["dose", "age"]].to_numpy()
    plain, shifted = (COPSRegressor(LinearRegression()).fit(x, y + offset) for offset in (0, 1e9))
    sets = pickle.loads(pickle.dumps(shifted)).predict_set(x, [0.2, 0.05])
    assert not jax.config.jax_enable_x64
    assert isinstance(sets.length, np.ndarray)
    np.testing.assert_allclose(sets.hull - 1e9, plain.predict_interval(x, [0.2, 0.05]), atol=0.1)
    np.testing.assert_array_equal(sets.hull, shifted.predict_interval(x, [0.2, 0.05]))
    assert (sets.length[0] < sets.length[1]).all()
    assert (sets.contains(y + 1e9)[0] >= (shifted.p_values(x, y + 1e9) >= 0.2)).all()
    frame = to_frame(sets, alpha=[0.2, 0.05])
    np.testing.assert_allclose(
        (frame["upper"] - frame["lower"]).groupby(frame["alpha"]).sum(), sets.length.sum(1)[::-1]
    )
    assert to_frame(sets[0], library="polars").height == sets.count[0].sum()


def test_a_pipeline_and_a_prefit_model(rng):
    x = rng.normal(size=(250, 2))
    y = rng.normal(size=250) * 0.2 + rng.choice([-5, 5], 250)
    fitted = DummyRegressor(strategy="constant", constant=0).fit(x, y)
    pipeline = make_pipeline(StandardScaler(), COPSRegressor(fitted, prefit=True, bounds=(-9, 5.7))).fit(x, y)
    assert pipeline[-1].estimators_ == [fitted]
    assert (pipeline.predict(x) == 0).all()
    sets = pipeline[-1].predict_set(pipeline[:-1].transform(x))
    assert (sets.count == 2).all()
    assert sets.length.mean() < 2.5
    assert sets.hull.max() <= 5.7


def test_an_unseen_group_gets_the_line(rng):
    x, y = table(rng)
    model = COPSRegressor(LinearRegression()).fit(x, y, groups=(x["site"] == "north").astype(int))
    with pytest.warns(cops.SmallBinWarning, match=r"\['7'\] were not fitted"):
        assert np.isinf(model.predict_set(x[:2], groups=[1.0, 7.0]).length).tolist() == [False, True]
    with pytest.raises(ValueError, match="groups= both"):
        model.predict_set(x)


@pytest.mark.slow
def test_with_no_estimator_the_default_finds_both_branches_within_boxes(monkeypatch):
    monkeypatch.undo()  # Whether y has real modes is for the whole learner to tell.
    truth = MODELS["paper"]
    x, y = map(np.asarray, truth.sample(jax.random.key(0), 1000))
    model = COPSRegressor().fit(x[:, None], y)
    new = np.linspace(-1.5, 1.5, 100)
    sets = model.predict_set(new[:, None])
    assert model.band_.score == "conditional"
    assert len(set(model.assign_bins(new[:, None]))) == 4
    assert sets.count.max() >= 2
    assert sets.length.mean() < 6.2
    assert conditional_coverage(truth, sets, new).mean() > 0.86
    assert np.isfinite(model.predict_interval([[1e6]])).all()


@pytest.mark.slow
def test_the_models_route_can_be_asked_for(rng):
    x, y = table(rng)
    x = x[["dose", "age"]]
    model = COPSRegressor(route="model").fit(x, y)
    in_one_group = COPSRegressor().fit(x, y, groups=np.zeros(250))
    assert model.bin_by_ != "covariates"
    np.testing.assert_array_equal(model.predict_interval(x), in_one_group.predict_interval(x, groups=np.zeros(250)))


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"alpha": 90}, {}, "strictly between"),
        ({"prefit": True}, {}, "needs a fitted estimator"),
        ({"prefit": True, "estimator": LinearRegression()}, {}, "needs a fitted LinearRegression"),
        ({"group_by": "region"}, {}, "must name columns among"),
        ({"density": "joint"}, {}, "Leave it at 'auto'"),
        ({"route": "paper"}, {}, "Unknown route 'paper'"),
        ({"route": "model", "density": "local"}, {}, "route='model' rules out"),
        ({"bounds": (0, None)}, {}, "outside bounds"),
    ],
)
def test_bad_arguments(options, arguments, message, rng):
    with pytest.raises(ValueError, match=message):
        COPSRegressor(**options).fit(*table(rng), **arguments)


@pytest.mark.slow
def test_estimated_shift_weights_reach_the_ranks(rng):
    x, y = table(rng)
    new = table(rng, 500)[0]
    new["site"] = rng.choice(["north", "south"], 500, p=[0.1, 0.9])
    shift = pickle.loads(pickle.dumps(ShiftEstimator().fit(x, new)))
    weights = shift.predict(x)
    south = (x["site"] == "south").to_numpy()
    ratios = new["site"].value_counts(normalize=True) / x["site"].value_counts(normalize=True)
    np.testing.assert_allclose([weights[~south].mean(), weights[south].mean()], ratios[["north", "south"]], rtol=0.1)

    model = COPSRegressor(LinearRegression()).fit(x, y, shift_weights=weights)
    ranked = model.ranked_
    far = model.p_values(x[:1], [1e3], shift_weights=[3.0])
    np.testing.assert_allclose(far, 3 / (3 + weights[ranked].sum()))
    sets = model.predict_set(x, shift_weights=weights)
    p = model.p_values(x, y, shift_weights=weights)
    assert sets.contains(y)[p >= 0.1].all()
    assert not sets.contains(y)[p < 0.05].any()
    with pytest.warns(cops.SmallBinWarning, match="effective sample size"):
        assert np.isinf(model.predict_interval(x[:1], shift_weights=[100])).all()
    with pytest.raises(ValueError, match="shift_weights= both"):
        model.predict_set(x)


def test_the_estimators_rule_of_thumb_is_the_cores(rng):
    z = np.concatenate([rng.normal(size=101), rng.standard_cauchy(60), [0] * 18, [1, 2]]).astype("float32")
    labels = np.repeat([0, 1, 2], [101, 60, 20])
    expected = [cops.rule_of_thumb(z[labels == label]) for label in range(3)]
    np.testing.assert_allclose(rules_of_thumb(z, labels, 3)[0], expected, rtol=1e-5)


@pytest.mark.slow
def test_the_learner_finds_what_trees_cannot(monkeypatch, rng):
    x = rng.normal(size=(1250, 5))
    y = np.sin(x.sum(axis=1)) + 0.1 * rng.normal(size=1250)
    without = COPSRegressor().fit(x[:1000], y[:1000]).predict_set(x[1000:])
    monkeypatch.setattr("cops_jax.sklearn._learning.learner._FEWEST_ROWS", 0)
    with awkward_jax():
        fitted = COPSRegressor().fit(x[:1000], y[:1000])
    stored = pickle.dumps(fitted)
    assert b"cops_jax.sklearn._" not in stored
    model = pickle.loads(stored)
    sets = model.predict_set(x[1000:])
    np.testing.assert_array_equal(sets.hull, fitted.predict_interval(x[1000:]))
    assert sets.length.mean() < 0.5 * without.length.mean()
    assert sets.contains(model.predict(x[1000:])).all()
    np.testing.assert_allclose(np.mean([fold.predict(x) for fold in model.estimators_], axis=0), model.predict(x))
