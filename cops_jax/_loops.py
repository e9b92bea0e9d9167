"""Control flow whose work follows the data while its memory stays fixed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

_DENSE_SEARCH = 1024
_SEARCH_FAN = 8


@custom_vmap
def _batch_max(value: Array) -> Array:
    """The largest value over every enclosing `vmap`, as an unbatched scalar."""
    return value


@_batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return _batch_max(value.max(axis=0)), False


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but under `vmap` it skips `compute` if no lane needs it.

    If one lane needs it, all get it, so its result must be right for all.
    """
    return lax.cond(_batch_max(needed.astype(jnp.int32)) > 0, compute, lambda: otherwise)


def fold_chunks(step: Callable[[Array, T], T], size: Array, width: int, initial: T) -> T:
    """Fold `step(offset, carry)` over offsets 0, width, ... below a traced `size`.

    Lanes of a `vmap` all run as long as the longest, so `step` must mask what lies past `size`.
    """
    chunks = _batch_max(-(-size // width))
    return lax.fori_loop(0, chunks, lambda i, carry: step((i * width).astype(size.dtype), carry), initial)


def map_tiles(function: Callable[..., T], *arrays: Any, tile: int, used: Array | None = None) -> T:
    """`vmap` over leading axes, about `tile` rows at a time, tracing `function` once.

    With `used`, tiles past that many rows are skipped and their results are zero.
    """
    rows = len(jax.tree.leaves(arrays)[0])
    batched = jax.vmap(function)
    if rows <= tile:
        return batched(*arrays)
    tile = -(-rows // -(-rows // tile))

    def run(offset: Array) -> Any:
        return batched(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, offset, tile), arrays))

    def step(offset: Array, results: T) -> T:
        # Slices clamp, so the last tile overlaps the one before it.
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, offset, 0),
            results,
            traced(offset),
        )

    traced = jax.jit(run)
    shapes = jax.eval_shape(traced, jnp.int32(0))
    empty = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), shapes)
    return fold_chunks(step, jnp.int32(rows) if used is None else used, tile, empty)


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices that are never negative; those past the end clamp."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def window(values: Array, offset: Array, width: int) -> Array:
    """`width` entries of the last axis from `offset`. The array must be padded to hold them."""
    return lax.dynamic_slice_in_dim(values, offset, width, axis=-1, allow_negative_indices=False)


def padded(values: Array, width: int) -> Array:
    """Append `width` zeros to the last axis, so that `window` can run past the end."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, width)])


def count(flags: Array, axis: int | None = None) -> Array:
    """The number of true flags, as int32 whatever JAX's precision setting."""
    return jnp.sum(flags, axis=axis, dtype=jnp.int32)


def bisect(values: Array, start: Array, stop: Array, target: Array, *, right: bool = False) -> Array:
    """Where a scalar `target` belongs in the ascending run `values[start:stop]`."""

    def before(value: Array) -> Array:
        return value <= target if right else value < target

    if len(values) <= _DENSE_SEARCH:
        index = jnp.arange(len(values), dtype=jnp.int32)
        return start + count((index >= start) & (index < stop) & before(values))

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, span = state
        stride = span // _SEARCH_FAN + 1
        probes = found + stride * jnp.arange(1, _SEARCH_FAN, dtype=jnp.int32) - 1
        return found + stride * count((probes < stop) & before(take(values, probes))), stride - 1

    return lax.while_loop(lambda state: state[1] > 0, narrow, (start, _batch_max(stop - start)))[0]
