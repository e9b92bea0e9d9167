"""Loops over tiles, whose work follows the data while their memory stays fixed; running sums; and indexing.

On a CPU, XLA turns `cumsum` and `any` into a tree with a kernel or two for each level. Each tree takes about five
times as long to compile as the one kernel that `running_sum` and `any_of` give.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from cops_jax._base.meshes import fori_loop, scan, varying, while_loop
from cops_jax._base.plan import current_plan
from cops_jax._base.pytrees import AnyArray, Bool, Float, Int, Shaped

T = TypeVar("T")
Index: TypeAlias = Int[Array, ""] | int


def running_sum(values: Int[Array, " n *each"]) -> Int[Array, " n *each"]:
    """The sum of the entries up to and with each."""
    if len(values) <= current_plan().scanned_at_once:
        return lax.cumsum(values)
    return _in_order(lax.add, values)


def running_max(values: Int[Array, " n"]) -> Int[Array, " n"]:
    """The largest of the entries up to and with each. None may be negative."""
    if len(values) <= current_plan().scanned_at_once:
        return lax.cummax(values)
    return _in_order(lax.max, values)


def _in_order(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    def step(so_far: Array, value: Array) -> tuple[Array, Array]:
        so_far = combine(so_far, value)
        return so_far, so_far

    zero: AnyArray = np.zeros(values.shape[1:], values.dtype)
    return scan(step, zero, values)[1]


def largest(values: Array) -> Array:
    """The largest along the first axis, of flags or of counts; 0 if there are none."""
    if values.ndim > 1 or len(values) <= 32:
        return values.max(axis=0, initial=0)
    return values.at[values.argmax()].get(mode="promise_in_bounds", wrap_negative_indices=False)


def any_of(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set."""
    return largest(flags.ravel())


@custom_vmap
def _batch_max(value: Array) -> Array:
    """The largest of a count over every enclosing `vmap`, as an unbatched scalar."""
    return value


@_batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: object, value: Array) -> tuple[Array, bool]:
    return _batch_max(largest(value)), False


def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a flag is set in any member of the enclosing `vmap`s. A loop on it runs for all of them alike."""
    return _batch_max(flag.astype(jnp.int32)) > 0


def when(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but under `vmap` it skips `compute` if no member needs it. If one does, all get it."""
    return lax.cond(anywhere(needed), lambda: varying(compute()), lambda: varying(otherwise))


def fold(step: Callable[[Any, T], T], initial: T, size: Index, tile: int, most: int) -> T:
    """Fold `step(offset, carry)` over the offsets 0, tile, ... below `size`, which is at most `most`.

    Members of a `vmap` all run as long as the longest, so `step` must mask what lies past `size`.
    """
    if most <= tile:
        return step(0, initial)

    def at_tile(number: Array, carry: T) -> T:
        return step(jnp.int32(number * tile), carry)

    if isinstance(size, int):
        return fori_loop(0, math.ceil(size / tile), at_tile, initial)
    steps = _batch_max(lax.div(size + (tile - 1), np.int32(tile)))
    if current_plan().tests_are_costly:
        # Most loops need one step. With that taken beforehand, they end at their first test.
        return fori_loop(1, steps, at_tile, step(jnp.int32(0), initial))
    return fori_loop(0, steps, at_tile, initial)


def even_tile(rows: int, most: int) -> int:
    """The smallest tile that covers `rows` in as few steps as tiles of `most` would."""
    steps = math.ceil(rows / max(most, 1))
    return math.ceil(rows / steps)


def map_tiles(function: Callable[..., T], *arrays: AnyArray, tile: int | None = None, used: Array | None = None) -> T:
    """Apply a function of many rows to about `tile` of them at a time.

    With `used`, tiles past that many rows are skipped and their results are zero.
    """
    rows = len(jax.tree.leaves(arrays)[0])
    tile = even_tile(rows, current_plan().rows if tile is None else tile)
    if tile == rows:
        return function(*arrays)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run(offset: Array) -> Any:
        return function(*jax.tree.map(lambda array: tile_at(array, offset, tile, axis=0), arrays))

    def step(offset: Array, results: T) -> T:
        # Slices clamp, so the last tile overlaps the one before it.
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=0)
        return jax.tree.map(store, results, run(offset))

    empty = jax.tree.map(lambda s: jnp.zeros((rows, *s.shape[1:]), s.dtype), run.eval_shape(jnp.int32(0)))
    return fold(step, empty, rows if used is None else used, tile, rows)


