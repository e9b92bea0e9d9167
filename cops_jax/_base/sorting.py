"""Stable sorts on several keys, built from sorts of one column of integers; and order statistics within segments.

XLA sorts such a column four times faster than any other on a CPU, and by radix on a GPU.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base.gradients import with_derivative
from cops_jax._base.meshes import fori_loop
from cops_jax._base.plan import current_plan
from cops_jax._base.pytrees import AnyArray, Bool, Float, Int, UInt
from cops_jax._base.segments import add_rows, offsets, scatter, sizes, zero_weights
from cops_jax._base.tiles import count, fold, running_sum, search_sorted, take

_BLOCK = 16  # rows that `rows_by_segment` counts together


class SortKey(NamedTuple):
    """Integers from 0 to 2^bits - 1."""

    values: Array
    bits: int

    @classmethod
    def of_floats(cls, values: Float[Array, " n"]) -> "SortKey":
        return cls(to_ordered(values), 8 * values.dtype.itemsize)

    @classmethod
    def up_to(cls, largest: int, values: Array) -> "SortKey":
        return cls(values, largest.bit_length())


def to_ordered(values: Float[Array, "*shape"]) -> UInt[Array, "*shape"]:
    """Unsigned integers that sort as these floats do."""
    raw = lax.bitcast_convert_type(values, f"uint{8 * values.dtype.itemsize}")
    return jnp.where(raw >= _sign_bit(raw), ~raw, raw | _sign_bit(raw))


def from_ordered(keys: UInt[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The inverse of `to_ordered`."""
    raw = jnp.where(keys >= _sign_bit(keys), keys ^ _sign_bit(keys), ~keys)
    return lax.bitcast_convert_type(raw, f"float{8 * keys.dtype.itemsize}")


def _sign_bit(unsigned: Array) -> np.unsignedinteger:
    return unsigned.dtype.type(1 << (8 * unsigned.dtype.itemsize - 1))


def order_by(*keys: SortKey) -> Int[Array, " n"]:
    """The rows in order of the first key, then of the second, and so on.

    Each pass sorts words that hold some more bits of the keys, from the last on, above a row's place.
    """
    n_rows = len(keys[0].values)
    word = jax.dtypes.canonicalize_dtype(np.uint64)
    place = jnp.arange(n_rows, dtype=word)
    place_bits = (len(place) - 1).bit_length()
    digit_bits = 8 * word.itemsize - place_bits
    bits = sum(key.bits for key in keys)
    if bits > digit_bits and n_rows <= current_plan().compared_rows:
        columns = [*(key.values for key in keys), jnp.arange(n_rows, dtype=jnp.int32)]
        return lax.sort(columns, num_keys=len(columns), is_stable=False)[-1]
    order = None
    for first_bit in range(0, bits, digit_bits):
        digit = _digit(keys, first_bit, digit_bits, word)
        digit = digit if order is None else take(digit, order)
        words = lax.sort((digit << place_bits) | place, is_stable=False)
        moves = (words & ((1 << place_bits) - 1)).astype(jnp.int32)
        order = moves if order is None else take(order, moves)
    assert order is not None
    return order


def _digit(keys: tuple[SortKey, ...], first_bit: int, bits: int, word: np.dtype) -> Array:
    """The keys written one after another as a long number, from `first_bit` up. Only so many `bits` are right."""
    digit = jnp.zeros(len(keys[0].values), word)
    offset = -first_bit  # of a key's lowest bit in the digit
    for key in reversed(keys):
        if -key.bits < offset < bits:
            values = key.values.astype(word)
            digit |= values << offset if offset >= 0 else values >> -offset
        offset += key.bits
    return digit


def sort_by_segment(
    n_segments: int, segment: Int[Array, " n"], values: Float[Array, " n"], *labels: Int[Array, " n"]
) -> list[Array]:
    """Sort columns by segment, then by value, then by any `labels`, which are numbers of segments too."""
    columns = [segment, values, *labels]
    if len(values) <= current_plan().compared_rows:
        return list(lax.sort(columns, num_keys=len(columns), is_stable=False))
    label_keys = [SortKey.up_to(n_segments, label) for label in labels]
    order = order_by(SortKey.up_to(n_segments, segment), SortKey.of_floats(values), *label_keys)
    return [take(column, order) for column in columns]


