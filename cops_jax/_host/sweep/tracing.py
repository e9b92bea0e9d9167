"""Tracing an experiment as it is now, and warning if its replications would not be independent."""

import dataclasses
import pickle
import random
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import is_key
from cops_jax._host.sweep.summary import Summary, is_literal, summarize

_USE_THE_KEY = "Draw with jax.random from the key that it is given."


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced experiment. Equal programs can share compiled code."""

    summary: Summary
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
