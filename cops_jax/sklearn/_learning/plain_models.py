"""The scikit-learn models within the built-in one, as plain arrays that give the very same predictions."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from cops_jax.sklearn._learning.trees import Tree, Trees, tree_of

_LARGEST = np.finfo(np.float64).max
_ROWS_AT_ONCE = 4096


@dataclasses.dataclass(frozen=True)
class Boosted:
    """A sum of trees. They see each column twice: with a missing value as -inf, and then as +inf."""

    start: float
    trees: Trees

    @classmethod
    def of(cls, model: Any) -> "Boosted":
        """From a `HistGradientBoostingRegressor` with the squared error and no categories."""
        trees = [_boosted_tree(stage.nodes, model.n_features_in_) for (stage,) in model._predictors]
        return cls(model._baseline_prediction.item(), Trees.join(trees))

    def predict(self, x: np.ndarray) -> np.ndarray:
        blocks = np.split(x, range(_ROWS_AT_ONCE, len(x), _ROWS_AT_ONCE))
        return np.concatenate([self._predict(block) for block in blocks])

    def _predict(self, x: np.ndarray) -> np.ndarray:
        twice = np.hstack([np.where(np.isnan(x), end, x.clip(-_LARGEST, _LARGEST)) for end in (-np.inf, np.inf)])
        total = np.full(len(x), self.start)
        for values, leaves in zip(self.trees.values[:, :, 0], self.trees.leaves(twice), strict=True):
            total += values[leaves]
        return total


def _boosted_tree(nodes: np.ndarray, columns: int) -> Tree:
    feature = nodes["feature_idx"] + np.where(nodes["missing_go_to_left"], 0, columns)
    threshold = nodes["num_threshold"].clip(max=_LARGEST)  # An infinite one parts the missing values from all others.
    children = np.column_stack([nodes["left"], nodes["right"]])
    return tree_of(nodes["is_leaf"] == 0, feature, threshold, children, nodes["value"][:, None])


@dataclasses.dataclass(frozen=True)
class Line:
    slopes: np.ndarray  # [features], or [outputs, features]
    intercept: Any

    @classmethod
    def of(cls, ridge: Any) -> "Line":
        return cls(ridge.coef_, ridge.intercept_)

    def predict(self, x: Any) -> np.ndarray:
        return x @ self.slopes.T + self.intercept


@dataclasses.dataclass(frozen=True)
class SparseLine:
    """A line on scaled columns, in which a missing value counts as 0."""

    scale: np.ndarray
    line: Line

    @classmethod
    def of(cls, pipeline: Any) -> "SparseLine":
        return cls(pipeline[-2].scale_, Line.of(pipeline[-1]))

    def predict(self, x: Any) -> np.ndarray:
        rows = sparse.csr_array(x, dtype=np.float32 if x.dtype == np.float32 else np.float64, copy=True)
        rows.data[np.isnan(rows.data)] = 0
        rows.data *= (1 / self.scale)[rows.indices]
        return self.line.predict(rows)
