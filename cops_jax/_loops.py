"""Control flow whose work follows the data while its memory stays fixed."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

_SEARCH_FAN = 8


@custom_vmap
def _batch_max(value: Array) -> Array:
    """The largest of a count over every enclosing `vmap`, as an unbatched scalar."""
    return value


@_batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return _batch_max(value.max(axis=0, initial=0)), False


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but under `vmap` it skips `compute` if no lane needs it.

    If one lane needs it, all get it, so its result must be right for all.
    """
    return lax.cond(_batch_max(needed.astype(jnp.int32)) > 0, compute, lambda: otherwise)


def fold_chunks(step: Callable[[Array, T], T], size: Array | int, width: int, initial: T) -> T:
    """Fold `step(offset, carry)` over offsets 0, width, ... below a traced `size`.

    Lanes of a `vmap` all run as long as the longest, so `step` must mask what lies past `size`.
    """
    chunks = -(-size // width)
    chunks = chunks if isinstance(chunks, int) else _batch_max(chunks)
    return lax.fori_loop(0, chunks, lambda i, carry: step(jnp.int32(i * width), carry), initial)


def row_block() -> int:
    """Rows per step of a pass over the data: what a CPU's cache holds, or enough to fill a GPU."""
    return 2**18 if jax.default_backend() == "cpu" else 2**24


def even_block(rows: int, most: int) -> int:
    """The smallest block that covers `rows` in as few steps as blocks of `most` would."""
    return -(-rows // -(-rows // most))


def map_blocks(function: Callable[..., T], *arrays: Any, block: int | None = None, used: Array | None = None) -> T:
    """Apply a row-wise function to about `block` rows at a time, tracing it once.

    With `used`, blocks past that many rows are skipped and their results are zero.
    """
    rows = len(jax.tree.leaves(arrays)[0])
    if rows <= (block or row_block()):
        return function(*arrays)
    size = even_block(rows, block or row_block())

    @jax.jit
    def run(offset: Array) -> Any:
        return function(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, offset, size), arrays))

    def step(offset: Array, results: T) -> T:
        # Slices clamp, so the last block overlaps the one before it.
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=0)
        return jax.tree.map(store, results, run(offset))

    empty = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), jax.eval_shape(run, jnp.int32(0)))
    return fold_chunks(step, rows if used is None else used, size, empty)


def map_tiles(function: Callable[..., T], *arrays: Any, tile: int, used: Array | None = None) -> T:
    """`vmap` over leading axes, about `tile` rows at a time."""
    return map_blocks(jax.vmap(function), *arrays, block=tile, used=used)


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision, where an accelerator would otherwise drop bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices that are never negative; those past the end clamp."""
    return jnp.asarray(values).at[index].get(mode="clip", wrap_negative_indices=False)


def window(values: Array, offset: Array, size: int) -> Array:
    """`size` entries of the last axis, from `offset`."""
    return lax.dynamic_slice_in_dim(values, offset, size, axis=-1, allow_negative_indices=False)


def padded(values: Array, width: int) -> Array:
    """Append `width` zeros to the last axis."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, width)])


def count(flags: Array, axis: int | None = None) -> Array:
    """The number of true flags, as int32 whatever JAX's precision setting."""
    return jnp.sum(flags, axis=axis, dtype=jnp.int32)


def count_below(ascending: Array, values: Array) -> Array:
    """How many entries of `ascending` are smaller than each of `values`."""
    bits = len(ascending).bit_length()

    def try_bit(i: Array, found: Array) -> Array:
        probe = jnp.minimum(found + (jnp.int32(1 << bits - 1) >> jnp.int32(i)), len(ascending))
        return jnp.where(take(ascending, probe - 1) < values, probe, found)

    return lax.fori_loop(0, bits, try_bit, jnp.zeros(values.shape, jnp.int32))


def bisect(values: Array, start: Array, stop: Array, target: Array, *, right: bool = False) -> Array:
    """Where a scalar `target` belongs in the ascending run `values[start:stop]`."""

    def before(value: Array) -> Array:
        return value <= target if right else value < target

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, span = state
        stride = span // _SEARCH_FAN + 1
        probes = found + stride * np.arange(1, _SEARCH_FAN, dtype=np.int32) - 1
        return found + stride * count((probes < stop) & before(take(values, probes))), stride - 1

    return lax.while_loop(lambda state: state[1] > 0, narrow, (start, _batch_max(stop - start)))[0]
