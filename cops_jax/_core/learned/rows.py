"""Applying a function of one curve to many, a tile at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import current_plan, map_tiles
from cops_jax._core.learned.curves import Curves, faults
from cops_jax._core.learned.mass import BrokenLine

T = TypeVar("T")


def map_curves(function: Callable[..., T], curves: Curves, *columns: Any) -> tuple[T, Array]:
    """`function(line, *entries)` for each row, and whether its curve is sound. If not, the result is arbitrary."""

    def one(own_nodes: Array | None, values: Array, *entries: Any) -> tuple[T, Array]:
        nodes = curves.nodes if own_nodes is None else own_nodes
        sound = ~jnp.stack(faults(jnp, nodes, values)).any()
        return function(BrokenLine.of(nodes, values), *entries), sound

    nodes = None if curves.nodes.ndim == 1 else curves.nodes
    tile = current_plan().nodes // curves.values.shape[1]
    return map_tiles(jax.vmap(one), nodes, curves.values, *columns, tile=tile)
