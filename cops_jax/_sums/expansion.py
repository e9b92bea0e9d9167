"""Polynomials that stand for all the rows of a cell, which make Gaussian sums linear in n.

For a row d bandwidths from its cell's centre, K(u - d) = exp(-u^2 / 2) times a power series in u
whose coefficients are smooth in d. So a few moments of d give the whole cell's term. In the other
direction, S is smooth across a cell, so a few samples of it give its value at each row.

The orders are set by the worst case: 10^7 rows at one edge of a cell, seen from where they add up to
about one row's worth. The error there is below `_ranks.tolerance`.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.polynomial import Polynomial, chebyshev

from cops_jax._loops import dot, map_blocks, take
from cops_jax._segments import offsets, reduce_rows, sizes
from cops_jax._sums.cells import CELL_WIDTH, Cells
from cops_jax._sums.sources import CellSources

_RADIUS = CELL_WIDTH / 2
# By bytes per float: moments of a cell, terms of its series, and samples of S across it (odd).
_ORDERS = {4: (8, 11, 9), 8: (14, 18, 15)}


def _positions(y: Array, of_row: Array, centre: Array, stretch: Array) -> Array:
    """Each row's place in its cell, in [-1, 1]. The clip is for rows that have no cell."""
    return jnp.clip((y - take(centre, of_row)) * take(stretch, of_row), -1.01, 1.01)


def _geometry(cells: Cells, h: Array) -> tuple[Array, Array]:
    return cells.centre, 1 / (_RADIUS * take(h, cells.segment))


def cell_sources(y: Array, cells: Cells, h: Array, polynomial: tuple[float, ...]) -> CellSources:
    """Summarise each cell for the kernel `polynomial`(u) exp(-u^2 / 2)."""
    table = jnp.asarray(_series_table(polynomial, y.dtype.itemsize), y.dtype)
    series = dot(table.T, _moments(y, cells, h, len(table)).T)
    start = offsets(sizes(jnp.where(cells.rows > 0, cells.segment, len(h)), len(h)))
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
        power = np.arange(order)
        for bit in range((order - 1).bit_length()):
            unit, position = unit * jnp.where(power >> bit & 1, position, 1), position * position
        return of_row, jnp.floor(unit + dither).astype(f"int{bits}")

    empty = jnp.zeros((len(rows), order), f"int{bits}")
    sums = reduce_rows("add", empty, powers, y, cells.of_row)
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


def sample_shifts(dtype: DTypeLike) -> Array:
    """Where to sample S, in bandwidths from a cell's centre. The middle one is the centre."""
    return jnp.asarray(_RADIUS * chebyshev.chebpts1(_ORDERS[jnp.dtype(dtype).itemsize][2]), dtype)


def fit_samples(samples: Array) -> Array:
    """Chebyshev coefficients through values at `sample_shifts`."""
    nodes = chebyshev.chebpts1(len(samples))
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return dot(jnp.asarray(inverse, samples.dtype), samples)


def interpolate(coefficients: Array, y: Array, cells: Cells, h: Array) -> Array:
    """Evaluate each cell's Chebyshev series, [c, order], at its rows by Clenshaw's recurrence."""
    geometry = _geometry(cells, h)

    def evaluate(y: Array, of_row: Array) -> Array:
        position, series = _positions(y, of_row, *geometry), take(coefficients, of_row).T
        current = previous = jnp.zeros_like(y)
        for coefficient in series[:0:-1]:
            current, previous = coefficient + 2 * position * current - previous, current
        return series[0] + position * current - previous

    return map_blocks(evaluate, y, cells.of_row)
