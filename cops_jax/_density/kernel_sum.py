"""One bin's kernel sum as a function of y, with the bounds on its shape that a search needs."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, dot, search, take
from cops_jax._density.cells import CELL_WIDTH
from cops_jax._density.kernels import GAUSSIAN, Profile
from cops_jax._density.precision import negligible, with_margin
from cops_jax._density.sources import Sources, Term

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
                value = functools.reduce(lambda total, c: total * u + c, series[::-1, None]) * GAUSSIAN(u)
            elif self.kernel.polynomial is not None:
                value = self.kernel(u)
            else:
                value = self.kernel.between(y[:, None], centre, self.h, lean)
            return with_margin(self.kernel, value, u, lean)

        return self._add_up(y, term, len(y), lean)

    def _add_up(self, y: Array, term: Term, points: int, lean: int) -> Array:
        reach = self._reach(jnp.asarray(negligible(y.dtype), y.dtype)) + CELL_WIDTH * self.h
        total = zero = jnp.zeros(points, y.dtype)
        for part in self.sources:
            span = part.in_reach(self.bin, y[0] - reach, y[-1] + reach, self.most_rows)
            total += part.add_up(*span, term, zero, lean)
        return total

    def _reach(self, level: Array) -> Array:
        """A distance past which all rows together add at most `level`."""
        return self.h * self.kernel.reach(level / self.most_rows)

    def bulge(
        self, y: Float[Array, " p"], values: Float[Array, " p"], width: Float[Array, ""]
    ) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Amounts to add to, and take from, S at each point, so that chords bound it from above and below.

        The points are at most `width` bandwidths apart. The bounds also hold for S less any one term.
        """
        if self.kernel is not GAUSSIAN:

            def term(centre: Array, _: Array | None) -> Array:
                return self.kernel.bulge(((y[:-1, None] - centre) + jnp.diff(y)[:, None] / 2) / self.h, width)

            cells = self._add_up(y, term, len(y) - 1, 1)
            bound = jnp.maximum(jnp.append(cells, cells[-1]), jnp.append(cells[0], cells))
            return bound, bound
        # log S + y^2 / 2 is convex, which proves the bound from above. The one from below is twice
        # what second differences suggest; an error there can only make a set larger.
        second = np.diff(np.eye(len(y)), 2, axis=0) / 4
        rise = values * jnp.expm1(width**2 / 8)
        return rise, rise + jnp.abs(dot(values, np.vstack([2 * second[0], second, 2 * second[-1]]).T))

    def onset(self) -> Float[Array, ""]:
        """A point up to which S is nil."""
        runs = [(part.low, *part.run(self.bin)) for part in self.sources]
        first = functools.reduce(jnp.minimum, (jnp.where(a < b, take(low, a), jnp.inf) for low, a, b in runs))
        return _before(first, self._reach(jnp.asarray(negligible(first.dtype), first.dtype)))

    def next_reaching(self, y: Float[Array, " p"], level: Float[Array, ""]) -> Float[Array, " p"]:
        """For each of these ascending y, a point up to which S stays under `level`, or is nil if the level is."""
        reach = self._reach(jnp.maximum(level / 2, negligible(y.dtype)))
        # The rows beyond that reach add at most half of the level, so this many must lie within it.
        rows = jnp.clip(jnp.ceil(level / (2 * len(self.sources))), 1, 2**30).astype(jnp.int32)
        found = jnp.full_like(y, jnp.inf)
        for part in self.sources:
            start, stop = part.run(self.bin)
            enough = part.reaching(search(part.high, start, stop, y - reach, most=self.most_rows), stop, rows)
            found = jnp.minimum(found, jnp.where(enough < stop, take(part.low, enough), jnp.inf))
        return _before(found, reach)

    def gap(self, y: Float[Array, " p"], *, skip_own: bool = False) -> Float[Array, " p"]:
        """Bandwidths from each y to the nearest row. Within a cell that is 0, unless the cell is skipped."""
        found = jnp.full_like(y, jnp.inf)
        for part in self.sources:
            start, stop = part.run(self.bin)
            above = search(part.high, start, stop, y, most=self.most_rows)
            found = jnp.minimum(found, jnp.where(above > start, y - take(part.high, above - 1), jnp.inf))
            if skip_own:
                above = jnp.where(take(part.low, above) <= y, above + 1, above)
            found = jnp.minimum(found, jnp.where(above < stop, jnp.maximum(take(part.low, above) - y, 0), jnp.inf))
        return found / self.h


def _before(y: Array, distance: Array) -> Array:
    return jnp.where(y < jnp.inf, jnp.nextafter(y - distance, -jnp.inf), y)


def points_per_step(sources: tuple[Sources, ...], pairs: int) -> int:
    """How many points to sum at, so that a step takes about so many pairs."""
    return max(pairs // sources[0].tile, 1)
