"""The user's model, trained by folds or taken as it is. It shares neither its state nor any array with the user."""

import copy
import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from cops_jax._host import fetch
from cops_jax.sklearn._model_traits import first_readers, is_sample_weight
from cops_jax.sklearn._rows import Rows, is_frame, take
from cops_jax.sklearn._threads import in_turn
from cops_jax.sklearn._values import as_series

_CHECKED_ROWS = 16
_DRIFT = 1e-3  # as a share of the typical residual
_BOOSTERS = {"catboost", "lightgbm", "xgboost"}
_ABOUT_TYPES = re.compile("convert|dtype|numeric|numpy|ufunc|array|frame|float|string|data type", re.IGNORECASE)


class Record(NamedTuple):
    """What the models predicted for a few rows in `fit`."""

    rows: Rows
    predictions: np.ndarray
    tolerance: float


@dataclasses.dataclass(frozen=True)
class Models:
    """The mean prediction of some fitted models."""

    models: list[Any]
    encoded: bool  # whether they take the numbers that were read from X, and not X itself
    record: Record | None = None

    def __call__(self, rows: Rows) -> np.ndarray:
        answers = (_predict(model, rows, self.encoded) for model in self.models)
        found = [np.asarray(fetch(answer)).astype(np.float64) for answer in answers]
        if found[0].size != len(rows.numbers) or not np.isfinite(found).all():
            raise ValueError("The estimator must predict one finite number for each row. Check it on its own.")
        return np.mean(found, axis=0).reshape(-1)

    def with_record(self, rows: Rows, residuals: np.ndarray) -> "Models":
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


@in_turn()
def _predict(model: Any, rows: Rows, encoded: bool) -> Any:
    return model.predict(_input_for(model, rows, encoded))


def at_least_two(index: np.ndarray, others: np.ndarray) -> np.ndarray:
    """These row numbers, and after a lone one a second, since some models cannot predict a single row."""
    return np.append(index, others[:1]) if len(index) == 1 else index


@in_turn()
def own_copy(model: Any) -> Any:
    """A copy that training the original leaves alone, or the model itself if it cannot be copied."""
    try:
        return copy.deepcopy(model)
    except Exception:  # A model that holds a lock, a session or a graph can refuse in any way.
        return model


def take_prefit(estimator: Any, rows: Rows, y: np.ndarray) -> tuple[Models, np.ndarray]:
    """A model that is already trained, and its predictions. Only the model itself can tell whether it is."""
    if not hasattr(estimator, "predict"):
        raise ValueError("prefit=True needs a fitted estimator. Pass one, or leave out prefit.")
    models = Models([own_copy(estimator)], encoded=False)
    try:
        predictions = models(rows)
    except NotFittedError as error:
        raise NotFittedError(
            f"prefit=True needs a fitted {type(estimator).__name__}. Fit it on other rows first. If it was fitted, "
            "cloning has unfitted it: wrap it in sklearn's FrozenEstimator."
        ) from error
    return models.with_record(rows, y - predictions), predictions


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Trains copies of an estimator. `options` go to its `fit`."""

    estimator: Any
    options: dict[str, Any]
    after_each: Callable[[], Any]

    def cross_fit(
        self, rows: Rows, y: np.ndarray, folds: np.ndarray, seed: int, *, encoded: bool
    ) -> tuple[Models, np.ndarray]:
        """One model for each fold, and each row's prediction by the model that did not see it."""
        models: list[Any] = []
        held_out = np.empty(len(y))
        for fold in range(folds.max() + 1):
            seen = np.flatnonzero((folds != fold) | (folds.max() == 0))
            unseen = np.flatnonzero(folds == fold)
            options = options_for(self.options, len(y), seen)
            _check_some_weight(options)
            if models or encoded:
                model = self._fit(rows.take(seen), y[seen], options, seed + fold, encoded)
            else:
                model, encoded = self._fit_in_a_form_that_it_takes(rows.take(seen), y[seen], options, seed + fold)
            models.append(model)
            held_out[unseen] = Models([model], encoded)(rows.take(at_least_two(unseen, seen)))[: len(unseen)]
            self.after_each()
        return Models(models, encoded), held_out

    @in_turn()
    def _fit(self, rows: Rows, y: np.ndarray, options: dict[str, Any], seed: int, encoded: bool) -> Any:
        model = _unfitted(self.estimator)
        settings = model.get_params()
        unseeded = [name for name, value in settings.items() if name.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(unseeded, seed))
        model.fit(_input_for(model, rows, encoded), y, **options)
        return model

    def _fit_in_a_form_that_it_takes(
        self, rows: Rows, y: np.ndarray, options: dict[str, Any], seed: int
    ) -> tuple[Any, bool]:
        """On X itself or, if the model objects to a frame's types, encoded as numbers and one-hot columns."""
        try:
            model = self._fit(rows, y, options, seed, encoded=False)
            if is_frame(rows.given) and len(y) > 1:  # Ridge fits dates, and fails only when it predicts.
                _predict(model, rows.take(np.arange(min(len(y), _CHECKED_ROWS))), encoded=False)
            return model, False
        except Exception as error:
            if not (is_frame(rows.given) and self._is_about_types(error)):
                raise
            first = error
        if any(_is_for_validation(name) for name in options):
            first.add_note(
                "The rows for validation must be in X's form, so cops_jax cannot encode X. Encode both first."
            )
            raise first
        try:
            return self._fit(rows, y, options, seed, encoded=True), True
        except Exception as error:
            first.add_note(f"With X as numbers and one-hot columns, the model raised: {error}")
        raise first

    def _is_about_types(self, error: Exception) -> bool:
        if isinstance(error, ValueError):
            return bool(_ABOUT_TYPES.search(str(error).partition("\n")[0]))
        return isinstance(error, TypeError) or bool(first_readers(self.estimator) & _BOOSTERS)


def options_for(options: dict[str, Any], rows: int, index: np.ndarray) -> dict[str, Any]:
    """Options of `fit` for some of the rows. An array with one entry for each row is cut down to them."""

    def is_per_row(name: str, value: Any) -> bool:
        return tuple(getattr(value, "shape", ()))[:1] == (rows,) and not _is_for_validation(name)

    return {name: take(value, index) if is_per_row(name, value) else value for name, value in options.items()}


def _check_some_weight(options: dict[str, Any]) -> None:
    if any(is_sample_weight(name) and not values.any() for name, values in options.items()):
        raise ValueError(
            "sample_weight is zero for all rows that one fold trains on. Give more rows a positive weight."
        )


def _is_for_validation(option: str) -> bool:
    return bool(re.search(r"(^|_)(eval|val|validation)(_|$)", option))


def _unfitted(estimator: Any) -> Any:
    try:
        return own_copy(clone(estimator))  # The clone of a frozen model or step is the user's own object.
    except RuntimeError:  # CatBoost's constructor alters cat_features, which clone refuses.
        return copy.deepcopy(estimator)


def _input_for(model: Any, rows: Rows, encoded: bool) -> Any:
    """LightGBM and CatBoost can crash the interpreter on polars text, so they get pandas and its categories."""
    x = rows.for_model(encoded)
    risky = is_frame(x) and hasattr(x, "schema") and not all(dtype.is_numeric() for dtype in x.dtypes)
    if not risky or not first_readers(model) & {"catboost", "lightgbm"}:
        return x
    frame = pd.DataFrame({name: as_series(x[name]) for name in x.columns})
    return frame.astype({name: "category" for name in frame if frame[name].dtype.kind == "O"})
