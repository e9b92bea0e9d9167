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
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.polynomial import Polynomial, chebyshev

from cops_jax._loops import padded, take
from cops_jax._segments import offsets, scatter, sizes
from cops_jax._sums.cells import CELL_WIDTH, Cells
from cops_jax._sums.sources import Sources

_RADIUS = CELL_WIDTH / 2
_CHUNK = 32
# By bytes per float: moments of a cell, terms of its series, and samples of S across it (odd).
_ORDERS = {4: (8, 11, 9), 8: (14, 18, 15)}


def centres(cells: Cells) -> Array:
    """The middle of each cell. A cell of tied rows sits exactly on them."""
    return cells.low + (cells.high - cells.low) / 2


def positions(y: Array, cells: Cells, h: Array) -> Array:
    """Each row's place in its cell, in [-1, 1]."""
    scale = 1 / (_RADIUS * take(h, cells.segment))
    return jnp.clip((y - take(centres(cells), cells.of_row)) * take(scale, cells.of_row), -1.01, 1.01)


def cell_sources(position: Array, cells: Cells, n_segments: int, polynomial: tuple[float, ...]) -> Sources:
    """Summarise each cell for the kernel `polynomial`(u) exp(-u^2 / 2)."""
    dtype = position.dtype
    table = jnp.asarray(_series_table(polynomial, dtype.itemsize), dtype)
    series = jnp.matmul(table, _moments(position, cells, table.shape[1]), precision=lax.Precision.HIGHEST)
    start = offsets(sizes(jnp.where(cells.rows > 0, cells.segment, n_segments), n_segments))
    terms = padded(jnp.vstack([centres(cells), series]), _CHUNK)
    return Sources(cells.low, cells.high, terms, offsets(cells.rows), start, _CHUNK)


def _moments(position: Array, cells: Cells, order: int) -> Array:
    """Sums of powers of `position` by cell, [order, c].

    Adding a million tied floats drifts by one part in a hundred, and in an order that varies on a
    GPU. So the sums are in fixed point, as fine as each cell's count allows, with dithered rounding.
    """
    dtype, bits = position.dtype, 8 * position.dtype.itemsize
    rows = cells.rows.astype(dtype)
    scale = 0.8 * 2.0 ** (bits - 1) / (rows + 1)
    golden = jnp.arange(len(position), dtype=jnp.uint32) * jnp.uint32(2654435769)
    dither = (golden >> 8).astype(dtype) * 2.0**-24
    row_scale = take(scale, cells.of_row)
    moments = [rows]
    for power in range(1, order):
        fixed = jnp.floor(row_scale * position**power + dither).astype(f"int{bits}")
        moments.append(scatter("add", 0, cells.of_row, fixed, len(rows)).astype(dtype) / scale)
    return jnp.stack(moments)


@functools.cache
def _series_table(polynomial: tuple[float, ...], itemsize: int) -> np.ndarray:
    """The matrix from a cell's moments to the coefficients of its series in u."""
    moments, terms, _ = _ORDERS[itemsize]
    nodes = chebyshev.chebpts1(moments)
    series = np.zeros((moments, terms + len(polynomial) - 1))
    for row, d in zip(series, nodes * _RADIUS, strict=True):
        exponential = [math.exp(-d * d / 2) * d**k / math.factorial(k) for k in range(terms)]
        row[:] = np.convolve(Polynomial(polynomial)(Polynomial([-d, 1])).coef, exponential)
    return np.linalg.solve(np.vander(nodes, increasing=True), series).T


def sample_shifts(dtype: DTypeLike) -> Array:
    """Where to sample S, in bandwidths from a cell's centre. The middle one is the centre."""
    return jnp.asarray(_RADIUS * chebyshev.chebpts1(_ORDERS[jnp.dtype(dtype).itemsize][2]), dtype)


def fit_samples(samples: Array) -> Array:
    """Chebyshev coefficients through values at `sample_shifts`."""
    nodes = chebyshev.chebpts1(len(samples))
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return jnp.matmul(jnp.asarray(inverse, samples.dtype), samples, precision=lax.Precision.HIGHEST)


def interpolate(coefficients: Array, of_row: Array, position: Array) -> Array:
    """Evaluate each row's Chebyshev series, [c, order], by Clenshaw's recurrence."""
    order, flat = coefficients.shape[1], coefficients.ravel()
    current = previous = jnp.zeros_like(position)
    for k in range(order - 1, 0, -1):
        current, previous = take(flat, of_row * order + k) + 2 * position * current - previous, current
    return take(flat, of_row * order) + position * current - previous
