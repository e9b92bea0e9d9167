"""Pickles that later releases can open: a public name, a version and plain state. See docs/reference/pickles.md."""

import copy
import copyreg
import importlib
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from cops_jax._base import AnyArray, to_device

__all__ = ["restore"]

State: TypeAlias = dict[str, Any]

VERSION = 3  # In earlier versions an estimator and a stream's state have fewer fields, which their readers fill in.
PART = "_cops_jax"  # In the state of an estimator, the key under which each part has its name.

_readers: dict[str, Callable[[State], Any]] = {}
_registered: list[type] = []


def restore(name: str, version: int, state: State) -> Any:
    """Rebuild a pickled object of the public type `name`. Pickles call this, and programs need not."""
    check_version(name, version)
    importlib.import_module(name.rpartition(".")[0])  # A module registers its types when it is imported.
    if name not in _readers:
        raise ValueError(f"This pickle holds a {name}, which this cops_jax does not know. Upgrade cops_jax.")
    state = dict(state)
    if state.pop("on_device", False) and all(map(_fits_jax, _arrays(state))):
        state = _map_arrays(to_device, state)
    with jax.transfer_guard("allow"):  # Loading is a transfer that the user has asked for.
        return _readers[name](state)


def check_version(name: str, version: int) -> None:
    """Refuse state that a later release wrote."""
    if version > VERSION:
        raise ValueError(
            f"This pickled {name} has format version {version}, which is newer than this cops_jax reads "
            f"({VERSION}). Upgrade cops_jax."
        )


def register(name: str, classes: list[type], write: Callable[[Any], State], read: Callable[[State], Any]) -> None:
    """Pickle these classes as the public type `name`. The state may hold other registered objects."""

    def reduce(value: Any) -> tuple[Any, ...]:
        state = write(value)
        arrays = _arrays(state)
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            raise ValueError(f"A traced {name} has no values to pickle. Return it from the jitted function first.")
        on_device = any(isinstance(array, jax.Array) for array in arrays)
        return restore, (name, VERSION, {**_map_arrays(jax.device_get, state), "on_device": on_device})

    _readers[name] = read
    _registered.extend(classes)
    for cls in classes:
        copyreg.pickle(cls, reduce)
        if not issubclass(cls, tuple):
            # Without these, `copy` would go through the pickled state, and so fit a band again.
            cls.__copy__ = _copy  # type: ignore[attr-defined]
            cls.__deepcopy__ = _deep_copy  # type: ignore[attr-defined]


def _reduced(value: Any) -> tuple[str, int, State] | None:
    """The arguments with which `restore` rebuilds an object, or None if its type is not registered."""
    return copyreg.dispatch_table[type(value)](value)[1] if _is_registered(value) else None  # type: ignore[return-value]


def register_record(name: str, cls: type, fields: str, build: Callable[..., Any] | None = None) -> None:
    """Pickle a class as these public attributes, which its constructor, or else `build`, takes by name."""

    def write(value: Any) -> State:
        return {field: getattr(value, field) for field in fields.split()}

    register(name, [cls], write, lambda state: (build or cls)(**state))


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def _is_registered(value: object) -> bool:
    return type(value) in _registered


def _arrays(state: State) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(state, _is_registered) if _is_array(leaf)]


def _map_arrays(function: Callable[[Any], Any], state: State) -> State:
    return jax.tree.map(lambda leaf: function(leaf) if _is_array(leaf) else leaf, state, is_leaf=_is_registered)


def _fits_jax(array: AnyArray) -> bool:
    """Whether JAX, as it is set now, would hold this array without rounding it."""
    return jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype


def _copy(value: Any) -> Any:
    twin = object.__new__(type(value))
    vars(twin).update(vars(value))
    return twin


def _deep_copy(value: Any, memo: dict[int, Any]) -> Any:
    for array in jax.tree.leaves(vars(value)):
        if isinstance(array, jax.Array) and not _fits_jax(array):
            memo[id(array)] = array  # JAX would round its copy to float32. The array is immutable, so it is shared.
    twin = object.__new__(type(value))
    vars(twin).update(copy.deepcopy(vars(value), memo))
    return twin
