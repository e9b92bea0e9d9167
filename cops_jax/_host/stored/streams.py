"""The codecs of a stream's state and its tickets. Files and pickles hold the same named arrays."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, BinaryIO, TypeVar

import jax
import numpy as np

from cops_jax._base import inputs
from cops_jax._core.bands import Whole
from cops_jax._core.online import ExpectedError, State, Ticket, new_state
from cops_jax._host.files import Archive, PathLike, write_archive
from cops_jax._host.stored import entries
from cops_jax._host.stored.entries import require

T = TypeVar("T", State, Ticket)

FORMAT = "cops_jax.online_state"
_VERSION = 1
_ENTRIES: dict[str, Any] = {"partition": dict, "bins": int, "codes": list | None, "max_intervals": int}

# For each stored array, the path of attributes that leads to it.
_STATE_ARRAYS = {
    "alpha": "alpha",
    "steps": "steps",
    "misses": "misses",
    "debt.whole": "_debt.whole",
    "debt.repaid": "_debt.repaid",
    "recent_misses": "_recent_misses",
    "errors.seen": "_errors.seen",
    "errors.mean": "_errors.mean",
    "errors.deviation": "_errors.deviation",
    "errors.sizes": "_errors.sizes",
    "errors.peak": "_errors.peak",
    "errors.peak_age": "_errors.peak_age",
    "errors.biases": "_errors.biases",
    "errors.bin_seen": "_errors.bin_seen",
    "errors.bin_sizes": "_errors.bin_sizes",
    "errors.size_filter.weights": "_errors.size_filter.weights",
    "errors.size_filter.doubt": "_errors.size_filter.covariance",
    "errors.bias_filter.weights": "_errors.bias_filter.weights",
    "errors.bias_filter.doubt": "_errors.bias_filter.covariance",
    "memory.steps": "_memory.steps",
    "memory.filled": "_memory.filled",
    "memory.next_place": "_memory.next_place",
}
_TICKET_ARRAYS = {
    "bin": "_bin",
    "lower": "_lower",
    "upper": "_upper",
    "forecast": "_forecast",
    "outlook.offset": "_expected.offset",
    "outlook.bias": "_expected.bias",
    "outlook.scale": "_expected.scale",
    "outlook.usual": "_expected.usual",
    "outlook.size_terms": "_expected.size_terms",
    "outlook.bias_terms": "_expected.bias_terms",
    "was_ready": "_was_ready",
}


def _named(tree: State | Ticket, paths: Mapping[str, str]) -> dict[str, inputs.AnyArray]:
    return {name: operator.attrgetter(path)(tree) for name, path in paths.items()}


def _filled(template: T, paths: Mapping[str, str], arrays: Mapping[str, inputs.AnyArray]) -> T:
    by_path = {f".{path}": arrays[name] for name, path in paths.items()}
    return jax.tree_util.tree_map_with_path(lambda path, _: by_path[jax.tree_util.keystr(path)], template)


def as_state(stream: State) -> dict[str, Any]:
    """The state of a stream in a pickle."""
    return _named(stream, _STATE_ARRAYS) | {"partition": stream.partition, "max_intervals": stream._max_intervals}


def from_state(stored: Mapping[str, Any]) -> State:
    template = new_state(Whole(), stored["alpha"], 1, stored["max_intervals"], np.dtype(np.float32))
    return dataclasses.replace(_filled(template, _STATE_ARRAYS, stored), partition=stored["partition"])


def ticket_as_state(ticket: Ticket) -> dict[str, inputs.AnyArray]:
    return _named(ticket, _TICKET_ARRAYS)


def ticket_from_state(stored: Mapping[str, inputs.AnyArray]) -> Ticket:
    blank: inputs.AnyArray = 0
    template = Ticket(blank, blank, blank, blank, ExpectedError._make([blank] * len(ExpectedError._fields)), blank)
    return _filled(template, _TICKET_ARRAYS, stored)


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
    write_archive(file, manifest, _named(state, _STATE_ARRAYS) | edges)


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
    arrays = {}
    for name, blank in _named(new_state(partition, alpha, window, 1, alpha.dtype), _STATE_ARRAYS).items():
        array = archive[name]
        require((array.shape, array.dtype) == (blank.shape, blank.dtype), f"{name} has the wrong shape or type")
        require(np.isfinite(array).all(), f"{name} is not finite")
        arrays[name] = array
    limits = {"debt.repaid": 2**30 - 1, "memory.filled": window, "memory.next_place": window - 1}
    for name, most in limits.items():
        require(((arrays[name] >= 0) & (arrays[name] <= most)).all(), f"{name} is out of range")
    state = from_state(arrays | {"partition": partition, "max_intervals": manifest["max_intervals"]})
    state = entries.on_device(path, state)
    return dataclasses.replace(state, partition=state.partition._coded(codes))
