"""Estimating the weights for covariate shift from rows that have no y."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from cops_jax.sklearn._columns import Columns
from cops_jax.sklearn._models import own_copy
from cops_jax.sklearn._rows import as_given, count_rows


class ShiftEstimator(BaseEstimator):
    """The density of new X over that of old X, from a classifier that learns to tell them apart.

    With estimated weights **the guarantee is approximate**: it is as good as the estimate.

    Args:
        classifier: any with `predict_proba`; by default, logistic regression. It gets X as numbers,
            with categories one-hot encoded. One that fits its training rows too closely gives the old
            rows too little weight, so fit such a one on rows that you will not rank.
        clip: probabilities are kept this far from 0 and 1, which bounds the weights.

    Attributes:
        classifier_: the fitted copy.
    """

    def __init__(self, classifier: Any = None, *, clip: float = 0.01) -> None:
        self.classifier = classifier
        self.clip = clip

    def fit(self, X: Any, X_new: Any) -> Self:
        """Learn from rows of the old distribution and rows of the new one."""
        if not 0 < self.clip < 0.5:
            raise ValueError(f"clip must lie strictly between 0 and 0.5; got {self.clip}.")
        default = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler(), LogisticRegression())
        classifier = default if self.classifier is None else own_copy(clone(self.classifier))
        if not hasattr(classifier, "predict_proba"):
            raise ValueError("classifier needs predict_proba. Use one that has it, such as LogisticRegression.")
        columns = Columns.learn(X)
        columns = columns.with_values(X, np.arange(count_rows(as_given(X))))
        if columns.picked is not None:
            raise ValueError("ShiftEstimator takes a dense table. Turn X into one first, as TruncatedSVD does.")
        old, new = columns.read(X).numbers, columns.read(X_new).numbers
        self.classifier_ = classifier.fit(np.vstack([old, new]), np.repeat([0, 1], [len(old), len(new)]))
        self._layout, self._odds = dict(vars(columns)), len(new) / len(old)  # Plain state, for pickles.
        return self

    def predict(self, X: Any) -> np.ndarray:
        """[n] The weight of each row, for `shift_weights=` or `weights=`."""
        check_is_fitted(self)
        numbers = Columns(**self._layout).read(X).for_model(encoded=True)
        new = np.clip(self.classifier_.predict_proba(numbers)[:, 1].astype(np.float64), self.clip, 1 - self.clip)
        return new / (1 - new) / self._odds
