"""Derivatives of the ends of sets, against differences of literal sets in float64."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax import Sets, learned, online, scores
from tests.support import literal_curves
from tests.support.checks import SHAPES, plan_changed, precision, slow_but

HALVES = cops.label_bins(2)
STEP = 1e-7


def boundary(is_member, outside, toward, reach):
    """The first member on the way from a point that is none."""
    trials = outside + toward * np.linspace(0, reach, 60)
    inside = trials[np.flatnonzero(is_member(trials))[0]]
    outside = inside - toward * reach / 59
    for _ in range(45):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_member(np.array([middle]))[0] else (inside, middle)
    return inside


def literal_moves(members_at, sets, row, reach):
    """The central difference of each finite end of one set, where `members_at(t)` tests y after a step t."""
    moves = []
    for ends, toward in [(sets.lower, 1), (sets.upper, -1)]:
        for end in filter(np.isfinite, np.asarray(ends[row], np.float64)):
            after, before = (boundary(members_at(t), end - toward * reach / 9, toward, reach) for t in (STEP, -STEP))
            moves.append((after - before) / (2 * STEP))
    return np.array(moves)


def found_moves(sets, tangent, row):
    return np.concatenate(
        [np.asarray(d[row])[np.isfinite(e[row])] for e, d in [(sets.lower, tangent.lower), (sets.upper, tangent.upper)]]
    )


def local_members(y, h, ranked, weights, alpha):
    def sums(points):
        return np.exp(-(((points[:, None] - y) / h) ** 2) / 2)

    others = sums(y).sum(axis=1) - 1

    def is_member(points):
        kernels = sums(points)
        beaten = others + kernels <= kernels.sum(axis=1, keepdims=True)
        return 1 + beaten @ (ranked * weights) >= alpha * (1 + ranked @ weights)

    return is_member


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("way", slow_but("lattice", ["lattice", "sums", "weighted"]))
def test_the_ends_of_local_sets_move_as_the_exact_ones(way, dtype, rng):
    rows = 500
    x = np.arange(rows) % 2
    y = (rng.normal(size=rows) + 6 * x * rng.integers(2, size=rows)).astype(dtype)
    h = np.array([0.3, 0.45], dtype)
    ranked = rng.random(rows) < 0.8
    weights = rng.choice([0.5, 1, 2], rows) if way == "weighted" else np.ones(rows)
    given, asked = ({"weights": weights}, {"weights": [1, 1]}) if way == "weighted" else ({}, {})
    alphas = [0.107, 0.303]

    @jax.jit
    def sets_and_tangent(y, h, dy, dh):
        def sets_of(y, h):
            return cops.predict(cops.fit(x, y, HALVES, h, ranked=ranked, **given), [0, 1], alphas, **asked)

        return jax.jvp(sets_of, (y, h), (dy, dh))

    for dy, dh in [(rng.normal(size=rows), np.zeros(2)), (np.zeros(rows), np.ones(2))]:
        with plan_changed(**{"lattice_rows": 0} if way == "sums" else {}):
            sets, tangent = jax.device_get(sets_and_tangent(y, h, dy.astype(dtype), dh.astype(dtype)))
        assert sets.count[0].tolist() == [1, 2]
        for level, bin in np.ndindex(2, 2):
            own = x == bin

            def members_at(t, own=own, bin=bin, alpha=alphas[level], dy=dy, dh=dh):
                return local_members(
                    y[own] + t * dy[own], float(h[bin]) + t * dh[bin], ranked[own], weights[own], alpha
                )

            expected = literal_moves(members_at, sets, (level, bin), 0.013 * h[bin])
            tolerance = 1e-3 if dtype == "float32" else 1e-5
            np.testing.assert_allclose(found_moves(sets, tangent, (level, bin)), expected, tolerance, tolerance)


@pytest.mark.slow
def test_a_length_follows_the_scale_of_y_through_the_default_bandwidth_bins_and_bounds(rng):
    """Whatever moves with y leaves a length that is linear in its scale, and free of its shift. NaN is masked."""
    y = np.abs(rng.normal(size=120)).astype("float32")
    mask = np.arange(120) < 110

    def length(scale, shift):
        moved = jnp.where(mask, scale * y + shift, np.nan)
        x = scale * np.arange(120, dtype="float32")
        band = cops.fit(x, moved, cops.quantile_bins(x, 2, mask=mask), bounds=(shift, None), mask=mask)
        return cops.predict(band, x[::60], 0.2).length.sum()

    value, (by_scale, by_shift) = jax.tree.map(float, jax.jit(jax.value_and_grad(length, (0, 1)))(2.0, 1.0))
    assert by_scale == pytest.approx(value / 2, rel=0.01)
    assert by_shift == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["cauchy", "ratings", "far_clusters", "rounded"])
def test_hard_samples_have_finite_gradients_that_follow_a_shift(shape, rng):

    y = SHAPES[shape](rng, 100).astype("float32")
    for h in (0.02, 0.5):
        sets, tangent = shifted_sets(y, h)
        assert found_moves(sets, tangent, 0) == pytest.approx(1, abs=0.01)
        assert np.isfinite(length_gradient(y, h)).all()


def one_bin(y, h):
    return cops.predict(cops.fit(np.zeros(len(y)), y, bandwidth=h), [0.0])


shifted_sets = jax.jit(lambda y, h: jax.jvp(lambda y: one_bin(y, h), (y,), (jnp.ones_like(y),)))
length_gradient = jax.jit(jax.grad(lambda y, h: one_bin(y, h).length[0]))


@pytest.mark.slow
def test_all_orders_of_jit_vmap_and_grad_agree(rng):
    y = rng.normal(size=(2, 100)).astype("float32")

    def length(y):
        return one_bin(y, 0.5).length[0]

    expected = np.stack([length_gradient(own, 0.5) for own in y])
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(jax.grad(length)(y[0]), expected[0], atol=1e-4)
    np.testing.assert_allclose(jax.grad(lambda y: jax.jit(jax.vmap(length))(y).sum())(y), expected, atol=1e-4)


def curve_members(nodes, values, y, alpha):
    ranked = [literal_curves.scores(nodes, own, y[[row]])[0] for row, own in enumerate(values[1:])]
    return lambda points: literal_curves.p_values(ranked, literal_curves.scores(nodes, values[0], points)) >= alpha


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["smooth", "steps"])
def test_the_ends_of_a_curves_set_move_as_the_exact_ones(shape, dtype, rng):
    nodes = np.linspace(-3, 3, 24)
    values = np.exp(-((np.abs(nodes) - 1.5) ** 2) * rng.uniform(1, 2, (40, 1))) * rng.uniform(0.8, 1, (40, 24))
    given = nodes, values, rng.normal(size=39).clip(-2, 2) * 0.6 + 1.5
    given = [array.astype(dtype) for array in given]

    def expanded(nodes, values, y):
        return (nodes, values, y) if shape == "smooth" else (nodes.repeat(2)[1:-1], values[:, 1:].repeat(2, axis=1), y)

    def sets_of(*given):
        nodes, values, y = expanded(*given)
        curves = learned.Curves(nodes, values)
        return learned.predict(learned.fit(curves[1:], y), curves[:1], alpha=0.31)

    sets_and_tangent = jax.jit(lambda moves: jax.jvp(sets_of, given, moves))
    for moved in range(3):
        moves = [(place == moved) * rng.normal(size=array.shape) for place, array in enumerate(given)]
        sets, tangent = jax.device_get(sets_and_tangent([move.astype(dtype) for move in moves]))
        assert sets.count[0] >= 2

        def members_at(t, moves=moves):
            return curve_members(*expanded(*(array + t * move for array, move in zip(given, moves, strict=True))), 0.31)

        expected = literal_moves(members_at, sets, 0, 1e-3)
        assert np.abs(expected).max() > 0.01 or (shape == "steps" and moved > 0)
        np.testing.assert_allclose(found_moves(sets, tangent, 0), expected, 2e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["quantiles", "draws", "histogram"])
def test_gradients_reach_a_models_own_outputs_past_masked_rows(source, rng):
    y = rng.normal(size=40).astype("float32")
    points = np.sort(rng.normal(size=(40, 19)), axis=1).astype("float32") * 1.5
    points[:, 9] = points[:, 8]

    def length(scale):
        masked = jnp.where(np.arange(40)[:, None] == 39, np.nan, scale * points)
        curves = {
            "quantiles": lambda: learned.Curves.from_quantiles(np.arange(1, 20) / 20, masked),
            "draws": lambda: learned.Curves.from_draws(masked),
            "histogram": lambda: learned.Curves.from_histogram(masked, np.ones((40, 18))),
        }[source]()
        band = learned.fit(curves, scale * y, mask=np.arange(40) < 39)
        return learned.predict(band, curves[:5], alpha=0.4).length.sum()

    value, gradient = map(float, jax.jit(jax.value_and_grad(length))(2.0))
    assert gradient == pytest.approx(value / 2, rel=0.01)


@pytest.mark.parametrize("weights", [None, np.ones(39)], ids=["plain", "weighted"])
def test_a_threshold_has_the_gradient_of_its_own_score(weights, rng):
    s = rng.normal(size=(39, 2)).astype("float32") ** 2

    def length(s):
        ranks = scores.fit(s, weights=weights)
        threshold = scores.threshold(ranks, alpha=0.11, weights=None if weights is None else [1.0])
        return Sets.between(-threshold, threshold).length.sum()

    np.testing.assert_array_equal(jax.grad(length)(s), 2 * (s == np.sort(s, axis=0)[-4]))


Y = np.linspace(-2, 2, 30, dtype="float32")
WITH_NO_GRADIENT = {
    "joint": lambda y: cops.predict(cops.fit(Y, y, bandwidth=0.5, score="joint"), [0.0]).length,
    "kernel": lambda y: cops.predict(cops.fit(Y, y, bandwidth=0.5, kernel="epanechnikov"), [0.0]).length,
    "sandwich": lambda y: cops.predict(cops.fit(Y, y, bandwidth=0.5), [0.0], method="sandwich").length,
    "p-values": lambda y: cops.p_values(cops.fit(Y, y, bandwidth=0.5), [0.0], [0.0]),
    "ranks": lambda y: scores.p_values(scores.fit(y), [0.0]),
    "tune": lambda y: cops.tune(jax.random.key(0), Y, y, bins=[1]).band.bandwidth,
    "mixtures": lambda y: learned.Mixtures([1.0], np.zeros((30, 1, 1)), [[[1.0]]]).score(y),
    "stream": lambda y: online.backtest(None, y, Y).sets.length,
}


@pytest.mark.parametrize("name", slow_but("ranks", WITH_NO_GRADIENT))
def test_a_gradient_that_is_stopped_warns_each_time_and_only_if_asked_for(name):
    call = WITH_NO_GRADIENT[name]
    for wrap in (lambda function: function, jax.jit):
        with pytest.warns(UserWarning, match="gradient was asked"):
            jax.eval_shape(jax.grad(wrap(lambda y: call(y).sum())), Y)
    jax.eval_shape(jax.grad(lambda y: call(jax.lax.stop_gradient(y)).sum() + y.sum()), Y)


def test_a_call_with_no_gradient_compiles_no_rule(monkeypatch):
    def operations():
        text = jax.jit(lambda y: one_bin(y, 0.5)).lower(Y).as_text()
        return len(re.findall(r"stablehlo\.(?!constant)", text))

    with_rule = operations()
    monkeypatch.setattr("cops_jax._host.api.predict.has_derivative", lambda *_: False)
    assert with_rule == operations()


@pytest.mark.slow
def test_a_second_derivative_is_the_change_of_the_first(rng):
    with precision("float64"):
        y = rng.normal(size=60)
        first = jax.jit(jax.grad(lambda h: one_bin(y, h).length[0]))
        second = float(jax.jit(jax.grad(first))(0.5))
        assert second == pytest.approx(float(first(0.50001) - first(0.49999)) / 2e-5, rel=1e-3)
        assert abs(second) > 0.01


@pytest.mark.slow
def test_curves_have_gradients_in_far_tails_at_flat_ends_and_of_second_order():
    def tail_score(values):
        return learned.Curves([0, 1, 2], values).score([1.5])[0]

    def cells(edges):
        return learned.Curves.from_histogram(edges, [[0.2, 0.5, 0.3]]).sets(-0.1).length[0]

    def tent(threshold):
        return learned.Curves([-1, 0, 1], [[0, 1, 0]]).sets(threshold).length[0]

    @jax.jit
    def derivatives(values, edges):
        return jax.grad(tail_score)(values), jax.grad(cells)(edges), jax.grad(jax.grad(tent))(-0.25)

    in_tail, of_edges, second = derivatives(np.array([1, 1e-20, 0], "float32"), np.arange(4, dtype="float32"))
    np.testing.assert_allclose(in_tail, [0, -1 / 4, -3 / 4], atol=1e-6)  # The score is near -(v_1 + 3 v_2) / 4.
    np.testing.assert_allclose(of_edges, [-1, 0, 0, 1], atol=1e-4)
    np.testing.assert_allclose(second, 4, rtol=1e-3)  # The length is 2 - 2 sqrt(-threshold).
