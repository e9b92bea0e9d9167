"""Per-bin counts, order statistics and grouping for rows in any order, with no full sort.

A row whose segment is `n_segments` belongs to none and is ignored.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._loops import count, count_below, even_block, fold_chunks, padded, row_block, take

_GROUP_CHUNK = 2048


def scatter(how: str, fill: Array | float, segment: Array, values: Array, n_segments: int) -> Array:
    """Combine `values` by segment with "add", "min", "max" or "set", starting from `fill`."""
    return _update(how, jnp.full((n_segments, *values.shape[1:]), fill, values.dtype), segment, values)


def _update(how: str, table: Array, segment: Array, values: Array) -> Array:
    return getattr(table.at[segment], how)(values, mode="drop", wrap_negative_indices=False)


def reduce_rows(how: str, table: Array, rule: Callable[..., tuple[Array, Array]], *columns: Array) -> Array:
    """Scatter `rule(*columns) = (segment, values)` into `table`, a block of rows at a time."""
    rows = len(columns[0])
    size = even_block(rows, row_block())
    if size == rows:
        return _update(how, table, *rule(*columns))

    def step(offset: Array, table: Array) -> Array:
        segment, values = rule(*(lax.dynamic_slice_in_dim(column, offset, size) for column in columns))
        unseen = jnp.arange(size, dtype=jnp.int32) >= offset + size - rows  # the last block overlaps
        return _update(how, table, jnp.where(unseen, segment, len(table)), values)

    return fold_chunks(step, rows, size, table)


def histogram(n_segments: int, rule: Callable[..., Array], *columns: Array) -> Array:
    """The number of rows that `rule(*columns)` puts in each segment."""

    def one_each(*block: Array) -> tuple[Array, Array]:
        return rule(*block), jnp.ones(len(block[0]), jnp.int32)

    return reduce_rows("add", jnp.zeros(n_segments, jnp.int32), one_each, *columns)


def sizes(segment: Array, n_segments: int) -> Array:
    """The number of rows in each segment."""
    return histogram(n_segments, lambda block: block, segment)


def offsets(lengths: Array) -> Array:
    """Where each of these runs starts when they are laid end to end, and where the last stops."""
    return jnp.pad(jnp.cumsum(lengths, dtype=jnp.int32), (1, 0))


def to_ordered(values: Array) -> Array:
    """Integers that sort as these floats do. XLA sorts integers several times faster."""
    return _flip(lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}")))


def from_ordered(keys: Array) -> Array:
    """The inverse of `to_ordered`."""
    return lax.bitcast_convert_type(_flip(keys), jnp.dtype(f"float{8 * keys.dtype.itemsize}"))


def _flip(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def sort_within(values: Array, segment: Array, n_segments: int) -> tuple[Array, Array]:
    """The values in order of segment and then of size, and the offset of each segment among them."""
    keys, shift = to_ordered(values), len(values).bit_length()
    if (n_segments + 1) << shift >= 2**31:
        keys = lax.sort((segment, keys), num_keys=2, is_stable=False)[1]
    else:
        # Two sorts on one integer key are quicker than one sort on two.
        ascending = lax.sort(keys, is_stable=False)
        rank = count_below(ascending, keys)
        keys = take(ascending, lax.sort((segment << shift) + rank, is_stable=False) & ((1 << shift) - 1))
    return from_ordered(keys), offsets(sizes(segment, n_segments))


def kth_smallest(values: Array, segment: Array, k: Array) -> Array:
    """The k[s]-th smallest value of each segment s, counting from 1, by radix selection.

    Where k[s] is 0 or more than the segment holds, the result is arbitrary.
    """
    n_segments, bits = len(k), 8 * values.dtype.itemsize
    if len(values) <= _GROUP_CHUNK:
        ascending, start = sort_within(values, segment, n_segments)
        return take(ascending, start[:-1] + jnp.maximum(k, 1) - 1)
    passes = math.ceil(bits / min(max(math.log2(len(values) / n_segments + 1) // 1 - 2, 2), 11))
    width = math.ceil(bits / passes)
    unsigned = jnp.dtype(f"uint{bits}")
    sign = jnp.asarray(1 << (bits - 1), unsigned)

    def settle_digit(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        prefix, wanted = state
        shift = ((passes - 1 - i) * width).astype(unsigned)

        def slot(value: Array, owner: Array) -> Array:
            # Rows that do not share the prefix wrap around or overshoot, and so miss the table.
            digit = ((to_ordered(value).view(unsigned) ^ sign) >> shift) - (take(prefix, owner) << width)
            return jnp.where(digit < (1 << width), (owner << width) + digit.astype(jnp.int32), n_segments << width)

        table = histogram(n_segments << width, slot, values, segment).reshape(n_segments, -1)
        passed = jnp.cumsum(table, axis=1, dtype=jnp.int32) < wanted[:, None]
        wanted -= jnp.sum(jnp.where(passed, table, 0), axis=1, dtype=jnp.int32)
        return (prefix << width) + count(passed, axis=1).astype(unsigned), wanted

    prefix, _ = lax.fori_loop(0, passes, settle_digit, (jnp.zeros(n_segments, unsigned), k))
    return from_ordered((prefix ^ sign).view(f"int{bits}"))


def group(segment: Array, kept: Array, start: Array) -> Array:
    """The numbers of the `kept` rows in order of segment, given each segment's offset among them.

    Only those rows are sorted, a chunk at a time, so a few rows out of many cost little.
    """
    n, n_segments = len(segment), len(start) - 1
    if n <= _GROUP_CHUNK:
        return _stable_order(jnp.where(kept, segment, n_segments), n_segments)

    words = padded(kept, -n % 32).reshape(-1, 32)
    before = offsets(count(words, axis=1))
    index = jnp.arange(_GROUP_CHUNK, dtype=jnp.int32)

    def deal(offset: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, free = state
        word = count_below(before, offset + index + 1) - 1
        earlier = (
            jnp.cumsum(take(words, word), axis=1, dtype=jnp.int32) <= (offset + index - take(before, word))[:, None]
        )
        row = 32 * word + count(earlier, axis=1)
        owner = jnp.where(offset + index < start[-1], take(segment, row), n_segments)
        sort = _stable_order(owner, n_segments)
        row, owner = take(row, sort), take(owner, sort)
        dealt = sizes(owner, n_segments)
        slot = jnp.where(owner < n_segments, index + take(free - offsets(dealt)[:-1], owner), n)
        return _update("set", order, slot, row), free + dealt

    return fold_chunks(deal, start[-1], _GROUP_CHUNK, (jnp.zeros(n, jnp.int32), start[:-1]))[0]


def _stable_order(segment: Array, n_segments: int) -> Array:
    index, shift = jnp.arange(len(segment), dtype=jnp.int32), len(segment).bit_length()
    if (n_segments + 1) << shift >= 2**31:
        return lax.sort((segment, index), num_keys=1)[1]
    return lax.sort((segment << shift) + index, is_stable=False) & ((1 << shift) - 1)


def distinct(segment: Array, n_segments: int, *keys: Array) -> tuple[list[Array], Array, Array]:
    """Sort rows by segment and then by float `keys`, and collapse equal rows into one.

    Returns the keys of the distinct rows, the number of rows before each (and after the last),
    and the offset of each segment among them. The arrays keep their length; the tail is unused.
    """
    n = len(segment)
    columns = lax.sort((segment, *map(to_ordered, keys)), num_keys=1 + len(keys), is_stable=False)
    segment, index = columns[0], jnp.arange(n, dtype=jnp.int32)
    fresh = index == 0
    for column in columns:
        fresh |= column != jnp.roll(column, 1)
    place = jnp.where(fresh, jnp.cumsum(fresh, dtype=jnp.int32) - 1, n + 1)
    before = scatter("set", n, place, index, n + 1)
    start = offsets(scatter("add", 0, segment, fresh.astype(jnp.int32), n_segments))
    return [from_ordered(take(column, before[:-1])) for column in columns[1:]], before, start
