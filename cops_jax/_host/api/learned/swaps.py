"""Noticing that x and y have changed places. `learned` takes y first, since its x is optional, and `cops_jax` x."""

import warnings
from typing import Any

import jax
import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import AnyArray
from cops_jax._core.bands import Boxes, Labels, Partition
from cops_jax._core.learned import Curves

_FEWEST_ROWS = 20
_FEWEST_DRAWS = 50  # to tell by whether they follow the curves
_MOST_ROWS = 200


def warn_if_swapped(density: Any, y: AnyArray, x: AnyArray, partition: Partition, mask: AnyArray = None) -> None:
    """For a public function to call, with x [n, d] as numbers."""
    holds_numbers = not (partition._codes or isinstance(partition, Labels))
    if inputs.is_traced(density, y, x, partition, mask) or not holds_numbers or y.size != x.size:
        return
    rows = inputs.some_rows(len(y), mask, _MOST_ROWS)
    if len(rows) < _FEWEST_ROWS:
        return
    x = inputs.rows_on_host(x, rows)
    y = inputs.rows_on_host(y, rows)
    if isinstance(partition, Boxes) and _share_beyond(partition, x) > 0.5 > _share_beyond(partition, y):
        sign = "Most x lie far beyond the partition's edges, while y lies among them"
    elif isinstance(density, Curves) and len(rows) >= _FEWEST_DRAWS:
        is_shared = density.nodes.ndim == 1
        nodes = jax.device_get(density.nodes)[None] if is_shared else inputs.rows_on_host(density.nodes, rows)
        values = inputs.rows_on_host(density.values, rows)
        by_chance = 1.63 / np.sqrt(len(rows))  # True draws pass this once in 100 times.
        if not _misfit(nodes, values, x) < by_chance < _misfit(nodes, values, y) - 0.1:
            return
        sign = "x looks like a draw from each row's curve, while y does not"
    else:
        return
    warnings.warn(f"{sign}. Have they changed places? Here y comes before x, so write x= by name.", stacklevel=3)


def _share_beyond(boxes: Boxes, x: np.ndarray) -> float:
    """Of the rows that lie past an outermost edge by more than the widest bin. One edge alone gives no width."""
    beyond = np.zeros(len(x), bool)
    for column, table in zip(x.T, jax.device_get(boxes.edges), strict=True):
        edges = np.unique(table[np.isfinite(table)])
        if len(edges) > 1:
            width = np.diff(edges).max()
            beyond |= (column < edges[0] - width) | (column > edges[-1] + width)
    return float(beyond.mean())


def _misfit(nodes: np.ndarray, values: np.ndarray, y: np.ndarray) -> float:
    """Kolmogorov's distance from the uniform law, of the share of each curve's area that lies below its y [n, 1]."""
    with np.errstate(all="ignore"):
        widths = np.diff(nodes)
        areas = widths * (values[:, :-1] + values[:, 1:])
        passed = np.nan_to_num((y - nodes[:, :-1]) / widths).clip(0, 1)
        shares = np.sort((passed * areas).sum(axis=1) / areas.sum(axis=1))
    return float(np.abs(shares - (np.arange(len(y)) + 0.5) / len(y)).max())
