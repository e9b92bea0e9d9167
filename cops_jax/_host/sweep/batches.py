"""One compiled step of a sweep: how many replications it takes, and how they are spread over all devices."""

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

from cops_jax._base import current_plan
from cops_jax._host.api.notices import waiting_for
from cops_jax._host.devices import float64
from cops_jax._host.sweep.hosts import Hosts
from cops_jax._host.sweep.tracing import Program, ProgramSummary
from cops_jax._host.threads import map_in_threads, usable_cores

# For each CPU device: the most replications in a step, the most side by side, and a limit on the bytes of their largest
# arrays. A CPU gains nothing from more than its cache holds.
_CPU_BATCH = 128
_CPU_WIDTH = 16
_CPU_BYTES = 2**23
_DEFAULT_WIDTH = 4096  # Enough to fill an accelerator. A wider batch would only be saved less often.
_DEFAULT_SHARE = 0.25  # of an accelerator's free memory
_LARGEST_SHARE = 0.8
_ASSUMED_BYTES = 2**33  # of a device that does not tell
_MOST_WIDENINGS = 2  # Each takes a compile.

_AXIS = "replications"


@dataclasses.dataclass(frozen=True)
class Layout:
    """A batch is `rounds` of `width` replications side by side, in each thread of each device."""

    devices: tuple[jax.Device, ...]
    threads: int
    rounds: int
    width: int
    batch_size: int

    @classmethod
    def of(cls, devices: tuple[jax.Device, ...], threads: int, batch_size: int, widest: int) -> "Layout":
        each = math.ceil(batch_size / (len(devices) * threads))
        rounds = math.ceil(each / widest)
        return cls(devices, threads, rounds, math.ceil(each / rounds), batch_size)

    @classmethod
    def for_cache(
        cls, devices: tuple[jax.Device, ...], replications: int, batch_size: int | None, summary: ProgramSummary
    ) -> "Layout":
        """Lay out a batch for CPUs, so that it stays in their caches."""
        fitting = max(_CPU_BYTES // summary.largest_array, 1)
        batch_size = min(batch_size or len(devices) * min(_CPU_BATCH, 16 * fitting), replications)
        # XLA runs a small experiment on one core. So a lone CPU device takes several parts of a batch at once.
        runs_alone = summary.mesh or summary.calls_out or summary.uses_lapack
        threads = min(usable_cores(), fitting, batch_size) if len(devices) == 1 and not runs_alone else 1
        return cls.of(devices, threads, batch_size, 1 if summary.uses_rbg else min(_CPU_WIDTH, fitting))

    @classmethod
    def for_memory(
        cls,
        devices: tuple[jax.Device, ...],
        replications: int,
        batch_size: int | None,
        summary: ProgramSummary,
        free: int,
        bytes_of: Callable[["Layout"], int],
    ) -> "Layout":
        """Lay out a batch for accelerators with so many `free` bytes.

        `bytes_of` compiles a layout, and says what it needs.
        """
        budget = free * (_LARGEST_SHARE if batch_size else _DEFAULT_SHARE)

        def at_most(widest: float) -> Layout:
            widest = 1 if summary.uses_rbg else max(int(widest), 1)
            default = len(devices) * min(_DEFAULT_WIDTH, max(widest, 16))
            return cls.of(devices, 1, min(batch_size or default, replications), widest)

        # The traced program's largest array gives a first guess. It is a poor one, since most arrays are fused away.
        layout = at_most(_power_of_two(budget / summary.largest_array))
        # Nor does memory grow in step with the width. So only a layout that was compiled and found to fit is taken.
        chances_to_widen = _MOST_WIDENINGS
        while True:
            needed = bytes_of(layout)
            better = at_most(_power_of_two(layout.width * budget / max(needed, 1)))
            is_wide_enough = not chances_to_widen or (better.width < 4 * layout.width and not batch_size)
            if better.width == layout.width or (needed <= budget and (is_wide_enough or better.width < layout.width)):
                return layout
            chances_to_widen = chances_to_widen - 1 if needed <= budget else 0
            layout = better


def _power_of_two(width: float) -> int:
    """Round down to a power of two, so that a small change in free memory needs no new compile."""
    return 1 << max(int(width), 1).bit_length() - 1


def free_bytes(devices: tuple[jax.Device, ...]) -> int:
    """The free memory of the fullest of this host's devices."""
    reports = [device.memory_stats() or {} for device in devices if device.process_index == jax.process_index()]
    free = [report["bytes_limit"] - report.get("bytes_in_use", 0) for report in reports if "bytes_limit" in report]
    return min(free, default=_ASSUMED_BYTES)


def usable_devices(devices: tuple[jax.Device, ...], summary: ProgramSummary) -> tuple[jax.Device, ...]:
    """The devices over which this program's replications can be spread."""
    devices = devices[:1] if summary.mesh else devices
    # jaxlib's LAPACK calls block one of XLA's threads to wait for the others, so one call on each never ends.
    return _one_for_each_host(devices) if summary.uses_lapack and devices[0].platform == "cpu" else devices


def _one_for_each_host(devices: tuple[jax.Device, ...]) -> tuple[jax.Device, ...]:
    first: dict[int, jax.Device] = {}
    for device in devices:
        first.setdefault(device.process_index, device)
    return tuple(first.values())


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
    """The sharding of a batch's replications."""
    # Arrays that are typed by the user's own mesh cannot enter another, so each replication then runs on all of it.
    if program.summary.mesh:
        return NamedSharding(program.summary.mesh, PartitionSpec())
    return NamedSharding(Mesh(np.array(layout.devices), (_AXIS,)), PartitionSpec(_AXIS))


def _on_own_mesh(program: Program) -> contextlib.AbstractContextManager[object]:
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
