"""Solve few of many nested sets: between two that are equal, all are the same."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Int, current_plan, fold, take, take_rows, update_where
from cops_jax._core.level_sets import Sets

_STRIDE_BITS = 2


def solve_nested(solve: Callable[[Array], Sets], chain: Int[Array, " q"], wanted: Bool[Array, " q"]) -> Sets:
    """`solve(numbers)` for all sets, which shrink from one to the next as long as `chain` stays the same.

    Each round settles every fourth of the sets between those of the round before, and solves only those whose settled
    neighbours differ. Any other takes its left neighbour's set, which holds its own.
    """
    n_sets = len(chain)
    number = jnp.arange(n_sets, dtype=jnp.int32)
    tile = current_plan().sets // 8
    if n_sets <= tile:
        return solve(number)
    solve = jax.jit(solve)  # so that it is traced once, for its shapes and for the loop
    rounds = math.ceil(math.log2(n_sets / tile) / _STRIDE_BITS) + 1

    def settle(turn: Array, sets: Sets) -> Sets:
        stride = jnp.int32(1) << (_STRIDE_BITS * (rounds - 1 - turn))
        left = number - number % (stride << _STRIDE_BITS)
        right = left + (stride << _STRIDE_BITS)
        on_left = take_rows(sets, left)
        in_one_chain = (right < n_sets) & (take(chain, left) == take(chain, right))
        known = (number == left) | (in_one_chain & _are_equal(on_left, take_rows(sets, right)))
        unknown = wanted & (number % stride == 0) & ((turn == 0) | ~known)
        return update_where(unknown, solve, on_left, tile)

    shapes = jax.eval_shape(solve, number[:tile])
    empty = jax.tree.map(lambda leaf: jnp.zeros((n_sets, *leaf.shape[1:]), leaf.dtype), shapes)
    return fold(settle, empty, rounds, 1, rounds)


def _are_equal(first: Sets, second: Sets) -> Bool[Array, " q"]:
    same_ends = (first.lower == second.lower) & (first.upper == second.upper)
    return same_ends.all(axis=1) & (first.merged == second.merged)
