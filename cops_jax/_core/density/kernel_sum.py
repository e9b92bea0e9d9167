"""A kernel sum as a function of y, with the bounds on its shape that a search needs: of one bin, or around one x."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, Index, SortKey, count, dot, order_by, pytree, search_sorted, take, tile_at
from cops_jax._core.density.cells import CELL_WIDTH
from cops_jax._core.density.kernels import GAUSSIAN, Profile, negligible, square_distance, with_margin
from cops_jax._core.density.sources import PointSources, Sources, Term, Tile

_FAR = 40.0  # Bandwidths at which a Gaussian is zero in any precision.


@dataclasses.dataclass(frozen=True)
class KernelSum:
    """S(y), the unnormalised density of one bin. Build it inside the `vmap` over bins or queries."""

    kernel: Profile
    sources: tuple[Sources, ...]
    bin: Array
    h: Array
    most_rows: int  # that a bin can hold

    def __call__(self, y: Float[Array, " p"], *, lean: int, shift: np.ndarray | None = None) -> Float[Array, " p"]:
        """S(y + shift * h), for ascending points that lie close together. Rounding errs toward the sign `lean`."""

        def term(centre: Array, series: Array | None) -> Array:
            u = (y[:, None] - centre) * (1 / self.h)
            u = u if shift is None else u + shift[:, None]
            if series is not None:
                u = jnp.clip(u, -_FAR, _FAR)
                value = _horner(series, u) * GAUSSIAN(u)
            elif self.kernel.polynomial is not None:
                value = self.kernel(u)
            else:
                value = self.kernel.between(y[:, None], centre, self.h, lean)
            return with_margin(self.kernel, value, u, lean)

        return self._add_up(y, term, len(y), lean)

    def _add_up(self, y: Array, term: Term, points: int, lean: int) -> Array:
        """The sum of `term` over the sources in reach of y. All others together are negligible."""
        reach = self._reach(jnp.asarray(negligible(y.dtype), y.dtype)) + CELL_WIDTH * self.h
        zero = jnp.zeros(points, y.dtype)
        total = zero
        for part in self.sources:
            start, stop = part.in_reach(self.bin, y[0] - reach, y[-1] + reach, self.most_rows)
            total += part.add_up(start, stop, term, zero, lean)
        return total

    def _reach(self, level: Array) -> Array:
        """A distance past which all rows together add at most `level`."""
        return self.h * self.kernel.reach(level / self.most_rows)

    def bulge(
        self, y: Float[Array, " p"], height: Float[Array, " p"], width: Float[Array, ""]
    ) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Amounts to add to, and take from, the `height` S(y), so that chords bound S from above and below.

        The points are at most `width` bandwidths apart. The bounds also hold for S less any one term.
        """
        if self.kernel is not GAUSSIAN:
            bound = self._sum_of_bulges(y, width)
            return bound, bound
        # With u = y / h, S exp(u^2 / 2) is a sum of exponentials of u, so log S + u^2 / 2 is convex. Hence
        #     S <= exp(width^2 / 8) * the chord of S.
        rise = height * jnp.expm1(width**2 / 8)
        # The bound from below is twice what second differences suggest. It is no proof, and needs none: it only ever
        # keeps a strip, so an error in it makes a set larger.
        second = np.diff(np.eye(len(y)), 2, axis=0) / 4
        bend = dot(height, np.vstack([2 * second[0], second, 2 * second[-1]]).T)
        return rise, rise + jnp.abs(bend)

    def _sum_of_bulges(self, y: Array, width: Array) -> Array:
        """S strays from its chord by no more than its terms together do. A point takes the worse of its two sides."""

        def term(centre: Array, _: Array | None) -> Array:
            middle = (y[:-1, None] - centre) + jnp.diff(y)[:, None] / 2
            return self.kernel.bulge(middle / self.h, width)

        between = self._add_up(y, term, len(y) - 1, 1)
        return jnp.maximum(jnp.append(between, between[-1]), jnp.append(between[0], between))

    def onset(self) -> Float[Array, ""]:
        """A point up to which S is negligible."""
        firsts = []
        for part in self.sources:
            start, stop = part.run(self.bin)
            firsts.append(jnp.where(start < stop, take(part.low, start), jnp.inf))
        first = functools.reduce(jnp.minimum, firsts)
        return _before(first, self._reach(jnp.asarray(negligible(first.dtype), first.dtype)))

    def next_reaching(self, y: Float[Array, " p"], level: Float[Array, ""]) -> Float[Array, " p"]:
        """For each of these ascending y, a point up to which S stays under `level`, or is negligible if that is."""
        # Rows beyond the reach add at most level / 2, and each one within it at most 1. So S >= level needs level / 2
        # rows within reach, and its share of them from at least one kind of source.
        reach = self._reach(jnp.maximum(level / 2, negligible(y.dtype)))
        n_rows = jnp.clip(jnp.ceil(level / (2 * len(self.sources))), 1, 2**30).astype(jnp.int32)
        found = jnp.full_like(y, jnp.inf)
        for part in self.sources:
            start, stop = part.run(self.bin)
            first = search_sorted(part.high, start, stop, y - reach, most=self.most_rows)
            last = part.filling(first, stop, n_rows)
            found = jnp.minimum(found, jnp.where(last < stop, take(part.low, last), jnp.inf))
        return _before(found, reach)

    def gap(self, y: Float[Array, " p"], *, skip_own: bool = False) -> Float[Array, " p"]:
        """Bandwidths from each y to the nearest row. Within a cell that is 0, unless the cell is skipped."""
        found = jnp.full_like(y, jnp.inf)
        for part in self.sources:
            start, stop = part.run(self.bin)
            above = search_sorted(part.high, start, stop, y, most=self.most_rows)
            to_left = jnp.where(above > start, y - take(part.high, above - 1), jnp.inf)
            if skip_own:
                above = jnp.where(take(part.low, above) <= y, above + 1, above)
            to_right = jnp.where(above < stop, jnp.maximum(take(part.low, above) - y, 0), jnp.inf)
            found = jnp.minimum(jnp.minimum(found, to_left), to_right)
        return found / self.h


