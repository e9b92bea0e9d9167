"""A small sample in two bins, with its p-values by the literal module."""

import functools

import jax
import numpy as np

import cops_jax as cops
from cops_jax._core import literal
from tests.support.checks import inside, pieces, precision

ROWS = 48
H = np.array([0.45, 0.8])
X_H = np.array([0.5, 0.9])
ALPHA = 0.25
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
    score, x, y, slack, *, grid=GRID, weight=1, own=1, queries=QUERIES, h=H, x_h=X_H, kernel=literal.gaussian
):
    """In float64, for values as rounded to the dtype of y."""
    with precision("float64"):
        x, y, grid, queries, h, x_h = (np.asarray(a, y.dtype).astype(float) for a in (x, y, grid, queries, h, x_h))
        sample = literal.Points(x, y, (x[:, 0] >= 0) * 1, weight * np.ones(len(y)))
        asked = literal.Points(queries, queries[:, 0], (queries[:, 0] >= 0) * 1, own * np.ones(len(queries)))
        return np.asarray(_p_values(sample, asked, h, x_h, grid, slack, score, kernel))


def fitted(score, x, y, kernel="gaussian", h=H, x_h=X_H, **options):
    return cops.fit(x, y, cops.edge_bins([[0.0], []]), h, kernel, score, None if score == "local" else x_h, **options)


def assert_between(sets, least, most, grid=GRID, alpha=ALPHA):
    """Each set holds the members by the p-values `least`, and but for its rounded ends no more than those by `most`."""
    for row in range(len(least)):
        ends = pieces(sets, row)
        assert inside(ends, grid)[least[row] >= alpha].all()
        assert not inside(ends + 0.01 * H.max() * np.array([1, -1]), grid)[most[row] < alpha].any()
