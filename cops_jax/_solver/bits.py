"""Rows of 8 flags, each packed into one unsigned word with the first flag lowest."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._loops import count, dot, take

WIDTH = 8
_PLACES = np.arange(WIDTH, dtype=np.uint32)
_ALL = (1 << WIDTH) - 1


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def pack(flags: Array) -> Array:
    """The word for 8 flags."""
    return jnp.sum(flags.astype(jnp.uint32) << _PLACES, dtype=jnp.uint32)


def fill(flag: Array) -> Array:
    """The word with all flags equal to `flag`."""
    return jnp.where(flag, jnp.uint32(_ALL), jnp.uint32(0))


def from_place(words: Array, place: Array) -> Array:
    """The words with all flags before `place` cleared."""
    shift = jnp.clip(place, 0, WIDTH).astype(jnp.uint32)
    return words >> shift << shift


def lowest(words: Array) -> Array:
    """The place of each word's first set flag, or 8 if it has none."""
    return _ones(~words & (words - 1) & _ALL)


def first_flags(words: Array, number: int) -> tuple[Array, Array, Array]:
    """The word and place of the first `number` set flags of a row of words, and whether each exists."""
    wanted, ones = np.arange(number, dtype=np.int32)[:, None], _ones(words)
    running = dot(ones.astype(jnp.float32), jnp.asarray(np.tri(len(words), dtype=np.float32).T))
    passed = running.astype(jnp.int32)[None] <= wanted
    word = count(passed, axis=1)
    rank = wanted - jnp.sum(jnp.where(passed, ones, 0), axis=1, keepdims=True, dtype=jnp.int32)
    place = count(_ones(take(words, word)[:, None] << (31 - _PLACES[None])) <= rank, axis=1)
    return word, place, word < len(words)
