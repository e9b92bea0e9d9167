"""A fitted band's p-values. A query that is not sound gets p = 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, heavy_program, take
from cops_jax._core.bands.band import Band
from cops_jax._core.bands.queries import NewRows, queries_for
from cops_jax._core.conformity import Queries
from cops_jax._core.ranks import Beaten, Weights, p_value


class Rivals(NamedTuple):
    """What every candidate is ranked against."""

    rows: Any  # in the order that the score needs
    weights: Weights | None


@heavy_program
def rivals_of(band: Band) -> Rivals:
    sample = band._sample
    weights = None if sample.weight is None else sample.weights()
    return Rivals(band._fitted.in_order(sample, None if weights is None else weights.rows), weights)


@heavy_program
def pair_p_values(band: Band, rivals: Rivals, new: NewRows, y: Float[Array, "q 1"]) -> Float[Array, " q"]:
    """The p-value of each new row's own candidate, smoothed if there is a key."""
    return _p_values(band, rivals, new, y)[:, 0]


@heavy_program
def grid_p_values(band: Band, rivals: Rivals, new: NewRows, y: Float[Array, " G"]) -> Float[Array, "q G"]:
    """The p-value of each candidate for each new row."""
    if not len(y):
        return jnp.zeros((len(new.x), 0), y.dtype)
    return _p_values(band, rivals, new, y[None])


def _p_values(band: Band, rivals: Rivals, new: NewRows, y: Float[Array, "#q G"]) -> Float[Array, "q G"]:
    queries = queries_for(band, new)
    beaten = band._fitted.beaten(band._sample, rivals.rows, queries, jnp.where(jnp.isfinite(y), y, 0))
    p = ranks_as_p_values(beaten, band.counts, rivals.weights, queries, new.key, y.dtype)
    return or_one(p, y, queries.wanted, band.bounds, band.invalid)


def ranks_as_p_values(
    beaten: Beaten, counts: Array, weights: Weights | None, queries: Queries, key: Array | None, dtype: np.dtype
) -> Float[Array, "q G"]:
    """With a key, ties are broken at random."""
    uniform = jnp.ones((), dtype) if key is None else 1 - jax.random.uniform(key, beaten.below.shape, dtype)
    if weights is None:
        return p_value(beaten, take(counts, queries.bin)[:, None], uniform)
    return weights.p_value(beaten, queries.magnitudes(), queries.bin, uniform)


def or_one(p: Float[Array, "q G"], y: Array, sound: Bool[Array, " q"], bounds: Array, invalid: Array) -> Array:
    """The p-values of sound queries and finite y, and 1 for any other. Outside the bounds they are 0."""
    out_of_bounds = ((y < bounds[0]) | (y > bounds[1])) & jnp.isfinite(y) & ~invalid
    return jnp.where(out_of_bounds, 0, jnp.where(sound[:, None] & jnp.isfinite(y), p, 1))
