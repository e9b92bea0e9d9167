"""One compiled step of a sweep: a batch of replications, spread over all devices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "replications"
# Per device: the most replications in a step, the most side by side, and a limit on the bytes of
# their largest arrays. A CPU gains nothing from more than its cache holds.
_CPU_LIMITS = 128, 8, 2**23
_ACCELERATOR_LIMITS = 1024, 1024, 2**28


@dataclasses.dataclass(frozen=True)
class Layout:
    """A batch is `rounds` of `width` replications side by side, on each device."""

    devices: tuple[Any, ...]
    rounds: int
    width: int
    batch_size: int

    @classmethod
    def choose(cls, devices: tuple[Any, ...], replications: int, batch_size: int | None, program: Jaxpr) -> "Layout":
        most, widest, budget = _CPU_LIMITS if devices[0].platform == "cpu" else _ACCELERATOR_LIMITS
        fitting = max(budget // _largest_array(program), 1)
        batch_size = min(batch_size or len(devices) * min(most, 16 * fitting), replications)
        each = math.ceil(batch_size / len(devices))
        rounds = math.ceil(each / min(widest, fitting))
        return cls(devices, rounds, math.ceil(each / rounds), batch_size)


def _largest_array(program: Any) -> int:
    """In bytes, over all steps of a program."""
    largest = 1
    for step in program.eqns:
        shapes = [getattr(result.aval, "shape", ()) for result in step.outvars]
        inner = [_largest_array(getattr(p, "jaxpr", p)) for p in jax.tree.leaves(step.params) if hasattr(p, "eqns")]
        largest = max(largest, *(4 * math.prod(shape) for shape in shapes), *inner, 1)
    return largest


def run_batch(
    program: Any, key: Array, grid: dict[str, np.ndarray], indices: np.ndarray, layout: Layout
) -> list[np.ndarray]:
    """The leaves of these replications' results, on every host. `program` is the traced experiment."""
    mesh = Mesh(np.array(layout.devices), (_AXIS,))
    padded = np.resize(indices, (len(layout.devices) * layout.rounds, layout.width)).astype(np.uint32)
    placed = jax.make_array_from_callback(padded.shape, NamedSharding(mesh, PartitionSpec(_AXIS)), padded.__getitem__)
    step = _compiled_step(program, mesh, jax.random.key_impl(key))
    leaves = step(np.asarray(jax.random.key_data(key)), grid, placed)
    return [np.asarray(leaf.addressable_data(0))[: len(indices)] for leaf in leaves]


@functools.lru_cache(maxsize=8)
def _compiled_step(program: Any, mesh: Mesh, generator: Hashable) -> Callable[..., list[Array]]:
    def on_device(key_data: Array, grid: dict[str, Array], indices: Array) -> list[Array]:
        def replicate(index: Array) -> Any:
            key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), index)
            once = jaxpr_as_fun(program)
            return lax.map(lambda setting: once(key, *jax.tree.leaves(setting)), grid) if grid else once(key)

        leaves = lax.map(jax.vmap(replicate), indices)
        return [leaf.reshape(indices.size, *leaf.shape[2:]) for leaf in leaves]

    shared, split = PartitionSpec(), PartitionSpec(_AXIS)
    if mesh.size == 1:
        return jax.jit(on_device)
    # Each device runs its own loops to their own ends; only the results are gathered.
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(shared, shared, split), out_specs=split, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, shared))
