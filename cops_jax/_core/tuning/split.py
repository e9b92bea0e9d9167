"""Step 1 of Algorithm 3: draw the tuning half, and lay out the candidates on it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Int,
    SortKey,
    any_of,
    count,
    order_by,
    program,
    quick_to_compile,
    scatter,
    sizes,
    take,
    take_rows,
)
from cops_jax._base.inputs import is_usable_width
from cops_jax._core.bands import Partition, Rows, bin_bandwidths, column_bandwidths
from cops_jax._core.ranks import effective_rows, is_weight, relative_weights
from cops_jax._core.tuning.candidates import SMOOTH_MULTIPLES, X_MULTIPLES, Candidates, resolution_of
from cops_jax._core.tuning.refine import refine
from cops_jax._core.tuning.trials import Trials

_SMOOTH_ROWS = 3000  # Quadratic scores are tuned on this many rows, or on 50 per bin if that is more.
_REFINE_STEPS = 60
_SPLIT_STREAM = 0x5EED_C095


class Halves(NamedTuple):
    """What the choice needs to know of the two halves, for each of W partitions."""

    ranked: Array  # [n]
    n_tuning: Array  # rows in the tuning half
    partitions: Partition  # [W]
    shares: Array  # [W, bins]: of the tuning half's weight
    effective_rows: Array  # [W, bins]: its rows, or its effective sample size if it is weighted
    resolution: Array  # of y: the smallest bandwidth that a multiple may give
    invalid: Array


class _Half(NamedTuple):
    """The tuning half, padded. Its rows are finite."""

    x: Array
    y: Array
    used: Array
    weight: Array  # at most 1, and 0 where a row is not used
    invalid: Array

    def in_order_of_y(self) -> "_Half":
        order = order_by(SortKey.of_floats(self.y))
        return _Half(*take_rows((self.x, self.y, self.used, self.weight), order), self.invalid)


@program
@quick_to_compile()
def split_rows(key: Array, rows: Rows, candidates: Candidates) -> tuple[Halves, Trials]:
    """All that comes before the trials."""
    order, n_tuning = _draw(key, rows, candidates.half)
    drawn = jnp.arange(len(order), dtype=jnp.int32) < n_tuning
    ranked = scatter("set", rows.present, jnp.where(drawn, order, len(rows.y)), False)
    half = _tuning_half(rows, order, drawn)
    if candidates.score == "local":
        half = half.in_order_of_y()
    dtype = half.y.dtype
    n_bins = math.prod(candidates.shape)

    partitions = jax.vmap(candidates.partition, (None, None, 0))(half.x, half.used, candidates.table)

    def assign(partition: Partition) -> Array:
        return jnp.where(half.used, partition._bins(half.x), n_bins)

    bins = jax.vmap(assign, axis_size=len(candidates.table))(partitions)
    counts = jax.vmap(sizes, (0, None))(bins, n_bins)
    if rows.weight is None:
        totals = counts.astype(dtype)
        effective = totals
    else:
        totals = jax.vmap(lambda bins: scatter("add", jnp.zeros(n_bins, dtype), bins, half.weight))(bins)
        effective = jax.vmap(effective_rows, (None, 0, None))(half.weight, bins, n_bins)
    shares = totals / jnp.maximum(totals.sum(axis=1, keepdims=True), 1)

    resolution = resolution_of(half.y, half.used)
    make_trials = _local_trials if candidates.score == "local" else _smooth_trials
    trials = make_trials(half, bins, counts, resolution, candidates)
    invalid = half.invalid | ~is_usable_width(candidates.grid).all()
    if trials.x_bandwidths is not None:
        invalid |= ~is_usable_width(trials.x_bandwidths).all()
    return Halves(ranked, n_tuning, partitions, shares, effective, resolution, invalid), trials


def _draw(key: Array, rows: Rows, room: int) -> tuple[Int[Array, " m"], Int[Array, ""]]:
    """Draw so many rows in a random order, and say how many of the first are the tuning half."""
    barred = jnp.arange(len(rows.y), dtype=jnp.int32) >= rows.n_given
    if rows.ranked is not None:
        barred |= rows.ranked
    # Folding keeps the split independent of data that was drawn from this same key.
    tickets = jax.random.bits(jax.random.fold_in(key, _SPLIT_STREAM), barred.shape, jnp.uint32)
    order = order_by(SortKey(barred, 1), SortKey(tickets, 32))[:room]
    return order, rows.n_given // 2 if rows.ranked is None else count(~barred)


def _tuning_half(rows: Rows, order: Int[Array, " m"], drawn: Bool[Array, " m"]) -> _Half:
    x = take(rows.x, order)
    y = take(rows.y, order)
    present = drawn & take(rows.present, order)
    used = present & jnp.isfinite(y) & jnp.isfinite(x).all(axis=1)
    weight = used.astype(y.dtype)
    if rows.weight is not None:
        given = take(rows.weight, order)
        relative = relative_weights(jnp.where(used & is_weight(given), given, 0), jnp.zeros_like(order), 1)
        weight = jnp.where(relative.max() > 0, relative, weight)
    return _Half(jnp.where(used[:, None], x, 0), jnp.where(used, y, 0), used, weight, any_of(present & ~used))


def _local_trials(
    half: _Half, bins: Int[Array, "W m"], counts: Int[Array, "W b"], resolution: Array, candidates: Candidates
) -> Trials:
    rule = bin_bandwidths(half.y, bins, counts.shape[1]) if candidates.relative else counts.astype(half.y.dtype)
    bandwidths = jax.vmap(candidates.bandwidths, (0, None))(rule, resolution)
    return Trials(half.x, half.y, bins, counts, half.weight, bandwidths, None, candidates.alpha, candidates.bounds)


def _smooth_trials(
    half: _Half, bins: Int[Array, "W m"], counts: Int[Array, "W b"], resolution: Array, candidates: Candidates
) -> Trials:
    most = max(_SMOOTH_ROWS, 50 * counts.shape[1])
    y = half.y[:most]
    x = half.x[:most].astype(y.dtype)
    used = half.used[:most]
    rule = column_bandwidths(jnp.column_stack([y, x]), used, dimensions=x.shape[1] + 1)
    h = rule[0]
    x_h = rule[1:]
    if candidates.refine:
        h, x_h = refine(x, y, used, h, x_h, resolution, _REFINE_STEPS)
    multiples = SMOOTH_MULTIPLES if candidates.refine else X_MULTIPLES
    return Trials(
        x=x,
        y=y,
        bins=bins[:, :most],
        counts=counts,
        weight=half.weight[:most],
        bandwidths=candidates.bandwidths(h[None], resolution)[:, 0],
        x_bandwidths=jnp.outer(multiples.astype(y.dtype), x_h) if candidates.x_grid is None else candidates.x_grid,
        alpha=candidates.alpha,
        bounds=candidates.bounds,
    )
