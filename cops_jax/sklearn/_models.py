"""The user's model, trained by folds or taken as it is. It shares neither its state nor any array with the user."""

import copy
import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import KFold
from sklearn.utils.validation import check_is_fitted

from cops_jax._host import fetch
from cops_jax.sklearn._table import Rows

_FOLDS = 5
_CHECKED_ROWS = 16
_DRIFT = 1e-3  # as a share of the typical residual


class Record(NamedTuple):
    """What the models predicted for a few rows in `fit`."""

    rows: Rows
    predictions: np.ndarray
    tolerance: float


@dataclasses.dataclass(frozen=True)
class Committee:
    """The mean prediction of some fitted models."""

    models: list[Any]
    encoded: bool  # whether they take the encoded numbers rather than the user's own table
    record: Record | None = None

    def __call__(self, rows: Rows) -> np.ndarray:
        found = [np.array(fetch(model.predict(rows.for_model(self.encoded))), np.float64) for model in self.models]
        if found[0].size != len(rows.numbers) or not np.isfinite(found).all():
            raise ValueError("The estimator must predict one finite number for each row. Check it on its own.")
        return np.mean(found, axis=0).reshape(-1)

    def with_record(self, rows: Rows, residuals: np.ndarray) -> "Committee":
        """Remember a few predictions, unless they are random. A copy still shares what its functions refer to."""
        few = rows.take(np.arange(min(len(residuals), _CHECKED_ROWS)))
        first, second = self(few), self(few)
        tolerance = _DRIFT * np.abs(residuals).mean() + 1e-6 * np.abs(first).max()
        steady = np.allclose(first, second, rtol=1e-6, atol=0)
        return dataclasses.replace(self, record=Record(few, first, tolerance) if steady else None)

    def check_unchanged(self) -> None:
        """Refuse to give sets around a model that is no longer the one whose residuals were ranked."""
        if self.record and np.abs(self(self.record.rows) - self.record.predictions).max() > self.record.tolerance:
            raise ValueError(
                "The prefit estimator has changed since fit, so its sets would not cover. It cannot be copied, or it "
                "reads state outside itself. Call fit again."
            )


def own_copy(model: Any) -> Any:
    """A copy that training the original leaves alone, or the model itself if it cannot be copied."""
    try:
        return copy.deepcopy(model)
    except Exception:  # A model that holds a lock, a session or a graph can refuse in any way.
        return model


def take_prefit(estimator: Any, rows: Rows, y: np.ndarray) -> tuple[Committee, np.ndarray]:
    """A model that is already trained, and its predictions."""
    if not hasattr(estimator, "predict"):
        raise ValueError("prefit=True needs a fitted estimator. Pass one, or leave out prefit.")
    if isinstance(estimator, BaseEstimator):
        advice = "prefit=True needs a fitted %(name)s. Cloning unfits it: wrap it in sklearn's FrozenEstimator."
        check_is_fitted(estimator, msg=advice)
    committee = Committee([own_copy(estimator)], encoded=False)
    predictions = committee(rows)
    return committee.with_record(rows, y - predictions), predictions


def cross_fit(estimator: Any, rows: Rows, y: np.ndarray, seed: int, *, encoded: bool) -> tuple[Committee, np.ndarray]:
    """One model for each fold, and each row's prediction by the model that did not see it."""
    everything = np.arange(len(y))
    folds = KFold(min(_FOLDS, len(y))).split(y) if len(y) > 1 else [(everything, everything)]
    template = own_copy(clone(estimator))  # The clone of a frozen model or step is the user's own object.
    models: list[Any] = []
    held_out = np.empty(len(y))
    for train, test in folds:
        model = clone(template)
        unseeded = [
            name for name, value in model.get_params().items() if name.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed + len(models)))
        with warnings.catch_warnings():  # scikit-learn's threads can race and leave the user's filters empty.
            model.fit(rows.take(train).for_model(encoded), y[train])
        models.append(model)
        held_out[test] = Committee(models[-1:], encoded)(rows.take(test))
    return Committee(models, encoded), held_out