def sort_within(
    values: Float[Array, " n"], segment: Int[Array, " n"], n_segments: int, *others: Array
) -> tuple[Array, ...]:
    """The offset of each segment; and the values, and any other columns, in order of segment and then of value."""
    order = order_by(SortKey.up_to(n_segments, segment), SortKey.of_floats(values))
    return offsets(sizes(segment, n_segments)), *(take(column, order) for column in (values, *others))


def sort_within_rarely(
    values: Float[Array, " n"], segment: Int[Array, " n"], n_segments: int, *others: Array
) -> tuple[Array, ...]:
    """`sort_within` by one sort of all columns, for branches that seldom run. It is slower, and quicker to compile."""
    _, *columns = lax.sort((segment, values, *others), num_keys=2, is_stable=False)
    return offsets(sizes(segment, n_segments)), *columns


class _Grouping(NamedTuple):
    rows: Array  # [n]
    free: Array  # [segments]: each one's next place in `rows`


def rows_by_segment(segment: Int[Array, " n"], kept: Bool[Array, " n"], start: Int[Array, " s"]) -> Int[Array, " n"]:
    """The numbers of the `kept` rows in order of segment, given each segment's offset among them.

    Only those rows are sorted, a tile at a time, so a few rows out of many cost little.
    """
    n = len(segment)
    n_segments = len(start) - 1
    tile = current_plan().sorted_rows
    if n <= tile:
        return order_by(SortKey.up_to(n_segments, jnp.where(kept, segment, n_segments)))

    blocks = jnp.pad(kept, (0, -n % _BLOCK)).reshape(-1, _BLOCK)
    kept_before = offsets(count(blocks, axis=1))
    index = np.arange(tile, dtype=np.int32)

    def kept_rows(numbers: Array) -> Array:
        """The row that is kept as each of these numbers: first its block, and then its place there."""
        block = search_sorted(kept_before, 0, len(kept_before), numbers, right=True) - 1
        number_in_block = numbers - take(kept_before, block)
        kept_so_far = jnp.cumsum(take(blocks, block), axis=1, dtype=jnp.int32)
        return _BLOCK * block + count(kept_so_far <= number_in_block[:, None], axis=1)

    def deal(offset: Array, dealt: _Grouping) -> _Grouping:
        rows = kept_rows(offset + index)
        owner = jnp.where(offset + index < start[-1], take(segment, rows), n_segments)
        order = order_by(SortKey.up_to(n_segments, owner))
        owner = take(owner, order)
        added = sizes(owner, n_segments)
        shift = dealt.free - offsets(added)[:-1]
        place = jnp.where(owner < n_segments, index + take(shift, owner), n)
        return _Grouping(scatter("set", dealt.rows, place, take(rows, order)), dealt.free + added)

    return fold(deal, _Grouping(jnp.zeros(n, jnp.int32), start[:-1]), start[-1], tile, n).rows


class Distinct(NamedTuple):
    """Rows in order, with equal ones merged. The arrays keep their length, and their tails are unused."""

    segment: Array
    keys: list[Array]
    before: Array  # [n + 1]: the weight of all earlier rows
    start: Array  # [segments + 1]


def distinct(
    segment: Int[Array, " n"], n_segments: int, weight: Int[Array, " n"] | None, *keys: Float[Array, " n"]
) -> Distinct:
    """Sort rows by segment and then by `keys`, and merge equal rows into one that has their weight."""
    n = len(segment)
    index = jnp.arange(n, dtype=jnp.int32)
    carried = [] if weight is None else [weight]
    segment, *columns = lax.sort((segment, *keys, *carried), num_keys=1 + len(keys), is_stable=False)
    sorted_keys = columns[: len(keys)]
    is_new = index == 0
    for column in (segment, *sorted_keys):
        is_new |= column != jnp.roll(column, 1)
    place = jnp.where(is_new, running_sum(is_new.astype(jnp.int32)) - 1, n + 1)
    first = scatter("set", jnp.full(n + 1, n, jnp.int32), place, index)
    return Distinct(
        segment=take(segment, first[:-1]),
        keys=[take(column, first[:-1]) for column in sorted_keys],
        before=first if weight is None else take(offsets(columns[-1]), first),
        start=offsets(sizes(segment, n_segments, is_new.astype(jnp.int32))),
    )


def row_of(chosen: Float[Array, " s"], values: Float[Array, " n"], segment: Int[Array, " n"]) -> Int[Array, " s"]:
    """For each segment, the last of its rows that has the chosen value; 0 if none has."""
    rows = jnp.arange(len(values), dtype=jnp.int32)
    return scatter(
        "max", jnp.zeros(len(chosen), jnp.int32), segment, jnp.where(values == take(chosen, segment), rows, 0)
    )


