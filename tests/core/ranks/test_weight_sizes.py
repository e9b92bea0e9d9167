"""No weight of any size shrinks a set or puts p outside [0, 1]."""

from fractions import Fraction

import jax
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._core.ranks import Magnitudes, Weights
from tests.support import reference
from tests.support.checks import inside, pieces, precision
from tests.support.literal_cases import ALPHA, GRID, QUERIES, ROWS, SCORES, X_H, H, fitted, rows

pytestmark = pytest.mark.filterwarnings("ignore::cops_jax.SmallBinWarning")
KEY = jax.random.key(0)


def any_size(rng, size, dtype):
    """Weights around one power of two in the dtype's range, often at its ends; spread little or much, and some 0."""
    limits = np.finfo(dtype)
    lowest = limits.minexp - limits.nmant
    highest = limits.maxexp - 1
    centre = rng.choice([lowest + 8, limits.minexp, highest, rng.uniform(lowest, highest)])
    powers = centre + rng.choice([0, 2, 30, highest]) * rng.normal(size=size)
    weights = 2.0 ** np.minimum(powers, highest) * (rng.random(size) > rng.choice([0, 0.5]))
    return np.append(2.0**centre, weights[1:]).astype(dtype)


def beaten(score, x, y, slack):
    """[q, G, n] Which rows each candidate matches or beats, and [q, n] which are in its bin."""
    x, y, queries, grid, h, x_h = (np.asarray(a, y.dtype).astype(float) for a in (x, y, QUERIES, GRID, H, X_H))
    in_bin = (queries[:, :1] >= 0) == (x[:, 0] >= 0)
    found = np.zeros((len(queries), len(grid), len(y)), bool)
    for q, query in enumerate(queries):
        used = in_bin[q] | (score != "local")
        for g, candidate in enumerate(grid):
            options = {"score": score, "x": x[used], "query": query, "x_h": x_h}
            scores = reference.augmented_scores(y[used], candidate, h[int(query[0] >= 0)], **options)
            found[q, g, used] = scores[:-1] <= scores[-1] * (1 + slack)
    return found & in_bin[:, None], in_bin


def exact_p_values(wins, in_bin, weights, own):
    """In whole multiples of the smallest float64. With no weight at all, p is 1."""
    weights, own = (np.array([int(Fraction(float(w)) * 2**1074) for w in given], object) for given in (weights, own))
    top = own[:, None] + wins @ weights
    bottom = own + in_bin @ weights
    return np.array(
        [[part / whole if whole else 1.0 for part in parts] for parts, whole in zip(top, bottom, strict=True)]
    )


def assert_holds_members(sets, p, grid):
    for row in range(len(p)):
        assert inside(pieces(sets, row), grid)[p[row] >= ALPHA].all()


@pytest.mark.slow
@pytest.mark.parametrize("score", SCORES)
def test_weights_of_any_size_keep_every_member(score, dtype, rng):
    x, y = rows(rng, dtype)
    queries = QUERIES.astype(dtype)
    grid = GRID.astype(dtype)
    (wins, in_bin), (near_wins, _) = (beaten(score, x, y, slack) for slack in (-1e-13, reference.SLACK[dtype]))
    for _ in range(60):
        given = any_size(rng, ROWS + len(queries), rng.choice([dtype, "float32"]))
        weights = given[:ROWS]
        own = given[ROWS:]
        band = fitted(score, x, y, weights=weights)
        found = np.asarray(cops.p_value_grid(band, queries, grid, weights=own))
        least = exact_p_values(wins, in_bin, weights, own)
        assert ((found >= 0) & (found <= 1)).all()
        assert (found >= least * (1 - np.finfo(dtype).eps)).all()
        assert_holds_members(cops.predict(band, queries, ALPHA, max_intervals=32, weights=own), least, grid)
        if not ((given > 0) & (given < np.finfo(dtype).tiny)).any():
            # The allowance of docs/method/numerics.md. A bin whose rows weigh nothing gives p = 1.
            allowance = 4e-6 + 4e-9 * ROWS if dtype == "float32" else 1e-14
            weighed = (in_bin & (weights > 0)).any(axis=1)
            assert (found <= exact_p_values(near_wins, in_bin, weights, own) + allowance)[weighed].all()


