"""Sums within segments, such as bins, for rows in any order.

A row whose segment is `n_segments` belongs to none and is ignored. Weights are whole numbers, so that their sums are
exact in any order; None means one each.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base.plan import current_plan
from cops_jax._base.pytrees import AnyArray, Float, Int, Shaped
from cops_jax._base.tiles import even_tile, fold, running_sum, tile_at

_REDUCTIONS: dict[str, Any] = {"add": jnp.sum, "min": jnp.min, "max": jnp.max}


def scatter(how: str, table: Shaped[Array, " s *each"], segment: Int[Array, " n"], values: AnyArray) -> Array:
    """Combine `values` by segment with "add", "min", "max" or "set", into a table that holds the identity."""
    copies = min(current_plan().slots // len(table), len(segment)) if how in _REDUCTIONS else 1
    if copies <= 1:
        return getattr(table.at[segment], how)(values, mode="drop", wrap_negative_indices=False)
    # On a GPU, updates to one slot queue up. So the rows take turns among copies of the table.
    tables = jnp.broadcast_to(table, (copies, *table.shape))
    turn = jnp.arange(len(segment), dtype=jnp.int32) % copies
    spread = getattr(tables.at[turn, segment], how)(values, mode="drop", wrap_negative_indices=False)
    return _REDUCTIONS[how](spread, axis=0).astype(table.dtype)


def repeatable_sums(values: Float[Array, " n"], segment: Int[Array, " n"], n_segments: int) -> Float[Array, " s"]:
    """Sums of floats in a few segments, which are the same in every run. A GPU's scatter adds in any order."""
    if current_plan().adds_in_order:
        return scatter("add", jnp.zeros(n_segments, values.dtype), segment, values)
    is_own = segment[None] == jnp.arange(n_segments, dtype=segment.dtype)[:, None]
    return jnp.where(is_own, values[None], 0).sum(axis=1)


def add_rows(table: Array, rule: Callable[..., tuple[Array, Any]], *columns: Array | None) -> Array:
    """Add up `rule(*columns) = (segment, values)` in a table of zeros, a tile of rows at a time."""
    rows = len(jax.tree.leaves(columns)[0])
    tile = even_tile(rows, current_plan().rows)
    if tile == rows:
        return scatter("add", table, *rule(*columns))

    def step(offset: Array, table: Array) -> Array:
        segment, values = rule(*jax.tree.map(lambda column: tile_at(column, offset, tile), columns))
        unseen = jnp.arange(tile, dtype=jnp.int32) >= offset + tile - rows  # The last tile overlaps.
        return table.at[jnp.where(unseen, segment, len(table))].add(values, mode="drop", wrap_negative_indices=False)

    return fold(step, table, rows, tile, rows)


def sizes(segment: Int[Array, " n"], n_segments: int, weight: Int[Array, " n"] | None = None) -> Int[Array, " s"]:
    """The weight of each segment."""

    def rule(segment: Array, weight: Array | None) -> tuple[Array, AnyArray]:
        return segment, 1 if weight is None else weight

    return add_rows(zero_weights(n_segments, weight), rule, segment, weight)


def zero_weights(shape: int | tuple[int, ...], weight: Array | None) -> Array:
    """Zeros to add these weights to."""
    return jnp.zeros(shape, jnp.int32 if weight is None else weight.dtype)


def offsets(lengths: Int[Array, " s"]) -> Int[Array, " s+1"]:
    """Where each of these runs starts when they are laid end to end, and where the last stops."""
    return jnp.pad(running_sum(lengths), (1, 0))
