"""The scores and the regions of many mixtures. One that is not sound scores NaN, and gets the whole space.

A ranked row's score errs high, a candidate's low, and a region's threshold higher still. So a candidate beats every row
that it would beat in exact arithmetic, and every y whose p-value reaches alpha is a member.

A region is {y : f(y) >= t}. Where K terms add up to t, one is at least t / K. So it lies within the ellipsoids on which
each weighted component reaches t / K, and it holds those on which one reaches t alone.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, current_plan, fori_loop, heavy_program, map_tiles
from cops_jax._core.density import tolerance
from cops_jax._core.learned.mixtures import Components, MixtureArrays, MixtureFaults

T = TypeVar("T")

_FEWEST_POINTS = 256  # in a tile

_HALVINGS = 24
_RUNGS = np.linspace(0, 1, 4)  # The ellipsoids of a rung reach t / K^rung.


class LevelSets(NamedTuple):
    """For each row, the y within the bounds at which log f(y) >= level."""

    density: MixtureArrays
    level: Array  # [q]
    bounds: Array  # [q, 2, d]


def _map_rows(function: Callable[..., T], density: MixtureArrays, *columns: Any, points: int = 0) -> T:
    """`function(components, *entries)` for each row, where it asks for the density at so many points."""
    _, n_components, outputs = density.means.shape
    numbers = n_components * outputs * max(points, 2 * n_components, density.roots.shape[3])

    def one(row: MixtureArrays, *entries: Any) -> T:
        return function(Components.of(row), *entries)

    return map_tiles(jax.vmap(one), density, *columns, tile=current_plan().nodes // numbers)


@heavy_program
def mixture_faults(density: MixtureArrays) -> MixtureFaults:
    return _map_rows(lambda mixture: mixture.faults, density)


@heavy_program
def mixture_scores(density: MixtureArrays, y: Float[Array, "q d"]) -> tuple[Array, Array, Array]:
    """Each row's score, rounded toward the stranger; and the least and the largest score that ties with it."""

    def of_one(mixture: Components, y: Array) -> tuple[Array, Array, Array]:
        log_density = mixture.log_density_at(y)
        typical = mixture.typical_log_density()
        margin = mixture.margin(log_density, typical)
        is_sound = mixture.is_sound & jnp.isfinite(typical) & jnp.isfinite(y).all()
        score = jnp.where(is_sound, typical - log_density, jnp.nan)
        # The ranked rows' scores were raised by a margin too, so ties reach that much farther up.
        return score + margin, score - margin, score + 3 * margin

    return _map_rows(of_one, density, y)


@heavy_program
def mixture_levels(density: MixtureArrays, thresholds: Float[Array, "q A"]) -> tuple[Array, Array]:
    """[q, A] The log density at which each row's score reaches each of its thresholds, and [q] whether it is sound."""

    def levels(mixture: Components, thresholds: Array) -> tuple[Array, Array]:
        typical = mixture.typical_log_density()
        level = typical - thresholds
        level -= 2 * jax.vmap(mixture.margin, (0, None))(level, typical)
        is_sound = mixture.is_sound & jnp.isfinite(typical)
        return jnp.where(is_sound & ~jnp.isnan(level), level, -jnp.inf), is_sound

    return _map_rows(levels, density, thresholds)


