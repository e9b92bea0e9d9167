import jax
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._host.api.trends import learn_trend


@pytest.mark.parametrize(
    "truth", [lambda x: 1e9 + 5 * x[:, 0], lambda x: 5 * np.sin(x[:, 1]), lambda x: x[:, 0] * x[:, 1]]
)
def test_a_trend_finds_lines_curves_and_products_among_outliers(truth, rng):
    x = rng.uniform(0, 10, (1200, 2))
    y = truth(x) + 0.1 * rng.standard_t(2, 1200)
    trend, held_out = learn_trend(x[:600], y[:600])
    assert np.median(np.abs(trend(x) - truth(x))) < 0.1
    assert np.median(np.abs(held_out)) == pytest.approx(np.median(np.abs(y - trend(x))[600:]), rel=0.25)


@pytest.mark.parametrize("rows", [1, 2, 30])
def test_a_trend_of_constants_is_constant(rows):
    trend, held_out = learn_trend(np.ones((rows, 2)), np.full(rows, 7.0))
    assert trend(np.array([[1.0, 1.0], [1e300, -1e300]])).tolist() == [7, 7]
    assert not held_out.any()


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "bins", "is_told"), [(30, None, True), (30, [1], False), (1, None, False)])
def test_tune_hints_at_residuals_only_where_they_gain_much(slope, bins, is_told, rng, caplog):
    x = rng.random(200)
    tuned = cops.tune(jax.random.key(0), x, slope * x + 0.5 * rng.normal(size=200), bins=bins)
    assert ("COPSRegressor" in caplog.text) == is_told
    assert len(np.unique(cops.predict(tuned.band, x).lower[:, 0])) == tuned.bins  # It still ranks y itself.
