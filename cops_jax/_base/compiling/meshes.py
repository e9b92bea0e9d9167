"""Arrays that are sharded over a mesh with explicit axes, as `jax.make_mesh` gives."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from cops_jax._base.arrays.pytree import is_traced

T = TypeVar("T")


def replicated(array: Array) -> Array:
    """An array that is whole on each device, as far as its type says. Padding and slicing it then need no care."""
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    placed: Any = sharding if is_traced(array) else array.sharding
    return jax.sharding.reshard(array, NamedSharding(placed.mesh, PartitionSpec()))


def apart_from_mesh(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """Leave sharding to the compiler. With explicit mesh axes, JAX would want it spelled out for every gather."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in jax.tree.leaves(arguments))]
    for mesh in meshes:
        kinds = zip(mesh.axis_names, mesh.axis_types, strict=False)
        axes = tuple(name for name, kind in kinds if kind == AxisType.Explicit)
        if axes:
            everywhere = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(function, axes=axes, out_sharding=everywhere)(*arguments)
    return function(*arguments)
