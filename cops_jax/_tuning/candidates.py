"""The partitions and bandwidths that tuning chooses among."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._loops import count, count_below, take
from cops_jax._partitions import Boxes, Partition, box_shape, quantile_edges
from cops_jax._segments import sort_within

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


def as_bins(bins: Any, dimensions: int) -> np.ndarray:
    """Checked candidates: [W] counts for all dimensions alike, or [W, d]."""
    if inputs.is_traced(bins):
        raise ValueError("bins sets an array's shape, so it cannot be traced. Make it a static argument.")
    entries = list(bins) if np.iterable(bins) else [bins]
    if not entries:
        raise ValueError("bins is empty. Give at least one candidate, or None for the defaults.")
    table = np.array([box_shape(entry, dimensions) for entry in entries], np.int32)
    box_shape(table.max(axis=0))
    return table if any(np.iterable(entry) for entry in entries) else table[:, 0]


def build_partition(kind: str, x: Array, used: Array, bins: Array, shape: tuple[int, ...]) -> Partition:
    """Boxes for traced counts `bins` [d], padded to the static `shape` so that all candidates are alike."""
    if kind == "quantile":
        return Boxes(quantile_edges(x, used, bins, shape))
    low, high = x.min(0, where=used[:, None], initial=jnp.inf), x.max(0, where=used[:, None], initial=-jnp.inf)
    edges = []
    for j, width in enumerate(shape):
        step = jnp.arange(1, width, dtype=x.dtype)
        cuts = low[j] + (high[j] - low[j]) * step / bins[j].astype(x.dtype)
        edges.append(jnp.where((step < bins[j]) & (low[j] < high[j]), cuts, jnp.inf))
    return Boxes(tuple(edges))


def resolution(y: Array, used: Array) -> Array:
    """The typical distance from a row to the nearest different y: the unit to which y was rounded.

    Below it a shrinking bandwidth gives a comb of points, which is short but of no use.
    """
    ascending, (_, rows) = sort_within(y, (~used).astype(jnp.int32), 1)
    ascending = jnp.where(jnp.arange(len(y)) < rows, ascending, jnp.inf)
    values = take(ascending, ((jnp.arange(101.0) + 0.5) * (rows.astype(float) / 101)).astype(jnp.int32))
    first, past = count_below(ascending, jnp.stack([values, jnp.nextafter(values, jnp.inf)]))
    below = jnp.where(first > 0, values - take(ascending, jnp.maximum(first - 1, 0)), jnp.inf)
    # A denormal may compare as zero, so the next value up is found again by count.
    past = jnp.maximum(past, jnp.where(values == 0, count(ascending <= 0), 0))
    gap = jnp.sort(jnp.minimum(below, jnp.where(past < rows, take(ascending, past) - values, jnp.inf)))[50]
    return jnp.where(jnp.isfinite(gap), gap, 0)


def is_roomy(counts: Array, expected_bins: Array, alpha: Array) -> Array:
    """Whether the other half is all but sure to put enough rows into each bin."""
    needed = 1 / alpha
    smallest = jnp.min(counts, where=counts > 0, initial=2**30)
    return (smallest.astype(alpha.dtype) >= needed + 3 * jnp.sqrt(2 * needed)) & (count(counts > 0) >= expected_bins)


def choose(objective: Array, roomy: Array, sizes: Array) -> Array:
    """The shortest candidate, among the roomy ones if there are any; failing all, the coarsest."""
    preferred = jnp.where(roomy, objective, jnp.inf)
    ranking = jnp.where(jnp.isfinite(preferred).any(), preferred, objective)
    return jnp.where(jnp.isfinite(ranking).any(), ranking.argmin(), sizes.argmin())
