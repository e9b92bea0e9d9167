"""Curves as the user gives them, checked and in the working precision."""

from typing import Any

import jax
import numpy as np

from cops_jax._base import in_place, inputs, resized
from cops_jax._base.inputs import AnyArray
from cops_jax._core.learned import Curves, Faults, faults, trusted_curves

_CURES = Faults(
    nodes="has nodes that are out of order or not finite. Sort them, and the values with them.",
    not_finite="has a value that is NaN or infinite. If it is the exp of a log density, subtract each row's largest.",
    negative="has a negative value. Give the density itself, not its logarithm or logits.",
    no_area="is all zero, or has no width. Let its nodes reach the y at which the density is positive.",
)


def as_curves(density: Curves, dtype: np.dtype, mask: AnyArray) -> Curves:
    """The curves in this dtype. Those that are concrete must be sound."""
    values = density.values
    if values.dtype.kind == "f" and (values.dtype.itemsize > dtype.itemsize or _has_faint_row(values)):
        values = in_place(_near_one, values)
    with np.errstate(over="ignore"):
        curves = trusted_curves(inputs.as_floats(density.nodes, dtype), inputs.as_floats(values, dtype))
    if not inputs.is_traced(curves, mask) and len(curves):
        found = jax.device_get(in_place(faults, curves.nodes, curves.values))
        for is_faulty, cure in zip(found, _CURES, strict=True):
            if not inputs.is_traced(is_faulty):
                inputs.reject_rows(is_faulty, mask, is_faulty, "The curve at row {row}, counting from 0, " + cure)
    return curves


def _has_faint_row(values: AnyArray) -> bool:
    """Whether a curve on the host is so low that a device would read much of it as 0."""
    return isinstance(values, np.ndarray) and bool((values.max(axis=1) < np.finfo(values.dtype).tiny ** 0.5).any())


def _near_one(xp: Any, values: AnyArray) -> AnyArray:
    """Each row times a power of two, which brings its peak near 1 and changes no score."""
    _, exponent = xp.frexp(values.max(axis=1, keepdims=True))
    return xp.ldexp(values, -exponent)


def padded_curves(curves: Curves, rows: int) -> Curves:
    nodes = curves.nodes if curves.nodes.ndim == 1 else resized(curves.nodes, rows)
    return trusted_curves(nodes, resized(curves.values, rows))
