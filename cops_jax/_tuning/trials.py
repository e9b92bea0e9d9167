"""Step 2 of Algorithm 3: the length of the band on the tuning half, for every partition and bandwidth at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._bands import SCORES
from cops_jax._base import (
    Float,
    Int,
    count,
    current_plan,
    each,
    even_tile,
    heavy_program,
    map_tiles,
    program,
    scatter,
    sizes,
    staged,
    take,
    tracing_with,
)
from cops_jax._conformity import ConditionalScore, LocalScore, Queries, Request, Sample, local_sets
from cops_jax._density import Kernel
from cops_jax._level_sets import Sets, required_rank

_PIECES = 8
_HELD_OUT = 128
_SAFE_CROWDING = 1.5  # A set is unbounded below 1; the rest is a margin for the change of sample.


class Trials(NamedTuple):
    """The tuning half under each of W partitions, and the bandwidths to try."""

    x: Array  # [m, d]
    y: Array  # [m]
    bins: Array  # [W, m]
    counts: Array  # [W, bins]
    weight: Array  # [m]: what each row counts for in a mean length
    widths: Array  # [W, H, bins] for the local score, and else [H]
    x_widths: Array | None  # [X, d]
    alpha: Array
    bounds: Array


class Outcomes(NamedTuple):
    """For each partition."""

    objective: Array  # Q
    lengths: Array
    h: Array  # [W, bins]
    x_h: Array | None  # [W, d]


@staged
def local_lengths(trials: Trials, *, most_bins: tuple[int, ...], kernel: str | Kernel) -> tuple[Sets, Array]:
    """The sets of all candidates in batches, and which of a batch's is that of each candidate's bin.

    A batch is one fit, in which each candidate has a copy of the rows and bins of its own. Partition w
    has rows in at most `most_bins[w]` bins.
    """
    candidates = trials.widths.shape[0] * trials.widths.shape[1]
    size = even_tile(candidates, current_plan().trial_rows // len(trials.y))
    # Candidates are numbered by bandwidth first, so those of a batch take about as many steps.
    batches = np.resize(np.arange(candidates, dtype=np.int32), (-(-candidates // size), size))
    n_bins = int(np.take(most_bins, batches % len(most_bins)).sum(axis=1).max())

    def solve(batch: Array) -> tuple[Sets, Array]:
        sample, request, which = _side_by_side(trials, batch, n_bins=n_bins, kernel=kernel)
        return local_sets(LocalScore.fit(sample), sample, request, None), which

    return each(solve, batches)


@program
def _side_by_side(
    trials: Trials, batch: Int[Array, " c"], *, n_bins: int, kernel: str | Kernel
) -> tuple[Sample, Request, Int[Array, "c bins"]]:
    partition, width = batch % len(trials.bins), batch // len(trials.bins)
    counts = take(trials.counts, partition)
    which = jnp.where(counts > 0, jnp.cumsum(counts > 0, dtype=jnp.int32).reshape(counts.shape) - 1, n_bins)
    bins = jax.vmap(take)(jnp.pad(which, ((0, 0), (0, 1)), constant_values=n_bins), take(trials.bins, partition))
    h = scatter("set", jnp.ones(n_bins, trials.y.dtype), which.ravel(), trials.widths[partition, width].ravel())
    sample = Sample(None, jnp.tile(trials.y, len(batch)), bins.ravel(), None, h, None, kernel, copies=len(batch))
    return (
        sample,
        Request(required_rank(trials.alpha, sizes(sample.bin, n_bins)), trials.bounds, "exact", _PIECES),
        which,
    )


def local_outcomes(
    trials: Trials, found: tuple[Sets, Array], shares: Float[Array, "W bins"], relative: bool
) -> Outcomes:
    """Each partition's best bandwidths, from the results of `local_lengths`."""
    (partitions, widths, n_bins), (sets, which) = trials.widths.shape, found
    lengths = jax.vmap(take)(sets.length, which).reshape(-1, n_bins)[: widths * partitions]

    def best(lengths: Array, counts: Array, shares: Array, widths: Array) -> Outcomes:
        lengths, bounded = jnp.where(counts[None] > 0, lengths, jnp.inf), required_rank(trials.alpha, counts) > 0
        weighted = jnp.where(shares[None] > 0, shares[None] * lengths, 0)
        # The best shared bandwidth also serves bins that are too thin to choose their own.
        shared = _shortest(jnp.where(bounded[None], weighted, 0).sum(axis=1))
        chosen = jnp.full(n_bins, shared) if relative else jnp.where(bounded, _shortest(lengths), shared)
        objective = jnp.where((counts > 0).any(), jax.vmap(take, (1, 0))(weighted, chosen).sum(), jnp.inf)
        return Outcomes(objective, lengths, jax.vmap(take, (1, 0))(widths, chosen), None)

    return jax.vmap(best, (1, 0, 0, 0))(lengths.reshape(widths, partitions, -1), trials.counts, shares, trials.widths)


