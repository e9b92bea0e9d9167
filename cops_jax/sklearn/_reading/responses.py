"""y, as the response of a fit or as the values that a query asks about."""

from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from cops_jax._base import inputs
from cops_jax._host.threads import in_turn


def _check_finite(name: str, values: np.ndarray) -> None:
    """Refuse NaN and infinity, naming the first such row."""
    message = f"{name} has NaN or inf at row {{row}}, counting from 0. Remove or fill in such rows."
    inputs.reject_rows(~np.isfinite(values), None, values, message)


def as_response(y: Any, rows: int) -> np.ndarray:
    """[rows] y as finite float64."""
    if y is None:
        raise ValueError("COPSRegressor requires y to be passed, but the target y is None.")
    values = inputs.as_array("y", y)
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"X has {rows:,} rows but y has shape {values.shape}. Give one y for each row of X.")
    with in_turn():
        values = column_or_1d(values, dtype=np.float64, warn=True)
    _check_finite("y", values)
    return values


def as_thresholds(y: Any, rows: int) -> np.ndarray:
    """[rows] or [rows, k] float64, from one value for all rows, one for each, or a row of them for all or for each."""
    if y is None:
        raise ValueError("predict_cdf requires y to be passed. Give the values at which to evaluate it.")
    values = inputs.as_array("y", y).astype(np.float64)
    if values.ndim == 0 or values.shape in ((rows,), (rows, 1)):
        values = np.broadcast_to(values.reshape(-1), rows)
    elif values.ndim == 2 and len(values) in (1, rows) and values.size:
        values = np.broadcast_to(values, (rows, values.shape[1]))
    else:
        raise ValueError(
            f"X has {rows:,} rows but y has shape {values.shape}. Give one y for each row of X; or k for each, in "
            f"shape ({rows}, k); or the same k for all, in shape (1, k), as in [[0, 10, 20]]."
        )
    message = "y has NaN at row {row}, counting from 0. Remove or fill in such rows."
    inputs.reject_rows(np.isnan(values), None, values, message)
    return values
