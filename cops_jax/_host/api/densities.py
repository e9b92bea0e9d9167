"""Curves, mixtures and their y as the user gives them: checked, and in the working precision."""

import warnings
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base import in_place, inputs, padded_size, resized
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import Boxes, Labels, Partition
from cops_jax._core.learned import Curves, Faults, Mixtures, faults, mixture_faults, trusted_curves

_CURVE_CURES = Faults(
    nodes="has nodes that are out of order or not finite. Sort them, and the values with them.",
    not_finite="has a value that is NaN or infinite. If it is the exp of a log density, subtract each row's largest.",
    negative="has a negative value. Give the density itself, not its logarithm or logits.",
    no_area="is all zero, or has no width. Let its nodes reach the y at which the density is positive.",
)

_MIXTURE_CURES = {
    "weights": "has weights that are negative, not finite or all zero. Give the weights themselves, not their logits.",
    "means": "has a mean that is NaN or infinite. Give that component the weight 0, or mend it.",
    "roots": "has a root that is singular or not finite. Add a little to the diagonal of its covariance.",
    "df": "has degrees of freedom that are not positive and finite. For normal components, leave out df.",
}

_FEWEST_ROWS = 20
_FEWEST_DRAWS = 50  # to tell by whether they follow the curves
_MOST_ROWS = 200


def as_curves(density: Curves, dtype: np.dtype, mask: AnyArray) -> Curves:
    """The curves in this dtype. Those that are concrete must be sound."""
    values = density.values
    if values.dtype.kind == "f" and (values.dtype.itemsize > dtype.itemsize or _has_faint_row(values)):
        values = in_place(_near_one, values)
    with np.errstate(over="ignore"):
        curves = trusted_curves(inputs.as_floats(density.nodes, dtype), inputs.as_floats(values, dtype))
    if not inputs.is_traced(curves, mask) and len(curves):
        found = jax.device_get(in_place(faults, curves.nodes, curves.values))
        for is_faulty, cure in zip(found, _CURVE_CURES, strict=True):
            if not inputs.is_traced(is_faulty):
                inputs.reject_rows(is_faulty, mask, is_faulty, "The curve at row {row}, counting from 0, " + cure)
    return curves


def _has_faint_row(values: AnyArray) -> bool:
    """Whether a curve on the host is so low that a device would read much of it as 0."""
    return isinstance(values, np.ndarray) and bool((values.max(axis=1) < np.finfo(values.dtype).tiny ** 0.5).any())


def _near_one(xp: ModuleType, values: AnyArray) -> AnyArray:
    """Multiply each row by a power of two, which brings its peak near 1 and changes no score."""
    _, exponent = xp.frexp(values.max(axis=1, keepdims=True))
    return xp.ldexp(values, -exponent)


def padded_curves(curves: Curves, rows: int) -> Curves:
    nodes = curves.nodes if curves.nodes.ndim == 1 else resized(curves.nodes, rows)
    return trusted_curves(nodes, resized(curves.values, rows))


def as_mixtures(density: Mixtures, dtype: np.dtype, mask: AnyArray) -> Mixtures:
    """The mixtures in this dtype. Those that are concrete must be sound."""
    with np.errstate(over="ignore"):
        mixtures = jax.tree.map(lambda array: inputs.as_floats(array, dtype), density)
    if not inputs.is_traced(mixtures, mask) and len(mixtures):
        found = mixture_faults(resized(mixtures, padded_size(len(mixtures))))
        if not inputs.is_traced(found):
            for name, is_faulty in jax.device_get(found)._asdict().items():
                message = "The mixture at row {row}, counting from 0, " + _MIXTURE_CURES[name]
                inputs.reject_rows(is_faulty[: len(mixtures)], mask, is_faulty, message)
    return mixtures


def as_points(y: ArrayLike, outputs: int) -> AnyArray:
    """y [n, d]. A vector is one row, unless there is only one output."""
    points = inputs.as_array("y", y, in_place=True)
    if points.ndim < 2 and (outputs == 1 or points.shape == (outputs,)):
        return points.reshape(-1, outputs)
    if points.ndim != 2 or points.shape[1] != outputs:
        raise ValueError(f"y has shape {points.shape}, but the mixtures have {outputs} outputs. Give (n, {outputs}).")
    return points


def as_output_bounds(bounds: Any, y: AnyArray, mask: AnyArray) -> AnyArray:
    """[2, d] from a pair (low, high), of which each is None, one number for all outputs, or one for each."""
    outputs = y.shape[1]
    pair = (None, None) if bounds is None else bounds
    sides = [_for_each(side, outputs) for side in pair] if hasattr(pair, "__len__") else []
    if [len(side) for side in sides] != [outputs, outputs]:
        raise ValueError(f"bounds must be a pair (low, high), each None, one number or {outputs}; got {bounds}.")
    found = [inputs.as_bounds(ends, y[:, j], mask) for j, ends in enumerate(zip(*sides, strict=True))]
    return (jnp if inputs.is_traced(found) else np).stack(found, axis=1)


def _for_each(side: Any, outputs: int) -> list[Any]:
    return list(side) if isinstance(side, list | tuple) or np.ndim(side) else [side] * outputs


def warn_if_swapped(density: Any, y: AnyArray, x: AnyArray, partition: Partition, mask: AnyArray = None) -> None:
    """Warn if x and y seem to have changed places.

    `learned` takes y first, since its x is optional, and `cops_jax` x.
    """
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
    """The share of rows that lie past an outermost edge by more than the widest bin. One edge alone gives no width."""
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
