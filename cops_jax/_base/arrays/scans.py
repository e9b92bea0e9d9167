"""Running sums and tests of long arrays, in forms that compile quickly.

On a CPU, XLA turns `cumsum` and `any` into a tree with a kernel or two for each level. Each tree takes about five
times as long to compile as the one kernel that these forms give.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

from cops_jax._base.arrays.shapes import Bool, Int
from cops_jax._base.plan import current_plan


def running_sum(values: Int[Array, " n *each"]) -> Int[Array, " n *each"]:
    """The sum of the entries up to and with each."""
    if len(values) <= current_plan().scanned_at_once:
        return lax.cumsum(values)
    return _in_order(lax.add, values)


def running_max(values: Int[Array, " n"]) -> Int[Array, " n"]:
    """The largest of the entries up to and with each. None may be negative."""
    if len(values) <= current_plan().scanned_at_once:
        return lax.cummax(values)
    return _in_order(lax.max, values)


def _in_order(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    def step(so_far: Array, value: Array) -> tuple[Array, Array]:
        so_far = combine(so_far, value)
        return so_far, so_far

    zero: Any = np.zeros(values.shape[1:], values.dtype)
    return lax.scan(step, zero, values)[1]


def largest(values: Array) -> Array:
    """The largest along the first axis, of flags or of counts; 0 if there are none."""
    if values.ndim > 1 or len(values) <= 32:
        return values.max(axis=0, initial=0)
    return values.at[values.argmax()].get(mode="promise_in_bounds", wrap_negative_indices=False)


def any_of(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set."""
    return largest(flags.ravel())