def update_where(wanted: Bool[Array, " n"], function: Callable[[Array], T], table: T, tile: int) -> T:
    """Put `function(rows)` into the wanted rows of a table. They are packed into tiles, so others cost nothing."""
    rows = len(wanted)
    index = jnp.arange(rows, dtype=jnp.int32)
    if rows <= tile:
        return where_rows(wanted, function(index), table)
    queue = lax.sort(jnp.where(wanted, index, rows), is_stable=False)

    def step(offset: Array, table: T) -> T:
        chosen = tile_at(queue, offset, tile)

        def store(old: Array, new: Array) -> Array:
            return old.at[chosen].set(new, mode="drop", wrap_negative_indices=False)

        return jax.tree.map(store, table, function(chosen))

    return fold(step, table, count(wanted), tile, rows)


def where_rows(wanted: Bool[Array, " n"], new: T, old: T) -> T:
    """The wanted rows of one pytree, and the other rows of another."""
    return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(wanted, a, b), new, old)


def take(values: AnyArray, index: AnyArray) -> Array:
    """`values[index]` for indices that are never negative; those past the end clamp. It traces much faster."""
    kept = tuple(range(index.ndim, index.ndim + values.ndim - 1))
    axes = lax.GatherDimensionNumbers(kept, collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(values, lax.expand_dims(index, [index.ndim]), axes, (1, *values.shape[1:]), mode="clip")


def take_rows(tree: T, index: AnyArray) -> T:
    """`take` from every array of a pytree."""
    return jax.tree.map(lambda leaf: take(leaf, index), tree)


def shifted(values: Shaped[Array, " n"], by: int, fill: Any) -> Shaped[Array, " n"]:
    """Move each entry `by` places to the right, and put `fill` where none arrives."""
    return lax.pad(values, values.dtype.type(fill), [(by, -by, 0)])


def tile_at(values: Array, offset: Index, size: int, axis: int = -1) -> Array:
    """`size` entries from `offset`, or the last `size` if fewer are left."""
    if size == values.shape[axis]:
        return values
    return lax.dynamic_slice_in_dim(values, offset, size, axis, allow_negative_indices=False)


def count(flags: Bool[Array, "..."], axis: int | None = None) -> Int[Array, "..."]:
    """The number of true flags, as int32 whatever JAX's precision setting."""
    return jnp.sum(flags, axis=axis, dtype=jnp.int32)


def dot(left: Float[Array, "..."], right: AnyArray) -> Float[Array, "..."]:
    """A matrix product at full precision, where an accelerator would otherwise drop bits."""
    return jnp.matmul(left, jnp.asarray(right, left.dtype), precision=lax.Precision.HIGHEST)


def unbatched_on_a_cpu(function: Callable[..., Array]) -> Callable[..., Array]:
    """jaxlib's batched LAPACK calls block one of XLA's threads to wait for the others, so two at once can hang."""

    def call(*arrays: Any) -> Array:
        return lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)

    return call


class _Narrowing(NamedTuple):
    """A search in progress, in which each target belongs at `first`, or at most `span` places later."""

    first: Array
    span: Array


def search_sorted(
    values: Array, start: Index, stop: Index, targets: Shaped[Array, " t"], *, right: AnyArray = False, most: int = 0
) -> Int[Array, " t"]:
    """Where each target belongs in the ascending run `values[start:stop]`, which is at most `most` long.

    That is after its equals where `right` is true, and else before them. Each step probes several places at once.
    """
    plan = current_plan()
    longest = min(most or len(values), len(values))
    fan = min(longest + 1, plan.fan)
    column = targets[:, None]

    def narrow(search: _Narrowing) -> _Narrowing:
        stride = lax.div(search.span, np.int32(fan)) + 1
        probes = search.first[:, None] + (stride * np.arange(1, fan, dtype=np.int32) - 1)[None]
        probed = take(values, probes)
        passed = probed < column
        if np.any(right):
            passed |= np.broadcast_to(right, targets.shape)[:, None] & (probed == column)
        return _Narrowing(search.first + stride * count(passed & (probes < stop), axis=1), stride - 1)

    first = jnp.full(len(targets), start, jnp.int32)
    if plan.tests_are_costly:  # The steps that the longest run needs, which takes no test.
        depth = math.ceil(math.log(longest + 1, fan) - 1e-12)
        return fold(lambda _, search: narrow(search), _Narrowing(first, jnp.int32(longest)), depth, 1, depth).first
    whole_run = _Narrowing(first, _batch_max(jnp.int32(stop - start)))
    return while_loop(lambda search: search.span > 0, narrow, whole_run).first
