"""y of one column or of several, as the response of a fit or as the values that a query asks about."""

import dataclasses
import warnings

import numpy as np
from sklearn.utils import column_or_1d

from cops_jax._base import AnyArray, inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._host.threads import in_turn

_FEW_VALUES = 10
_COPIED = 1e-6  # What is left of a copy once the other outputs have explained it, as a share of its deviation.


def _check_finite(name: str, values: np.ndarray) -> None:
    """Refuse NaN and infinity, naming the first such row."""
    message = f"{name} has NaN or inf at row {{row}}, counting from 0. Remove or fill in such rows."
    inputs.reject_rows(~np.isfinite(values), None, values, message)


def as_response(y: ArrayLike, rows: int) -> np.ndarray:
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


def as_thresholds(y: ArrayLike, rows: int) -> np.ndarray:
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


def has_several_columns(y: ArrayLike) -> bool:
    shape = np.shape(y) if hasattr(y, "shape") or y is None else inputs.as_array("y", y).shape
    return len(shape) == 2 and shape[1] > 1


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What Y looked like in `fit`."""

    count: int
    names: tuple[str, ...] | None

    @classmethod
    def learn(cls, y: ArrayLike) -> "Outputs":
        names = inputs.column_names(y)
        if names and len(set(names)) < len(names):
            raise ValueError(f"y needs columns with distinct names; got {list(names)}.")
        return cls(inputs.as_array("y", y).shape[1], names)

    def read(self, y: ArrayLike, rows: int) -> np.ndarray:
        """[rows, outputs] as finite float64, in the fitted order."""
        values = inputs.as_array("y", inputs.match_outputs(y, self.names)).astype(np.float64)
        if values.shape != (rows, self.count):
            raise ValueError(
                f"X has {rows:,} rows but y has shape {values.shape}. Give {self.count} outputs for each row of X."
            )
        for place, column in enumerate(values.T):
            message = "has NaN or inf at row {row}, counting from 0. Remove or fill in such rows."
            name = self._name(place).replace("{", "{{").replace("}", "}}")
            inputs.reject_rows(~np.isfinite(column), None, column, f"In y, {name} {message}")
        return values

    def check_volume(self, y: np.ndarray, stacklevel: int) -> None:
        """Refuse outputs that would leave a region no volume, and warn of those that make it mean little."""
        for place in np.flatnonzero(np.ptp(y, axis=0) == 0):
            raise ValueError(f"In y, {self._name(place)} is constant, so a region would have no volume. Leave it out.")
        centred = y / np.abs(y).max(axis=0)
        centred -= centred.mean(axis=0)
        # Row j of the triangle is what output j adds to those before it. So few rows say nothing of copies.
        triangle: AnyArray = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
        for place in np.flatnonzero(np.abs(np.diag(triangle)[: len(y) - 2]) < _COPIED):
            factors = np.linalg.solve(triangle[:place, :place], triangle[:place, place])
            sources = " and ".join(self._name(other) for other in np.flatnonzero(np.abs(factors) > 1e-4))
            raise ValueError(
                f"In y, {self._name(place)} is a copy or a linear function of {sources}, so a region would have no "
                "volume. Leave it out, and work it out from the others."
            )
        distinct = [len(np.unique(column)) for column in y.T]
        few = [f"{self._name(j)} has {n}" for j, n in enumerate(distinct) if n <= min(_FEW_VALUES, len(y) // 4)]
        if few:
            warnings.warn(
                f"Some outputs take few distinct values: {', '.join(few)}. The regions still cover, but they fill "
                "the gaps between those values, so their volume means little.",
                stacklevel=stacklevel + 1,
            )

    def _name(self, place: AnyArray) -> str:
        return f"column {place}" if self.names is None else repr(self.names[place])