def _horner(series: Float[Array, "terms c"], u: Float[Array, "p c"]) -> Float[Array, "p c"]:
    return functools.reduce(lambda value, coefficient: value * u + coefficient, series[::-1, None])


def _before(y: Array, distance: Array) -> Array:
    """y - distance, rounded down."""
    return jnp.where(y < jnp.inf, jnp.nextafter(y - distance, -jnp.inf), y)


def points_per_step(sources: tuple[Sources, ...], pairs: int) -> int:
    """How many points to sum at, so that a step takes about so many pairs."""
    return max(pairs // sources[0].tile, 1)


@pytree
class SortedRows:
    """All rows that add to the density, in order of y."""

    x: Array  # [d, n]
    y: Array  # [n]
    start: Array  # 0, and the number of rows in use

    @classmethod
    def of(cls, x: Float[Array, "n d"], y: Float[Array, " n"], used: Bool[Array, " n"]) -> tuple["SortedRows", Array]:
        """The sorted rows, and where each came from."""
        order = order_by(SortKey.of_floats(jnp.where(used, y, jnp.inf)))
        start = jnp.pad(count(used)[None], (1, 0))
        return cls(take(x, order).T, take(y, order), start), order

    @property
    def n_used(self) -> Array:
        return self.start[1]


@dataclasses.dataclass(frozen=True, eq=False)
class NearbySources(PointSources):
    """Sorted rows, as seen from one query."""

    x: Array  # [d, n]
    query: Array  # [d]
    x_h: Array  # [d]
    kernel: Profile

    @classmethod
    def around(cls, rows: SortedRows, query: Array, x_h: Array, kernel: Profile) -> "NearbySources":
        return cls(rows.start, rows.y, rows.x, query, x_h, kernel)

    def nearness(self, x: Float[Array, "d m"], lean: int) -> Float[Array, " m"]:
        """The product kernel between the query and these rows: that of y, unless it could be negative."""
        kernel = self.kernel if self.kernel.lowest >= 0 else GAUSSIAN
        return kernel.product(list(x), list(self.query), list(self.x_h), lean)

    def read(self, offset: Index, lean: int) -> Tile:
        nearness = self.nearness(tile_at(self.x, offset, self.tile), lean)
        return Tile(tile_at(self.low, offset, self.tile), factor=nearness)

    def density(self, h: Float[Array, ""]) -> KernelSum:
        """The joint density at the query's x, as a function of y."""
        return KernelSum(self.kernel, (self,), jnp.int32(0), h, len(self.low))

    def marginal(self, lean: int) -> Float[Array, ""]:
        """D, the sum of all rows' nearness, which is the density of x."""
        zero = jnp.zeros(1, self.low.dtype)
        return self.add_up(self.start[0], self.start[1], lambda centre, _: jnp.ones_like(centre), zero, lean)[0]

    def square_distances(self) -> Float[Array, " n"]:
        """To each row's x, in bandwidths; infinite for rows not in use."""
        squares = square_distance(list(self.x), list(self.query), list(self.x_h))
        return jnp.where(jnp.arange(len(self.low), dtype=jnp.int32) < self.start[1], squares, jnp.inf)

    def gap(self, y: Float[Array, ""], h: Float[Array, ""], *, skip_own: bool = False) -> Float[Array, ""]:
        """Bandwidths from (query, y) to the nearest row."""
        squares = self.square_distances() + ((self.low - y) / h) ** 2
        if skip_own:
            squares = jnp.where(squares > 0, squares, jnp.inf)
        return jnp.sqrt(squares.min())
