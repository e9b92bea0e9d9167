"""The textbook band that the paper compares with."""

import numpy as np

from cops_jax._base import AnyArray, inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.level_sets import Sets


def linear_band(x: ArrayLike, y: ArrayLike, x_new: ArrayLike, alpha: float = 0.1, *, reciprocal: bool = False) -> Sets:
    """Prediction intervals of least squares with normal errors. They hold only if that model does.

    With `reciprocal`, the line is fitted to 1 / y for a positive y, as the paper does for mileage,
    and the intervals are turned back into y's units. This runs in NumPy and cannot be traced.
    """
    from scipy.stats import t  # SciPy comes with JAX, but this part of it is slow to load.

    x, y, _ = inputs.as_sample(x, y)
    new = inputs.as_matrix("x_new", x_new)
    level = float(inputs.as_alpha(alpha, scalar=True))
    inputs.check_finite("x_new", new)
    if reciprocal:
        inputs.reject_rows(y <= 0, None, y, "y is {value} at row {row}, but reciprocal=True needs a positive y.")
    target = 1 / y.astype(np.float64) if reciprocal else y.astype(np.float64)
    middle = x.mean(axis=0, dtype=np.float64)
    if new.shape[1] != x.shape[1]:
        raise ValueError(f"x_new has shape {new.shape} but x has shape {x.shape}. Give both the same columns.")
    design, queries = (np.column_stack([np.ones(len(rows)), rows - middle]) for rows in (x, new))
    freedom = len(y) - design.shape[1]
    if freedom < 1:
        raise ValueError(f"A line through {x.shape[1]} column(s) needs {design.shape[1] + 1} rows; got {len(y)}.")
    solver = np.linalg.pinv(design)
    slope = solver @ target
    variance = np.sum((target - design @ slope) ** 2) / freedom
    leverage = np.sum(queries @ (solver @ solver.T) * queries, axis=1)
    half = t.ppf(1 - level / 2, freedom) * np.sqrt(variance * (1 + leverage))
    ends: AnyArray = queries @ slope + np.array([[-1], [1]]) * half
    if reciprocal:
        ends = np.divide(1, ends[::-1], out=np.full_like(ends, np.inf), where=ends[::-1] > 0)
        ends[1, np.isinf(ends[0])] = -np.inf
    merged: AnyArray = np.zeros(len(new), bool)
    return Sets(ends[0, :, None], ends[1, :, None], merged)