@pytest.mark.slow
def test_float64_weights_below_the_range_of_float32_keep_every_member(rng):
    x, y = rows(rng, "float32")
    queries = QUERIES.astype("float32")
    grid = GRID.astype("float32")
    wins, in_bin = beaten("local", x, y, -1e-13)

    def answers(weights, own):
        band = fitted("local", x, y, weights=weights)
        return cops.predict(band, queries, ALPHA, max_intervals=32, weights=own)

    traced = jax.jit(answers)
    for _ in range(20):
        given = np.append(1e-43, 10 ** rng.uniform(-48, -43, ROWS + 3))
        least = exact_p_values(wins, in_bin, given[:ROWS], given[ROWS:])
        assert_holds_members(answers(given[:ROWS], given[ROWS:]), least, grid)
        with precision("float64"):
            assert_holds_members(traced(given[:ROWS], given[ROWS:]), least, grid)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.02, 0.7])
def test_neighbourhoods_of_weights_of_any_size_keep_every_member(width, rng):
    x, y = rows(rng, "float32")
    queries = QUERIES.astype("float32")
    grid = GRID.astype("float32")
    wins, in_bin = beaten("conditional", x, y, -1e-13)
    centres = queries + np.float32(width) * np.asarray(jax.random.normal(KEY, queries.shape))
    to_rows = (((x - centres[:, None].astype(float)) / width) ** 2).sum(axis=2)
    to_queries = (((queries - centres.astype(float)) / width) ** 2).sum(axis=1)
    for _ in range(30):
        given = any_size(rng, ROWS + len(queries), "float32")
        with np.errstate(divide="ignore"):
            logs = np.log(given.astype(float))
        logs = np.column_stack([np.where(in_bin, logs[:ROWS] - to_rows / 2, -np.inf), logs[ROWS:] - to_queries / 2])
        ratios = np.exp(logs - logs.max(axis=1, keepdims=True, initial=-1e300))
        weights = ratios[:, :-1]
        own = ratios[:, -1]
        least = np.vstack([exact_p_values(wins[[q]], in_bin[[q]], weights[q], own[[q]]) for q in range(len(own))])
        band = fitted("conditional", x, y, weights=given[:ROWS])
        options = {"max_intervals": 32, "weights": given[ROWS:], "neighbourhood": width, "key": KEY}
        assert_holds_members(cops.predict(band, queries, ALPHA, **options), least, grid)


@pytest.mark.slow
def test_weights_that_fade_through_the_subnormals_give_the_answers_of_their_ratios(dtype, rng):
    x = rng.random(2048).astype(dtype)
    y = rng.normal(size=2048).astype(dtype)
    ratios = np.exp(-170 * (np.append(x, 0.51).astype(float) - 0.5))
    scale = np.exp(-85) if dtype == "float32" else 3e-308

    def answers(weights):
        band = cops.fit(x, y, cops.uniform_bins(0, 1, 2), 0.4, weights=weights[:-1])
        p = cops.p_value_grid(band, [0.51], np.linspace(-3, 3, 13), weights=weights[-1:])
        return np.asarray(p), np.asarray(cops.predict(band, [0.51], weights=weights[-1:]).hull)

    p, hull = answers(ratios * scale)
    usual_p, usual_hull = answers(ratios)
    np.testing.assert_allclose(p, usual_p, atol=1e-5)
    np.testing.assert_allclose(hull, usual_hull, atol=0.004)


@pytest.mark.slow
def test_more_equal_weights_than_a_float32_sum_can_count():
    rows = 70_000_000

    @jax.jit
    def sums(weight):
        weights = Weights.of(Magnitudes.of(jax.numpy.full(rows, weight)), jax.numpy.zeros(rows, "int32"), 1)
        return weights.total[0], weights.units[0]

    total, units = jax.device_get(sums(np.float32(0.3)))
    assert int(total) == rows * int(units)
