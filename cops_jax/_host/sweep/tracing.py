"""Tracing an experiment as it is now, and summing up what it computes in a form that can be compared."""

import dataclasses
import math
import os
import pickle
import random
import re
import types
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from cops_jax._base import is_key
from cops_jax._host.files import digest

_PACKAGE = Path(__file__).parents[2]
_JAX, _OURS, _MODELS = (f"{path}{os.sep}" for path in (Path(jax.__file__).parent, _PACKAGE, _PACKAGE / "simulation"))
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# The functions that these steps hold say how to transform them, not what they compute.
_WITH_RULES = ("custom_jvp", "custom_vjp", "custom_vmap", "remat", "checkpoint")
# How the names of the steps that call LAPACK begin.
_LAPACK = re.compile("cholesky|eig|geq|hessenberg|householder|lu$|ormqr|qr$|schur|svd|triangular|tridiagonal")

_USE_THE_KEY = "Draw with jax.random from the key that it is given."


@dataclasses.dataclass(frozen=True)
class ProgramSummary:
    """What a traced program computes. Within one process, programs with equal summaries compute the same."""

    digest: str  # of the steps and constants; the same in another process with the same software
    objects: tuple[Hashable, ...]  # what the digest cannot see into, such as callbacks
    largest_array: int  # in bytes
    nests_user_code: bool  # whether a function of the user's is traced inside a jit, loop or branch
    calls_out: bool  # whether values come from a callback or other foreign code
    uses_lapack: bool
    uses_rbg: bool
    uses_cops: bool
    mesh: Mesh | None  # on which the program's constants lie, if any


_known: weakref.WeakKeyDictionary[Any, ProgramSummary] = weakref.WeakKeyDictionary()


def is_literal(var: object) -> bool:
    """Whether an operand in a jaxpr is a constant."""
    return hasattr(var, "val")


def without_addresses(text: str) -> str:
    """A `repr` less the places in memory that it names, which differ between processes."""
    return _ADDRESS.sub("", text)


def host_arithmetic() -> str:
    """A digest of how NumPy rounds here. Elsewhere, the constants that one experiment works out can have other bits."""
    numbers = np.random.default_rng(0).uniform(0.5, 2, (48, 48))
    found = []
    for matrix in (numbers, numbers.astype(np.float32)):
        found += [
            matrix @ matrix,
            np.linalg.inv(matrix),
            matrix**matrix,
            np.exp(matrix),
            np.log(matrix),
            np.sin(matrix),
        ]
    return digest(*found)[:12]


def summarize(program: Any) -> ProgramSummary:
    """Summarize a jaxpr, closed or not."""
    jaxpr = getattr(program, "jaxpr", program)
    reader = _Reader()
    for constant in getattr(program, "consts", ()):
        reader.array(constant)
    reader.variables([*jaxpr.constvars, *jaxpr.invars])
    for step in jaxpr.eqns:
        reader.step(step)
    reader.variables(jaxpr.outvars)
    inner = reader.inner
    avals = {var.aval for var in reader.numbers}
    sizes = [4 * math.prod(getattr(var.aval, "shape", ())) for step in jaxpr.eqns for var in step.outvars]
    names = {step.primitive.name for step in jaxpr.eqns if step.outvars}
    rbg = "rng_bit_generator" in names or any(is_key(aval) and "rbg" in str(aval.dtype) for aval in avals)
    return ProgramSummary(
        digest("\n".join(reader.lines)),
        tuple(reader.objects),
        max([1, *sizes, *(part.largest_array for part in inner)]),
        any(part.nests_user_code for part in inner),
        any("callback" in name or name == "ffi_call" for name in names) or any(part.calls_out for part in inner),
        any(map(_LAPACK.match, names)) or any(part.uses_lapack for part in inner),
        rbg or any(part.uses_rbg for part in inner),
        any(part.uses_cops for part in inner),
        reader.mesh or next((part.mesh for part in inner if part.mesh), None),
    )


def _summarize_nested(program: Any) -> ProgramSummary:
    if (summary := _known.get(program)) is not None:
        return summary
    summary = summarize(program)
    source = getattr(program, "jaxpr", program).debug_info.func_src_info or ""
    if _JAX not in source and _OURS not in source:
        summary = dataclasses.replace(summary, nests_user_code=True)
    if _OURS in source and _MODELS not in source:
        summary = dataclasses.replace(summary, uses_cops=True)
    if not summary.nests_user_code:  # A user's arrays can change in place.
        _known[program] = summary
    return summary


