"""Compiling no more than a call needs.

A `program` is one compiled function. A `staged` function joins programs with `branch` and `each`. In a plain call
those are Python's `if` and `for`, so a rare branch is compiled only once some data need it. Under a user's `jit` or
`vmap` they are `lax.cond` and `lax.map`, and the whole is one program. Arguments given by keyword are static.
"""

import collections
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
from jax import Array, lax

from cops_jax._base.gradients import without_gradient
from cops_jax._base.meshes import apart_from_mesh
from cops_jax._base.plan import Plan, current_plan, is_in_program, platform, running_on, tracing_with
from cops_jax._base.pytrees import AnyArray, is_traced
from cops_jax._base.tiles import when
from cops_jax._base.transfers import check_not_forked, detached, stack, to_device

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# A plain call on a CPU spends its time in the compiler unless its arrays are large. Up to these sizes, LLVM's level 0
# compiles in a quarter of the usual time, for slower code, and level 1 in half, for code that runs about as fast.
_LEVEL_0 = 2**14
_LEVEL_1 = 2**18
_HIGHEST_LEVEL = 3
_CALLS_AT_LEVEL_0 = 128  # By then the slower code has cost as much as compiling it again at level 1.
_unknown_options: set[str] = set()
_for_one_use = contextvars.ContextVar("for_one_use", default=False)


def program(function: F) -> F:
    """Compile a function for the current plan. No gradient flows through it, and asking for one warns."""
    return _compiled(function)


def heavy_program(function: F) -> F:
    """A `program` that can run long even on small arrays, or that is quick to compile at any level."""
    return _compiled(function, lowest_level=1)


def full_program(function: F) -> F:
    """A `program` that runs so long that it is always compiled at XLA's highest level."""
    return _compiled(function, lowest_level=_HIGHEST_LEVEL)


def program_with_table(function: F) -> F:
    """A `program` whose largest argument is only looked into, and so says nothing of how long it runs."""
    return _compiled(function, tables=1)


def staged(function: F) -> F:
    """Run a function of programs as it stands in a plain call, and compile it whole under tracing."""
    return _compiled(function, in_stages=True)


def differentiable_program(function: F) -> F:
    """A `program` through which JAX's own gradient is the true one."""
    return _compiled(function, is_differentiable=True)


def differentiable_staged(function: F) -> F:
    """A `staged` function through which JAX's own gradient is the true one."""
    return _compiled(function, in_stages=True, is_differentiable=True)


def branch(needed: AnyArray, rare: Callable[[], T], usual: T) -> T:
    """`rare()` if it is needed, and otherwise `usual`."""
    if is_traced(needed):
        return when(needed, rare, usual)
    return rare() if jax.device_get(needed) else usual


def each(function: Callable[[Any], T], values: AnyArray) -> T:
    """Stack the results for each entry of an array."""
    if is_in_program():
        return lax.map(function, values)
    return stack([function(value) for value in jax.device_get(values)])


@contextlib.contextmanager
def compiling_for_one_use() -> Iterator[None]:
    """Compile even large arrays at level 1, which suits a process that runs each program about once."""
    token = _for_one_use.set(True)
    try:
        yield
    finally:
        _for_one_use.reset(token)


def _compiled(
    function: F, *, in_stages: bool = False, lowest_level: int = 0, tables: int = 0, is_differentiable: bool = False
) -> F:
    @functools.wraps(function)
    def run(plan: Plan, options: tuple[tuple[str, Any], ...], *arguments: Any) -> Any:
        with tracing_with(plan):
            return apart_from_mesh(functools.partial(function, **dict(options)), arguments)

    del run.__wrapped__  # jit would check its static arguments against the signature of `function`.

    calls: collections.Counter[int] = collections.Counter()  # by the size of the largest argument

    @functools.cache
    def jitted(**compiler_options: Any) -> Any:
        return jax.jit(run, static_argnums=(0, 1), compiler_options=compiler_options or None)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if is_in_program():
            return function(*arguments, **options)
        check_not_forked()
        leaves, structure = jax.tree.flatten(arguments)
        if is_traced(*leaves, _probe()):
            return launch(arguments if is_differentiable else without_gradient(arguments), options, {})
        with running_on(_committed_device(leaves)):
            if in_stages:
                return function(*jax.tree.unflatten(structure, _on_device(leaves)), **options)
            size = sorted(leaf.size for leaf in leaves)[-1 - tables]
            calls[size] += 1
            level = max(int(calls[size] > _CALLS_AT_LEVEL_0), lowest_level)
            return launch(arguments, options, _compiler_options(size, level))

    def launch(arguments: tuple[Any, ...], options: dict[str, Any], compiler_options: dict[str, Any]) -> Any:
        try:
            # NumPy arguments go to the device, and small ones join a sharded one's mesh. Nothing is fetched.
            with jax.transfer_guard("allow"):
                return jitted(**compiler_options)(current_plan(), tuple(options.items()), *map(detached, arguments))
        except jax.errors.JaxRuntimeError as error:
            unknown = {name for name in compiler_options if name in str(error)}
            if not unknown:
                raise
        _unknown_options.update(unknown)  # This XLA lacks them.
        return call(*arguments, **options)

    return cast(F, call)


@jax.jit
def _probe() -> bool:
    """A value that is traced whenever a jit is open, even if no argument is. Compiler options are an error there."""
    return False


def _committed_device(leaves: list[Any]) -> Any:
    """A device that the arguments are tied to, and that JAX will therefore run on. None if they are free."""
    for leaf in leaves:
        if isinstance(leaf, Array) and leaf.committed:
            return next(iter(leaf.sharding.device_set))
    return None


def _on_device(leaves: list[Any]) -> list[AnyArray]:
    """Put the large arrays on the device, since several programs may read them. Small ones travel with each call."""
    return [leaf if isinstance(leaf, Array) or leaf.size <= _LEVEL_0 else to_device(leaf) for leaf in leaves]


def _compiler_options(size: int, lowest_level: int) -> dict[str, Any]:
    if platform() != "cpu" or (size > _LEVEL_1 and not _for_one_use.get()):
        return {}
    options = {
        "xla_backend_optimization_level": max(int(size > _LEVEL_0), lowest_level),
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 4,
    }
    return {name: value for name, value in options.items() if name not in _unknown_options}
