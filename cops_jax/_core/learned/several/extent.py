"""How far a mixture's level set {y : log f(y) >= level} reaches, and its volume.

Where K terms add up to t, one is at least t / K. So the set lies within the ellipsoids on which each weighted component
reaches t / K, and it holds those on which one reaches t alone.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Float
from cops_jax._core.density import tolerance
from cops_jax._core.learned.several.components import Components

_HALVINGS = 24
_RUNGS = np.linspace(0, 1, 4)  # The ellipsoids of a rung reach t / K^rung.


class _Bracket(NamedTuple):
    open: Array  # [2 d]: a plane that members may lie beyond
    closed: Array  # one that none does


def box(mixture: Components, level: Float[Array, ""], bounds: Float[Array, "2 d"]) -> Float[Array, "d 2"]:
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

    closed = lax.fori_loop(0, _HALVINGS, halve, _Bracket(first_open, first_closed)).closed
    closed = jnp.where(level == -jnp.inf, jnp.inf, jnp.nextafter(closed, jnp.inf)).reshape(2, -1)
    low = jnp.maximum(-closed[0], bounds[0])
    high = jnp.minimum(closed[1], bounds[1])
    is_empty = (jax.nn.logsumexp(mixture.log_peak) < level) | (low > high).any()
    return jnp.stack([jnp.where(is_empty, jnp.inf, low), jnp.where(is_empty, -jnp.inf, high)], axis=1)


def log_volume(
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
    points = mixture.means[component] + (mixture.roots[component] * steps[:, None, :]).sum(axis=2)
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
