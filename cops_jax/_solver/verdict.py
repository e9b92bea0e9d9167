"""Decide, for each cell between neighbouring points, whether it can hold a member of the set."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._ranks import slack
from cops_jax._solver.rivals import Rivals, Terms
from cops_jax._sums.density import Density

_PRECISION = 0.009  # In bandwidths: a cell this narrow is kept whole if one of its ends is a member.
_EVEN_BITS = 0x55555555
_WIDEST = 0.75  # Wider cells occur only where floats are sparse. No bound is trusted on them.


@dataclasses.dataclass(frozen=True)
class Contest:
    """The set of y at which S(y) matches or beats at least `needed` of the rivals."""

    density: Density
    rivals: Rivals
    needed: Array
    floor: Array  # no member has a smaller S, slack aside
    open_ended: Array  # whether y far from all rows are members

    def next_possible(self, y: Array) -> Array:
        """A point up to which all from `y` on are members if the set is open-ended, and else none is."""
        return self.density.next_reaching(y, self.floor - 2 * slack(self.floor))

    def judge(self, points: Array, last_chance: Array) -> tuple[Array, Array]:
        """Which cells to keep, and which are proved to hold no member. The rest are undecided.

        A rival's margin inside a cell is bounded by its margins at the ends and by how far S can
        bulge. On the `last_chance`, a cell that may hold a member is kept.
        """
        density, gaps = self.density, jnp.diff(points)
        total = density(points, lean=1)
        spacing = jnp.nextafter(points[:-1], jnp.inf) - points[:-1]
        width = 1.001 * gaps.max() / density.h
        rise, sag = (jnp.where(width > _WIDEST, 1e30, bound)[:, None] for bound in density.bulge(points, total, width))
        total += slack(total)

        def votes(terms: Terms, _index: Array, real: Array) -> Array:
            margin = total[:, None] - terms.scores(density.kernel, points, density.h)
            up, down = rise, sag
            if terms.excess is not None:
                offsets = (points[:, None] - terms.position[None]) / density.h
                extra = terms.excess[None] * density.kernel.bulge(offsets, 2 * width)
                up, down = up + extra, down + extra
            # Two bits per rival and point: 1 if beaten nearby, 2 if at the point, 3 if all around it.
            grade = sum((margin >= limit).astype(jnp.uint32) for limit in (-up, 0, down))
            words = jnp.sum(jnp.where(real, grade, 0) << 2 * np.arange(len(real), dtype=np.uint32)[None], 1, jnp.uint32)
            here = words >> 1 & _EVEN_BITS
            nearby, around = here | (words & _EVEN_BITS), here & words
            beaten = [nearby[:-1] | nearby[1:], around[:-1] & around[1:], here[:-1], here[1:]]
            return lax.population_count(jnp.stack(beaten)).astype(jnp.int32)

        possible, certain, left, right = self.rivals.fold(votes, (4, len(gaps))) >= self.needed
        possible = jnp.where(gaps <= spacing, left | right, possible)  # no float lies inside
        narrow = gaps <= jnp.maximum(_PRECISION * density.h, spacing)
        return certain | ((left | right) & narrow) | (possible & last_chance), ~possible
