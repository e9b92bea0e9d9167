"""Ranks and regions from mixtures. A query that is not sound gets the whole space, and p = 1.

A ranked row's score errs low, a candidate's high, and a region's level lower still. So a candidate beats every row that
it would beat in exact arithmetic, and every y whose p-value reaches alpha is a member.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, current_plan, heavy_program, map_tiles
from cops_jax._core.bands import NewRows, Partition, Rows, binned_queries
from cops_jax._core.learned.band import LearnedBand, rank_rows
from cops_jax._core.learned.ladder import p_values_of, thresholds
from cops_jax._core.learned.several import extent
from cops_jax._core.learned.several.components import Components, MixtureFaults
from cops_jax._core.learned.several.mixtures import Mixtures

T = TypeVar("T")

_FEWEST_POINTS = 256  # in a tile


class LevelSets(NamedTuple):
    """For each row, the y within the bounds at which log f(y) >= level."""

    density: Mixtures
    level: Array  # [q]
    bounds: Array  # [q, 2, d]


def _map_rows(function: Callable[..., T], density: Mixtures, *columns: Any, points: int = 0) -> T:
    """`function(components, *entries)` for each row, where it asks for the density at so many points."""
    _, n_components, outputs = density.means.shape
    numbers = n_components * outputs * max(points, 2 * n_components, outputs)

    def one(row: Mixtures, *entries: Any) -> T:
        return function(Components.of(row), *entries)

    return map_tiles(jax.vmap(one), density, *columns, tile=current_plan().nodes // numbers)


def _bracket(mixture: Components, y: Float[Array, " d"]) -> tuple[Array, Array, Array]:
    """Bounds on the score, and whether the mixture is sound."""
    log_density = mixture.log_density_at(y)
    typical = mixture.typical_log_density()
    margin = mixture.margin(log_density, typical)
    score = log_density - typical
    return score - margin, score + margin, mixture.is_sound & jnp.isfinite(typical)


@heavy_program
def mixture_faults(density: Mixtures) -> MixtureFaults:
    return _map_rows(lambda mixture: mixture.faults, density)


@heavy_program
def fit_mixtures(density: Mixtures, rows: Rows, partition: Partition, bounds: Float[Array, "2 d"]) -> LearnedBand:
    """Score each row by its own mixture."""
    low, _, sound = _map_rows(_bracket, density, rows.y)
    return rank_rows(low, sound, rows, partition, bounds)


@heavy_program
def mixture_levels(band: LearnedBand, density: Mixtures, new: NewRows, alpha: Array) -> tuple[Array, Array]:
    """Each new row's level for each alpha, and the bounds that hold."""
    queries = binned_queries(band.partition, band.invalid, new)
    least_scores = jax.vmap(lambda alpha: thresholds(band, queries, alpha), out_axes=1)(alpha.reshape(-1))

    def levels(mixture: Components, least_scores: Array, wanted: Array) -> Array:
        typical = mixture.typical_log_density()
        level = least_scores + typical
        level -= 2 * jax.vmap(mixture.margin, (0, None))(level, typical)
        return jnp.where(wanted & mixture.is_sound & jnp.isfinite(typical), level, -jnp.inf)

    found = _map_rows(levels, density, least_scores, queries.wanted)
    no_bounds = jnp.array([[-jnp.inf], [jnp.inf]], band.bounds.dtype)
    return found.T.reshape(*alpha.shape, -1), jnp.where(band.invalid, no_bounds, band.bounds)


@heavy_program
def mixture_p_values(band: LearnedBand, density: Mixtures, new: NewRows, y: Float[Array, "q d"]) -> Float[Array, " q"]:
    """The p-value of each new row's own candidate, smoothed if there is a key."""
    queries = binned_queries(band.partition, band.invalid, new)
    low, high, sound = _map_rows(_bracket, density, y)
    # The rows' scores were lowered by a margin too, so ties reach that much farther down.
    p = p_values_of(band, queries, jnp.where(low < high, 2 * low - high, low), high, new.key)
    is_finite = jnp.isfinite(y).all(axis=1)
    out_of_bounds = ((y < band.bounds[:1]) | (y > band.bounds[1:])).any(axis=1) & is_finite & ~band.invalid
    return jnp.where(out_of_bounds, 0, jnp.where(queries.wanted & sound & is_finite, p, 1))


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
    return _map_rows(extent.box, *sets)


@heavy_program
def log_volumes(sets: LevelSets, numbers: Array, key: Array, *, draws: int) -> tuple[Array, Array]:
    """Each row has draws of its own, by its number, so the errors of different rows are independent."""

    def of_one(mixture: Components, level: Array, bounds: Array, row: Array) -> tuple[Array, Array]:
        return extent.log_volume(mixture, level, bounds, jax.random.fold_in(key, row), draws)

    return _map_rows(of_one, *sets, numbers, points=draws)
