"""Sums, order statistics and grouping within bins, for rows in any order.

A row whose segment is `n_segments` belongs to none and is ignored. Weights are whole numbers, so that their sums are
exact in any order; None means one each.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base.plan import current_plan
from cops_jax._base.shapes import Bool, Float, Int, Shaped
from cops_jax._base.sorting import Key, from_ordered, order_by, to_ordered
from cops_jax._base.tiles import count, even_tile, fold, search, take, window

_REDUCTIONS: dict[str, Any] = {"add": jnp.sum, "min": jnp.min, "max": jnp.max}
_WORD = 32  # rows that `group` counts together


def scatter(how: str, table: Shaped[Array, " s *each"], segment: Int[Array, " n"], values: Any) -> Array:
    """Combine `values` by segment with "add", "min", "max" or "set", into a table that holds the identity."""
    copies = min(current_plan().slots // len(table), len(segment)) if how in _REDUCTIONS else 1
    if copies <= 1:
        return getattr(table.at[segment], how)(values, mode="drop", wrap_negative_indices=False)
    slots = jnp.broadcast_to(table, (copies, *table.shape)).at[
        jnp.arange(len(segment), dtype=jnp.int32) % copies, segment
    ]
    spread = getattr(slots, how)(values, mode="drop", wrap_negative_indices=False)
    return _REDUCTIONS[how](spread, axis=0).astype(table.dtype)


def add_rows(table: Array, rule: Callable[..., tuple[Array, Any]], *columns: Array | None) -> Array:
    """Add up `rule(*columns) = (segment, values)` in a table of zeros, a tile of rows at a time."""
    rows = len(next(column for column in columns if column is not None))
    tile = even_tile(rows, current_plan().rows)
    if tile == rows:
        return scatter("add", table, *rule(*columns))

    def step(offset: Array, table: Array) -> Array:
        segment, values = rule(*(None if column is None else window(column, offset, tile) for column in columns))
        unseen = jnp.arange(tile, dtype=jnp.int32) >= offset + tile - rows  # The last tile overlaps.
        return table.at[jnp.where(unseen, segment, len(table))].add(values, mode="drop", wrap_negative_indices=False)

    return fold(step, table, rows, tile, rows)


def sizes(segment: Int[Array, " n"], n_segments: int, weight: Int[Array, " n"] | None = None) -> Int[Array, " s"]:
    """The weight of each segment."""
    return add_rows(zero_weights(n_segments, weight), lambda own, w: (own, 1 if w is None else w), segment, weight)


def zero_weights(shape: int | tuple[int, ...], weight: Array | None) -> Array:
    """Zeros to add these weights to."""
    return jnp.zeros(shape, jnp.int32 if weight is None else weight.dtype)


def offsets(lengths: Int[Array, " s"]) -> Int[Array, " s+1"]:
    """Where each of these runs starts when they are laid end to end, and where the last stops."""
    return jnp.pad(jnp.cumsum(lengths, dtype=lengths.dtype), (1, 0))


def sort_within(
    values: Float[Array, " n"], segment: Int[Array, " n"], n_segments: int, *others: Array
) -> tuple[Array, ...]:
    """The offset of each segment; and the values, and any other columns, in order of segment and then of value."""
    order = order_by(Key.up_to(n_segments, segment), Key.of_floats(values))
    return offsets(sizes(segment, n_segments)), *(take(column, order) for column in (values, *others))


def kth_smallest(values: Float[Array, " n"], segment: Int[Array, " n"], k: Int[Array, " s"]) -> Float[Array, " s"]:
    """The k[s]-th smallest value of each segment s, counting from 1. Where there is none, the result is arbitrary."""
    return quantile_bracket(values, segment, k, None, digits=int(jnp.finfo(values.dtype).nmant))[0]


def quantile_bracket(
    values: Float[Array, " n"], segment: Int[Array, " n"], k: Int[Array, " s"], weight: Array | None, digits: int = 9
) -> tuple[Float[Array, " s"], Float[Array, " s"]]:
    """For each segment s, bounds on the least value whose rows, with those below, weigh k[s].

    The bounds share their exponent and so many binary `digits`. Fewer take fewer passes.
    """
    ignored = jnp.finfo(values.dtype).nmant - digits
    find = _select if len(values) > current_plan().sorted_rows else _by_sorting
    found = find(Key(to_ordered(values) >> ignored, 8 * values.dtype.itemsize - ignored), segment, k, weight)
    low, high = from_ordered(found << ignored), from_ordered(((found + 1) << ignored) - 1)
    return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)  # beside an infinity


def _by_sorting(key: Key, segment: Array, k: Array, weight: Array | None) -> Array:
    order, start = order_by(Key.up_to(len(k), segment), key), offsets(sizes(segment, len(k), weight))
    if weight is None:
        return take(key.values, take(order, start[:-1] + jnp.maximum(k, 1) - 1))
    # The running sum may wrap around, but its differences within a segment are right.
    segment = take(segment, order)
    reached = offsets(take(weight, order))[:-1] - take(start, segment) < take(k, segment)
    lowest = jnp.zeros(len(k), key.values.dtype)
    return scatter("max", lowest, jnp.where(reached, segment, len(k)), take(key.values, order))


def _select(key: Key, segment: Array, k: Array, weight: Array | None) -> Array:
    """Radix selection: each pass over the rows settles some more bits of every segment's answer."""
    n_segments, unsigned = len(k), key.values.dtype
    passes = math.ceil(key.bits / min(max(math.log2(len(segment) / n_segments + 1) // 1 - 1, 2), 12))
    width = math.ceil(key.bits / passes)

    def settle_digit(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        prefix, wanted = state
        shift = ((passes - 1 - i) * width).astype(unsigned)

        def slot(value: Array, owner: Array, weight: Array | None) -> tuple[Array, Any]:
            # Rows that do not share the prefix wrap around or overshoot, and so miss the table.
            digit = (value >> shift) - (take(prefix, owner) << width)
            place = jnp.where(digit < (1 << width), (owner << width) + digit.astype(jnp.int32), n_segments << width)
            return place, 1 if weight is None else weight

        table = add_rows(zero_weights(n_segments << width, weight), slot, key.values, segment, weight)
        table = table.reshape(n_segments, -1)
        passed = jnp.cumsum(table, axis=1, dtype=table.dtype) < wanted[:, None]
        wanted -= jnp.sum(jnp.where(passed, table, 0), axis=1, dtype=table.dtype)
        return (prefix << width) + count(passed, axis=1).astype(unsigned), wanted

    return lax.fori_loop(0, passes, settle_digit, (jnp.zeros(n_segments, unsigned), k))[0]


def group(segment: Int[Array, " n"], kept: Bool[Array, " n"], start: Int[Array, " s"]) -> Int[Array, " n"]:
    """The numbers of the `kept` rows in order of segment, given each segment's offset among them.

    Only those rows are sorted, a tile at a time, so a few rows out of many cost little.
    """
    n, n_segments, tile = len(segment), len(start) - 1, current_plan().sorted_rows
    if n <= tile:
        return order_by(Key.up_to(n_segments, jnp.where(kept, segment, n_segments)))

    words = jnp.pad(kept, (0, -n % _WORD)).reshape(-1, _WORD)
    before, index = offsets(count(words, axis=1)), np.arange(tile, dtype=np.int32)

    def deal(offset: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, free = state
        word = search(before, 0, len(before), offset + index, right=True) - 1
        within = (offset + index - take(before, word))[:, None]
        row = _WORD * word + count(jnp.cumsum(take(words, word), axis=1, dtype=jnp.int32) <= within, axis=1)
        owner = jnp.where(offset + index < start[-1], take(segment, row), n_segments)
        by_owner = order_by(Key.up_to(n_segments, owner))
        row, owner = take(row, by_owner), take(owner, by_owner)
        dealt = sizes(owner, n_segments)
        slot = jnp.where(owner < n_segments, index + take(free - offsets(dealt)[:-1], owner), n)
        return scatter("set", order, slot, row), free + dealt

    return fold(deal, (jnp.zeros(n, jnp.int32), start[:-1]), start[-1], tile, n)[0]


def distinct(
    segment: Int[Array, " n"], n_segments: int, weight: Int[Array, " n"] | None, *keys: Float[Array, " n"]
) -> tuple[list[Array], Array, Array]:
    """Sort rows by segment and then by `keys`, and merge equal rows into one that has their weight.

    Returns the keys of the distinct rows, the weight before each (and after the last), and the
    offset of each segment among them. The arrays keep their length; the tail is unused.
    """
    n, index = len(segment), jnp.arange(len(segment), dtype=jnp.int32)
    columns = lax.sort((segment, *keys, *([] if weight is None else [weight])), num_keys=1 + len(keys), is_stable=False)
    fresh = index == 0
    for column in columns[: 1 + len(keys)]:
        fresh |= column != jnp.roll(column, 1)
    place = jnp.where(fresh, jnp.cumsum(fresh, dtype=jnp.int32) - 1, n + 1)
    first = scatter("set", jnp.full(n + 1, n, jnp.int32), place, index)
    start = offsets(sizes(columns[0], n_segments, fresh.astype(jnp.int32)))
    before = first if weight is None else take(offsets(columns[-1]), first)
    return [take(column, first[:-1]) for column in columns[1 : 1 + len(keys)]], before, start
