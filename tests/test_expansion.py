"""The error of the cells' polynomials, in the worst case that docs/derivation.md describes."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial, chebyshev

from cops_jax._density import expansion, profile, tolerance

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
