"""The literal module against the formulas in NumPy, and the fast path against it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax import _literal as literal
from cops_jax._conformity import Queries, Request
from tests import reference
from tests.checks import OWN_KERNELS, inside, pieces, precision

ROWS, H, X_H, ALPHA = 48, np.array([0.45, 0.8]), np.array([0.5, 0.9]), 0.25
QUERIES = np.array([[-0.6, 0.1], [0.3, -0.4], [1.4, 1.0], [9.0, 0.0]])
GRID = np.linspace(-9, 9, 110)
SCORES = ["local", "joint", "conditional"]


def rows(rng, dtype):
    x = rng.uniform(-1, 1, (ROWS, 2))
    return x.astype(dtype), (x[:, 0] + rng.normal(size=ROWS).round(1) + rng.choice([-3, 3], ROWS)).astype(dtype)


@functools.partial(jax.jit, static_argnames=("score", "kernel"))
def _p_values(sample, queries, h, x_h, grid, slack, score, kernel):
    made = literal.local(h, kernel) if score == "local" else getattr(literal, score)(h, x_h, kernel, kernel)
    return literal.p_values(made, sample, queries, grid, slack)


def literal_p_values(
    score, x, y, slack, *, grid=GRID, weight=1, queries=QUERIES, h=H, x_h=X_H, kernel=literal.gaussian
):
    """In float64, for values as rounded to the dtype of y."""
    with precision("float64"):
        x, y, grid, queries, h, x_h = (np.asarray(a, y.dtype).astype(float) for a in (x, y, grid, queries, h, x_h))
        sample = literal.Points(x, y, (x[:, 0] >= 0) * 1, weight * np.ones(len(y)))
        asked = literal.Points(queries, queries[:, 0], (queries[:, 0] >= 0) * 1, np.ones(len(queries)))
        return np.asarray(_p_values(sample, asked, h, x_h, grid, slack, score, kernel))


def fitted(score, x, y, kernel="gaussian", h=H, x_h=X_H):
    return cops.fit(x, y, cops.edge_bins([[0.0], []]), h, kernel, score, None if score == "local" else x_h)


@pytest.mark.parametrize("score", SCORES)
def test_the_literal_module_is_the_papers_formula(score, rng):
    x, y = rows(rng, "float64")
    right = x[:, 0] >= 0
    options = {} if score == "local" else {"ranked": right, "score": score, "x": x, "query": QUERIES[1], "x_h": X_H}
    expected = reference.p_values(y[right] if score == "local" else y, GRID, H[1], 1e-12, **options)
    np.testing.assert_allclose(literal_p_values(score, x, y, 1e-12)[1], expected)


def test_members_are_those_whose_p_value_reaches_alpha():
    y = jnp.array([0.0, 0.1, 0.2, 0.3, 5])
    sample = literal.Points(jnp.zeros((5, 1)), y, jnp.zeros(5, int), jnp.ones(5))
    query = jax.tree.map(lambda column: column[:1], sample)
    found = jax.jit(lambda: literal.members(literal.local(jnp.ones(1)), sample, query, jnp.array([0.15, 2.5]), 0.5))()
    assert found.tolist() == [[True, False]]


@pytest.mark.parametrize("score", SCORES)
def test_the_fast_path_gives_the_literal_ranks_and_sets(score, dtype, rng):
    x, y = rows(rng, dtype)
    band, queries, grid = fitted(score, x, y), QUERIES.astype(dtype), GRID.astype(dtype)
    least, most = (literal_p_values(score, x, y, slack) for slack in (-1e-13, reference.SLACK[dtype]))
    found, sets = (
        np.asarray(cops.p_value_grid(band, queries, grid)),
        cops.predict(band, queries, ALPHA, max_intervals=32),
    )
    size = 1 + np.bincount(x[:, 0] >= 0)[(QUERIES[:, :1] >= 0) * 1]
    assert ((np.rint(size * least) <= np.rint(size * found)) & (np.rint(size * found) <= np.rint(size * most))).all()
    for row in range(len(queries)):
        ends = pieces(sets, row)
        assert inside(ends, grid)[least[row] >= ALPHA].all()
        assert not inside(ends + 0.01 * H.max() * np.array([1, -1]), grid)[most[row] < ALPHA].any()


@pytest.mark.parametrize("score", ["joint", "conditional"])
def test_a_jump_in_the_kernel_of_x_loses_no_member(score, rng):
    x, y = (values.round(1) for values in rows(rng, "float32"))
    options = {"queries": x[:4], "h": [0.5, 0.5], "x_h": [0.5, 0.5]}
    band, grid = fitted(score, x, y, OWN_KERNELS["box"], options["h"], options["x_h"]), np.resize(np.unique(y), 110)
    least = literal_p_values(score, x, y, -1e-13, grid=grid, kernel=_box, **options)
    assert (np.asarray(cops.p_value_grid(band, x[:4], grid)) >= least.astype("float32")).all()


def _box(u):
    return (jnp.abs(u) <= 1).astype(u.dtype)


@pytest.mark.parametrize("score", SCORES)
def test_a_rank_is_a_sum_of_weights(score, rng):
    x, y = rows(rng, "float32")
    band, weight = fitted(score, x, y), rng.choice([0, 1, 2, 20], ROWS).astype("int32")
    sample = dataclasses.replace(band._sample, weight=np.resize(weight, len(band._sample.y)))
    totals = np.bincount(x[:, 0] >= 0, weight).astype(int)
    needed = np.array([reference.rank(ALPHA, total) for total in totals], "int32")
    queries = Queries((QUERIES[:, 0] >= 0).astype("int32"), np.ones(4, bool), QUERIES.astype("float32"))
    sets, which = band._fitted.sets(sample, queries, Request(needed, band.bounds, "exact", 32))
    least, most = (literal_p_values(score, x, y, slack, weight=weight) for slack in (-1e-13, 1e-4))
    for row, own in enumerate(range(4) if which is None else which):
        assert inside(pieces(sets, own), GRID)[least[row] >= ALPHA].all()
        assert not inside(pieces(sets, own) + 0.01 * np.array([1, -1]), GRID)[most[row] < ALPHA].any()
