"""What a traced program computes, in a form that can be compared without compiling it."""

import dataclasses
import math
import os
import re
import types
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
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


@dataclasses.dataclass(frozen=True)
class Summary:
    """Within one process, programs with equal summaries compute the same."""

    digest: str  # of the steps and constants; the same in another process with the same software
    objects: tuple[Hashable, ...]  # what the digest cannot see into, such as callbacks
    largest_array: int  # in bytes
    nests_user_code: bool  # whether a function of the user's is traced inside a jit, loop or branch
    calls_out: bool  # whether values come from a callback or other foreign code
    uses_lapack: bool
    uses_rbg: bool
    uses_cops: bool
    mesh: Mesh | None  # on which the program's constants lie, if any


_known: weakref.WeakKeyDictionary[Any, Summary] = weakref.WeakKeyDictionary()


def is_literal(var: Any) -> bool:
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


def summarize(program: Any) -> Summary:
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
    return Summary(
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


def _summarize_nested(program: Any) -> Summary:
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
        self.inner: list[Summary] = []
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
    """Equal only for objects that act alike. An `id` is safe, since a compiled program keeps its objects alive."""
    if hasattr(value, "callback_func"):  # JAX's wrapper of a callback
        return _identify(value.callback_func), value.in_tree
    if isinstance(value, types.FunctionType):  # Each trace makes a lambda anew, from the same code and variables.
        held = value.__code__, value.__globals__, value.__defaults__, value.__kwdefaults__, *(value.__closure__ or ())
        return tuple(map(id, held))
    if isinstance(value, types.MethodType):
        return _identify(value.__func__), id(value.__self__)
    return id(value)
