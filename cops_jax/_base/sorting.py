"""Stable sorts on several keys, built from sorts of one column of integers.

XLA sorts such a column four times faster than any other on a CPU, and by radix on a GPU.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base.shapes import Float, Int, UInt
from cops_jax._base.tiles import take


class Key(NamedTuple):
    """Integers from 0 to 2^bits - 1."""

    values: Array
    bits: int

    @classmethod
    def of_floats(cls, values: Float[Array, " n"]) -> "Key":
        return cls(to_ordered(values), 8 * values.dtype.itemsize)

    @classmethod
    def up_to(cls, largest: int, values: Array) -> "Key":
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


def order_by(*keys: Key) -> Int[Array, " n"]:
    """The rows in order of the first key, then of the second, and so on.

    Each pass sorts words that hold some more bits of the keys, from the last on, above a row's place.
    """
    word = jax.dtypes.canonicalize_dtype(np.uint64)
    place = jnp.arange(len(keys[0].values), dtype=word)
    shift = (len(place) - 1).bit_length()
    room, order = 8 * word.itemsize - shift, None
    ends = np.cumsum([key.bits for key in keys[::-1]]).tolist()
    for first in range(0, ends[-1], room):
        digit = jnp.zeros_like(place)
        for key, end in zip(keys[::-1], ends, strict=True):
            if first < end and (offset := end - key.bits - first) < room:
                digit |= key.values.astype(word) << offset if offset >= 0 else key.values.astype(word) >> -offset
        words = ((digit if order is None else take(digit, order)) << shift) | place
        moves = (lax.sort(words, is_stable=False) & ((1 << shift) - 1)).astype(jnp.int32)
        order = moves if order is None else take(order, moves)
    assert order is not None
    return order
