"""The scores and the sets of many curves, with their derivatives. A curve that is not sound scores NaN.

The public score is -M(f(y)), since a larger one is stranger. Its derivative is that of M's formula. An end e of a set
lies where f(e) = t and M(t) = -threshold, so

    dt = -(d threshold + dM) / M'(t),

where dM is the change at a fixed t. Then e moves along its segment of the line.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Float,
    current_plan,
    differentiable_program,
    heavy_program,
    map_tiles,
    ratio,
    take,
    with_derivative,
)
from cops_jax._core.bands import or_whole_line
from cops_jax._core.learned.curves import BrokenLine, faults
from cops_jax._core.level_sets import Sets, both_ends, with_bounds_moving

T = TypeVar("T")


class CurveArrays(NamedTuple):
    nodes: Array  # [G] or [q, G]
    values: Array  # [q, G]


def _map_curves(function: Callable[..., T], curves: CurveArrays, *columns: Any) -> tuple[T, Array]:
    """`function(line, *entries)` for each row, and whether its curve is sound. If not, the result is arbitrary."""

    def one(own_nodes: Array | None, values: Array, *entries: Any) -> tuple[T, Array]:
        nodes = curves.nodes if own_nodes is None else own_nodes
        sound = ~jnp.stack(faults(jnp, nodes, values)).any()
        return function(BrokenLine.of(nodes, values), *entries), sound

    nodes = None if curves.nodes.ndim == 1 else curves.nodes
    tile = current_plan().nodes // curves.values.shape[1]
    return map_tiles(jax.vmap(one), nodes, curves.values, *columns, tile=tile)


def _score_rule(_: Array, arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> Array:
    return _score_tangents(*arguments, *tangents)


@with_derivative(_score_rule)
@heavy_program
def curve_scores(curves: CurveArrays, y: Float[Array, " q"]) -> Float[Array, " q"]:
    """Each row's score, rounded toward the stranger."""
    mass, sound = _map_curves(lambda line, y: line.score(y, -1), curves, y)
    mass = jnp.where((mass > 0) & (mass <= 1), mass, 0)  # An area that underflows gives NaN, and 0 errs low.
    return jnp.where(sound & jnp.isfinite(y), -mass, jnp.nan)


@heavy_program
def curve_ties(curves: CurveArrays, y: Float[Array, " q"]) -> tuple[Array, Array]:
    """The least and the largest score that ties with each row's."""

    def bracket(line: BrokenLine, y: Array) -> tuple[Array, Array, Array]:
        return -line.score(y, 1), -line.score(y, -1) * (1 - 2 * line.error), line.is_measurable

    (least, most, is_measurable), sound = _map_curves(bracket, curves, y)
    return jnp.where(sound & is_measurable & jnp.isfinite(y), least, jnp.nan), most


