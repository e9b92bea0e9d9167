"""The literal module against the formulas in NumPy, and the fast path against it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._core import literal
from tests.support import reference
from tests.support.checks import OWN_KERNELS
from tests.support.literal_cases import (
    ALPHA,
    GRID,
    QUERIES,
    SCORES,
    X_H,
    H,
    assert_between,
    fitted,
    literal_p_values,
    rows,
)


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


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("score", SCORES)
def test_the_fast_path_gives_the_literal_ranks_and_sets(score, dtype, rng):
    x, y = rows(rng, dtype)
    band = fitted(score, x, y)
    queries = QUERIES.astype(dtype)
    grid = GRID.astype(dtype)
    least, most = (literal_p_values(score, x, y, slack) for slack in (-1e-13, reference.SLACK[dtype]))
    found = np.asarray(cops.p_value_grid(band, queries, grid))
    sets = cops.predict(band, queries, ALPHA, max_intervals=32)
    size = 1 + np.bincount(x[:, 0] >= 0)[(QUERIES[:, :1] >= 0) * 1]
    assert ((np.rint(size * least) <= np.rint(size * found)) & (np.rint(size * found) <= np.rint(size * most))).all()
    assert_between(sets, least, most, grid)


@pytest.mark.slow
@pytest.mark.parametrize("score", ["joint", "conditional"])
def test_a_jump_in_the_kernel_of_x_loses_no_member(score, rng):
    x, y = (values.round(1) for values in rows(rng, "float32"))
    options = {"queries": x[:4], "h": [0.5, 0.5], "x_h": [0.5, 0.5]}
    band = fitted(score, x, y, OWN_KERNELS["box"], options["h"], options["x_h"])
    grid = np.resize(np.unique(y), 110)
    least = literal_p_values(score, x, y, -1e-13, grid=grid, kernel=_box, **options)
    assert (np.asarray(cops.p_value_grid(band, x[:4], grid)) >= least.astype("float32")).all()


def _box(u):
    return (jnp.abs(u) <= 1).astype(u.dtype)
