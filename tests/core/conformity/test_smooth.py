"""The joint and conditional scores against a literal refit on the augmented sample."""

import numpy as np
import pytest

import cops_jax as cops
from tests.support import reference
from tests.support.checks import SHAPES, assert_exact_set, inside, pieces, precision, probes

ROWS = 48
H = np.array([0.45, 0.8])
X_H = np.array([0.5, 0.9])
QUERIES = np.array([[-0.6, 0.1], [0.3, -0.4], [1.4, 1.0], [9.0, 0.0]])
HALVES = [[0.0], []]


def sample(rng, shape, dtype):
    x = rng.uniform(-1, 1, (ROWS, 2)).round(1 if shape == "ratings" else 6)
    y = SHAPES[shape](rng, ROWS) + (shape != "ratings") * x[:, 0]
    return x.astype(dtype), y.astype(dtype)


@pytest.mark.slow_in_float64
@pytest.mark.parametrize(
    ("score", "kernel", "dtype"),
    [
        *((score, "gaussian", dtype) for score in ("joint", "conditional") for dtype in ("float32", "float64")),
        pytest.param("joint", "epanechnikov", "float32", marks=pytest.mark.slow),
        pytest.param("conditional", "gaussian4", "float32", marks=pytest.mark.slow),
    ],
)
def test_sets_and_p_values_are_exact(score, kernel, dtype, rng):
    alpha = 0.25
    queries = QUERIES.astype(dtype)
    h = H.astype(dtype)
    x_h = X_H.astype(dtype)
    for shape in ("bimodal", "ratings", "cauchy"):
        x, y = sample(rng, shape, dtype)
        grid = np.resize(probes(y, 0.5, grid=60), 110)
        with precision(dtype):
            band = cops.fit(x, y, cops.edge_bins(HALVES), h, kernel, score, x_h)
            sets = cops.predict(band, queries, alpha, max_intervals=32)
            found = np.asarray(cops.p_value_grid(band, queries, grid))
        for row, query in enumerate(queries):
            side = int(query[0] >= 0)
            options = {"kernel": kernel, "score": score, "x": x, "query": query, "x_h": x_h}

            def literal(points, slack, side=side, options=options, x=x, y=y):
                return reference.p_values(y, points, h[side], slack, (x[:, 0] >= 0) == side, **options)

            assert (found[row] <= literal(grid, reference.SLACK[dtype]).astype(dtype)).all()
            assert (found[row] >= literal(grid, -1e-13).astype(dtype)).all()
            assert_exact_set(pieces(sets, row), lambda *a: literal(*a) >= alpha, y, h[side], grid=80)


@pytest.mark.slow
def test_algorithm_1_is_the_joint_sandwich(rng):
    x, y = rng.normal(size=(2, 300)).astype("float32")
    band = cops.fit(x, y, bandwidth=0.5, score="joint", x_bandwidth=0.4)
    queries = np.array([0.0, 1.5, 6.0])
    inner, exact, outer = (cops.predict(band, queries, 0.1, method) for method in ("inner", "exact", "sandwich"))
    assert exact.count.tolist()[::2] == [1, 0]
    assert exact.length[2] == 0
    assert exact.hull[2].tolist() == [np.inf, -np.inf]

    def density(u, v):
        return np.exp(-0.5 * (((u[:, None] - x) / 0.4) ** 2 + ((v[:, None] - y) / 0.5) ** 2)).sum(axis=1)

    grid = np.linspace(-5, 5, 10001)
    level = np.sort(density(x, y))[reference.rank(0.1, 300) - 1] - 1
    for row, query in enumerate(queries):
        expected = density(np.full_like(grid, query), grid) >= level
        np.testing.assert_allclose(pieces(outer, row).ravel(), grid[1:][np.diff(expected)], atol=0.005)
        assert (inside(pieces(inner, row), grid) <= inside(pieces(exact, row), grid)).all()
        assert (inside(pieces(exact, row), grid) <= inside(pieces(outer, row), grid)).all()


@pytest.mark.slow
def test_a_joint_set_stays_bounded_when_scores_underflow(rng):
    x = rng.normal(size=12)
    y = np.append(rng.normal(size=11), 100)
    band = cops.fit(x, y, bandwidth=1, score="joint", x_bandwidth=1)
    sets = cops.predict(band, [0.0, 0.0, 500.0])
    assert sets.contains([-90, 95, 0]).tolist() == [True, True, False]
    assert np.isfinite(sets.length).all()
    np.testing.assert_allclose(cops.p_values(band, [0.0, 500.0], [1e4, 0.0]), 1 / 13)


@pytest.mark.slow
def test_many_rows_and_queries_go_through_tiles(rng):
    x = rng.uniform(-1, 1, 700)
    y = rng.normal(size=700)
    queries = rng.uniform(-1, 1, 600)
    candidates = rng.normal(size=600) * 1.5
    band = cops.fit(x, y, bandwidth=0.3, score="conditional", x_bandwidth=0.2)
    p = cops.p_values(band, queries, candidates)
    covered = cops.predict(band, queries).contains(candidates)
    assert (covered >= (p >= 0.1)).all()
    assert (covered <= (p >= 0.095)).all()
    for row in (0, 300, 599):
        options = {"score": "conditional", "x": x, "query": queries[row], "x_h": 0.2}
        low, high = (reference.p_values(y, candidates[[row]], 0.3, slack, **options)[0] for slack in (0, 1e-4))
        assert np.float32(low) <= p[row] <= np.float32(high)


@pytest.mark.parametrize("method", ["sandwich", "inner"])
def test_the_conditional_score_has_no_sandwich(method, rng):
    x, y = sample(rng, "normal", "float32")
    band = cops.fit(x, y, cops.edge_bins(HALVES), H, score="conditional", x_bandwidth=X_H)
    with pytest.raises(ValueError, match="Use method='exact'"):
        cops.predict(band, QUERIES, method=method)


@pytest.mark.slow
def test_a_joint_set_is_the_line_when_the_kth_row_has_no_neighbour_at_all():
    band = cops.fit([0.0], [0.0], bandwidth=1, score="joint", x_bandwidth=1)
    assert pieces(cops.predict(band, [0.0, 0.0, 500.0], 0.6)).tolist() == [[-np.inf, np.inf]]
