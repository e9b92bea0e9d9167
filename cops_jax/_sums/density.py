"""One bin's kernel sum as a function of y."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._kernels import GAUSSIAN, Profile
from cops_jax._loops import bisect, dot, take
from cops_jax._ranks import tolerance
from cops_jax._sums.sources import Sources, Term

_FAR = 40.0  # Bandwidths at which a Gaussian is zero in any precision.


@dataclasses.dataclass(frozen=True)
class Density:
    """S(y), the unnormalised density of one bin. Build it inside the `vmap` over bins or queries."""

    kernel: Profile
    sources: tuple[Sources, ...]
    segment: Array
    h: Array

    @property
    def rows(self) -> Array:
        """How many rows add to the sum."""
        return jnp.asarray(sum(part.rows(*part.run(self.segment)) for part in self.sources))

    def reach(self, level: Array | float) -> Array:
        """A distance past which all rows together add at most `level`."""
        return self.h * self.kernel.reach(level / jnp.maximum(self.rows, 1).astype(self.h.dtype))

    def _sum(self, y: Array, shift: Array | float, term: Term) -> Array:
        """Add up rows * `term(u, series)` over the sources, at the points y + shift * h."""
        reach = self.reach(tolerance(y.dtype) / 50) + jnp.max(jnp.abs(shift)) * self.h
        like, shift = y + shift, jnp.asarray(shift, y.dtype)[..., None]

        def at(centre: Array, series: Array | None) -> Array:
            u = (jnp.broadcast_to(y, like.shape)[..., None] - jnp.array(centre, ndmin=like.ndim + 1)) * (1 / self.h)
            return term(u + jnp.array(shift, ndmin=u.ndim), series)

        spans = [part.in_reach(self.segment, y.min() - reach, y.max() + reach) for part in self.sources]
        return jnp.asarray(
            sum(part.accumulate(*span, at, like) for part, span in zip(self.sources, spans, strict=True))
        )

    def __call__(self, y: Array, *, lean: int, shift: Array | float = 0.0) -> Array:
        """S(y + shift * h), for points that lie close together.

        Near a zero of K, rounding is large beside the sum. `lean` is the sign of the side to err on.
        """

        def term(u: Array, series: Array | None) -> Array:
            if series is None:
                value = self.kernel(u)
            else:
                u = jnp.clip(u, -_FAR, _FAR)
                coefficients = [jnp.array(c, ndmin=u.ndim) for c in series[::-1]]
                value = functools.reduce(lambda total, c: total * u + c, coefficients) * GAUSSIAN(u)
            return value + lean * rounding_margin(self.kernel, u)

        return self._sum(y, shift, term)

    def bulge(self, points: Array, values: Array, width: Array) -> tuple[Array, Array]:
        """Amounts to add to, and take from, S at each point, so that chords bound it from above and below.

        The points are at most `width` bandwidths apart. The bounds also hold for S less any one term.
        """
        if self.kernel is not GAUSSIAN:
            cells = self._sum(points[:-1], jnp.diff(points) / (2 * self.h), lambda u, _: self.kernel.bulge(u, width))
            bound = jnp.maximum(jnp.append(cells, cells[-1]), jnp.append(cells[0], cells))
            return bound, bound
        # log S + y^2 / 2 is convex, which proves the bound from above. The one from below is twice
        # what second differences suggest; an error there can only make a set larger.
        second = np.diff(np.eye(len(points)), 2, axis=0) / 4
        second = np.vstack([2 * second[0], second, 2 * second[-1]]).astype(values.dtype)
        rise = values * jnp.expm1(width**2 / 8)
        return rise, rise + jnp.abs(dot(values, jnp.asarray(second.T)))

    def next_reaching(self, y: Array, level: Array) -> Array:
        """A point before which S stays under `level` from `y` on, or is nil if the level is."""
        share = level / (2 * len(self.sources))
        reach = self.reach(jnp.maximum(level / 2, tolerance(y.dtype) / 50))
        rows = jnp.clip(jnp.ceil(share), 1, 2**30).astype(jnp.int32)
        found = jnp.full_like(y, jnp.inf)
        for part in self.sources:
            start, stop = part.run(self.segment)
            first = bisect(part.high, start, stop, y - reach)
            enough = part.reaching(first, stop, rows)
            found = jnp.minimum(found, jnp.where(enough < stop, take(part.low, enough), jnp.inf))
        return jnp.nextafter(found - reach, jnp.where(jnp.isinf(found), found, -jnp.inf))

    def neighbours(self, y: Array, *, skip_own: bool = False) -> tuple[Array, Array]:
        """The nearest rows at or below `y`, and at or above it. Within a cell both are `y`."""
        below, above = jnp.full_like(y, -jnp.inf), jnp.full_like(y, jnp.inf)
        for part in self.sources:
            start, stop = part.run(self.segment)
            first = bisect(part.high, start, stop, y)
            last = first + ((first < stop) & (take(part.low, first) <= y)).astype(jnp.int32)
            below = jnp.maximum(below, jnp.where(first > start, take(part.high, first - 1), -jnp.inf))
            above = jnp.minimum(above, jnp.where(last < stop, take(part.low, last), jnp.inf))
            if not skip_own:
                below, above = jnp.where(first < last, y, below), jnp.where(first < last, y, above)
        return below, above

    def gap(self, y: Array, *, skip_own: bool = False) -> Array:
        """Bandwidths from `y` to the nearest row."""
        below, above = self.neighbours(y, skip_own=skip_own)
        return jnp.minimum(y - below, above - y) / self.h


def rounding_margin(kernel: Profile, u: Array) -> Array | float:
    """A bound on the rounding error of K(u), for kernels whose error is not small beside K."""
    if kernel is GAUSSIAN:
        return 0.0
    alive = jnp.abs(u) <= kernel.reach(jnp.asarray(1e-30, u.dtype))
    return jnp.where(alive, tolerance(u.dtype) / 10 * (jnp.abs(kernel(u)) + kernel.bulge(u, 0.25)), 0)
