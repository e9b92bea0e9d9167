"""Curves from what a model gives in place of a density: draws, quantiles or a histogram.

No choice here touches the guarantee, only the length of the sets. A row that is not sound gets a curve of NaN.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Float, constant, current_plan, differentiable_program, map_tiles, take
from cops_jax._core.learned.curve_answers import CurveArrays

_NODES = 160  # among the draws
_TAIL_NODES = 16  # on each side
_TAIL_REACH = 1000  # in spans of the draws or the quantiles
_KERNEL_REACH = 4  # in bandwidths
_DENSE = 0.35  # a bandwidth, over the shortest stretch that holds a quarter of the draws
_SPARSE = 0.9  # the same, over the stretch that holds a draw and sqrt(draws) of its neighbours
_LEAST_TAIL_MASS = 1e-4
_ATOM_WIDTH = 1e-5  # as a share of the span


@differentiable_program
def curves_from_draws(draws: Float[Array, "q D"], bandwidth: Float[Array, " q"] | None) -> CurveArrays:
    """A Gaussian kernel density of each row's draws, with a faint heavy tail so that far y are ranked by distance."""
    n_draws = draws.shape[1]

    def of_row(draws: Array, given: Array | None) -> CurveArrays:
        is_sound = jnp.isfinite(draws).all() & (True if given is None else (given > 0) & (given < jnp.inf))
        z = jnp.sort(jnp.where(is_sound, draws, 0))
        median = z[n_draws // 2]
        h = _bandwidths(z) if given is None else jnp.broadcast_to(jnp.where(is_sound, given, 1), z.shape)
        h = jnp.maximum(h, _least_width(z))
        inner, inner_h = _nodes_near(z, h)
        distances = _tail_distances(h.min(), inner[-1] - inner[0])
        nodes = jnp.concatenate([inner[0] - distances[::-1], inner, inner[-1] + distances])
        apart = ((nodes[:, None] - z[None]) / h[None]).clip(-30, 30)
        heights = (jnp.exp(-jnp.square(apart) / 2) / h[None]).sum(axis=1) / math.sqrt(2 * math.pi)
        # A line across a wide gap must not gain more area than one draw has.
        steps = jnp.diff(inner, prepend=inner[0], append=inner[-1])
        widest = jnp.pad(jnp.maximum(steps[:-1], steps[1:]), _TAIL_NODES)
        is_at_gap = widest > _KERNEL_REACH * jnp.pad(inner_h, _TAIL_NODES)
        heights = jnp.where(is_at_gap, jnp.minimum(heights, 1 / jnp.where(is_at_gap, widest, 1)), heights)
        # The tail is Cauchy's law, and weighs as much as one draw.
        scale = (inner[-1] - inner[0]) / 2
        tail = 1 / (math.pi * scale * (1 + jnp.square((nodes - median) / scale)))
        return CurveArrays(nodes, jnp.where(is_sound, (heights + tail) / (n_draws + 1), jnp.nan))

    return map_tiles(jax.vmap(of_row), draws, bandwidth, tile=current_plan().pairs // (_NODES * n_draws) + 4)


def _bandwidths(z: Float[Array, " D"]) -> Float[Array, " D"]:
    """The bandwidth of each of the sorted draws: that of the narrowest mode, or more where draws are sparse."""
    places = np.arange(len(z), dtype=np.int32)
    neighbours = min(math.ceil(math.sqrt(len(z))), len(z) - 1)
    # The shortest of three stretches around a draw. At the edge of a mode, that one lies within the mode.
    firsts = [(places - before).clip(0, len(z) - 1 - neighbours) for before in (0, neighbours // 2, neighbours)]
    stretch = jnp.stack([take(z, first + neighbours) - take(z, first) for first in firsts]).min(axis=0)
    return jnp.maximum(_narrowest_bandwidth(z), _SPARSE * stretch)


def _narrowest_bandwidth(z: Float[Array, " D"]) -> Float[Array, ""]:
    """For 300 draws, a share of the shortest stretch that holds a quarter. Their deviation would blur the modes.

    Tied draws count once, since an atom has no width.
    """
    is_new = jnp.diff(z, prepend=-jnp.inf) > 0
    n_distinct = is_new.sum(dtype=jnp.int32)
    distinct = take(z, jnp.argsort(~is_new, stable=True))
    # With few draws, the shortest of a quarter is short by chance. So a stretch then holds up to half of them.
    steps = jnp.maximum(n_distinct // 4, jnp.minimum(n_distinct // 2, 8))
    last = np.arange(len(z), dtype=np.int32) + steps
    shortest = jnp.where(last < n_distinct, take(distinct, last) - distinct, jnp.inf).min()
    return _DENSE * (300 / len(z)) ** 0.2 * jnp.where(n_distinct > 1, shortest, _width_of_a_point(z[0]))


def _nodes_near(z: Float[Array, " D"], h: Float[Array, " D"]) -> tuple[Float[Array, " G"], Float[Array, " G"]]:
    """Nodes that follow the draws however far apart these lie, and the bandwidth at each.

    Half of them are spread by rank, and half evenly in bandwidths within the kernels' reach.
    """
    halfway = jnp.diff(z, prepend=-jnp.inf, append=jnp.inf) / 2
    before = jnp.minimum(halfway[:-1], _KERNEL_REACH * h)
    after = jnp.minimum(halfway[1:], _KERNEL_REACH * h)
    reach = (before + after) / h
    shares = (reach / reach.sum() + 1 / len(z)) / 2
    reached = jnp.cumsum(shares)
    targets = np.linspace(0, 1, _NODES).astype(z.dtype) * reached[-1]
    own = jnp.searchsorted(constant(reached[:-1]), constant(targets), method="compare_all")
    along = 1 + (targets - take(reached, own)) / take(shares, own)
    nodes = take(z - before, own) + along * take(before + after, own)
    return _ascending(nodes), take(h, own)


@differentiable_program
def curves_from_quantiles(levels: Float[Array, " L"], values: Float[Array, "q L"]) -> CurveArrays:
    """At each quantile, the slope of the levels between its neighbours. The mass beyond falls as 1 / distance^2."""
    levels = jnp.sort(levels)
    has_sound_levels = (levels[0] >= 0) & (levels[-1] <= 1) & (jnp.diff(levels) > 0).all()
    places = np.arange(len(levels), dtype=np.int32)

    def across(column: Array) -> Array:
        return take(column, np.minimum(places + 1, len(levels) - 1)) - take(column, np.maximum(places - 1, 0))

    def of_row(quantiles: Array) -> CurveArrays:
        is_sound = has_sound_levels & jnp.isfinite(quantiles).all()
        z = _untied(jnp.sort(jnp.where(is_sound, quantiles, 0)))
        slopes = across(levels) / jnp.maximum(across(z), _least_width(z) / 8)

        def tail(height: Array, mass: Array) -> tuple[Array, Array]:
            """f = height / (1 + distance / scale)^2, whose area is height times scale."""
            scale = jnp.maximum(mass, _LEAST_TAIL_MASS) / height
            distances = _tail_distances(scale / 4, z[-1] - z[0] + scale)
            return distances, height * jnp.square(scale / (scale + distances))

        down, low = tail(slopes[0], levels[0])
        up, high = tail(slopes[-1], 1 - levels[-1])
        nodes = jnp.concatenate([z[0] - down[::-1], z, z[-1] + up])
        return CurveArrays(nodes, jnp.where(is_sound, jnp.concatenate([low[::-1], slopes, high]), jnp.nan))

    return jax.vmap(of_row)(values)


@differentiable_program
def curves_from_histogram(edges: Float[Array, "*q H"], masses: Float[Array, "q G"]) -> CurveArrays:
    """Steps of height mass / width. A cell with no width is an atom, and gets a narrow one."""

    def of_edges(edges: Array) -> tuple[Array, Array]:
        is_sound = jnp.isfinite(edges).all() & (jnp.diff(edges) >= 0).all()
        z = _untied(jnp.where(is_sound, edges, 0))
        return z.repeat(2)[1:-1], jnp.where(is_sound, jnp.where(jnp.diff(z) > 0, jnp.diff(z), jnp.inf), jnp.nan)

    nodes, widths = of_edges(edges) if edges.ndim == 1 else jax.vmap(of_edges)(edges)
    return CurveArrays(nodes, (masses / jnp.atleast_2d(widths)).repeat(2, axis=1))


def _untied(z: Float[Array, " L"]) -> Float[Array, " L"]:
    """Spread each run of equal values a little to both sides, so that an atom has an area and lies in its middle."""
    places = np.arange(len(z), dtype=np.int32)
    first = lax.cummax(jnp.where(jnp.diff(z, prepend=-jnp.inf) > 0, places, 0))
    last = lax.cummin(jnp.where(jnp.diff(z, append=jnp.inf) > 0, places, len(z)), reverse=True)
    span = jnp.where(z[-1] > z[0], z[-1] - z[0], _width_of_a_point(z[0]))
    step = jnp.maximum(_ATOM_WIDTH * span, _least_width(z))
    return _ascending(z + (2 * places - first - last).astype(z.dtype) / 2 * step)


def _ascending(nodes: Float[Array, " G"]) -> Float[Array, " G"]:
    """Mend the order of nodes that a rounding or a spreading has swapped. Their gradient stays as it was."""
    return lax.cummax(constant(nodes)) + (nodes - constant(nodes))


def _tail_distances(nearest: Array, span: Array) -> Float[Array, " T"]:
    """Geometric steps from the nearest distance to far beyond the span."""
    powers = np.linspace(0, 1, _TAIL_NODES).astype(span.dtype)
    return nearest * jnp.exp(powers * jnp.log(_TAIL_REACH * span / nearest))


def _least_width(z: Array) -> Array:
    """A width that floats can tell apart at z."""
    return jnp.maximum(8 * float(jnp.finfo(z.dtype).eps) * jnp.abs(z), float(jnp.finfo(z.dtype).tiny) ** 0.5)


def _width_of_a_point(z: Array) -> Array:
    """The scale of a row whose values are all z."""
    return 1e-3 * jnp.where(z == 0, 1, jnp.abs(z))
