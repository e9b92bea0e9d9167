"""The estimator's own learners, and training any learner by folds."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

_TREES = 100  # in all folds together
_LARGE = 3000  # rows
_FOLDS = 5


def built_in_model(rows: int, is_sparse: bool) -> Any:
    """The model for a user who brings none. It takes missing values."""
    if is_sparse:
        return make_pipeline(MaxAbsScaler(), Ridge())
    return HistGradientBoostingRegressor(
        learning_rate=0.08,
        max_iter=int(np.clip(rows // 3, 40, 600)),
        max_leaf_nodes=int(np.clip(rows // 80, 4, 40)),
        min_samples_leaf=5,
        max_features=0.4,
        early_stopping=rows >= _LARGE,
        validation_fraction=0.05,
        n_iter_no_change=60,
    )


def forest(x: np.ndarray, y: np.ndarray, seed: int, leaf: int) -> Any:
    """One fold's share of a forest. Its leaves grow with a very large table, so that its memory does not."""
    large = len(y) >= _LARGE
    trees = max(_TREES // _FOLDS // (1 + large), 1)
    tried = min(x.shape[1], 32 + int(x.shape[1] ** 0.5))
    leaf = max(leaf, len(y) // 20_000)
    model = ExtraTreesRegressor(trees, min_samples_leaf=leaf, max_features=tried, random_state=seed)
    # On a coarse binary grid sums are exact, so the last digits of y cannot decide between splits that tie.
    step = 2.0 ** (np.frexp(np.abs(y - np.median(y)).mean())[1] - 10)
    y = np.round(y / step) * step
    with warnings.catch_warnings():  # scikit-learn's threads can race and leave the user's filters empty.
        model.set_params(n_jobs=-1 if large else None).fit(x, y)
    return model.set_params(n_jobs=None)  # In threads, the order of a prediction's sum would vary.


def line(x: np.ndarray, y: np.ndarray, seed: int) -> Any:
    return RidgeCV(np.geomspace(0.1, 1e4, 11)).fit(x, y)


def folds_of(subjects: np.ndarray) -> np.ndarray:
    """[n] Each row's fold. Subjects are dealt out in the order in which they first appear."""
    _, first, subject = np.unique(subjects, return_index=True, return_inverse=True)
    return (np.argsort(np.argsort(first)) % _FOLDS)[subject]


def cross_fit(
    learn: Callable[[np.ndarray, np.ndarray, int], Any], x: np.ndarray, y: np.ndarray, folds: np.ndarray, seed: int
) -> tuple[list[Any], np.ndarray]:
    """One model for each fold, and each row's prediction by the model that did not see it."""
    models, held_out = [], np.empty(len(y))
    for fold in range(folds.max() + 1):
        models.append(learn(x[folds != fold], y[folds != fold], seed + fold))
        held_out[folds == fold] = models[-1].predict(x[folds == fold])
    return models, held_out


def mean_prediction(models: list[Any], x: np.ndarray) -> np.ndarray:
    return np.mean([model.predict(x) for model in models], axis=0)
