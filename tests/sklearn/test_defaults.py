"""The estimator as it is shipped, with its networks and its learned density."""

import warnings

import numpy as np
import pytest
import threadpoolctl
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._learning.built_in_model import built_in_model, fit_boosting
from cops_jax.sklearn._learning.point_models import _openmp

ROWS = 250
FITS = 10


def tied(rng, n):
    """Eight distinct rows, and a rating whose law follows them."""
    x = rng.integers(0, 2, (n, 3)) @ np.array([[1, 0, 0, 2], [0, 1, 0, 1], [0, 0, 1, 1]], "float32")
    return x, rng.binomial(6, 0.2 + 0.15 * x[:, 3]).astype("float32")


def rounded(rng, n):
    x = rng.normal(size=(n, 4)).round(1)
    return x, np.round(x[:, 0] + rng.exponential(2, n))


def single_precision(rng, n):
    x = rng.uniform(-1, 1, (n, 4)).astype("float32")
    y = 100 + x[:, 1] + 6 * (rng.random(n) < 0.5 + 0.4 * x[:, 0]) + 0.2 * rng.normal(size=n)
    return x, y.astype("float32")


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, Ridge()], ids=["built in", "ridge"])
@pytest.mark.parametrize("law", [tied, rounded, single_precision])
def test_the_default_covers(law, estimator, rng):
    """A fit ranks about 60 rows, so its coverage has a deviation of 0.04. Ties can only raise its mean."""
    shares = []
    densities = set()
    for seed in range(FITS):
        model = COPSRegressor(estimator, random_state=seed).fit(*law(rng, ROWS))
        x, y = law(rng, 512)
        covered = np.concatenate(
            [model.predict_set(x[rows]).contains(y[rows]) for rows in np.split(np.arange(512), [1, 4])]
        )
        shares.append(covered.mean())
        densities.add(model.density_)
    error = 3 * np.hypot(0.04, 0.3 / np.sqrt(512)) / np.sqrt(FITS)
    assert 0.9 - error < np.mean(shares) < (1 if law is tied else 0.9 + error)
    assert law is tied or "learned" in densities


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "outputs"), [(None, 1), (Ridge(), 1), (Ridge(), 2)])
def test_the_scale_of_y_does_not_matter(estimator, outputs, rng):
    x = rng.normal(size=(ROWS, 4))
    y = (x[:, :outputs] + rng.normal(size=(ROWS, outputs))).squeeze()
    expected = COPSRegressor(estimator).fit(x, y).predict_interval(x)
    for scale in (2.0**-665, 2.0**665):  # about 1e-200 and 1e200
        with warnings.catch_warnings(action="error"):
            found = COPSRegressor(estimator).fit(x, y * scale).predict_interval(x) / scale
        np.testing.assert_allclose(found, expected, atol=0.05)


def test_the_built_in_model_trains_in_one_thread_and_leaves_the_limit_as_it_was(rng, monkeypatch):
    def limits():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "openmp"}

    _openmp.cache_clear()  # An earlier test may have loaded another OpenMP, as LightGBM does.
    during = []
    monkeypatch.setattr(HistGradientBoostingRegressor, "fit", lambda *_: during.append(limits()))
    x = rng.normal(size=(ROWS, 4))
    with threadpoolctl.threadpool_limits(2, "openmp"):
        fit_boosting(built_in_model(x, ROWS), x, x[:, 0])
        assert (during, limits()) == ([{1}], {2})
