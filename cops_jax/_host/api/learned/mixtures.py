"""Mixtures, and rows of several outputs, as the user gives them: checked and in the working precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base import inputs, padded_size, resized
from cops_jax._base.inputs import AnyArray
from cops_jax._core.learned.several import Mixtures, mixture_faults

_CURES = {
    "weights": "has weights that are negative, not finite or all zero. Give the weights themselves, not their logits.",
    "means": "has a mean that is NaN or infinite. Give that component the weight 0, or mend it.",
    "roots": "has a root that is singular or not finite. Add a little to the diagonal of its covariance.",
    "df": "has degrees of freedom that are not positive and finite. For normal components, leave out df.",
}


def as_mixtures(density: Mixtures, dtype: np.dtype, mask: AnyArray) -> Mixtures:
    """The mixtures in this dtype. Those that are concrete must be sound."""
    with np.errstate(over="ignore"):
        mixtures = jax.tree.map(lambda array: inputs.as_floats(array, dtype), density)
    if not inputs.is_traced(mixtures, mask) and len(mixtures):
        found = mixture_faults(resized(mixtures, padded_size(len(mixtures))))
        if not inputs.is_traced(found):
            for name, is_faulty in jax.device_get(found)._asdict().items():
                message = "The mixture at row {row}, counting from 0, " + _CURES[name]
                inputs.reject_rows(is_faulty[: len(mixtures)], mask, is_faulty, message)
    return mixtures


def as_points(y: Any, outputs: int) -> AnyArray:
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
