"""Polynomials that stand for all the rows of a cell, which make Gaussian sums linear in n.

In bandwidths from a cell's centre, let a row lie at d and a point at u. Then

    K(u - d) = exp(-u^2 / 2) * sum over j of u^j c_j(d),      c_j(d) = exp(-d^2 / 2) d^j / j!

Each c_j is smooth for |d| <= 1/4, so a few moments of d give the whole cell's term. In the other direction, S is
smooth across a cell, so a few samples of it give its value at each row.

The errors of all three cuts are covered by `precision.slack`. docs/method/derivation.md bounds them.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.polynomial import chebyshev

from cops_jax._base import Float, Int, add_rows, dot, matrix_product, offsets, sizes, tabulated, take
from cops_jax._core.density.cells import CELL_RADIUS, Cells
from cops_jax._core.density.sources import CellSources


class _Orders(NamedTuple):
    moments: int  # of a cell
    terms: int  # of its series in u
    samples: int  # of S across it; odd, so that one is at the centre


_ORDERS = {4: _Orders(8, 11, 9), 8: _Orders(14, 18, 15)}  # by bytes per float


def _positions(y: Array, of_row: Array, centre: Array, radius: Array) -> Array:
    """Each row's place in its cell, in [-1, 1]. The clip is for rows that have no cell."""
    return jnp.clip((y - take(centre, of_row)) * take(1 / radius, of_row), -1.01, 1.01)


def cell_sources(
    y: Float[Array, " n"], cells: Cells, h: Float[Array, " b"], polynomial: tuple[float, ...]
) -> CellSources:
    """Summarise each cell for the kernel `polynomial`(u) exp(-u^2 / 2)."""
    table = jnp.asarray(_series_table(polynomial, y.dtype.itemsize), y.dtype)
    series = dot(table.T, _moments(y, cells, h, len(table)).T)
    start = offsets(sizes(jnp.where(cells.n_rows > 0, cells.bin, len(h)), len(h)))
    return CellSources(start, cells.low, cells.high, cells.centre, series, offsets(cells.n_rows))


def _moments(y: Array, cells: Cells, h: Array, order: int) -> Array:
    """The mean of each power of the rows' positions, by cell: [c, order]."""
    centre = cells.centre
    radius = CELL_RADIUS * take(h, cells.bin)

    def powers_of(of_row: Array, y: Array) -> Array:
        # position^j is the product of position^(2^b) over the bits b of j.
        exponent = np.arange(order)[None]
        square = _positions(y, of_row, centre, radius)[:, None]
        powers = jnp.ones_like(square)
        for bit in range((order - 1).bit_length()):
            powers = powers * jnp.where((exponent >> bit) & 1 > 0, square, 1)
            square = square * square
        return powers

    return cell_means(powers_of, (order,), cells.n_rows, cells.of_row, y)


def cell_means(
    terms_of: Callable[..., Array],
    shape: tuple[int, ...],
    n_rows: Int[Array, " c"],
    of_row: Int[Array, " n"],
    *columns: Array,
) -> Float[Array, " c *shape"]:
    """The mean of `terms_of(of_row, *columns)` in each cell. No term may be much larger than 1.

    Adding a million tied floats drifts by one part in a hundred, and in an order that varies on a
    GPU. So the sums are in fixed point, as fine as each cell's count allows, with dithered rounding.
    """
    dtype = columns[0].dtype
    bits = 8 * dtype.itemsize
    size = jnp.maximum(n_rows, 1).astype(dtype)
    scale = 0.8 * 2.0 ** (bits - 1) / size
    for_each_term = (slice(None), *[None] * len(shape))

    def rounded(row: Array, of_row: Array, *columns: Array) -> tuple[Array, Array]:
        scaled = take(scale, of_row)[for_each_term] * terms_of(of_row, *columns)
        return of_row, jnp.floor(scaled + _dither(row, dtype)[for_each_term]).astype(f"int{bits}")

    empty = jnp.zeros((len(n_rows), *shape), f"int{bits}")
    sums = add_rows(empty, rounded, jnp.arange(len(of_row), dtype=jnp.uint32), of_row, *columns)
    return sums.astype(dtype) / (scale * size)[for_each_term]


