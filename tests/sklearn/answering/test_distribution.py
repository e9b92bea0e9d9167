"""Quantiles and the distribution function under weights of any size, at bounds and at atoms."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from cops_jax import SmallBinWarning
from cops_jax.sklearn import COPSRegressor

pytestmark = pytest.mark.usefixtures("small_learners")

LEVELS = [0.1, 0.5, 0.9]


def fitted(x, y, weights=None, **options):
    return COPSRegressor(LinearRegression(), adjust_centre=False, **options).fit(x, y, shift_weights=weights)


@pytest.fixture
def sample(rng):
    x = rng.random((250, 2))
    return x, 4 * x[:, 0] + rng.normal(size=250)


@pytest.mark.parametrize("size", [1e307, 1.7e308, 0.1, 1e-300])
def test_equal_weights_of_any_size_count_as_ones(size, sample):
    x, y = sample
    found = []
    for weights in (np.ones(250), np.full(250, size)):
        model = fitted(x, y, weights)
        quantiles = model.predict_quantiles(x, LEVELS, shift_weights=weights)
        found.append((quantiles, model.predict_cdf(x, y, shift_weights=weights), model.assign_bins(x)))
    np.testing.assert_equal(*found)
    assert (np.diff(found[1][0]) > 0).all()


@pytest.mark.parametrize(("rows", "query"), [(1e-300, 1e300), (0, 0), (0, 5e-324)])
def test_a_query_that_has_all_the_weight_of_its_bin_is_unbounded(rows, query, sample):
    x, y = sample
    groups = np.arange(250) % 2
    model = COPSRegressor(LinearRegression(), bins=1).fit(x, y, groups, shift_weights=np.where(groups, rows, 1e-300))
    asked = {"groups": [1], "shift_weights": [query]}
    with pytest.warns(SmallBinWarning, match="unbounded"):
        assert model.predict_quantiles(x[:1], [0.1, 0.9], **asked).tolist() == [[-np.inf, np.inf]]
    assert model.predict_cdf(x[:1], 2, **asked) == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("cv", [None, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_atom_at_a_bound_counts_in_full(sign, cv, rng):
    x = rng.random((1000, 2))
    y = sign * rng.standard_exponential(1000) * (rng.random(1000) > 0.8)
    model = pickle.loads(pickle.dumps(fitted(x, y, bounds=(0, None) if sign > 0 else (None, 0), cv=cv)))
    below, at, above = model.predict_cdf(x[:250], [[-1e-9, 0, 1e-9]]).T
    if sign > 0:
        assert not below.any()
        assert abs(at.mean() - 0.8) < 3 * np.sqrt(0.8 * 0.2 / 250)
    else:
        assert (at == 1).all()
        assert abs(below.mean() - 0.2) < 3 * np.sqrt(0.8 * 0.2 / 250)
    assert ((below <= at) & (at <= above)).all()


def test_the_chance_of_a_count_follows_x(rng):
    x = rng.random((1000, 2))
    mean = 0.2 + 3 * x[:, 0]
    model = fitted(x, rng.poisson(mean))
    found = model.predict_cdf(x[:250], [np.arange(-1, 9, 0.5)])
    truth = stats.poisson.cdf(np.arange(-1, 9, 0.5)[None], mean[:250, None])
    assert (np.diff(found) >= 0).all()
    assert np.abs((found - truth).mean(axis=0)).max() < 3 * np.sqrt(0.25 / 250)
    assert np.corrcoef(found[:, 2], truth[:, 2])[0, 1] > 0.8


@pytest.mark.parametrize("key", [None, 0])
def test_several_thresholds_for_each_row(key, sample):
    x, y = sample
    model = fitted(x, y)
    key = None if key is None else jax.random.key(key)
    each = y[:, None] + np.array([[-1, 0, 1]])
    expected = np.column_stack([model.predict_cdf(x, column, key=key) for column in each.T])
    np.testing.assert_array_equal(model.predict_cdf(x, each, key=key), expected)
    shared = model.predict_cdf(x, [[-np.inf, 2, np.inf]], key=key)
    np.testing.assert_array_equal(shared.T, [np.zeros(250), model.predict_cdf(x, 2, key=key), np.ones(250)])
    with pytest.raises(ValueError, match=r"in shape \(1, k\)"):
        model.predict_cdf(x, [0, 1, 2])
    with pytest.raises(ValueError, match="NaN at row 0"):
        model.predict_cdf(x, [[0, np.nan]])
