"""Columns with more labels than get a feature each."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import Ridge

import cops_jax as cops
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.labels import learn_label_effects

pytestmark = pytest.mark.usefixtures("small_learners")

STORES = 100
LEVELS, SLOPES = np.random.default_rng(1).normal([[0], [5]], [[25], [3]], (2, STORES))


def sales(rng, rows):
    """Each store has a level and a slope of its own. Noise alone needs sets of length 3.3."""
    store = rng.integers(STORES, size=rows)
    price = rng.normal(size=rows)
    X = pd.DataFrame({"price": price, "store": [f"store {number}" for number in store]})
    return X, LEVELS[store] + SLOPES[store] * price + rng.normal(size=rows)


def test_a_label_gets_a_curve_of_its_own(rng):
    store = rng.integers(40, size=1200)
    year = rng.uniform(0, 6, (1200, 1))
    truth = 3 * year[:, 0] + np.sin(year[:, 0] + store)
    y = truth + 0.1 * rng.normal(size=1200)
    labels = {"store": store.astype(str)}
    effects, held_out = learn_label_effects(Examples(year, y), labels, np.ones(1, bool), np.arange(1200) % 5)
    for found in (effects(year, labels), held_out):
        assert np.abs(y.mean() + y.std() * found[:, -1] - truth).mean() < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, Ridge()], ids=["built in", "ridge"])
def test_every_store_gets_its_own_level_and_slope(estimator, rng, tmp_path):
    model = COPSRegressor(estimator).fit(*sales(rng, 2000))
    X, y = sales(rng, 1000)
    sets = model.predict_set(X)
    assert sets.contains(y).mean() > 0.9 - 4 * 0.3 * np.sqrt(1 / 500 + 1 / 1000)
    assert sets.length.mean() < 5
    twins = [pickle.loads(pickle.dumps(model))]
    if estimator is None:
        cops.save(tmp_path / "model", model)
        twins.append(cops.load(tmp_path / "model"))
    for twin in twins:
        np.testing.assert_array_equal(twin.predict_set(pl.from_pandas(X[["store", "price"]])).lower, sets.lower)
    with pytest.warns(UserWarning, match="did not learn"):
        assert np.isfinite(model.predict_interval(X[:20].assign(store="new", price=0.0))).all()


@pytest.mark.slow
def test_the_ranked_y_take_no_part_in_the_effects_of_any_output(rng):
    X, y = sales(rng, 600)
    Y = np.column_stack([y, rng.normal(size=600) - y])
    model = COPSRegressor(Ridge()).fit(X, Y)
    changed = COPSRegressor(Ridge()).fit(X, np.where(model.ranked_[:, None], Y[::-1], Y))
    np.testing.assert_array_equal(changed.predict(X), model.predict(X))
    assert np.median(np.abs(model.predict(X) - Y)) < 4


def test_a_training_rows_effect_comes_from_the_other_folds_and_names_get_none(rng):
    labels = np.array([f"{number}" for number in rng.integers(40, size=400)], object)
    y = LEVELS[labels.astype(int)] + rng.normal(size=400)
    labels[0], y[0] = "alone", 90
    examples = Examples(np.zeros((400, 1)), y)
    folds = np.arange(400) % 5
    names = np.arange(400).astype(str).astype(object)
    effects, held_out = learn_label_effects(examples, {"store": labels, "name": names}, np.array([False]), folds)
    assert list(effects.labels) == ["store"]
    assert held_out[0].tolist() == [0, 0]
    assert effects(examples.x[:2], {"store": np.array(["alone", "new"], object)})[:, 0].round().tolist() == [4, 0]
    assert np.corrcoef(held_out[1:, 0], y[1:])[0, 1] > 0.98
    assert learn_label_effects(examples, {"name": names}, np.array([False]), folds) is None
