"""The error of the cells' polynomials, in the worst case that docs/method/derivation.md describes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial, chebyshev

from cops_jax._core.density import expansion, profile, tolerance
from cops_jax._core.density.cells import Cells
from cops_jax._core.density.kernels import with_margin

PLACES = np.linspace(-1, 1, 41)  # across a cell, whose radius is 1/4
DISTANCES = np.linspace(-10, 10, 2001)  # from its centre


def exact(polynomial, v):
    return Polynomial(polynomial)(v) * np.exp(-(v**2) / 2)


def expanded(table, u):
    """[places, distances] The term of a row at each place, from its moments and the series."""
    moments = np.vander(PLACES, len(table), increasing=True)
    return moments @ table @ np.vander(u, table.shape[1], increasing=True).T * np.exp(-(u**2) / 2)


@pytest.mark.parametrize(("rows", "share"), [(1e7, 0.1), (1e9, 0.5)])
@pytest.mark.parametrize("kernel", ["gaussian", "gaussian4"])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_all_rows_at_one_place_of_a_cell_use_little_of_the_slack(precision, kernel, rows, share):
    polynomial = profile(kernel).polynomial
    table = expansion._series_table(polynomial, np.dtype(precision).itemsize)
    nodes = chebyshev.chebpts1(len(expansion.sample_shifts(precision)))
    through_nodes = chebyshev.chebvander(PLACES, len(nodes) - 1) @ np.linalg.inv(
        chebyshev.chebvander(nodes, len(nodes) - 1)
    )

    at_candidates = expanded(table, DISTANCES)
    at_rows = np.tensordot(through_nodes, [expanded(table, DISTANCES + node / 4) for node in nodes], 1)
    apart = DISTANCES - PLACES[:, None] / 4
    for found, v in [(at_candidates, apart), (at_rows, apart + PLACES[:, None, None] / 4)]:
        truth = rows * exact(polynomial, v)
        assert (np.abs(rows * found - truth) <= share * tolerance(precision) * (np.abs(truth) + 0.25)).all()


def test_at_a_zero_of_the_kernel_the_margin_covers_the_error(dtype):
    kernel = profile("gaussian4")
    table = expansion._series_table(kernel.polynomial, np.dtype(dtype).itemsize)
    u = np.sqrt(3) + PLACES / 4  # The term of the row at each place is truly 0 there.
    margin = jax.jit(lambda u: with_margin(kernel, 0 * u, u, 1))(u.astype(dtype))
    assert (np.abs(np.diag(expanded(table, u))) <= np.asarray(margin) / 10).all()


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize("design", ["golden", "tied"])
def test_the_moments_of_a_huge_cell_use_little_of_the_slack_in_any_order_of_rows(design, plan):
    rows = 2**25
    places = 2 * (np.arange(rows) * (np.sqrt(5) - 1) / 2 % 1) - 1 if design == "golden" else np.full(rows, -0.93)
    places = places.astype("float32")

    @jax.jit
    def moments(places):
        edge = jnp.ones(1, places.dtype)
        cell = Cells(jnp.zeros(rows, "int32"), -edge, edge, jnp.full(1, rows, "int32"), jnp.zeros(1, "int32"))
        return expansion._moments(places, cell, 4 * edge, 8)[0]

    powers = itertools.accumulate([np.ones(rows), *[places] * 7], np.multiply)
    true_moments = [power.mean() for power in powers]
    table = expansion._series_table((1.0,), 4)
    terms = rows * table @ np.vander(DISTANCES, table.shape[1], increasing=True).T * np.exp(-(DISTANCES**2) / 2)
    truth = true_moments @ terms
    assert (np.abs(np.asarray(moments(places)) @ terms - truth) <= 0.25 * tolerance("float32") * (truth + 0.25)).all()