def _set_rule(sets: Sets, arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> Sets:
    return _set_tangents(sets, *arguments, *tangents)


@with_derivative(_set_rule)
@heavy_program
def curve_sets(curves: CurveArrays, threshold: Float[Array, " q"], bounds: Array, *, max_intervals: int) -> Sets:
    """The y within the bounds whose score is up to each row's threshold. What is not sound gets them all."""

    def solve(line: BrokenLine, threshold: Array) -> tuple[Sets, Array]:
        level = line.level(-threshold)
        return line.above(level, bounds, max_intervals), line.is_measurable & (threshold < 0) & (level > 0)

    (sets, is_bounded), sound = _map_curves(solve, curves, threshold)
    return or_whole_line(sets, sound & is_bounded, bounds, jnp.bool_(False))


def _map_tangents(function: Callable[..., T], curves: CurveArrays, moves: CurveArrays, *columns: Any) -> T:
    """`function(line, its tangent, *entries)` for each row. A flat line stands in for one that is not sound.

    Its NaN would else reach the gradient of whatever the rows share.
    """

    def one(nodes: Array, values: Array, d_nodes: Array, d_values: Array, *entries: Any) -> T:
        sound = ~jnp.stack(faults(jnp, nodes, values)).any()

        def line(nodes: Array, values: Array) -> BrokenLine:
            stand_in = jnp.arange(len(nodes), dtype=nodes.dtype)
            return BrokenLine.of(jnp.where(sound, nodes, stand_in), jnp.where(sound, values, 1))

        return function(*jax.jvp(line, (nodes, values), (d_nodes, d_values)), *entries)

    of_nodes = None if curves.nodes.ndim == 1 else 0
    return jax.vmap(one, (of_nodes, 0, of_nodes, 0, *(0 for _ in columns)))(*curves, *moves, *columns)


def _along(line: BrokenLine, level: Array) -> Array:
    """The share of each segment's width that lies no higher than the level."""
    rise = line.high - line.low
    is_cut = (line.low < level) & (level < line.high) & (rise > float(jnp.finfo(rise.dtype).tiny) / line.eps)
    share = ratio(level - line.low, jnp.where(is_cut, rise, 1))
    return jnp.where(is_cut, share, (level >= line.high).astype(share.dtype))


def _mass(line: BrokenLine, level: Array) -> Array:
    """M(level), with no allowance for rounding, and no division by a flat segment's rise."""
    along = _along(line, level)
    return (line.share * along * (2 * line.low + along * (line.high - line.low))).sum()


def _height(line: BrokenLine, y: Array) -> Array:
    """f(y), from the one segment that decides it."""
    on_segment = (jnp.minimum(line.foot, line.head) <= y) & (y <= jnp.maximum(line.foot, line.head))
    run = line.head - line.foot
    along = jnp.where(on_segment & (run != 0), ratio(y - line.foot, jnp.where(run == 0, 1, run)), 1)
    heights = jnp.where(on_segment, line.low + along * (line.high - line.low), 0)
    return take(heights, heights.argmax())


def _level_rule(level: Array, arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> Array:
    line, _ = arguments
    d_line, d_threshold = tangents
    _, slope = jax.jvp(lambda level: _mass(line, level), (level,), (jnp.ones_like(level),))
    _, change = jax.jvp(lambda line: _mass(line, level), (line,), (d_line,))
    d_level = jnp.where(slope > 0, -ratio(d_threshold + change, jnp.where(slope > 0, slope, 1)), 0)
    # M jumps at the height of a flat segment, as in a histogram. The level then stays with that height.
    holds_level = (line.low == line.high) & (line.share > 0) & (jnp.abs(line.high - level) <= 4 * line.eps * level)
    return jnp.where(holds_level.any(), take(d_line.high, holds_level.argmax()), d_level)


@with_derivative(_level_rule)
def _level(line: BrokenLine, threshold: Array) -> Array:
    return line.level(-threshold)


@differentiable_program
def _score_tangents(curves: CurveArrays, y: Array, moves: CurveArrays, dy: Array) -> Array:
    def of_row(line: BrokenLine, d_line: BrokenLine, y: Array, dy: Array) -> Array:
        at = jnp.where(jnp.isfinite(y), y, 0)
        return jax.jvp(lambda line, y: -_mass(line, _height(line, y)), (line, at), (d_line, dy))[1]

    return _map_tangents(of_row, curves, moves, y, dy)


@differentiable_program
def _set_tangents(
    sets: Sets,
    curves: CurveArrays,
    threshold: Array,
    bounds: Array,
    moves: CurveArrays,
    d_threshold: Array,
    d_bounds: Array,
) -> Sets:
    def of_row(line: BrokenLine, d_line: BrokenLine, threshold: Array, d_threshold: Array, ends: Array) -> Array:
        def crossings(line: BrokenLine, threshold: Array) -> tuple[Array, Array]:
            """Where each segment's part above the level begins, and then where each ends."""
            level = _level(line, threshold)
            along = jnp.where(level * (1 - 4 * line.eps) <= line.low, 0, _along(line, level))
            return jnp.concatenate([line.foot + along * (line.head - line.foot), line.head]), level

        points, d_points, level = jax.jvp(crossings, (line, threshold), (d_line, d_threshold), has_aux=True)
        is_reached = jnp.tile(line.high >= level * (1 - 4 * line.eps), 2)
        distances = jnp.where(is_reached[None], jnp.abs(ends[:, None] - points[None]), jnp.inf)
        return take(d_points, distances.argmin(axis=1))

    found = _map_tangents(of_row, curves, moves, jnp.where(threshold < 0, threshold, 0), d_threshold, both_ends(sets))
    return with_bounds_moving(sets, found, bounds, d_bounds)