@heavy_program
def holds(sets: LevelSets, y: Float[Array, "q p d"]) -> Bool[Array, "q p"]:
    """Whether each set holds each of its own points."""

    def of_one(mixture: Components, level: Array, bounds: Array, y: Array) -> Array:
        def of_some(y: Array) -> Array:
            log_density = mixture.log_density(mixture.square_distances(y[:, None] - mixture.means[None]))
            return ((log_density >= level) | (level == -jnp.inf)) & ((y >= bounds[:1]) & (y <= bounds[1:])).all(axis=1)

        return map_tiles(of_some, y, tile=max(current_plan().nodes // mixture.means.size, _FEWEST_POINTS))

    return _map_rows(of_one, *sets, y, points=y.shape[1])


@heavy_program
def boxes(sets: LevelSets) -> Float[Array, "q d 2"]:
    return _map_rows(_box, *sets)


@heavy_program
def log_volumes(sets: LevelSets, numbers: Array, key: Array, *, draws: int) -> tuple[Array, Array]:
    """Estimate each region's log volume.

    Each row has draws of its own, so the errors of different rows are independent.
    """

    def of_one(mixture: Components, level: Array, bounds: Array, row: Array) -> tuple[Array, Array]:
        return _log_volume(mixture, level, bounds, jax.random.fold_in(key, row), draws)

    return _map_rows(of_one, *sets, numbers, points=draws)


class _Bracket(NamedTuple):
    open: Array  # [2 d]: a plane that members may lie beyond
    closed: Array  # one that none does


def _box(mixture: Components, level: Float[Array, ""], bounds: Float[Array, "2 d"]) -> Float[Array, "d 2"]:
    """Low and high ends that no member lies beyond; (+inf, -inf) if it is plain that there is none.

    Beyond the plane y_a = t, a component is highest at the distance max(t - mean_a, 0) / deviation_a. Where those
    heights add up to less than the level, so does f. The last such plane is found by bisection.
    """
    level -= 2 * mixture.margin(level)
    units = jnp.abs(mixture.roots).max(axis=2)
    deviations = units * jnp.sqrt(jnp.square(mixture.roots / units[:, :, None]).sum(axis=2))
    deviations *= 1 + 20 * tolerance(level.dtype)
    # A low end is the high end of the mirror image.
    means = jnp.vstack([-mixture.means.T, mixture.means.T])
    deviations = jnp.vstack([deviations.T, deviations.T])
    radii = jnp.sqrt(mixture.square_radii(level - math.log(len(mixture.weights))))[None]
    first_open = jnp.where(mixture.weights[None] > 0, means, jnp.inf).min(axis=1)
    first_closed = jnp.where(radii > 0, means + radii * deviations, -jnp.inf).max(axis=1)

    def halve(_: Array, planes: _Bracket) -> _Bracket:
        middle = planes.open / 2 + planes.closed / 2
        is_closed = mixture.log_density(jnp.square(jnp.maximum(middle[:, None] - means, 0) / deviations)) < level
        return _Bracket(jnp.where(is_closed, planes.open, middle), jnp.where(is_closed, middle, planes.closed))

    closed = fori_loop(0, _HALVINGS, halve, _Bracket(first_open, first_closed)).closed
    closed = jnp.where(level == -jnp.inf, jnp.inf, jnp.nextafter(closed, jnp.inf)).reshape(2, -1)
    low = jnp.maximum(-closed[0], bounds[0])
    high = jnp.minimum(closed[1], bounds[1])
    is_empty = (jax.nn.logsumexp(mixture.log_peak) < level) | (low > high).any()
    return jnp.stack([jnp.where(is_empty, jnp.inf, low), jnp.where(is_empty, -jnp.inf, high)], axis=1)


def _log_volume(
    mixture: Components, level: Float[Array, ""], bounds: Float[Array, "2 d"], key: Array, draws: int
) -> tuple[Array, Array]:
    """The logs of an unbiased estimate and of its standard error. Volumes themselves soon leave the range of floats.

    Points are drawn evenly from ellipsoids, in rungs from the inner ones to the outer ones. If g is their density, the
    volume is the mean of [member] / g. The outer rung holds the whole set, so no part is missed and 1 / g is bounded.
    """
    n_components = len(mixture.weights)
    outputs = mixture.outputs
    dtype = level.dtype
    squares = jax.vmap(mixture.square_radii)(level - (_RUNGS * math.log(n_components)).astype(dtype))
    log_ball = outputs / 2 * math.log(math.pi) - math.lgamma(outputs / 2 + 1)
    log_sizes = log_ball + mixture.log_scale[None] + outputs / 2 * jnp.log(squares)  # [rungs, K]
    log_totals = jax.nn.logsumexp(log_sizes, axis=1)
    chances = jnp.where(squares > 0, jnp.exp(log_sizes - log_totals[:, None]), 0).ravel()
    n_rungs = (log_totals > -jnp.inf).sum().astype(dtype)

    for_choice, for_direction, for_distance = jax.random.split(key, 3)
    tickets = (jnp.arange(draws, dtype=dtype) + jax.random.uniform(for_choice, (draws,), dtype)) / draws
    reached = jnp.cumsum(chances)
    chosen = (reached[None, :-1] <= tickets[:, None] * reached[-1]).sum(axis=1, dtype=jnp.int32)
    component = chosen % n_components
    direction = jax.random.normal(for_direction, (draws, outputs), dtype)
    distance = jnp.sqrt(squares.ravel()[chosen]) * jax.random.uniform(for_distance, (draws,), dtype) ** (1 / outputs)
    steps = direction * (distance / jnp.linalg.norm(direction, axis=1))[:, None]

    apart = mixture.around(component, steps)
    points = mixture.means[component] + mixture.moves(component, steps)
    within_bounds = ((points >= bounds[:1]) & (points <= bounds[1:])).all(axis=1)
    is_member = (mixture.log_density(apart) >= level) & within_bounds
    # g = the mean over rungs of (the rung's ellipsoids that hold the point) / (their total volume)
    holding = (apart[:, None] < squares[None]).sum(axis=2).astype(dtype)
    outer = log_totals[-1]
    relative_g = jnp.where(holding > 0, holding * jnp.exp(outer - log_totals)[None], 0).sum(axis=1) / n_rungs
    terms = jnp.where(is_member, 1 / jnp.maximum(relative_g, 1 / n_rungs), 0)
    # If no member was hit, the error is what one hit could have added.
    error = jnp.where(is_member.any(), terms.std(ddof=1) / math.sqrt(draws), n_rungs / draws)

    is_whole = (level == -jnp.inf) | (outer == jnp.inf)
    found = jnp.where(is_whole, jnp.log(bounds[1] - bounds[0]).sum(), outer + jnp.log(terms.mean()))
    return found, jnp.where(is_whole, -jnp.inf, outer + jnp.log(error))
