"""The estimator with a learned density. `stored/pickles/state2_learned.pkl.gz` is one, with its answers."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from cops_jax import diagnostics
from cops_jax.simulation import MODELS, conditional_coverage, oracle
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._density.mixture import Mixture
from tests.host.stored.test_released_pickles import released_estimator
from tests.support.awkward_jax import awkward_jax

ROWS = 250
STORED_ORDER = [36, 33, 30, 27, 24, 21, 3, 0]  # of some ties, by NumPy's sort for AVX2


def regimes(rng, n=ROWS):
    """The first column sets the odds of two regimes."""
    x = rng.uniform(-1, 1, (n, 4))
    return x, x[:, 1] + 6 * (rng.random(n) < 1 / (1 + np.exp(-5 * x[:, 0]))) + 0.2 * rng.normal(size=n)


def insisting(**options):
    return COPSRegressor(LinearRegression(), density="learned", **options)


def test_a_curve_follows_components_of_any_width(rng):
    weights = np.array([[0.6, 0.3, 0.1]])
    means = np.array([[0, 50, 20.0]])
    scales = np.array([[1e-3, 0.1, 8]])
    curves = Mixture(weights, means, scales).as_curves()
    nodes = curves.nodes[0]
    np.testing.assert_allclose(curves.values[0], stats.t.pdf(nodes[:, None], 7, means, scales) @ weights[0])
    area = np.cumsum(np.diff(nodes) * (curves.values[0, 1:] + curves.values[0, :-1]) / 2)
    np.testing.assert_allclose(area, stats.t.cdf(nodes[1:, None], 7, means, scales) @ weights[0], atol=0.05)


def test_a_line_with_normal_residuals_trains_no_part_of_the_learner(rng, monkeypatch):
    monkeypatch.delattr("cops_jax.sklearn._learning.learner.NetworkTrainer")
    monkeypatch.delattr("cops_jax.sklearn._learning.learner.train_process")
    x = rng.normal(size=(1000, 6))
    model = COPSRegressor(LinearRegression()).fit(x, x[:, 0] + rng.normal(size=1000))
    assert (model.density_, model.augmented_) == ("kernel", False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regimes", "three_modes"])
def test_by_default_the_sets_take_the_shape_of_the_law(name):
    truth = MODELS[name]
    x, y = map(np.asarray, truth.sample(jax.random.key(0), 4500))
    with awkward_jax():
        model = COPSRegressor(LinearRegression()).fit(x[500:], y[500:])
        sets = model.predict_set(x[:500])
    assert model.density_ == "learned"
    assert sets.length.mean() < 1.2 * oracle(truth, x[:500]).length.mean()
    assert np.quantile(conditional_coverage(truth, sets, x[:500]), 0.05) > 0.8
    again = pickle.loads(stored := pickle.dumps(model))
    assert b"cops_jax.sklearn._" not in stored
    np.testing.assert_array_equal(again.predict_set(x[:500]).lower, sets.lower)


@pytest.mark.slow
def test_rounded_y_gives_no_comb(rng):
    x = rng.uniform(-1, 1, (1000, 4))
    y = np.round(x[:, 0] + rng.normal(size=1000))
    assert insisting().fit(x, y).predict_set(x[:100]).count.mean() < 1.1


@pytest.mark.slow
def test_whitening_finds_what_hangs_on_nearly_equal_columns(rng):
    speed, wear = rng.uniform(-1, 1, (2, 1200))
    x = np.column_stack([speed, speed + 1e-3 * wear, speed**2])
    y = 8 * np.sin(3 * speed) + wear**2
    model = COPSRegressor(LinearRegression(), density="kernel").fit(x[:1000], y[:1000])
    assert model.predict_set(x[1000:]).length.mean() < 0.25 * np.ptp(wear**2)


@pytest.mark.usefixtures("small_learners")
class TestWithSmallLearners:
    def test_the_ranked_rows_take_no_part_in_the_density(self, rng):
        x, y = regimes(rng)
        first = insisting().fit(x, y)
        second = insisting().fit(x, np.where(first.ranked_, y * 9, y))
        assert first.candidates_ == second.candidates_
        curves = (model._splits[0].ask(x, np.zeros(ROWS, int)).curves for model in (first, second))
        jax.tree.map(np.testing.assert_array_equal, *curves)

    def test_sets_p_values_bounds_and_quantiles_agree(self, rng):
        x, y = regimes(rng)
        y = 1e9 + np.maximum(y, -0.5)
        model = insisting(bounds=(1e9 - 0.5, None)).fit(x, y)
        sets = model.predict_set(x, [0.1, 0.3])
        assert sets.hull.min() == 1e9 - 0.5
        assert sets.count.max() > 1
        asked = y + rng.normal(size=ROWS)
        np.testing.assert_array_equal(sets.contains(asked), model.p_values(x, asked) >= np.array([[0.1], [0.3]]))
        assert np.bincount(model.assign_bins(x[model.ranked_])).tolist() == model.band_.counts.tolist()
        quantiles = model.predict_quantiles(x, [0.6, 0.9])
        np.testing.assert_allclose(model.predict_cdf(x, quantiles), np.tile([0.6, 0.9], (ROWS, 1)), atol=0.05)

    def test_beyond_the_training_rows_the_sets_follow_the_model(self, rng):
        x, y = regimes(rng)
        model = insisting().fit(x, y)
        far = np.array([[0, 100.0, 0, 0], [0, -1e9, 0, 0]])
        assert np.abs(model.predict_interval(far) - model.predict(far)[:, None]).max() < 20

    @pytest.mark.slow
    def test_groups_subjects_and_a_shift_are_covered(self, rng):
        def draw(n, tilt):
            x, y = regimes(rng, n)
            x[:, 2] = rng.normal(tilt, size=n)
            site = (x[:, 3] > 0).astype(int)
            return x, y + (1 + 2 * site) * np.exp(x[:, 2]) * rng.normal(size=n), site, np.exp(0.5 * x[:, 2])

        prefit = LinearRegression().fit(*draw(50, 0)[:2])
        shares = []
        smoothed = []
        for seed in range(40):
            x, y, site, weights = (np.repeat(part, 2, axis=0) for part in draw(ROWS, 0))
            model = COPSRegressor(prefit, 0.2, seed, prefit=True, density="learned", bins=1)
            model.fit(x, y, site, subjects=np.arange(2 * ROWS) // 2, shift_weights=weights)
            x, y, site, weights = draw(128, 0.5)
            covered = model.predict_set(x, groups=site, shift_weights=weights).contains(y)
            shares.append(pd.Series(covered).groupby(site).mean())
            smoothed.append(model.p_values(x, y, groups=site, shift_weights=weights, key=jax.random.key(seed))[0])
        error = 4 * np.std(shares, axis=0) / np.sqrt(40)
        assert ((0.8 - error < np.mean(shares, axis=0)) & (np.mean(shares, axis=0) < 0.83 + error)).all()
        assert diagnostics.uniformity(np.array(smoothed)).p_value > 1e-4

    def test_cv_is_refused_by_name(self, rng):
        with pytest.raises(ValueError, match="cv= and density='learned'"):
            insisting(cv=3).fit(*regimes(rng))


def test_a_stored_estimator_answers_as_it_did():
    """Its nodes follow the order in which NumPy sorts ties. Where that is another CPU's, ends move by about 1e-4."""
    model, x, memberships, lower = released_estimator("state2_learned")
    assert model.density_ == "learned"
    sorts_as_then = np.argsort(np.arange(600) % 3)[:8].tolist() == STORED_ORDER
    found = model.predict_set(x, memberships=memberships).lower
    np.testing.assert_allclose(found, lower, atol=1e-6 if sorts_as_then else 0.01 * model.bandwidth_.min())
