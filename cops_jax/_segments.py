"""Per-bin counts, order statistics and grouping for rows in any order, with no full sort.

A row whose segment is `n_segments` belongs to none and is ignored.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._loops import count, fold_chunks, padded, take, window

_GROUP_CHUNK = 2048


def scatter(how: str, fill: Array | float, segment: Array, values: Array, n_segments: int) -> Array:
    """Combine `values` by segment with "add", "min", "max" or "set", starting from `fill`."""
    slots = jnp.full(n_segments, fill, values.dtype).at[segment]
    return getattr(slots, how)(values, mode="drop", wrap_negative_indices=False)


def sizes(segment: Array, n_segments: int) -> Array:
    """The number of rows in each segment."""
    return scatter("add", 0, segment, jnp.ones_like(segment), n_segments)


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


def kth_smallest(values: Array, segment: Array, k: Array) -> Array:
    """The k[s]-th smallest value of each segment s, counting from 1, by radix selection.

    Where k[s] is 0 or more than the segment holds, the result is arbitrary.
    """
    n_segments, bits = len(k), 8 * values.dtype.itemsize
    passes = math.ceil(bits / min(max(math.log2(len(values) / n_segments + 1) // 1 - 2, 2), 11))
    width = math.ceil(bits / passes)
    unsigned = jnp.dtype(f"uint{bits}")
    sign = jnp.asarray(1 << (bits - 1), unsigned)
    keys = to_ordered(values).view(unsigned) ^ sign

    def settle_digit(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        prefix, wanted = state
        shift = ((passes - 1 - i) * width).astype(unsigned)
        # Rows that do not share the prefix wrap around or overshoot, and so miss the table.
        digit = (keys >> shift) - (take(prefix, segment) << width)
        slot = (segment << width) + digit.astype(jnp.int32)
        table = sizes(jnp.where(digit < (1 << width), slot, n_segments << width), n_segments << width)
        table = table.reshape(n_segments, -1)
        passed = jnp.cumsum(table, axis=1, dtype=jnp.int32) < wanted[:, None]
        wanted -= jnp.sum(jnp.where(passed, table, 0), axis=1, dtype=jnp.int32)
        return (prefix << width) + count(passed, axis=1).astype(unsigned), wanted

    prefix, _ = lax.fori_loop(0, passes, settle_digit, (jnp.zeros(n_segments, unsigned), k))
    return from_ordered((prefix ^ sign).view(f"int{bits}"))


def group(segment: Array, n_segments: int) -> tuple[Array, Array]:
    """Row numbers in order of segment, and the offset of each segment among them.

    Only rows that have a segment are sorted, a chunk at a time, so few rows cost little.
    """
    n = len(segment)
    start = offsets(sizes(segment, n_segments))
    if n <= _GROUP_CHUNK:
        return _stable_order(segment, n_segments), start

    kept = segment < n_segments
    place = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, n)
    rows = padded(scatter("set", 0, place, jnp.arange(n, dtype=jnp.int32), n), _GROUP_CHUNK)
    index = jnp.arange(_GROUP_CHUNK, dtype=jnp.int32)

    def deal(offset: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, free = state
        row = window(rows, offset, _GROUP_CHUNK)
        owner = jnp.where(offset + index < start[-1], take(segment, row), n_segments)
        sort = _stable_order(owner, n_segments)
        row, owner = take(row, sort), take(owner, sort)
        dealt = sizes(owner, n_segments)
        slot = jnp.where(owner < n_segments, index + take(free - offsets(dealt)[:-1], owner), n)
        return order.at[slot].set(row, mode="drop"), free + dealt

    return fold_chunks(deal, start[-1], _GROUP_CHUNK, (jnp.zeros(n, jnp.int32), start[:-1]))[0], start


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
