"""Polynomials that stand for all the rows of a cell, which make Gaussian sums linear in n.

For a row d bandwidths from its cell's centre, K(u - d) = exp(-u^2 / 2) times a power series in u
whose coefficients are smooth in d. So a few moments of d give the whole cell's term. In the other
direction, S is smooth across a cell, so a few samples of it give its value at each row.

The orders are set by the worst case: 10^7 rows at one edge of a cell, seen from where they add up to
about one row's worth. The error there is below `precision.tolerance`.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.polynomial import Polynomial, chebyshev

from cops_jax._base import Float, add_rows, count, dot, offsets, search, take
from cops_jax._density.cells import CELL_WIDTH, Cells
from cops_jax._density.sources import CellSources

_RADIUS = CELL_WIDTH / 2
# By bytes per float: moments of a cell, terms of its series, and samples of S across it (odd).
_ORDERS = {4: (8, 11, 9), 8: (14, 18, 15)}


def _positions(y: Array, of_row: Array, centre: Array, stretch: Array) -> Array:
    """Each row's place in its cell, in [-1, 1]. The clip is for rows that have no cell."""
    return jnp.clip((y - take(centre, of_row)) * take(stretch, of_row), -1.01, 1.01)


def _geometry(cells: Cells, h: Array) -> tuple[Array, Array]:
    return cells.centre, 1 / (_RADIUS * take(h, cells.bin))


def cell_sources(
    y: Float[Array, " n"], cells: Cells, h: Float[Array, " b"], polynomial: tuple[float, ...]
) -> CellSources:
    """Summarise each cell for the kernel `polynomial`(u) exp(-u^2 / 2)."""
    table = jnp.asarray(_series_table(polynomial, y.dtype.itemsize), y.dtype)
    series = dot(table.T, _moments(y, cells, h, len(table)).T)
    start = search(cells.bin, 0, count(cells.rows > 0), jnp.arange(len(h) + 1, dtype=jnp.int32))
    return CellSources(start, cells.low, cells.high, cells.centre, series, offsets(cells.rows))


def _moments(y: Array, cells: Cells, h: Array, order: int) -> Array:
    """The mean of each power of the rows' positions, by cell: [c, order].

    Adding a million tied floats drifts by one part in a hundred, and in an order that varies on a
    GPU. So the sums are in fixed point, as fine as each cell's count allows, with dithered rounding.
    """
    bits, geometry = 8 * y.dtype.itemsize, _geometry(cells, h)
    rows = jnp.maximum(cells.rows, 1).astype(y.dtype)
    scale = 0.8 * 2.0 ** (bits - 1) / rows

    def powers(y: Array, of_row: Array) -> tuple[Array, Array]:
        position, unit = _positions(y, of_row, *geometry)[:, None], take(scale, of_row)[:, None]
        golden = jnp.arange(len(y), dtype=jnp.uint32) * jnp.uint32(2654435769)  # spreads evenly over 32 bits
        dither = (golden >> 8).astype(y.dtype)[:, None] * 2.0**-24
        power = np.arange(order)[None]
        for bit in range((order - 1).bit_length()):
            unit, position = unit * jnp.where(power >> bit & 1 > 0, position, 1), position * position
        return of_row, jnp.floor(unit + dither).astype(f"int{bits}")

    empty = jnp.zeros((len(rows), order), f"int{bits}")
    sums = add_rows(empty, powers, y, cells.of_row)
    return sums.astype(y.dtype) / (scale * rows)[:, None]


@functools.cache
def _series_table(polynomial: tuple[float, ...], itemsize: int) -> np.ndarray:
    """The matrix from a cell's moments to the coefficients of its series in u."""
    moments, terms, _ = _ORDERS[itemsize]
    nodes = chebyshev.chebpts1(moments)
    series = np.zeros((moments, terms + len(polynomial) - 1))
    for row, d in zip(series, nodes * _RADIUS, strict=True):
        exponential = [math.exp(-d * d / 2) * d**k / math.factorial(k) for k in range(terms)]
        row[:] = np.convolve(Polynomial(polynomial)(Polynomial([-d, 1])).coef.astype(float), exponential)
    return np.linalg.solve(np.vander(nodes, increasing=True), series)


def sample_shifts(dtype: DTypeLike) -> np.ndarray:
    """Where to sample S, in bandwidths from a cell's centre. The middle one is the centre."""
    return (_RADIUS * chebyshev.chebpts1(_ORDERS[jnp.dtype(dtype).itemsize][2])).astype(dtype)


def fit_samples(samples: Float[Array, " order"]) -> Float[Array, " order"]:
    """Chebyshev coefficients through values at `sample_shifts`."""
    nodes = chebyshev.chebpts1(len(samples))
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return dot(samples, inverse.T)


def interpolate(
    coefficients: Float[Array, "c order"], y: Float[Array, " n"], cells: Cells, h: Float[Array, " b"]
) -> Float[Array, " n"]:
    """Evaluate each cell's Chebyshev series at its rows by Clenshaw's recurrence."""
    position = _positions(y, cells.of_row, *_geometry(cells, h))
    series = [take(column, cells.of_row) for column in coefficients.T]
    current = previous = jnp.zeros_like(y)
    for coefficient in series[:0:-1]:
        current, previous = coefficient + 2 * position * current - previous, current
    return series[0] + position * current - previous
