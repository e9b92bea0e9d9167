"""The partitions and bandwidths that tuning chooses among."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax import _inputs as inputs
from cops_jax._bands import Boxes, Partition, quantile_edges
from cops_jax._base import Bool, Float, Int, count, from_ordered, search, take, to_ordered

MULTIPLES = np.geomspace(0.3, 3, 8)
"""Default bandwidths of the local score, as multiples of each bin's rule of thumb."""

SMOOTH_MULTIPLES = np.geomspace(0.6, 2.4, 5)
X_MULTIPLES = np.geomspace(0.25, 2, 5)
"""Default bandwidths in y and in x of the other scores, as multiples of the rule of thumb."""

FEWEST_ROWS = 40
"""Rows per bin below which no default partition goes. The other half then has under 10 once in 200,000 bins."""


def default_bins(rows: int, dimensions: int, score: str) -> list[int]:
    """Bins per dimension to try on a half of `rows` rows.

    A score that smooths over x is always shortest with one bin, which would give up local
    validity. So it gets a single candidate, which grows with the sample.
    """
    total = min(rows / FEWEST_ROWS, 2 * rows**0.4) if score == "local" else min(rows / 70, 1.3 * rows ** (1 / 3))
    most = max(math.floor(total ** (1 / dimensions) + 1e-9), 1)
    return sorted({round(b) for b in np.geomspace(1, most, 8)}) if score == "local" else [most]


def build_partition(kind: str, x: Array, used: Array, bins: Array, shape: tuple[int, ...]) -> Partition:
    """Boxes for traced counts `bins` [d], padded to the static `shape` so that all candidates are alike."""
    if kind == "quantile":
        return Boxes(quantile_edges(x, used, bins, shape=shape))
    low, high = x.min(0, where=used[:, None], initial=jnp.inf), x.max(0, where=used[:, None], initial=-jnp.inf)
    edges = []
    for j, width in enumerate(shape):
        step = jnp.arange(1, width, dtype=x.dtype)
        cuts = low[j] + (high[j] - low[j]) * step / bins[j].astype(x.dtype)
        edges.append(jnp.where((step < bins[j].astype(x.dtype)) & (low[j] < high[j]), cuts, jnp.inf))
    return Boxes(tuple(edges))


def resolution(y: Float[Array, " n"], used: Bool[Array, " n"]) -> Float[Array, ""]:
    """The typical distance from a row to the nearest different y: the unit to which y was rounded.

    Below it a shrinking bandwidth gives a comb of points, which is short but of no use.
    """
    ascending, rows = from_ordered(lax.sort(to_ordered(jnp.where(used, y, jnp.inf)), is_stable=False)), count(used)
    values = take(ascending, (np.linspace(1, 201, 101, dtype=y.dtype) * (rows.astype(y.dtype) / 202)).astype(jnp.int32))
    first, past = search(ascending, 0, rows, jnp.tile(values, 2), right=np.repeat([False, True], 101)).reshape(2, -1)
    below = jnp.where(first > 0, values - take(ascending, jnp.maximum(first - 1, 0)), jnp.inf)
    gap = jnp.sort(jnp.minimum(below, jnp.where(past < rows, take(ascending, past) - values, jnp.inf)))[50]
    return jnp.where(jnp.isfinite(gap), gap, 0)


def multiples_of(rule: Float[Array, " b"], multiples: Float[Array, " H"], floor: Array) -> Float[Array, "H b"]:
    """Candidate bandwidths around each bin's rule of thumb."""
    widths = jnp.maximum(jnp.outer(multiples, rule), floor)
    return jnp.where(inputs.is_usable_width(widths), widths, 1)


def choose(
    objective: Float[Array, " W"], counts: Float[Array, "W b"], bins: tuple[int, ...], all_filled: bool, alpha: Array
) -> Int[Array, ""]:
    """The shortest candidate; failing all, the coarsest. Each has so many `bins`, which may have to be `all_filled`.

    If there are any, it is one whose bins the other half is all but sure to put enough rows into.
    """
    smallest, needed = jnp.min(counts, axis=1, where=counts > 0, initial=2**30).astype(alpha.dtype), 1 / alpha
    roomy = smallest >= needed + 3 * jnp.sqrt(2 * needed)
    roomy &= count(counts > 0, axis=1) >= np.array(bins, np.int32) * all_filled
    preferred = jnp.where(roomy, objective, jnp.inf)
    ranking = jnp.where(jnp.isfinite(preferred).any(), preferred, objective)
    return jnp.where(jnp.isfinite(ranking).any(), ranking.argmin(), int(np.argmin(bins)))
