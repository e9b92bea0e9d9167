"""Training the user's model, or the built-in one, by folds."""

import copy
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from cops_jax._host.threads import in_turn
from cops_jax.sklearn._learning.point_models import (
    FittedModel,
    Models,
    first_readers,
    input_for,
    is_sample_weight,
    own_copy,
    predict_with,
)
from cops_jax.sklearn._reading.rows import TableLike, TableRows, is_frame, take

_BOOSTERS = {"catboost", "lightgbm", "xgboost"}
_ABOUT_TYPES = re.compile("convert|dtype|numeric|numpy|ufunc|array|frame|float|string|data type", re.IGNORECASE)
_PROBED_ROWS = 16


def at_least_two(index: np.ndarray, others: np.ndarray) -> np.ndarray:
    """These row numbers, and after a lone one a second, since some models cannot predict a single row."""
    return np.append(index, others[:1]) if len(index) == 1 else index


def fit_as_it_is(model: BaseEstimator, x: TableLike, y: np.ndarray, /, **options: Any) -> BaseEstimator:
    """Train a model by its own `fit`, which need not return it."""
    model.fit(x, y, **options)
    return model


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Trains copies of an estimator, by `fit(copy, x, y, **options)`."""

    estimator: BaseEstimator
    options: dict[str, Any]
    after_each: Callable[[], object]
    fit: Callable[..., Any]

    def cross_fit(
        self, rows: TableRows, y: np.ndarray, folds: np.ndarray, seed: int, *, encoded: bool
    ) -> tuple[Models, np.ndarray]:
        """One model for each fold, and each row's prediction by the model that did not see it."""
        models: list[FittedModel] = []
        held_out = np.empty(y.shape)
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
            alone = Models([model], encoded, outputs=y[0].size)
            held_out[unseen] = alone(rows.take(at_least_two(unseen, seen)))[: len(unseen)]
            self.after_each()
        return Models(models, encoded, outputs=y[0].size), held_out

    @in_turn()
    def _fit(self, rows: TableRows, y: np.ndarray, options: dict[str, Any], seed: int, encoded: bool) -> BaseEstimator:
        model = _unfitted(self.estimator)
        settings = model.get_params()
        unseeded = [name for name, value in settings.items() if name.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(unseeded, seed))
        return self.fit(model, input_for(model, rows, encoded), y, **options)

    def _fit_in_a_form_that_it_takes(
        self, rows: TableRows, y: np.ndarray, options: dict[str, Any], seed: int
    ) -> tuple[Any, bool]:
        """Fit on X itself or, if the model objects to a frame's types, on X encoded as numbers and one-hot columns."""
        try:
            model = self._fit(rows, y, options, seed, encoded=False)
            if is_frame(rows.given) and len(y) > 1:  # Ridge fits dates, and fails only when it predicts.
                predict_with(model, rows.take(np.arange(min(len(y), _PROBED_ROWS))), encoded=False)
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


def _unfitted(estimator: BaseEstimator) -> BaseEstimator:
    try:
        return own_copy(clone(estimator))  # The clone of a frozen model or step is the user's own object.
    except RuntimeError:  # CatBoost's constructor alters cat_features, which clone refuses.
        return copy.deepcopy(estimator)
