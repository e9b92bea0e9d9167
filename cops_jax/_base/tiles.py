"""Loops over tiles, whose work follows the data while their memory stays fixed; and indexing."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from cops_jax._base.plan import current_plan
from cops_jax._base.shapes import Bool, Float, Int, Shaped

T = TypeVar("T")
Index: TypeAlias = Int[Array, ""] | int


@custom_vmap
def _batch_max(value: Array) -> Array:
    """The largest of a count over every enclosing `vmap`, as an unbatched scalar."""
    return value


@_batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return _batch_max(value.max(axis=0, initial=0)), False


def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a flag is set in any member of the enclosing `vmap`s. A loop on it runs for all of them alike."""
    return _batch_max(flag.astype(jnp.int32)) > 0


def when(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but under `vmap` it skips `compute` if no member needs it. If one does, all get it."""
    return lax.cond(anywhere(needed), compute, lambda: otherwise)


def fold(step: Callable[[Any, T], T], initial: T, size: Index, tile: int, most: int) -> T:
    """Fold `step(offset, carry)` over the offsets 0, tile, ... below `size`, which is at most `most`.

    Members of a `vmap` all run as long as the longest, so `step` must mask what lies past `size`.
    """
    if most <= tile:
        return step(0, initial)
    if isinstance(size, int):
        first, steps = 0, -(-size // tile)
    else:
        first, steps = int(current_plan().tests_are_costly), _batch_max(lax.div(size + (tile - 1), np.int32(tile)))
    initial = step(jnp.int32(0), initial) if first else initial  # Most such loops then end at their first test.
    return lax.fori_loop(first, steps, lambda i, carry: step(jnp.int32(i * tile), carry), initial)


def even_tile(rows: int, most: int) -> int:
    """The smallest tile that covers `rows` in as few steps as tiles of `most` would."""
    return -(-rows // -(-rows // max(most, 1)))


def map_tiles(function: Callable[..., T], *arrays: Any, tile: int | None = None, used: Array | None = None) -> T:
    """Apply a function of many rows to about `tile` of them at a time.

    With `used`, tiles past that many rows are skipped and their results are zero.
    """
    rows = len(jax.tree.leaves(arrays)[0])
    tile = even_tile(rows, current_plan().rows if tile is None else tile)
    if tile == rows:
        return function(*arrays)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run(offset: Array) -> Any:
        return function(*jax.tree.map(lambda array: window(array, offset, tile, axis=0), arrays))

    def step(offset: Array, results: T) -> T:
        # Slices clamp, so the last tile overlaps the one before it.
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=0)
        return jax.tree.map(store, results, run(offset))

    empty = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), run.eval_shape(jnp.int32(0)))
    return fold(step, empty, rows if used is None else used, tile, rows)


def update_where(wanted: Bool[Array, " n"], function: Callable[[Array], T], table: T, tile: int) -> T:
    """Put `function(rows)` into the wanted rows of a table. They are packed into tiles, so others cost nothing."""
    rows, index = len(wanted), jnp.arange(len(wanted), dtype=jnp.int32)
    if rows <= tile:
        return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(wanted, new, old), function(index), table)
    queue = lax.sort(jnp.where(wanted, index, rows), is_stable=False)

    def step(offset: Array, table: T) -> T:
        chosen = window(queue, offset, tile)
        return jax.tree.map(
            lambda old, new: old.at[chosen].set(new, mode="drop", wrap_negative_indices=False), table, function(chosen)
        )

    return fold(step, table, count(wanted), tile, rows)


def take(values: Any, index: Any) -> Array:
    """`values[index]` for indices that are never negative; those past the end clamp. It traces much faster."""
    kept = tuple(range(index.ndim, index.ndim + values.ndim - 1))
    axes = lax.GatherDimensionNumbers(kept, collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(values, lax.expand_dims(index, [index.ndim]), axes, (1, *values.shape[1:]), mode="clip")


def window(values: Array, offset: Index, size: int, axis: int = -1) -> Array:
    """`size` entries from `offset`, or the last `size` if fewer are left."""
    if size == values.shape[axis]:
        return values
    return lax.dynamic_slice_in_dim(values, offset, size, axis, allow_negative_indices=False)


def count(flags: Bool[Array, "..."], axis: int | None = None) -> Int[Array, "..."]:
    """The number of true flags, as int32 whatever JAX's precision setting."""
    return jnp.sum(flags, axis=axis, dtype=jnp.int32)


def dot(left: Float[Array, "..."], right: Any) -> Float[Array, "..."]:
    """A matrix product at full precision, where an accelerator would otherwise drop bits."""
    return jnp.matmul(left, jnp.asarray(right, left.dtype), precision=lax.Precision.HIGHEST)


def search(
    values: Array, start: Index, stop: Index, targets: Shaped[Array, " t"], *, right: Any = False, most: int = 0
) -> Int[Array, " t"]:
    """Where each target belongs in the ascending run `values[start:stop]`, which is at most `most` long.

    That is after its equals where `right` is true, and else before them.
    """
    plan, longest = current_plan(), min(most or len(values), len(values))
    fan, column = min(longest + 1, plan.fan), targets[:, None]
    right = np.broadcast_to(right, targets.shape)[:, None] if np.any(right) else None

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, span = state
        stride = lax.div(span, np.int32(fan)) + 1
        probes = found[:, None] + (stride * np.arange(1, fan, dtype=np.int32) - 1)[None]
        probed = take(values, probes)
        before = probed < column if right is None else (probed < column) | (right & (probed == column))
        return found + stride * count(before & (probes < stop), axis=1), stride - 1

    found = jnp.full(len(targets), start, jnp.int32)
    if plan.tests_are_costly:
        depth = math.ceil(math.log(longest + 1, fan) - 1e-12)
        return fold(lambda _, state: narrow(state), (found, jnp.int32(longest)), depth, 1, depth)[0]
    return lax.while_loop(lambda state: state[1] > 0, narrow, (found, _batch_max(jnp.int32(stop - start))))[0]
