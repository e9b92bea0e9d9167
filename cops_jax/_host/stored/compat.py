"""Opening the pickles of release 0.1.0, which name private modules and classes.

Each of those names is served from here, whether or not its module still exists. A private object only collects its
old attributes. A public one translates them into version 1 of the plain state, and turns into today's object.
Nothing here depends on how today's code is laid out.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from cops_jax.pickles import State, restore

_Reader: TypeAlias = Callable[[State], Any]


def _band(old: State) -> Any:
    rows = vars(old["_setting"])
    if old["_float64"] and rows["y"].dtype != np.float64:  # JAX has rounded its arrays while unpickling them.
        raise ValueError(
            "This pickle holds a float64 band from cops_jax 0.1.0, and float64 is off here. Turn it on with "
            'jax.config.update("jax_enable_x64", True), and load the pickle again.'
        )
    state = {name: old[name] for name in ("partition", "bounds", "invalid", "score", "columns")}
    state |= {name: rows[name] for name in ("x", "y", "bin", "ranked_in")}
    state |= {"bandwidth": rows["h"], "x_bandwidth": rows["x_h"], "kernel": rows["given_kernel"]}
    return restore("cops_jax.Band", 1, state)


def _sets(old: State) -> Any:
    return importlib.import_module("cops_jax").Sets(**old)  # Sets that were built by hand had not been checked.


def _same_fields(name: str, **more: Any) -> _Reader:
    """The reader of a type whose plain state is its old attributes, less their leading underscores."""
    return lambda old: restore(name, 1, {field.lstrip("_"): value for field, value in old.items()} | more)


Classes: TypeAlias = Mapping[str, Mapping[str, _Reader | None]]

CORE: Classes = {
    "cops_jax._band": {"Band": _band},
    "cops_jax._kernels": {"Kernel": _same_fields("cops_jax.Kernel")},
    "cops_jax._partitions": {
        "Boxes": _same_fields("cops_jax.Partition", kind="boxes"),
        "Labels": _same_fields("cops_jax.Partition", kind="labels"),
        "Whole": _same_fields("cops_jax.Partition", kind="whole"),
    },
    "cops_jax._scores.base": {"Setting": None},
    "cops_jax._scores.local": {"LocalScore": None},
    "cops_jax._scores.smooth": {"ConditionalScore": None, "JointScore": None},
    "cops_jax._sets": {"Sets": _sets},
    "cops_jax._sums.sources": {"CellSources": None, "PointSources": None},
    "cops_jax._sums.weighted": {"Cloud": None},
    "cops_jax._tuning.tune": {"Tuned": _same_fields("cops_jax.Tuned")},
}


def serve(classes: Classes) -> None:
    """Make these released names loadable. Call it once their package has imported its own modules."""
    for path, readers in classes.items():
        module = _module(path)
        for name, read in readers.items():
            if not hasattr(module, name):
                setattr(module, name, _stand_in(path, name, read))
            cls = getattr(module, name)
            if read is not None and "__setstate__" not in vars(cls):
                cls.__setstate__ = _converter(cls, read)


def serve_moved(classes: Mapping[str, Mapping[str, Any]]) -> None:
    """Make today's objects loadable by their names in a release. A class takes old attributes as they are."""
    for path, by_name in classes.items():
        vars(_module(path)).update(by_name)


def _module(path: str) -> ModuleType:
    """The module of this name, or else an empty one in its place."""
    if path not in sys.modules:
        parent = _module(path.rpartition(".")[0])
        if not hasattr(parent, "__path__") or importlib.util.find_spec(path) is None:
            sys.modules[path] = importlib.util.module_from_spec(ModuleSpec(path, None))
    return sys.modules.get(path) or importlib.import_module(path)


def _stand_in(path: str, name: str, read: _Reader | None) -> type:
    members: dict[str, Any] = {"__module__": path}
    if name == "Whole" and read is not None:  # It had no attributes, so pickle never sets its state.
        members["__new__"] = lambda _: read({})
    return type(name, (), members)


def _converter(released: type, read: _Reader) -> Callable[[Any, State], None]:
    def set_state(self: Any, old: State) -> None:
        if type(self) is not released:  # A user's subclass keeps its class and its attributes.
            vars(self).update(old)
            return
        new: object = read(old)
        object.__setattr__(self, "__class__", type(new))
        vars(self).update(vars(new))

    return set_state
