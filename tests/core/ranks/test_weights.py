"""Weighted ranks: covariate shift and neighbourhoods."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from tests.support import STORED, reference
from tests.support.checks import inside, pieces, plan_changed, slow_but
from tests.support.literal_cases import (
    ALPHA,
    GRID,
    QUERIES,
    ROWS,
    SCORES,
    assert_between,
    fitted,
    literal_p_values,
    rows,
)

KEY = jax.random.key(0)
LINE = [[-np.inf, np.inf]]
pytestmark = pytest.mark.filterwarnings("ignore::cops_jax.SmallBinWarning")


def uneven(rng, size, dtype):
    return (rng.choice([0, 1e-12, 1, 2, 5], size) * rng.lognormal(size=size)).astype(dtype)


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("score", slow_but("local", SCORES))
def test_weighted_ranks_and_sets_are_the_literal_ones(score, dtype, rng):
    x, y = rows(rng, dtype)
    y, grid = y.round(), np.append(GRID[:97], np.arange(-6, 7)).astype(dtype)  # Many ties, with the candidates too.
    weight = uneven(rng, ROWS, dtype)
    own = np.array([0, 1.5, 400, 3], dtype)
    band = fitted(score, x, y, weights=weight)
    queries = QUERIES.astype(dtype)
    options = {"grid": grid, "weight": weight, "own": own}
    least, most = (literal_p_values(score, x, y, slack, **options) for slack in (1e-13, reference.SLACK[dtype]))
    found = np.asarray(cops.p_value_grid(band, queries, grid, weights=own))
    assert ((least * (1 - 1e-15) <= found) & (found <= most + 100 * np.finfo(dtype).eps)).all()
    sets = cops.predict(band, queries, ALPHA, max_intervals=32, weights=own)
    assert_between(sets, least, most + 100 * np.finfo(dtype).eps, grid)
    assert pieces(sets, 2).tolist() == LINE

    # Equal weights, in any unit, give the unweighted answers.
    band = fitted(score, x, y, weights=np.full(ROWS, 0.3))
    with plan_changed(lattice_rows=0):  # Weighted bands have no lattice, which rounds ends to other places.
        plain = fitted(score, x, y)
    own = np.full(4, 0.3)
    for alpha in (ALPHA, 5 / (1 + (x[:, 0] >= 0).sum())):
        found, expected = (
            cops.predict(b, queries, alpha, max_intervals=32, weights=w) for b, w in [(band, own), (plain, None)]
        )
        np.testing.assert_array_equal((found.lower, found.upper), (expected.lower, expected.upper))
    np.testing.assert_array_equal(
        cops.p_value_grid(band, queries, grid, weights=own), cops.p_value_grid(plain, queries, grid)
    )


@pytest.mark.slow
@pytest.mark.parametrize("score", ["joint", "conditional"])
def test_a_neighbourhood_weights_the_rows_around_a_random_centre(score, rng):
    x, y = rows(rng, "float32")
    width = np.array([0.7, 2.0])
    queries = QUERIES.astype("float32")
    shift = rng.lognormal(size=ROWS)
    own = np.array([0.5, 1, 0.1, 2])
    band = fitted(score, x, y, weights=shift)
    sets = cops.predict(band, queries, ALPHA, max_intervals=32, weights=own, neighbourhood=width, key=KEY)
    for row, centre in enumerate(queries + width * np.asarray(jax.random.normal(KEY, queries.shape))):
        near, mine = (np.exp(-0.5 * (((at - centre) / width) ** 2).sum(axis=1)) for at in (x, queries))
        options = {"weight": shift * near, "own": own * mine}
        least, most = (literal_p_values(score, x, y, slack, **options)[[row]] for slack in (1e-13, 1e-4))
        assert_between(sets[row : row + 1], least, most + 1e-5)
    assert np.isfinite(sets.length).tolist()[::3] == [True, False]


def weighted_counts(y, h, weight, candidates, slack):
    """The weight of the rows that each candidate matches or beats, for one large bin."""
    y = y.astype(float)
    candidates = candidates.astype(float)
    sums = np.concatenate([np.exp(-0.5 * ((part[:, None] - y) / h) ** 2).sum(axis=1) for part in np.array_split(y, 9)])
    terms = np.exp(-0.5 * ((candidates[:, None] - y) / h) ** 2)
    return (sums + terms <= (terms.sum(axis=1, keepdims=True) + 1) * (1 + slack)) @ weight


@pytest.mark.slow
@pytest.mark.parametrize(("h", "alpha"), [(0.2, 0.1), (3e-4, 0.5)], ids=["usual", "sparse"])
def test_thousands_of_queries_with_different_weights_each_get_their_own_set(h, alpha, rng):
    n = 4200
    many = h > 0.1
    y = rng.normal(size=n).astype("float32")
    weight = rng.lognormal(size=n)
    own = np.exp(rng.uniform(-3, 6.8, 3000)) if many else np.array([0.1, 900])
    band = cops.fit(np.zeros(n), y, bandwidth=h, weights=weight)
    with plan_changed(**{} if many else {"sets": 16}):  # A wider tile would search for its padding too.
        sets = cops.predict(band, np.zeros(len(own)), alpha, weights=own, max_intervals=8 if many else 2048)
    sets = jax.device_get(sets)
    points = np.linspace(-5, 5, 1500, dtype="float32") if many else np.append(y[:700], y[:700] + np.float32(h))
    least, most = (weighted_counts(y, np.float32(h), weight, points, slack) for slack in (1e-13, 1e-4))
    assert len(np.unique(sets.length)) >= min(100, len(own))
    for row, needed in enumerate(alpha * weight.sum() - (1 - alpha) * own):
        assert inside(pieces(sets, row), points)[least >= needed].all()
        if needed > 30:  # Below that, the k-th row is isolated and the set may be wider.
            assert not inside(pieces(sets, row) + np.array([0.01, -0.01]) * h, points)[most < needed - 0.01].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "sandwich"])
def test_a_heavy_query_reaches_down_to_isolated_rows(method, rng):
    y = np.append(rng.normal(size=30), [100, -300])
    band = cops.fit(np.zeros(32), y, bandwidth=1, weights=np.ones(32))
    sets = cops.predict(band, np.zeros(4), 0.2, method, weights=[1, 6, 7.5, 9])
    assert np.abs(np.asarray(sets.hull)[0]).max() < 6
    gaps = 100 - y[:30].max(), y[:30].min() + 300
    np.testing.assert_allclose(
        sets.hull[1:3, 1], [100 + np.hypot(gap, np.sqrt(2 * np.log(32))) for gap in gaps], rtol=1e-5
    )
    assert pieces(sets, 3).tolist() == LINE


@pytest.mark.slow
def test_coverage_holds_under_a_shift_only_with_weights():
    def experiment(key):
        x, noise = jax.random.normal(key, (2, 101))
        x = x.at[100].add(1)  # The new x has mean 1, and the noise grows with x.
        y = noise * jnp.exp(x)
        weights = jnp.exp(x)
        bins = cops.edge_bins([-0.5])
        band = cops.fit(x[:100], y[:100], bins, 1.0, weights=weights[:100])
        sets = cops.predict(band, x[100:], weights=weights[100:])
        p = cops.p_values(band, x[100:], y[100:], jax.random.fold_in(key, 1), weights=weights[100:])
        return sets.contains(y[100:]), p, cops.p_values(cops.fit(x[:100], y[:100], bins, 1.0), x[100:], y[100:])

    covered, smoothed, unweighted = cops.sweep(experiment, KEY, 1500)
    error = 4 * np.sqrt(0.09 / 1500)
    assert covered.mean() >= 0.9 - error
    assert abs((smoothed >= 0.1).mean() - 0.9) <= error
    assert (unweighted >= 0.1).mean() < 0.9 - 2 * error


@pytest.mark.slow
def test_tuning_with_weights_serves_the_new_x(rng):
    x = rng.uniform(0, 2, 1000)
    y = np.where(x < 1, 20 * x, 20) + rng.normal(size=1000)
    options = {"bins": [2, 10], "partition": "uniform"}
    plain, equal, shifted = (cops.tune(KEY, x, y, **options, weights=w) for w in (None, np.ones(1000), 1e-6 + (x > 1)))
    np.testing.assert_allclose(equal.objective, plain.objective, rtol=1e-6)
    assert plain.objective[0] > 2 * plain.objective[1]
    np.testing.assert_allclose(shifted.objective, 3.3, atol=0.5)  # 90% of a standard normal
    assert "weighted=True" in repr(shifted.band)


@pytest.mark.slow
def test_a_query_that_outweighs_its_bin_is_told_the_effective_sample_size(rng):
    band = cops.fit(np.zeros(100), rng.normal(size=100), bandwidth=0.5, weights=np.repeat([1, 3], 50))
    with pytest.warns(cops.SmallBinWarning, match=r"1 of 2 queries.*row 1.*effective sample size of 80\.0, from 100"):
        assert np.isinf(np.asarray(cops.predict(band, [0, 0], weights=[22, 23]).length)).tolist() == [False, True]


def test_weighted_bands_are_stored_as_version_2(tmp_path):
    """The stored file holds these rows, with h = 0.5."""
    y = np.arange(40) * 7 % 11 / 4
    weights = 1.0 + np.arange(40) % 3
    grid = np.linspace(-1, 4, 25)
    band = cops.fit(np.zeros(40), y, bandwidth=0.5, weights=weights)
    expected = (2 + weighted_counts(y, 0.5, weights, grid, 1e-13)) / (2 + weights.sum())
    cops.save(tmp_path / "band", band)
    stored = STORED / "weighted.cops"
    assert b'"version": 2' in (tmp_path / "band").read_bytes()
    for found in (cops.load(stored), cops.load(tmp_path / "band"), pickle.loads(pickle.dumps(band))):
        np.testing.assert_allclose(cops.p_value_grid(found, [0], grid, weights=[2])[0], expected, rtol=1e-5)


def test_bad_weights_under_tracing_give_the_line(rng):
    @jax.jit
    def run(weights, own):
        band = cops.fit(np.zeros(40), y, bandwidth=0.5, weights=weights)
        return band.invalid, cops.p_values(band, [0.0], [9.0], weights=own)

    y = rng.normal(size=40)
    good = np.ones(40)
    assert jax.device_get(run(good, good[:1])) == (False, pytest.approx([1 / 41]))
    for spoilt in (0 * good, np.append(good[1:], -1), np.append(good[1:], np.nan)):
        assert jax.device_get(run(spoilt, good[:1])) == (True, [1])
    assert jax.device_get(run(good, -good[:1])) == (False, [1])


X = np.arange(5.0)


@pytest.mark.parametrize(
    ("at_fit", "at_predict", "message"),
    [
        ({"weights": [1, -1, 1, 1, 1]}, {}, "weights is -1 at row 1"),
        ({"weights": [1, 1, np.nan, 1, 1]}, {}, "weights is nan at row 2"),
        ({"weights": 1e300 * (1 + X)}, {}, "divide all weights"),
        ({"weights": 0 * X}, {}, "all zero"),
        ({"weights": X, "ranked": X == 0}, {}, "all zero"),
        ({"weights": [1, 2]}, {}, "each of the 5 rows"),
        ({"weights": X}, {}, "each query needs its own"),
        ({"weights": X}, {"weights": [-2]}, "weights is -2 at row 0"),
        ({}, {"weights": [1]}, "fitted without weights"),
        ({}, {"neighbourhood": 1, "key": KEY}, "score='conditional' or 'joint'"),
        ({}, {"neighbourhood": 1}, "both neighbourhood= and key="),
        ({"score": "joint"}, {"neighbourhood": 0, "key": KEY}, "neighbourhood must be positive"),
        ({"score": "joint"}, {"neighbourhood": [1, 2], "key": KEY}, "each of the 1 columns"),
    ],
)
def test_bad_arguments_name_the_cause(at_fit, at_predict, message):
    with pytest.raises(ValueError, match=message):
        cops.predict(cops.fit(X, X, bandwidth=1, **at_fit), [0.0], **at_predict)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-38, 1e-30, 1e38])
def test_weights_at_the_limits_of_float32_lose_no_member(unit, rng):
    y = rng.normal(size=100)
    grid = np.linspace(-3, 3, 25)
    weights = np.where(np.abs(y) > 1, 1.0, 2.0)

    def answers(unit):
        band = cops.fit(np.zeros(100), y, bandwidth=0.5, weights=weights * unit)
        p = np.asarray(cops.p_value_grid(band, [0], grid, weights=[2 * unit])[0])
        return p, inside(pieces(cops.predict(band, [0], weights=[2 * unit])), grid)

    p, kept = answers(unit)
    usual_p, usual_kept = answers(1)
    assert (p >= usual_p * (1 - 1e-5)).all()
    assert (kept >= usual_kept).all()
    assert unit == 1e-38 or (p <= usual_p * (1 + 1e-5)).all()  # Half of the smallest weights are subnormal.
