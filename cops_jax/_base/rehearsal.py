"""Compiling the programs of a staged call side by side.

Tracing holds Python's lock and compiling does not. So before a staged function first runs, it is run
on shapes alone. Each program that it meets is compiled in the background while the next is traced,
and the real run finds them in JAX's cache. That saves a fifth of a first call to `tune`.
"""

import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_compilers: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar("compilers", default=None)


def is_rehearsal() -> bool:
    """Whether arrays are stood in for by their shapes."""
    return _compilers.get() is not None


def rehearse(function: Callable[..., Any], arguments: Any, *options: Any) -> None:
    """Compile what `function(*arguments)` usually needs, unless that was done for these shapes and options."""
    leaves, structure = jax.tree.flatten(arguments)
    if any(leaf.committed for leaf in leaves) or not jax.sharding.get_abstract_mesh().empty:
        return  # Shapes alone do not say where results lie, so the programs would be compiled twice.
    if not (done := _record(structure, *((leaf.shape, leaf.dtype) for leaf in leaves), *options)):
        done.append(True)
        with ThreadPoolExecutor(2) as pool:
            token = _compilers.set(pool)
            try:
                function(*arguments)
            finally:
                _compilers.reset(token)


@functools.lru_cache(maxsize=1024)
def _record(*_identity: Any) -> list[bool]:
    return []


def compile_later(traced: Any) -> Any:
    """The shapes of a traced program's results. If compiling fails, the real run will fail too, and say why."""
    pool = _compilers.get()
    assert pool is not None
    pool.submit(traced.lower().compile)
    return jax.tree.map(lambda result: jax.ShapeDtypeStruct(result.shape, result.dtype), traced.out_info)
