"""The estimator's own forests and lines as plain arrays, and training any of them by folds."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import minimize
from sklearn.base import BaseEstimator
from sklearn.linear_model import RidgeCV
from sklearn.tree import ExtraTreeRegressor

from cops_jax._base import AnyArray
from cops_jax._host.threads import in_turn, map_in_threads
from cops_jax.sklearn._learning.point_models import FittedModel

_PATHS_AT_ONCE = 2**16

_TREES = 100  # in all folds together
_LARGE = 3000  # rows
_FOLDS = 5

M = TypeVar("M", bound=FittedModel)


class Tree(NamedTuple):
    """The fields of `Trees`, for one."""

    feature: np.ndarray
    threshold: np.ndarray
    children: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Trees:
    """Each tree's forks and leaves, padded to those of the largest. Fork 0 is the root."""

    feature: np.ndarray  # [trees, forks]
    threshold: np.ndarray  # [trees, forks] Rows are compared in its dtype. One at or under it goes to the first child.
    children: np.ndarray  # [trees, forks, 2]: a fork's number, or ~j for leaf j
    values: np.ndarray  # [trees, leaves, outputs]

    @classmethod
    def of(cls, fitted: Sequence[Any]) -> "Trees":
        """Copy scikit-learn's regression trees, with no change to any prediction."""
        return cls.join([_without_statistics(own.tree_) for own in fitted])

    @classmethod
    def join(cls, trees: Sequence[Tree]) -> "Trees":
        feature, threshold, children, values = map(_stacked, zip(*trees, strict=True))
        single = values.astype(np.float32)
        return cls(_narrowed(feature), threshold, _narrowed(children), single if (single == values).all() else values)

    def leaves(self, x: np.ndarray) -> np.ndarray:
        """[trees, rows] The leaf of each row of x, which has no missing values."""
        x = np.ascontiguousarray(x, self.threshold.dtype)
        cuts = range(0, len(x), max(_PATHS_AT_ONCE // len(self.feature), 1))
        return np.hstack([self._descend(block) for block in np.split(x, cuts[1:])])

    def _descend(self, x: np.ndarray) -> np.ndarray:
        """All rows step down all trees together. A path that has reached its leaf drops out."""
        n_trees, n_forks = self.feature.shape
        found = np.empty(n_trees * len(x), np.intp)
        path = np.arange(len(found))
        root = np.repeat(np.arange(n_trees) * n_forks, len(x))
        row_start = np.tile(np.arange(len(x)) * x.shape[1], n_trees)
        fork = root
        while len(path):
            goes_right = x.take(row_start + self.feature.take(fork)) > self.threshold.take(fork)
            child = self.children.take(2 * fork + goes_right)
            if child.min() < 0:
                found[path] = ~child
                going = np.flatnonzero(child >= 0)
                path = path.take(going)
                root = root.take(going)
                row_start = row_start.take(going)
                child = child.take(going)
            fork = root + child
        return found.reshape(n_trees, len(x))

    def mean(self, x: np.ndarray) -> np.ndarray:
        """[rows, outputs] The mean of the trees' predictions."""
        total = np.zeros((len(x), self.values.shape[2]))
        for values, leaves in zip(self.values, self.leaves(x), strict=True):
            total += values[leaves]
        return total / len(self.values)


def tree_of(
    is_fork: np.ndarray, feature: AnyArray, threshold: AnyArray, children: np.ndarray, values: np.ndarray
) -> Tree:
    """Make a tree from columns with an entry for every node, fork or leaf.

    `children` [nodes, 2] holds nodes' places.
    """
    if not is_fork.any():  # A root that is a leaf becomes a fork with that leaf on both sides.
        return Tree(np.zeros(1, int), np.zeros(1, threshold.dtype), np.full((1, 2), ~0), values)
    number = np.where(is_fork, is_fork.cumsum() - 1, ~((~is_fork).cumsum() - 1))
    return Tree(feature[is_fork], threshold[is_fork], number[children[is_fork]], values[~is_fork])


def _without_statistics(tree: Any) -> Tree:
    # Rows are float32, so they compare with a threshold as they do with the float32 at or under it.
    nearest = tree.threshold.astype(np.float32)
    threshold = np.where(nearest > tree.threshold, np.nextafter(nearest, np.float32(-np.inf)), nearest)
    children = np.column_stack([tree.children_left, tree.children_right])
    return tree_of(tree.children_left >= 0, tree.feature, threshold, children, tree.value[:, :, 0])


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    stacked = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """Cast numbers to the smallest signed type that holds them."""
    return numbers.astype(np.min_scalar_type(-1 - np.abs(numbers).max()))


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
            by_row = (1 - ratio) / len(y)
            return loss, np.append(by_row @ x + penalty * slopes, by_row.sum())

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
    learn: Callable[[Examples, int], M], examples: Examples, folds: np.ndarray, seed: int
) -> tuple[list[M], np.ndarray]:
    """One model for each fold, and each row's prediction by the model that did not see it."""
    models = []
    held_out = np.empty(examples.y.shape)
    for fold in range(folds.max() + 1):
        models.append(learn(examples.take(folds != fold), seed + fold))
        held_out[folds == fold] = prediction_of(models[-1], examples.x[folds == fold])
    return models, held_out


def prediction_of(model: FittedModel, x: np.ndarray) -> np.ndarray:
    """Predict with one of our own learners, or with one of scikit-learn's, at which threads take turns."""
    if not isinstance(model, BaseEstimator):
        return model.predict(x)
    with in_turn():
        return model.predict(x)


def mean_prediction(models: list[Any], x: np.ndarray) -> np.ndarray:
    return np.mean([prediction_of(model, x) for model in models], axis=0)
