"""The codecs of a stream's state and its tickets. Files and pickles hold the same named arrays."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, BinaryIO, TypeVar

import jax
import numpy as np

from cops_jax._base import inputs, to_device
from cops_jax._core.bands import Partition, Whole
from cops_jax._core.level_sets import LINE
from cops_jax._core.online import LONGEST_HORIZON, ExpectedError, RunningSupport, State, Ticket, new_state
from cops_jax._host.files import Archive, PathLike, write_archive
from cops_jax._host.stored import entries
from cops_jax._host.stored.entries import require

T = TypeVar("T", State, Ticket)

FORMAT = "cops_jax.online_state"
_VERSION = 2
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
    "memory.phase": "_memory.phase",
    "horizon": "horizon",
    "bounds": "_support.limits",
    "keeps_sign": "_support.keeps_sign",
    "is_whole": "_support.is_whole",
}
_SINCE_VERSION_2 = ("memory.phase", "horizon", "bounds", "keeps_sign", "is_whole")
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


def state_arrays(state: State) -> dict[str, inputs.AnyArray]:
    return _named(state, _STATE_ARRAYS)


def _as_at_version_1(partition: Partition, alpha: np.ndarray, window: int, max_intervals: int) -> State:
    """A blank state with a horizon of 1, which guesses nothing about y. So a stored one goes on as it did."""
    support = RunningSupport.start(np.array(LINE, alpha.dtype), guesses_sign=False, is_whole=False)
    return new_state(partition, alpha, np.array(1, np.int32), support, window, max_intervals)


def as_state(stream: State) -> dict[str, Any]:
    """The state of a stream in a pickle."""
    return state_arrays(stream) | {"partition": stream.partition, "max_intervals": stream._max_intervals}


def from_state(stored: Mapping[str, Any]) -> State:
    alpha = stored["alpha"]  # Its shape is that of a batch of states.
    template = _as_at_version_1(Whole(), alpha, 1, stored["max_intervals"])
    blanks = state_arrays(template)
    lacking = [name for name in _SINCE_VERSION_2 if name not in stored]
    added = {name: np.tile(blanks[name], alpha.shape + (1,) * blanks[name].ndim) for name in lacking}
    added = to_device(added) if isinstance(alpha, jax.Array) else added
    return dataclasses.replace(_filled(template, _STATE_ARRAYS, {**stored, **added}), partition=stored["partition"])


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
    write_archive(file, manifest, state_arrays(state) | edges)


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

    blank = _as_at_version_1(partition, alpha, memory.shape[2], manifest["max_intervals"])
    lacking = _SINCE_VERSION_2 if manifest["version"] == 1 else ()
    arrays = {name: own if name in lacking else archive[name] for name, own in state_arrays(blank).items()}
    state = entries.on_device(path, checked_state(blank, arrays))
    return dataclasses.replace(state, partition=state.partition._coded(codes))


def checked_state(blank: State, arrays: Mapping[str, np.ndarray]) -> State:
    """A state like the blank one, with these arrays from a file."""
    for name, own in state_arrays(blank).items():
        require(np.isfinite(like(own, name, arrays[name])).all(), f"{name} is not finite")
    low, high = arrays["bounds"]
    require(low < high and arrays["horizon"] >= 1, "its bounds or its horizon are out of range")
    window = blank._memory.steps.shape[2]
    limits = {
        "debt.repaid": 2**30 - 1,
        "memory.filled": window,
        "memory.next_place": window - 1,
        "horizon": LONGEST_HORIZON,
    }
    for name, most in limits.items():
        require(((arrays[name] >= 0) & (arrays[name] <= most)).all(), f"{name} is out of range")
    return from_state({**arrays, "partition": blank.partition, "max_intervals": blank._max_intervals})


def like(blank: inputs.AnyArray, name: str, array: np.ndarray) -> np.ndarray:
    require((array.shape, array.dtype) == (blank.shape, blank.dtype), f"{name} has the wrong shape or type")
    return array
