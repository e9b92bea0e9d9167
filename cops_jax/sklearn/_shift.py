"""Estimating the weights for covariate shift from rows that have no y."""

import dataclasses
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from cops_jax._host.threads import in_turn
from cops_jax._legacy.estimators import second_shift_weights
from cops_jax.sklearn._codecs import read_shift_state, write_shift_state
from cops_jax.sklearn._learning.point_models import own_copy
from cops_jax.sklearn._reading.layout import TableLayout
from cops_jax.sklearn._reading.rows import TableLike, as_given, count_rows


class ShiftEstimator(BaseEstimator):
    """The density of new X over that of old X, from a classifier that learns to tell them apart.

    With estimated weights **the guarantee is approximate**: it is as good as the estimate.

    Args:
        classifier: any with `predict_proba`; by default, logistic regression. It gets X as numbers,
            with categories one-hot encoded. One that fits its training rows too closely gives the old
            rows too little weight, so fit such a one on rows that you will not rank.
        clip: weights are kept between clip / (1 - clip) and its inverse. That keeps the probability of being new
            this far from 0 and 1, as it would be if there were as many new rows as old.

    Attributes:
        classifier_: the fitted copy.
    """

    def __init__(self, classifier: BaseEstimator | None = None, *, clip: float = 0.01) -> None:
        self.classifier = classifier
        self.clip = clip

    def fit(self, X: TableLike, X_new: TableLike) -> Self:
        """Learn from rows of the old distribution and rows of the new one."""
        if not 0 < self.clip < 0.5:
            raise ValueError(f"clip must lie strictly between 0 and 0.5; got {self.clip}.")
        X = as_given(X)
        columns = TableLayout.learn(X).with_values(X, np.arange(count_rows(X)))
        _check_table(X, columns)
        columns.warn_if_dates_are_in_doubt(X, stacklevel=2)
        columns.warn_of_unseen_labels(X_new, stacklevel=2, reader="ShiftEstimator")
        old = columns.read(X, "ShiftEstimator").numbers
        new = columns.read(X_new, "ShiftEstimator").numbers
        with in_turn():
            classifier = self._unfitted(len(old), len(new))
            self.classifier_ = classifier.fit(np.vstack([old, new]), np.repeat([0, 1], [len(old), len(new)]))
        settings = classifier.get_params()
        balanced = any(name.endswith("class_weight") and "balanced" in str(settings[name]) for name in settings)
        # The classifier never sees X itself, so the units of its times do not matter.
        self._layout = dataclasses.replace(columns, time_units=None)
        self._odds = 1.0 if balanced else len(new) / len(old)
        self._clips_weights = True
        return self

    def _unfitted(self, old_rows: int, new_rows: int) -> BaseEstimator:
        if self.classifier is None:
            # The gradient of the mean loss shrinks with the share of the rarer rows, so the tolerance must too.
            tolerance = 1e-4 * min(10 * min(old_rows, new_rows) / (old_rows + new_rows), 1)
            return make_pipeline(SimpleImputer(add_indicator=True), StandardScaler(), LogisticRegression(tol=tolerance))
        classifier = own_copy(clone(self.classifier))
        if not hasattr(classifier, "predict_proba"):
            raise ValueError("classifier needs predict_proba. Use one that has it, such as LogisticRegression.")
        return classifier

    def predict(self, X: TableLike) -> np.ndarray:
        """[n] The weight of each row, for `shift_weights=` or `weights=`."""
        check_is_fitted(self)
        columns = self._layout
        columns.warn_of_unseen_labels(X, stacklevel=2, reader="ShiftEstimator")
        numbers = columns.read(X, "ShiftEstimator").for_model(encoded=True)
        with in_turn():
            new = self.classifier_.predict_proba(numbers)[:, 1].astype(np.float64)
        if not hasattr(self, "_clips_weights"):
            return second_shift_weights(new, self._odds, self.clip)
        least = self.clip / (1 - self.clip)
        with np.errstate(divide="ignore"):
            return np.clip(new / (1 - new) / self._odds, least, 1 / least)

    def __getstate__(self) -> dict[str, Any]:
        return write_shift_state(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(read_shift_state(state))


def _check_table(X: TableLike, columns: TableLayout) -> None:
    if columns.picked is None:
        return
    if sparse.issparse(X):
        raise ValueError("ShiftEstimator takes a dense table. Turn X into one first, as TruncatedSVD does.")
    raise ValueError(
        "ShiftEstimator takes a table of shape (rows, columns). Reshape your data: for one column of numbers, with "
        "np.reshape(X, (-1, 1)). Turn texts and the like into columns first."
    )
