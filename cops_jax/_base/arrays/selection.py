"""Order statistics within segments."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base.arrays.segments import add_rows, offsets, scatter, sizes, zero_weights
from cops_jax._base.arrays.shapes import Float, Int
from cops_jax._base.arrays.sorting import SortKey, from_ordered, order_by, to_ordered
from cops_jax._base.arrays.tiles import take
from cops_jax._base.plan import current_plan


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

        def slot(value: Array, segment: Array, weight: Array | None) -> tuple[Array, Any]:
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

    return lax.fori_loop(0, passes, settle_digit, _Selection(jnp.zeros(n_segments, unsigned), k)).prefix
