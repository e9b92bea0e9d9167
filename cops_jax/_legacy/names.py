"""Serving the names of private modules and classes that old pickles hold, whether or not those modules still exist."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType

from cops_jax.pickles import State


def serve(module: str, name: str, value: object) -> None:
    """Let a pickle find a value under this name, unless the module has one of its own."""
    vars(_module(f"cops_jax.{module}")).setdefault(name, value)


def serve_collector(module: str, name: str) -> None:
    """Serve a class whose objects only collect their old attributes."""
    serve(module, name, type(name, (Collector,), {"__module__": f"cops_jax.{module}"}))


def serve_maker(module: str, name: str, make: Callable[..., object]) -> None:
    """Serve a class that, when a pickle makes an object of it, gives `make(*arguments)` instead."""
    members = {"__module__": f"cops_jax.{module}", "__new__": lambda _, *arguments: make(*arguments)}
    serve(module, name, type(name, (), members))


def serve_converter(module: str, name: str, today: type, read: Callable[[State], object]) -> None:
    """Serve a class whose objects are of `today`'s class, with the attributes of `read(old attributes)`."""

    def blank() -> object:
        # A pickle makes an empty object first, and then hands the old attributes to that object's `__setstate__`.
        made: object = object.__new__(today)

        def fill(old: State) -> None:
            vars(made).clear()
            vars(made).update(vars(read(old)))

        vars(made)["__setstate__"] = fill
        return made

    serve_maker(module, name, blank)


class Collector:
    """An object of a private class of an earlier release. It has that object's attributes, and no behaviour."""


def _module(path: str) -> ModuleType:
    """The module of this name, or else an empty one in its place."""
    if path not in sys.modules:
        parent = _module(path.rpartition(".")[0])
        if not hasattr(parent, "__path__") or importlib.util.find_spec(path) is None:
            sys.modules[path] = importlib.util.module_from_spec(ModuleSpec(path, None))
    return sys.modules.get(path) or importlib.import_module(path)