def _move_with_the_row(kth: Array, arguments: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
    values, segment, _ = arguments
    return take(tangents[0], row_of(kth, values, segment))


@with_derivative(_move_with_the_row)
def kth_smallest(values: Float[Array, " n"], segment: Int[Array, " n"], k: Int[Array, " s"]) -> Float[Array, " s"]:
    """The k[s]-th smallest value of each segment s, counting from 1. Where there is none, the result is arbitrary."""
    low, _ = quantile_bracket(values, segment, k, None, exact=True)
    return low


def quantile_bracket(
    values: Float[Array, " n"],
    segment: Int[Array, " n"],
    k: Int[Array, " s"],
    weight: Array | None,
    exact: bool = False,
) -> tuple[Float[Array, " s"], Float[Array, " s"]]:
    """For each segment s, bounds on the least value whose rows, with those below, weigh k[s].

    The bounds share their exponent and 9 binary digits, or all digits if `exact`, which takes more passes.
    """
    ignored = 0 if exact else jnp.finfo(values.dtype).nmant - 9
    leading = SortKey(to_ordered(values) >> ignored, 8 * values.dtype.itemsize - ignored)
    select = _by_counting if len(values) > current_plan().sorted_rows else _by_sorting
    found = select(leading, segment, k, weight)
    low = from_ordered(found << ignored)
    high = from_ordered(((found + 1) << ignored) - 1)
    # Beside an infinity, the other digits spell NaN.
    return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)


def _by_sorting(key: SortKey, segment: Array, k: Array, weight: Array | None) -> Array:
    n_segments = len(k)
    order = order_by(SortKey.up_to(n_segments, segment), key)
    start = offsets(sizes(segment, n_segments, weight))
    if weight is None:
        return take(key.values, take(order, start[:-1] + jnp.maximum(k, 1) - 1))
    # The answer is the last row that has less than k before it in its segment. The running sum over all segments
    # may wrap around, but its differences within one are right.
    segment = take(segment, order)
    before = offsets(take(weight, order))[:-1] - take(start, segment)
    short_of_k = jnp.where(before < take(k, segment), segment, n_segments)
    return scatter("max", jnp.zeros(n_segments, key.values.dtype), short_of_k, take(key.values, order))


class _Selection(NamedTuple):
    prefix: Array  # [s]: the leading bits of each answer that are settled
    k: Array  # [s]: its rank among the rows that share them


def _by_counting(key: SortKey, segment: Array, k: Array, weight: Array | None) -> Array:
    """Radix selection: each pass over the rows settles one more digit of every segment's answer."""
    n_segments = len(k)
    unsigned = key.values.dtype
    # A digit has about half as many values as a segment has rows, so that the table is smaller than the data.
    most_bits = math.floor(math.log2(len(segment) / n_segments + 1)) - 1
    passes = math.ceil(key.bits / min(max(most_bits, 2), 12))
    bits = math.ceil(key.bits / passes)
    slots = n_segments << bits

    def settle_digit(number: Array, known: _Selection) -> _Selection:
        shift = ((passes - 1 - number) * bits).astype(unsigned)

        def slot(value: Array, segment: Array, weight: Array | None) -> tuple[Array, AnyArray]:
            # Rows that do not share the prefix wrap around or overshoot, and so miss the table.
            digit = (value >> shift) - (take(known.prefix, segment) << bits)
            place = jnp.where(digit < (1 << bits), (segment << bits) + digit.astype(jnp.int32), slots)
            return place, 1 if weight is None else weight

        before = offsets(add_rows(zero_weights(slots, weight), slot, key.values, segment, weight))
        # The running sum over all segments may wrap around, but its differences within one are right.
        first_slot = jnp.arange(0, slots, 1 << bits, dtype=jnp.int32)
        earlier = take(before, first_slot)
        reached = before[1:].reshape(n_segments, -1) - earlier[:, None]
        digit = (reached >= known.k[:, None]).argmax(axis=1).astype(jnp.int32)
        passed = take(before, first_slot + digit) - earlier
        return _Selection((known.prefix << bits) + digit.astype(unsigned), known.k - passed)

    return fori_loop(0, passes, settle_digit, _Selection(jnp.zeros(n_segments, unsigned), k)).prefix