def _shortest(lengths: Array) -> Array:
    """The index of the smallest along axis 0, or the middle one where all are equal."""
    return jnp.where(lengths.min(axis=0) < lengths.max(axis=0), lengths.argmin(axis=0), len(lengths) // 2)


@heavy_program
def smooth_outcomes(trials: Trials, rows: Int[Array, ""], *, kernel: str | Kernel, score: str) -> Outcomes:
    """Mean lengths [W, H, X] of a score that smooths over x, on a half whose first `rows` are not padding.

    The sets are measured at rows that are left out of the fit, since a fitted x always has a neighbour.
    """
    assert trials.x_widths is not None
    (partitions, n_bins), x_widths = trials.counts.shape, trials.x_widths
    most = min(_HELD_OUT, len(trials.y) // 8)
    held = jnp.arange(len(trials.y), dtype=jnp.int32) < jnp.clip(rows // 8, 1, most)

    def measure(partition: Array, width: Array, x_width: Array) -> tuple[Array, Array]:
        bins, h = take(trials.bins, partition), jnp.full(n_bins, take(trials.widths, width))
        sample = Sample(trials.x, trials.y, jnp.where(held, n_bins, bins), None, h, take(x_widths, x_width), kernel)
        request = Request(required_rank(trials.alpha, sizes(sample.bin, n_bins)), trials.bounds, "exact", _PIECES)
        asked = (held & (bins < n_bins))[:most]
        fitted, risky = SCORES[score].fit(sample), jnp.int32(0)
        if isinstance(fitted, ConditionalScore):
            risky = count((fitted.crowding(sample, request.needed) < _SAFE_CROWDING) & (sample.bin < n_bins))
        sets, _ = fitted.sets(sample, Queries(jnp.where(asked, bins[:most], 0), asked, trials.x[:most]), request)
        return jnp.where(asked, sets.length, jnp.nan), risky

    def best(found: Array, risky: Array) -> Outcomes:
        weight = jnp.where(jnp.isnan(found), 0, trials.weight[None, :most])
        weighted = jnp.where(weight > 0, weight * found, 0)
        lengths = jnp.nan_to_num(weighted.sum(axis=1) / weight.sum(axis=1), nan=jnp.inf, posinf=jnp.inf)
        # Compare only the candidates that leave the fewest sets unbounded, or close to it.
        unbounded = count(jnp.isinf(weighted), axis=1) + risky
        bounded = jnp.where(jnp.isfinite(weighted), weighted, 0).sum(axis=1)
        chosen = _shortest(jnp.where(unbounded == unbounded.min(), bounded, jnp.inf))
        h, x_h = jnp.full(n_bins, trials.widths[chosen // len(x_widths)]), x_widths[chosen % len(x_widths)]
        return Outcomes(lengths[chosen], lengths.reshape(-1, len(x_widths)), h, x_h)

    grid = np.indices((partitions, len(trials.widths), len(x_widths)), np.int32).reshape(3, -1)
    size = even_tile(grid.shape[1], current_plan().pairs // len(trials.y) ** 2)
    with tracing_with(current_plan().shared_by(size)):
        found, risky = map_tiles(jax.vmap(measure), *jnp.asarray(grid), tile=size)
    return jax.vmap(best)(found.reshape(partitions, -1, most), risky.reshape(partitions, -1))
