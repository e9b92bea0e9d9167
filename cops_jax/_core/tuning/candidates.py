"""The partitions and bandwidths that tuning chooses among."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import (
    Bool,
    Float,
    Int,
    count,
    from_ordered,
    geometric_steps,
    pytree,
    search_sorted,
    static,
    take,
    to_ordered,
)
from cops_jax._base.inputs import AnyArray, is_usable_width
from cops_jax._core.bands import Boxes, Partition, quantile_edges
from cops_jax._core.density import Kernel

MULTIPLES = geometric_steps(0.3, 3.0, 8)
"""Default bandwidths of the local score, as multiples of each bin's rule of thumb."""

SMOOTH_MULTIPLES = geometric_steps(0.6, 2.4, 5)
X_MULTIPLES = geometric_steps(0.25, 2.0, 5)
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


@pytree
class Candidates:
    """What to choose among, and by what measure."""

    table: AnyArray  # [W] or [W, d]: bins per dimension
    fixed: Partition | None  # instead of those
    grid: Array  # [H]
    x_grid: Array | None  # [X, d]
    alpha: Array
    bounds: Array
    kind: str | None = static()  # "quantile" or "uniform"; None for a fixed partition
    shape: tuple[int, ...] = static()  # the most bins in each dimension
    most_bins: tuple[int, ...] = static()  # of each partition
    half: int = static()  # room for the tuning half
    score: str = static()
    kernel: str | Kernel = static()
    relative: bool = static()  # whether the grid holds multiples of a rule of thumb, not lengths in y
    refine: bool = static()
    pool: bool = static()

    def partition(self, x: Float[Array, "m d"], used: Bool[Array, " m"], entry: Array) -> Partition:
        """The partition of one entry of the table. Boxes are padded to one shape, so that all are alike."""
        if self.fixed is not None:
            return self.fixed
        bins = jnp.broadcast_to(entry, len(self.shape))
        if self.kind == "quantile":
            return Boxes(quantile_edges(x, used, bins, shape=self.shape))
        return Boxes(_uniform_edges(x, used, bins, self.shape))

    def bandwidths(self, rule: Float[Array, " b"], resolution: Array) -> Float[Array, "H b"]:
        """The bandwidths to try in bins with this rule of thumb."""
        grid = jnp.where(is_usable_width(self.grid), self.grid, 1)
        if not self.relative:
            return jnp.outer(grid, jnp.ones_like(rule))
        bandwidths = jnp.maximum(jnp.outer(grid, rule), resolution)
        return jnp.where(is_usable_width(bandwidths), bandwidths, 1)


def _uniform_edges(x: Array, used: Array, bins: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    low = x.min(0, where=used[:, None], initial=jnp.inf)
    high = x.max(0, where=used[:, None], initial=-jnp.inf)
    edges = []
    for j, most_parts in enumerate(shape):
        parts = bins[j].astype(x.dtype)
        number = jnp.arange(1, most_parts, dtype=x.dtype)
        cuts = low[j] + (high[j] - low[j]) * number / parts
        edges.append(jnp.where((number < parts) & (low[j] < high[j]), cuts, jnp.inf))
    return tuple(edges)


def resolution_of(y: Float[Array, " n"], used: Bool[Array, " n"]) -> Float[Array, ""]:
    """The unit to which y was rounded: over 101 quantiles, the median distance to the nearest different y.

    Below it a shrinking bandwidth gives a comb of points, which is short but of no use.
    """
    ascending = from_ordered(lax.sort(to_ordered(jnp.where(used, y, jnp.inf)), is_stable=False))
    n_rows = count(used)
    places = np.linspace(1, 201, 101, dtype=y.dtype) * (n_rows.astype(y.dtype) / 202)
    values = take(ascending, places.astype(jnp.int32))
    both_sides = np.repeat([False, True], 101)
    first, past = search_sorted(ascending, 0, n_rows, jnp.tile(values, 2), right=both_sides).reshape(2, -1)
    below = jnp.where(first > 0, values - take(ascending, jnp.maximum(first - 1, 0)), jnp.inf)
    above = jnp.where(past < n_rows, take(ascending, past) - values, jnp.inf)
    median = jnp.sort(jnp.minimum(below, above))[50]
    return jnp.where(jnp.isfinite(median), median, 0)


def choose(candidates: Candidates, objective: Float[Array, " W"], counts: Float[Array, "W b"]) -> Int[Array, ""]:
    """The partition with the smallest Q; failing all, the coarsest.

    If there are any, it is one whose bins the other half is all but sure to put enough rows into.
    """
    # A bin needs 1 / alpha rows, and its counts in the two halves differ with a variance of about twice that.
    needed = 1 / candidates.alpha
    smallest = jnp.min(counts, axis=1, where=counts > 0, initial=2**30).astype(needed.dtype)
    roomy = smallest >= needed + 3 * jnp.sqrt(2 * needed)
    if candidates.kind == "uniform":  # A cube that is empty here may not be in the other half.
        roomy &= count(counts > 0, axis=1) >= np.array(candidates.most_bins, np.int32)
    preferred = jnp.where(roomy, objective, jnp.inf)
    objective = jnp.where(jnp.isfinite(preferred).any(), preferred, objective)
    return jnp.where(jnp.isfinite(objective).any(), objective.argmin(), int(np.argmin(candidates.most_bins)))
