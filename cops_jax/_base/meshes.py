"""Arrays on a mesh of devices, and loops that pass the checks of a user's `shard_map`.

Inside `shard_map`, an array's type names the mesh axes along which it *varies*, and a loop must keep that type. So a
program's arguments are all made to vary alike, and so is whatever its loops and branches carry.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from cops_jax._base.pytrees import AnyArray, is_traced

T = TypeVar("T")

_varying_axes: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("varying_axes", default=frozenset())


def replicated(array: Array) -> Array:
    """An array that is whole on each device, as far as its type says. Padding and slicing it then need no care."""
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    placed: Any = sharding if is_traced(array) else array.sharding
    return jax.sharding.reshard(array, NamedSharding(placed.mesh, PartitionSpec()))


def sharded_like(queries: Any, answers: T, axis: int = 0) -> T:
    """The answers, with this axis spread over the devices as the rows of the queries are."""
    for leaf in jax.tree.leaves(queries, lambda node: isinstance(node, list)):
        if not isinstance(leaf, Array) or not leaf.ndim or not _all_have_rows(answers, axis, len(leaf)):
            continue
        sharding: Any = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0] is not None:
            by_rows = NamedSharding(sharding.mesh, PartitionSpec(*[None] * axis, sharding.spec[0]))
            if is_traced(leaf):
                return jax.sharding.reshard(answers, by_rows)
            return answers if is_traced(answers) else jax.device_put(answers, by_rows)
    return answers


def _all_have_rows(answers: Any, axis: int, rows: int) -> bool:
    return all(isinstance(leaf, Array) and leaf.shape[axis : axis + 1] == (rows,) for leaf in jax.tree.leaves(answers))


def is_typed_by_rows(queries: object) -> bool:
    """Whether a traced array's type spreads its rows over explicit mesh axes."""
    return isinstance(queries, Array) and is_traced(queries) and any(jax.typeof(queries).sharding.spec[:1])


def with_rows_apart(queries: Any, axis: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function with such queries left to the compiler, which then answers each on its own device.

    The answers have their rows along this axis.
    """
    rows = jax.typeof(queries).sharding
    leaves, structure = jax.tree.flatten(arguments)
    arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, Array)}

    def call(arrays: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(structure, [arrays.get(place, leaf) for place, leaf in enumerate(leaves)]))

    by_rows = NamedSharding(rows.mesh, PartitionSpec(*[None] * axis, rows.spec[0]))
    return jax.sharding.auto_axes(call, axes=rows.mesh.explicit_axes, out_sharding=by_rows)(arrays)


def apart_from_mesh(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """Call a function that knows of no mesh.

    Sharding is left to the compiler. With explicit mesh axes, JAX would want it spelled out for every gather.
    """
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in jax.tree.leaves(arguments))]
    for mesh in meshes:
        kinds = zip(mesh.axis_names, mesh.axis_types, strict=False)
        axes = tuple(name for name, kind in kinds if kind == AxisType.Explicit)
        if axes:
            everywhere = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(_varying_alike(function), axes=axes, out_sharding=everywhere)(*arguments)
    return _varying_alike(function)(*arguments)


def _varying_alike(function: Callable[..., T]) -> Callable[..., T]:
    def call(*arguments: Any) -> T:
        token = _varying_axes.set(frozenset().union(*map(_varies_along, jax.tree.leaves(arguments))))
        try:
            return varying(function(*varying(arguments)))
        finally:
            _varying_axes.reset(token)

    return call


def _varies_along(array: AnyArray) -> frozenset[str]:
    kind: Any = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma  # Older JAX has the latter.


def varying(tree: T) -> T:
    """A pytree whose arrays vary as the program's arguments do. Outside `shard_map` it is the same pytree."""
    axes = _varying_axes.get()

    def cast(array: AnyArray) -> Array:
        lacking = tuple(sorted(axes - _varies_along(array)))
        if hasattr(lax, "pcast"):
            return lax.pcast(jnp.asarray(array), lacking, to="varying")
        return lax.pvary(jnp.asarray(array), lacking)  # type: ignore[attr-defined,unused-ignore]

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(goes_on: Callable[[T], AnyArray], step: Callable[[T], T], initial: T) -> T:
    """`lax.while_loop`, for programs."""
    return lax.while_loop(goes_on, lambda carry: varying(step(carry)), varying(initial))


def fori_loop(start: AnyArray, stop: AnyArray, step: Callable[[Any, T], T], initial: T) -> T:
    """`lax.fori_loop`, for programs."""
    if not isinstance(stop, int):
        start, stop = varying((start, stop))
    return lax.fori_loop(start, stop, lambda index, carry: varying(step(index, carry)), varying(initial))


def scan(step: Callable[[T, Any], tuple[T, Any]], initial: T, values: Any = None, **options: Any) -> tuple[T, Any]:
    """`lax.scan`, for programs."""
    return lax.scan(lambda carry, value: varying(step(carry, value)), varying(initial), values, **options)
