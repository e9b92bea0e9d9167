"""The state of a stream and its tickets as named arrays, for files and pickles."""

import dataclasses
from collections.abc import Mapping
from typing import Any, BinaryIO, TypeVar

import jax
import numpy as np

from cops_jax._base import inputs
from cops_jax._core.bands import Partition, Whole
from cops_jax._core.online import Outlook, State, Ticket, new_state
from cops_jax._host.stored import entries
from cops_jax._host.stored.entries import require
from cops_jax._host.stored.files import Archive, PathLike, write_archive

T = TypeVar("T", State, Ticket)

FORMAT = "cops_jax.online_state"
_VERSION = 1
_ENTRIES: dict[str, Any] = {"partition": dict, "bins": int, "codes": list | None, "max_intervals": int}


def _name(path: Any) -> str:
    """Such as "errors.sizes". These names are the stored format."""
    return ".".join(key.name.lstrip("_") for key in path)


def _named(tree: State | Ticket) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree_util.tree_leaves_with_path(tree)}


def _filled(template: T, arrays: Mapping[str, Any]) -> T:
    return jax.tree_util.tree_map_with_path(lambda path, _: arrays[_name(path)], template)


def state_as_arrays(state: State) -> dict[str, Any]:
    """All but the partition."""
    return _named(dataclasses.replace(state, partition=Whole()))


def state_from(arrays: Mapping[str, Any], partition: Partition, max_intervals: int) -> State:
    alpha: Any = 0.0
    state = _filled(new_state(Whole(), alpha, 1, max_intervals, np.dtype(np.float32)), arrays)
    return dataclasses.replace(state, partition=partition)


def ticket_as_arrays(ticket: Ticket) -> dict[str, Any]:
    return _named(ticket)


def ticket_from(arrays: Mapping[str, Any]) -> Ticket:
    blank: Any = 0
    return _filled(Ticket(blank, blank, blank, blank, Outlook._make([blank] * len(Outlook._fields)), blank), arrays)


def write(file: BinaryIO, state: State) -> None:
    if inputs.is_traced(state):
        raise ValueError("A traced state has no values to save. Return it from the jitted function first.")
    if state.steps.ndim != 1:
        raise ValueError("This is a batch of states. Pickle it, or pick one with jax.tree.map.")
    state = jax.device_get(state)
    described, edges = entries.describe_partition(state.partition)
    manifest = {
        "format": FORMAT,
        "version": _VERSION,
        "partition": described,
        "bins": state.partition.n_bins,
        "codes": inputs.write_codes(state.partition._codes),
        "max_intervals": state._max_intervals,
    }
    write_archive(file, manifest, state_as_arrays(state) | edges)


def read(path: PathLike, archive: Archive) -> State:
    manifest = archive.manifest
    entries.check_version(path, manifest, FORMAT, _VERSION)
    entries.check_entries(manifest, _ENTRIES)
    partition = entries.read_partition(archive, manifest["bins"])
    codes = entries.read_codes(manifest["codes"], partition)
    entries.check_columns(partition._coded(codes))
    entries.check_order(partition, np.array([0, 1]))
    alpha = entries.read_floats(archive, "alpha")
    memory = archive["memory.steps"]
    require(alpha.shape == () and 0 < alpha < 1, "alpha is not between 0 and 1")
    require(memory.ndim == 3 and memory.size and manifest["max_intervals"] >= 1, "its sizes are not positive")
    require(len(memory) - 1 == partition.n_bins == manifest["bins"], "its number of bins does not suit its partition")

    window = memory.shape[2]
    any_alpha: Any = alpha
    arrays = {}
    for name, blank in state_as_arrays(new_state(partition, any_alpha, window, 1, alpha.dtype)).items():
        array = archive[name]
        require((array.shape, array.dtype) == (blank.shape, blank.dtype), f"{name} has the wrong shape or type")
        require(np.isfinite(array).all(), f"{name} is not finite")
        arrays[name] = array
    limits = {"debt.repaid": 2**30 - 1, "memory.filled": window, "memory.next_place": window - 1}
    for name, most in limits.items():
        require(((arrays[name] >= 0) & (arrays[name] <= most)).all(), f"{name} is out of range")
    state = entries.on_device(path, state_from(arrays, partition, manifest["max_intervals"]))
    return dataclasses.replace(state, partition=state.partition._coded(codes))
