"""One compiled step of a sweep: a batch of replications, spread over all devices."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cops_jax._host.api.notices import waiting_for
from cops_jax._host.devices import float64
from cops_jax._host.sweep.summary import Summary
from cops_jax._host.sweep.tracing import Program
from cops_jax._host.threads import map_in_threads, usable_cores

_AXIS = "replications"
# Per device: the most replications in a step, the most side by side, and a limit on the bytes of
# their largest arrays. A CPU gains nothing from more than its cache holds.
_CPU_LIMITS = 128, 16, 2**23
_ACCELERATOR_LIMITS = 1024, 1024, 2**30


@dataclasses.dataclass(frozen=True)
class Layout:
    """A batch is `rounds` of `width` replications side by side, in each thread of each device."""

    devices: tuple[Any, ...]
    threads: int
    rounds: int
    width: int
    batch_size: int

    @classmethod
    def choose(cls, devices: tuple[Any, ...], replications: int, batch_size: int | None, summary: Summary) -> "Layout":
        devices = devices[:1] if summary.mesh else devices
        # jaxlib's LAPACK calls block one of XLA's threads to wait for the others, so one call on each never ends.
        if summary.uses_lapack and devices[0].platform == "cpu":
            devices = _one_for_each_host(devices)
        most, widest, budget = _CPU_LIMITS if devices[0].platform == "cpu" else _ACCELERATOR_LIMITS
        fitting = max(budget // summary.largest_array, 1)
        batch_size = min(batch_size or len(devices) * min(most, 16 * fitting), replications)
        # XLA runs a small experiment on one core. So a lone CPU device takes several parts of a batch at once.
        runs_alone = summary.mesh or summary.calls_out or summary.uses_lapack
        in_threads = len(devices) == 1 and devices[0].platform == "cpu" and not runs_alone
        threads = min(usable_cores(), fitting, batch_size) if in_threads else 1
        each = math.ceil(batch_size / (len(devices) * threads))
        rounds = math.ceil(each / (1 if summary.uses_rbg else min(widest, fitting)))
        return cls(devices, threads, rounds, math.ceil(each / rounds), batch_size)


def _one_for_each_host(devices: tuple[Any, ...]) -> tuple[Any, ...]:
    first: dict[int, Any] = {}
    for device in devices:
        first.setdefault(device.process_index, device)
    return tuple(first.values())


def run_batch(
    program: Program, key: Array, grid: dict[str, np.ndarray], indices: np.ndarray, layout: Layout
) -> list[np.ndarray]:
    """The leaves of these replications' results, on every host."""
    # Arrays that are typed by the user's own mesh cannot enter another, so each replication then runs on all of it.
    own = program.summary.mesh
    mesh, spec = (own, PartitionSpec()) if own else (Mesh(np.array(layout.devices), (_AXIS,)), PartitionSpec(_AXIS))
    shape = len(layout.devices) * layout.rounds, layout.width
    parts = np.resize(indices, (layout.threads, *shape)).astype(np.uint32)
    placed = [jax.make_array_from_callback(shape, NamedSharding(mesh, spec), part.__getitem__) for part in parts]
    shared = np.asarray(jax.random.key_data(key)), [grid[name] for name in sorted(grid)]
    shapes = (*(argument.shape for argument in jax.tree.leaves(shared)), shape)
    slot = _slot(program, mesh, jax.random.key_impl(key), shapes)
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def run(part: Array) -> list[np.ndarray]:
        with float64(wide), jax.transfer_guard("allow"):  # These are settings of a thread.
            return [np.asarray(leaf.addressable_data(0)) for leaf in slot[0](*shared, part)]

    with jax.set_mesh(own) if own else contextlib.nullcontext():
        if not slot:
            with waiting_for("preparing the experiment"):
                slot.append(_step(program, mesh, jax.random.key_impl(key)).lower(*shared, placed[0]).compile())
        found = map_in_threads(run, placed)
    return [np.concatenate(leaves)[: len(indices)] for leaves in zip(*found, strict=True)]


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