def _dither(row: Array, dtype: DTypeLike) -> Array:
    """A number in [0, 1) for each row, to add before rounding down.

    Multiples of the golden ratio fill the range evenly, so the errors of tied rows cancel. But a quasi-random design
    can follow those same multiples, and its errors would then add up. So each 256 rows get an offset from a hash.
    """
    golden = jnp.uint32(2654435769)  # 2^32 over the golden ratio
    offset = (row >> 8) * golden
    for _ in range(2):
        offset = (offset ^ (offset >> 15)) * golden
    return ((row * golden + offset) >> 8).astype(dtype) * 2.0**-24


@functools.cache
def _series_table(polynomial: tuple[float, ...], itemsize: int) -> np.ndarray:
    """The matrix from a cell's moments to the coefficients of its series in u.

    Each coefficient, as a function of d, is replaced by the polynomial that matches it at Chebyshev's nodes.
    """
    orders = _ORDERS[itemsize]
    nodes = _chebyshev_nodes(orders.moments)
    series = np.zeros((orders.moments, orders.terms + len(polynomial) - 1))
    for row, d in zip(series, (nodes * CELL_RADIUS).tolist(), strict=True):
        exponential = np.array([math.exp(-d * d / 2) * d**j / math.factorial(j) for j in range(orders.terms)])
        # Times P(u - d), in which p_k (u - d)^k has the term p_k C(k, i) (-d)^(k - i) u^i.
        for k, factor in enumerate(polynomial):
            for i in range(k + 1):
                row[i : i + orders.terms] += factor * math.comb(k, i) * (-d) ** (k - i) * exponential
    in_powers = np.zeros((orders.moments, orders.moments))  # Column j holds T_j, whose coefficients are whole.
    for j, unit in enumerate(np.eye(orders.moments)):
        in_powers[: j + 1, j] = chebyshev.cheb2poly(unit)
    return matrix_product(in_powers, matrix_product(to_chebyshev(orders.moments), series))


def _chebyshev_nodes(count: int) -> np.ndarray:
    return tabulated(math.sin, np.arange(1 - count, count, 2) * (math.pi / (2 * count)))


def to_chebyshev(count: int) -> np.ndarray:
    """The matrix from a polynomial's values at Chebyshev's nodes to its coefficients.

    The T_j are orthogonal over those nodes, so a_j = (2 / count) sum_i T_j(t_i) f(t_i), and a_0 is half that.
    """
    factors = np.where(np.arange(count) == 0, 1, 2) / count
    return factors[:, None] * chebyshev.chebvander(_chebyshev_nodes(count), count - 1).T


def stand_in_shifts(dtype: DTypeLike) -> np.ndarray:
    """The nodes at which a row's term is matched, in bandwidths from a cell's centre."""
    moments = _ORDERS[jnp.dtype(dtype).itemsize].moments
    return CELL_RADIUS * _chebyshev_nodes(moments)


def sample_shifts(dtype: DTypeLike) -> np.ndarray:
    """Where to sample S, in bandwidths from a cell's centre. The middle one is the centre."""
    samples = _ORDERS[jnp.dtype(dtype).itemsize].samples
    return (CELL_RADIUS * _chebyshev_nodes(samples)).astype(dtype)


def fit_samples(samples: Float[Array, "*batch order"]) -> Float[Array, "*batch order"]:
    """Chebyshev coefficients through values at `sample_shifts`."""
    return dot(samples, to_chebyshev(samples.shape[-1]).T)


def interpolate(
    coefficients: Float[Array, "c order"], y: Float[Array, " n"], cells: Cells, h: Float[Array, " b"]
) -> Float[Array, " n"]:
    """Evaluate each cell's Chebyshev series at its rows."""
    t = _positions(y, cells.of_row, cells.centre, CELL_RADIUS * take(h, cells.bin))
    series = [take(column, cells.of_row) for column in coefficients.T]
    # Clenshaw: b_j = a_j + 2 t b_(j+1) - b_(j+2), and the value is a_0 + t b_1 - b_2.
    b = [jnp.zeros_like(y), jnp.zeros_like(y)]
    for a in reversed(series[1:]):
        b.append(a + 2 * t * b[-1] - b[-2])
    return series[0] + t * b[-1] - b[-2]