class _Reader:
    """Writes one jaxpr down as lines of text."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.objects: list[Hashable] = []
        self.inner: list[ProgramSummary] = []
        self.numbers: dict[Any, int] = {}
        self.mesh: Mesh | None = None

    def array(self, value: Any) -> None:
        self.lines.append(f"{getattr(value, 'dtype', '')} {np.shape(value)} {digest(value)}")
        mesh = getattr(getattr(value, "sharding", None), "mesh", None)
        if isinstance(mesh, Mesh):
            self.mesh = mesh

    def variables(self, variables: list[Any]) -> None:
        for var in variables:
            if is_literal(var):
                self.lines.append(repr(var.aval))
                self.array(var.val)
            elif var in self.numbers:
                self.lines.append(str(self.numbers[var]))
            else:
                self.numbers[var] = len(self.numbers)
                self.lines.append(repr(var.aval))

    def step(self, step: Any) -> None:
        self.lines.append(without_addresses(f"{step.primitive.name} {step.ctx!r}"))
        self.variables([*step.invars, *step.outvars])
        for name, value in sorted(step.params.items()):
            if not step.primitive.name.startswith(_WITH_RULES) or hasattr(value, "eqns"):
                self.lines.append(name)
                self.parameter(value)

    def parameter(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self.inner.append(summary := _summarize_nested(value))
            self.lines.append(summary.digest)
            self.objects += summary.objects
        elif isinstance(value, tuple | list | frozenset):
            self.lines.append(f"{type(value).__name__} of {len(value)}")
            for item in sorted(value, key=repr) if isinstance(value, frozenset) else value:
                self.parameter(item)
        elif isinstance(value, np.ndarray | jax.Array):
            self.array(value)
        else:
            self.lines.append(text := without_addresses(full := repr(value)))
            if callable(value) or text != full or "..." in text:
                self.objects.append(_identify(value))


def _identify(value: Any) -> Hashable:
    """A key that is equal only for objects that act alike. An `id` is safe, since a program keeps its objects alive."""
    if hasattr(value, "callback_func"):  # JAX's wrapper of a callback
        return _identify(value.callback_func), value.in_tree
    if isinstance(value, types.FunctionType):  # Each trace makes a lambda anew, from the same code and variables.
        held = value.__code__, value.__globals__, value.__defaults__, value.__kwdefaults__, *(value.__closure__ or ())
        return tuple(map(id, held))
    if isinstance(value, types.MethodType):
        return _identify(value.__func__), id(value.__self__)
    return id(value)


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced experiment. Equal programs can share compiled code."""

    summary: ProgramSummary
    jaxpr: Any = dataclasses.field(compare=False)
    results: Any = dataclasses.field(compare=False)  # a pytree of shapes and dtypes
    warning: str | None = dataclasses.field(compare=False)


def trace(experiment: Callable[..., Any], key: Array, setting: dict[str, Any]) -> Program:
    """Trace with the present values of all that the experiment reads.

    JAX remembers the trace of a function, with the globals that it read then. A new wrapper avoids
    that for the experiment itself, and reuses the traces of libraries, which are slow to make. If
    the user's own functions turn up inside a `jit` or a loop, all is traced again under a new axis
    name, which is part of the key of each of JAX's caches.
    """

    def under(axes: list[tuple[Any, int]] | None) -> tuple[Any, Any]:
        wrapped = jax.make_jaxpr(lambda key, setting: experiment(key, **setting), axis_env=axes, return_shape=True)
        return wrapped(key, setting)

    before = _host_generators()
    jaxpr, results = under(None)
    if (summary := summarize(jaxpr)).nests_user_code:
        jaxpr, results = under([(object(), 1)])
        summary = summarize(jaxpr)
    warning = None
    if jaxpr.jaxpr.invars[0] not in _needed(jaxpr.jaxpr):
        warning = (
            "The experiment ignores its key, so its replications repeat one another. Draws from np.random or random "
            f"are made once, while it is traced. {_USE_THE_KEY}"
        )
    elif _host_generators() != before:
        warning = (
            "The experiment draws from np.random or random. That happens once, while it is traced, so all "
            f"replications share those draws. {_USE_THE_KEY} Make any draws that should be shared outside it."
        )
    return Program(summary, jaxpr, results, warning)


def _host_generators() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002


def _needed(jaxpr: Any) -> set[Any]:
    """The variables on which the results may depend."""
    needed = {var for var in jaxpr.outvars if not is_literal(var)}
    for step in reversed(jaxpr.eqns):
        if needed.isdisjoint(step.outvars):
            continue
        read = step.invars
        if step.primitive.name == "jit" and any(is_key(var.aval) for var in read):
            called = step.params["jaxpr"].jaxpr
            inside = _needed(called)
            read = [var for var, argument in zip(read, called.invars, strict=True) if argument in inside]
        needed.update(var for var in read if not is_literal(var))
    return needed
