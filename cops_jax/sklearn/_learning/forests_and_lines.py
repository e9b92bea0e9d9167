"""The estimator's own forests and lines, and training any of them by folds."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.base import BaseEstimator
from sklearn.linear_model import RidgeCV
from sklearn.tree import ExtraTreeRegressor

from cops_jax._host.threads import in_turn, map_in_threads
from cops_jax.sklearn._learning.trees import Trees

_TREES = 100  # in all folds together
_LARGE = 3000  # rows
_FOLDS = 5


class Examples(NamedTuple):
    """What a learner is trained on."""

    x: np.ndarray
    y: np.ndarray
    sample_weight: np.ndarray | None = None  # with a mean of about 1

    def take(self, rows: np.ndarray) -> "Examples":
        return Examples(self.x[rows], self.y[rows], None if self.sample_weight is None else self.sample_weight[rows])


@dataclasses.dataclass(frozen=True)
class Forest:
    """Extremely randomised trees. scikit-learn's own forest of them resets the warning filters for every tree."""

    trees: Trees

    @classmethod
    def learn(cls, examples: Examples, seed: int, leaf: int, size: float = 1) -> "Forest":
        """One fold's share of a forest. Its leaves grow with a very large table, so that its memory does not."""
        rows, columns = examples.x.shape
        large = rows >= _LARGE
        count = max(int(size * _TREES) // _FOLDS // (1 + large), 1)
        tried = min(columns, 32 + int(columns**0.5))
        leaf = max(leaf, rows // 20_000)
        x = examples.x.astype(np.float32)
        # On a coarse binary grid sums are exact, so the last digits of y cannot decide between splits that tie.
        step = 2.0 ** (np.frexp(np.abs(examples.y - np.median(examples.y)).mean())[1] - 10)
        y = np.round(examples.y / step) * step

        def grow(own_seed: int) -> ExtraTreeRegressor:
            tree = ExtraTreeRegressor(min_samples_leaf=leaf, max_features=tried, random_state=own_seed)
            if examples.sample_weight is None:
                return tree.fit(x, y, check_input=False)
            with in_turn():  # Weights are checked even so.
                return tree.fit(x, y, examples.sample_weight, check_input=False)

        seeds = np.random.RandomState(seed).randint(2**31 - 1, size=count).tolist()
        return cls(Trees.of(map_in_threads(grow, seeds) if large else [grow(own) for own in seeds]))

    def predict(self, x: np.ndarray) -> np.ndarray:
        found = self.trees.mean(x)
        return found[:, 0] if found.shape[1] == 1 else found


@in_turn()
def line(examples: Examples, seed: int) -> RidgeCV:
    return RidgeCV(np.geomspace(0.1, 1e4, 11)).fit(*examples)


@dataclasses.dataclass(frozen=True)
class GammaLine:
    """A gamma regression with a log link. One that stops early still serves, so this one never warns of that."""

    slopes: np.ndarray
    intercept: float

    @classmethod
    def learn(cls, x: np.ndarray, y: np.ndarray, penalty: float) -> "GammaLine":
        """Minimise mean(log(m) + y / m) + penalty |slopes|^2 / 2, where m is the prediction and y is positive."""

        def loss_and_gradient(terms: np.ndarray) -> tuple[float, np.ndarray]:
            slopes = terms[:-1]
            log_mean = x @ slopes + terms[-1]
            ratio = y * np.exp(np.minimum(-log_mean, 500))
            loss = np.mean(log_mean + ratio) + penalty * (slopes @ slopes) / 2
            pull = (1 - ratio) / len(y)
            return loss, np.append(pull @ x + penalty * slopes, pull.sum())

        start = np.append(np.zeros(x.shape[1]), np.log(y.mean()))
        options = {"maxiter": 100, "maxls": 50, "gtol": 1e-4, "ftol": 64 * np.finfo(float).eps}
        terms = minimize(loss_and_gradient, start, method="L-BFGS-B", jac=True, options=options).x
        return cls(terms[:-1], float(terms[-1]))

    def predict(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x @ self.slopes + self.intercept)


def folds_of(subjects: np.ndarray) -> np.ndarray:
    """[n] Each row's fold. Subjects are dealt out in the order in which they first appear."""
    _, first, subject = np.unique(subjects, return_index=True, return_inverse=True)
    return (np.argsort(np.argsort(first)) % _FOLDS)[subject]


def cross_fit(
    learn: Callable[[Examples, int], Any], examples: Examples, folds: np.ndarray, seed: int
) -> tuple[list[Any], np.ndarray]:
    """One model for each fold, and each row's prediction by the model that did not see it."""
    models = []
    held_out = np.empty(examples.y.shape)
    for fold in range(folds.max() + 1):
        models.append(learn(examples.take(folds != fold), seed + fold))
        held_out[folds == fold] = prediction_of(models[-1], examples.x[folds == fold])
    return models, held_out


def prediction_of(model: Any, x: np.ndarray) -> np.ndarray:
    """Of one of these learners, or of the scikit-learn model that an older pickle holds in its place."""
    if not isinstance(model, BaseEstimator):
        return model.predict(x)
    with in_turn():
        return model.predict(x)


def mean_prediction(models: list[Any], x: np.ndarray) -> np.ndarray:
    return np.mean([prediction_of(model, x) for model in models], axis=0)
