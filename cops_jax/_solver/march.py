"""Walk along the y axis and prove each stretch to be outside the set, or else keep it.

Each step looks at a frame of equal cells. Scores at a cell's two ends, with a bound on how far they
can bulge in between, show that the cell holds no member, holds only members, or is undecided. The
walk zooms in on the first undecided cell and out again past it. Nothing is left out without proof,
so a piece that is a single point is found too. Frames lie on one lattice, so that sets which are
nested stay nested after rounding.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._loops import take, when
from cops_jax._ranks import slack, tolerance
from cops_jax._solver.outline import Outline
from cops_jax._solver.rivals import Rivals, Terms
from cops_jax._sums.density import Density

_CELLS = 32  # per frame, and the factor of each zoom
_COARSE = 0.25  # the widest cell, in bandwidths
_PRECISION = 0.009  # a cell this narrow is kept whole if one of its ends is a member


@dataclasses.dataclass(frozen=True)
class Contest:
    """The set of y at which S(y) matches or beats at least `needed` of the rivals."""

    density: Density
    rivals: Rivals
    needed: Array
    floor: Array  # no member has a smaller S, slack aside
    open_ended: Array  # whether y far from all rows are members


class _Walk(NamedTuple):
    cursor: Array
    zoom: Array
    outline: Outline


def march(contest: Contest, outline: Outline, wanted: Array) -> Outline:
    """Add the contest's set to an empty outline, if `wanted`."""
    density, (low, high) = contest.density, outline.bounds
    deepest = 2 if tolerance(low.dtype) > 1e-6 else 3
    steps = _COARSE * density.h / jnp.asarray([_CELLS**zoom for zoom in range(deepest + 1)], low.dtype)
    level = contest.floor - 2 * slack(contest.floor)

    def skip_ahead(walk: _Walk) -> _Walk:
        target = density.next_reaching(walk.cursor, level)
        target = jnp.minimum(target, jnp.floor(target / steps[0]) * steps[0])
        moves = target > walk.cursor
        outline = walk.outline.add(walk.cursor, target, moves & contest.open_ended)
        return _Walk(jnp.where(moves, target, walk.cursor), jnp.where(moves, 0, walk.zoom), outline)

    def advance(walk: _Walk) -> _Walk:
        walk = skip_ahead(walk)
        ended = jnp.isinf(walk.cursor)
        points = _frame(jnp.where(ended, 0, walk.cursor), take(steps, walk.zoom))
        keep, drop = _judge(contest, points, walk.zoom == deepest)
        # Take in the cells up to the first undecided one, but only one run of kept cells.
        begin = _first(keep)
        end = _first(~keep & (jnp.arange(_CELLS) > begin))
        undecided = _first(~keep & ~drop)
        stop = jnp.minimum(undecided, _first(keep & (jnp.arange(_CELLS) > end)))
        outline = walk.outline.add(take(points, begin), take(points, end), (begin < stop) & ~ended)
        zoom = jnp.where(stop == _CELLS, jnp.maximum(walk.zoom - 1, 0), walk.zoom + (stop == undecided))
        return _Walk(jnp.where(ended, walk.cursor, take(points, stop)), zoom, outline)

    def unfinished(walk: _Walk) -> Array:
        return wanted & (walk.cursor <= high) & (walk.cursor < jnp.inf)

    return lax.while_loop(unfinished, advance, _Walk(low, jnp.int32(0), outline)).outline


def _first(flags: Array) -> Array:
    return jnp.where(flags, jnp.arange(_CELLS, dtype=jnp.int32), _CELLS).min()


def _frame(cursor: Array, step: Array) -> Array:
    """The cursor and the lattice points after it, or the next floats where those are too close."""
    index = jnp.arange(_CELLS + 1, dtype=cursor.dtype)
    lattice = (jnp.floor(cursor / step + 0.01) + index) * step
    floats = cursor + index * (jnp.nextafter(cursor, jnp.inf) - cursor)
    return jnp.where((index == 0) | jnp.isinf(lattice), floats, jnp.maximum(lattice, floats))


def _judge(contest: Contest, points: Array, last_chance: Array) -> tuple[Array, Array]:
    """Which cells to keep, and which are proved to hold no member."""
    density, kernel = contest.density, contest.density.kernel
    total = density(points, lean=1)
    width = jnp.diff(points) / density.h
    hollow = jnp.nextafter(points[:-1], jnp.inf) >= points[1:]  # no float lies inside
    rise, sag = (
        jnp.where(hollow, 0, jnp.where(width > 2 * _COARSE, 1e30, bound))[:, None]
        for bound in density.bulge(points, total)
    )
    total += slack(total)

    def votes(terms: Terms, _index: Array) -> Array:
        margin = total[:, None] - terms.scores(kernel, points, density.h)
        left, right = margin[:-1], margin[1:]
        somewhere = jnp.maximum(left, right) + rise + terms.excess * sag >= 0
        everywhere = jnp.minimum(left, right) - sag - terms.excess * rise >= 0
        return jnp.stack([somewhere, everywhere, left >= 0, right >= 0])

    possible, certain, left, right = contest.rivals.tally(votes, (4, _CELLS)) >= contest.needed
    settled = (left | right) & (hollow | (width <= _PRECISION))
    return certain | settled | (possible & last_chance), ~possible


def dilate(density: Density, radius: Array, outline: Outline, wanted: Array) -> Outline:
    """Add all y within `radius` of a row to an empty outline, if `wanted`."""

    def hop(state: tuple[Array, Outline]) -> tuple[Array, Outline]:
        row, outline = state
        # Every row up to 2 * radius ahead joins this piece.
        last, following = density.neighbours(jnp.maximum(row + 2 * radius, jnp.nextafter(row, jnp.inf)))
        outline = outline.add(jnp.nextafter(row - radius, -jnp.inf), jnp.nextafter(last + radius, jnp.inf), wanted)
        return jnp.where(last > row, last, following), outline

    def walk() -> Outline:
        first = density.neighbours(jnp.full_like(radius, -jnp.inf))[1]
        return lax.while_loop(lambda state: wanted & (state[0] < jnp.inf), hop, (first, outline))[1]

    return when(wanted, walk, outline)
