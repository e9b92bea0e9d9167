"""The oracle band, and true measures of a band against a known model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import check_not_forked, detached, inputs, map_tiles, without_gradient
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.level_sets import Sets
from cops_jax.simulation._models import NOISES, ConditionalLaw, Model

_GRID = 512


def oracle(model: Model, x: ArrayLike, alpha: ArrayLike = 0.1) -> Sets:
    """The shortest sets with conditional coverage 1 - alpha: level sets of the true p(y | x).

    Ends are interpolated on a fine grid of quantiles, which serves for alpha down to about 1e-4.

    >>> from cops_jax.simulation import MODELS
    >>> round(float(oracle(MODELS["independent"], [0.0]).upper[0, 0]), 3)
    1.645
    """
    x = inputs.as_array("x", x)
    return _oracle(
        *without_gradient((model._given(x.astype(inputs.float_dtype(x))), inputs.as_alpha(alpha, scalar=True)))
    )


@jax.jit
def _oracle(mixtures: ConditionalLaw, alpha: Array) -> Sets:
    dtype = mixtures.centres.dtype
    noise = NOISES[mixtures.noise].from_normal(jnp.linspace(-5.2, 5.2, _GRID, dtype=dtype))

    def at(given: ConditionalLaw) -> Sets:
        centres = given.centres
        scale = given.scale
        grid = jnp.sort((centres[:, None] + (scale * noise)[None, :]).ravel())
        density = given.density(grid).at[jnp.array([0, -1])].set(0)

        def ends(level: Array) -> tuple[Array, Array]:
            above = density > level
            crossings = jnp.cumsum(above[1:] != above[:-1], dtype=jnp.int32)
            left = jnp.searchsorted(crossings, jnp.arange(2 * len(centres), dtype=jnp.int32), side="right")
            share = (level - density[left]) / (density[left + 1] - density[left])
            found = (grid[left] + share * (grid[left + 1] - grid[left])).reshape(-1, 2)
            real = left[1::2] < len(crossings)
            return jnp.where(real, found[:, 0], jnp.inf), jnp.where(real, found[:, 1], -jnp.inf)

        def halve(_: Array, bracket: Array) -> Array:
            middle = jnp.sqrt(bracket[0]) * jnp.sqrt(bracket[1])
            enough = _probability(given, *ends(middle)) >= (1 - alpha).astype(dtype)
            return bracket.at[jnp.where(enough, 0, 1)].set(middle)

        level = lax.fori_loop(0, 24, halve, density.max() * jnp.array([1e-12, 1], density.dtype))[0]
        return Sets(*ends(level), jnp.bool_(False))

    return map_tiles(jax.vmap(at), mixtures, tile=256)


def _probability(given: ConditionalLaw, lower: Array, upper: Array) -> Array:
    return jnp.where(lower <= upper, given.cdf(upper) - given.cdf(lower), 0).sum(axis=-1)


def conditional_coverage(model: Model, sets: Sets, x: ArrayLike) -> Array:
    """[q] The true P(Y in set | x) of each set at its own row of x."""
    x = inputs.as_array("x", x)
    if x.shape[:1] != sets.lower.shape[-2:-1]:
        raise ValueError(f"x has shape {x.shape} but the sets have shape {sets.merged.shape}. Give one row for each.")
    return jax.vmap(_probability, (0, -2, -2), -1)(model._given(x), *detached((sets.lower, sets.upper)))


def symmetric_difference(first: Sets, second: Sets) -> Array:
    """[q] The length of what lies in one set of a pair and not in the other."""
    check_not_forked()
    shape = np.broadcast_shapes(first.merged.shape, second.merged.shape)
    dtype = inputs.float_dtype(first.lower, second.lower)
    parts = [
        jnp.broadcast_to(jnp.asarray(ends, dtype), (*shape, ends.shape[-1]))
        for sets in detached((first, second))
        for ends in (sets.lower, sets.upper)
    ]
    cuts = jnp.sort(jnp.concatenate(parts, axis=-1), axis=-1)
    left = cuts[..., :-1]
    right = cuts[..., 1:]

    def covers(lower: Array, upper: Array) -> Array:
        return ((lower[..., None, :] <= left[..., None]) & (right[..., None] <= upper[..., None, :])).any(-1)

    return jnp.where((covers(*parts[:2]) != covers(*parts[2:])) & (left < right), right - left, 0).sum(axis=-1)
