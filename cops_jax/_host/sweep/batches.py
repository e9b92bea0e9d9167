"""One compiled step of a sweep: a batch of replications, spread over all devices."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cops_jax._base import current_plan
from cops_jax._host.api.notices import waiting_for
from cops_jax._host.devices import float64
from cops_jax._host.sweep.hosts import Hosts
from cops_jax._host.sweep.layout import Layout, free_bytes, usable_devices
from cops_jax._host.sweep.tracing import Program
from cops_jax._host.threads import map_in_threads

_AXIS = "replications"


def lay_out(
    program: Program, key: Array, grid: dict[str, np.ndarray], hosts: Hosts, replications: int, batch_size: int | None
) -> Layout:
    """The layout of a program's batches, which is the same on every host."""
    summary = program.summary
    devices = usable_devices(hosts.devices, summary)
    if not current_plan().sweeps_fill_memory:
        return Layout.for_cache(devices, replications, batch_size, summary)

    def bytes_of(layout: Layout) -> int:
        memory = _compiled_step(program, key, grid, layout).memory_analysis()
        needed = memory.temp_size_in_bytes + memory.output_size_in_bytes // layout.rounds if memory else 0
        return int(hosts.share(np.array([needed or layout.width * summary.largest_array]))[0])

    free = int(hosts.share(np.array([free_bytes(devices)]))[0])
    return Layout.for_memory(devices, replications, batch_size, summary, free, bytes_of)


def run_batch(
    program: Program, key: Array, grid: dict[str, np.ndarray], indices: np.ndarray, layout: Layout
) -> list[np.ndarray]:
    """The leaves of these replications' results, on every host."""
    step = _compiled_step(program, key, grid, layout)
    placed = _placed(indices, program, layout)
    shared = _shared(key, grid)
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def run(part: Array) -> list[np.ndarray]:
        with float64(wide), jax.transfer_guard("allow"):  # These are settings of a thread.
            return [np.asarray(leaf.addressable_data(0)) for leaf in step(*shared, part)]

    with _on_own_mesh(program):
        found = map_in_threads(run, placed)
    return [np.concatenate(leaves)[: len(indices)] for leaves in zip(*found, strict=True)]


def _compiled_step(program: Program, key: Array, grid: dict[str, np.ndarray], layout: Layout) -> Any:
    mesh = _sharding(program, layout).mesh
    shared = _shared(key, grid)
    shapes = (*(argument.shape for argument in jax.tree.leaves(shared)), layout.rounds, layout.width)
    slot = _slot(program, mesh, jax.random.key_impl(key), shapes)
    if not slot:
        indices = _placed(np.zeros(1), program, layout)[0]
        with _on_own_mesh(program), waiting_for("preparing the experiment"):
            slot.append(_step(program, mesh, jax.random.key_impl(key)).lower(*shared, indices).compile())
    return slot[0]


def _sharding(program: Program, layout: Layout) -> Any:
    """Of a batch's replications."""
    # Arrays that are typed by the user's own mesh cannot enter another, so each replication then runs on all of it.
    if program.summary.mesh:
        return NamedSharding(program.summary.mesh, PartitionSpec())
    return NamedSharding(Mesh(np.array(layout.devices), (_AXIS,)), PartitionSpec(_AXIS))


def _on_own_mesh(program: Program) -> contextlib.AbstractContextManager[Any]:
    return jax.set_mesh(program.summary.mesh) if program.summary.mesh else contextlib.nullcontext()


def _placed(indices: np.ndarray, program: Program, layout: Layout) -> list[Array]:
    """The replications of each thread, repeated to fill the layout."""
    shape = len(layout.devices) * layout.rounds, layout.width
    parts = np.resize(indices, (layout.threads, *shape)).astype(np.uint32)
    return [jax.make_array_from_callback(shape, _sharding(program, layout), part.__getitem__) for part in parts]


def _shared(key: Array, grid: dict[str, np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    return np.asarray(jax.random.key_data(key)), [grid[name] for name in sorted(grid)]


@functools.lru_cache(maxsize=8)
def _slot(*_identity: Hashable) -> list[Callable[..., list[Array]]]:
    """A place for a compiled step. Unlike a jitted function, it cannot be traced again from arrays since changed."""
    return []


def _step(program: Program, mesh: Mesh, generator: Hashable) -> Any:
    from jax.extend.core import jaxpr_as_fun  # Imported late: it is slow to load.

    def on_device(key_data: Array, grid: list[Array], indices: Array) -> list[Array]:
        def replicate(index: Array) -> Any:
            key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), index)
            once = jaxpr_as_fun(program.jaxpr)
            return lax.map(lambda setting: once(key, *setting), grid) if grid else once(key)

        if program.summary.uses_rbg:  # Under vmap, this generator draws for all keys from the first.
            return lax.map(replicate, indices.ravel())
        leaves = lax.map(jax.vmap(replicate), indices)
        return [leaf.reshape(indices.size, *leaf.shape[2:]) for leaf in leaves]

    shared = PartitionSpec()
    split = PartitionSpec(_AXIS)
    if program.summary.mesh:
        return jax.jit(on_device, out_shardings=NamedSharding(mesh, shared))
    if mesh.size == 1:
        return jax.jit(on_device)
    # Each device runs its own loops to their own ends; only the results are gathered.
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(shared, shared, split), out_specs=split, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, shared))
