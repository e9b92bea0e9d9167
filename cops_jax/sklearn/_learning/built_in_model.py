"""The model for a user who brings none, and its parts as plain arrays that give the very same predictions."""

import dataclasses

import numpy as np
import sklearn
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from cops_jax._host.scales import power_of_two
from cops_jax._host.threads import in_turn
from cops_jax.sklearn._learning.forests_and_lines import Tree, Trees, tree_of
from cops_jax.sklearn._learning.point_models import boosting_in_one_thread
from cops_jax.sklearn._reading.rows import TableLike

_LARGEST = np.finfo(np.float64).max
_ROWS_AT_ONCE = 4096
_PROBES = 256

MOST_TREES = 600
_FEWEST_ROWS_TO_STOP_EARLY = 3000
_SMALLEST_LEAF = 5
_FARTHEST_UNIT = 1e30  # The trees' gradients are float32, so a y beyond this scale is trained on in other units.
_ROWS_PER_KNOWN_VALUE = 10_000  # scikit-learn bins a sample of 200,000 rows, which then holds about 20 of them.


@dataclasses.dataclass(frozen=True)
class Boosted:
    """A sum of trees. They see each column twice: with a missing value as -inf, and then as +inf."""

    start: float
    trees: Trees

    @classmethod
    def of(cls, model: HistGradientBoostingRegressor) -> "Boosted":
        """Copy a model with the squared error and no categories.

        scikit-learn has no public way to read its trees. So the copy is checked against the model's own `predict`.
        """
        try:
            trees = [_boosted_tree(stage.nodes, model.n_features_in_) for (stage,) in model._predictors]
            plain = cls(model._baseline_prediction.item(), Trees.join(trees))
            probes = plain._probes(model.n_features_in_)
            found = plain.predict(probes)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise _unreadable_trees() from error
        with in_turn(), boosting_in_one_thread(model):
            expected = model.predict(probes)
        if not np.allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max()):
            raise _unreadable_trees()
        return plain

    def times(self, factor: float) -> "Boosted":
        """The model of y times this factor."""
        values = self.trees.values.astype(np.float64) * factor
        return Boosted(self.start * factor, dataclasses.replace(self.trees, values=values))

    def _probes(self, columns: int) -> np.ndarray:
        """Rows that a misread tree would get wrong: each value is on a threshold, just above one, or missing."""
        random = np.random.default_rng(0)
        probes = np.full((_PROBES, columns), np.nan)
        forks = self.trees.feature.astype(int) % columns
        for column in np.unique(forks):
            cuts = self.trees.threshold[forks == column].clip(max=_LARGEST / 2)
            values = random.choice(np.append(cuts, np.nextafter(cuts, np.inf)), _PROBES)
            probes[:, column] = np.where(random.random(_PROBES) < 0.1, np.nan, values)
        return probes

    def predict(self, x: np.ndarray) -> np.ndarray:
        blocks = np.split(x, range(_ROWS_AT_ONCE, len(x), _ROWS_AT_ONCE))
        return np.concatenate([self._predict(block) for block in blocks])

    def _predict(self, x: np.ndarray) -> np.ndarray:
        twice = np.hstack([np.where(np.isnan(x), end, x.clip(-_LARGEST, _LARGEST)) for end in (-np.inf, np.inf)])
        total = np.full(len(x), self.start)
        for values, leaves in zip(self.trees.values[:, :, 0], self.trees.leaves(twice), strict=True):
            total += values[leaves]
        return total


def _unreadable_trees() -> RuntimeError:
    return RuntimeError(
        f"scikit-learn {sklearn.__version__} keeps its boosted trees in a form that this cops_jax cannot read. "
        "Upgrade cops_jax, or use an earlier scikit-learn. A fitted model can still be pickled."
    )


def _boosted_tree(nodes: np.ndarray, columns: int) -> Tree:
    feature = nodes["feature_idx"] + np.where(nodes["missing_go_to_left"], 0, columns)
    threshold = nodes["num_threshold"].clip(max=_LARGEST)  # An infinite one parts the missing values from all others.
    children = np.column_stack([nodes["left"], nodes["right"]])
    return tree_of(nodes["is_leaf"] == 0, feature, threshold, children, nodes["value"][:, None])


@dataclasses.dataclass(frozen=True)
class Line:
    """A linear model."""

    slopes: np.ndarray  # [features], or [outputs, features]
    intercept: float | np.ndarray

    @classmethod
    def of(cls, ridge: Ridge | RidgeCV) -> "Line":
        return cls(ridge.coef_, ridge.intercept_)

    def predict(self, x: TableLike) -> np.ndarray:
        return x @ self.slopes.T + self.intercept


@dataclasses.dataclass(frozen=True)
class SparseLine:
    """A line on scaled columns, in which a missing value counts as 0."""

    scale: np.ndarray
    line: Line

    @classmethod
    def of(cls, pipeline: Pipeline) -> "SparseLine":
        return cls(pipeline[-2].scale_, Line.of(pipeline[-1]))

    def predict(self, x: TableLike) -> np.ndarray:
        rows = sparse.csr_array(x, dtype=np.float32 if x.dtype == np.float32 else np.float64, copy=True)
        rows.data[np.isnan(rows.data)] = 0
        rows.data *= (1 / self.scale)[rows.indices]
        return self.line.predict(rows)


def built_in_model(x: TableLike, rows: int, most_trees: int = MOST_TREES) -> Pipeline | HistGradientBoostingRegressor:
    """The model for this kind of X, and for this many training rows. It takes missing values."""
    if sparse.issparse(x):
        steps = [MaxAbsScaler(), Ridge()]
        if np.isnan(x.tocsr().data).any():  # The imputer would refuse a matrix of booleans.
            steps.insert(0, SimpleImputer(strategy="constant", fill_value=0, keep_empty_features=True))
        return make_pipeline(*steps).set_output(transform="default")
    return HistGradientBoostingRegressor(
        learning_rate=0.08,
        max_iter=int(np.clip(rows // 3, 40, most_trees)),
        max_leaf_nodes=int(np.clip(rows // 80, 4, 40)),
        min_samples_leaf=_SMALLEST_LEAF,
        max_features=0.4,
        early_stopping=rows >= _FEWEST_ROWS_TO_STOP_EARLY,
        validation_fraction=0.05,
        n_iter_no_change=60,
    )


def fit_boosting(
    model: HistGradientBoostingRegressor, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None
) -> HistGradientBoostingRegressor | Boosted:
    """Train the built-in trees, also on columns that are nearly empty and on a y of any size."""
    # Binning fails on a column in which it meets no value. One with so few gives no split, so it may be constant.
    counted = x if sample_weight is None else x[sample_weight > 0]
    fewest = max(_SMALLEST_LEAF, len(x) / _ROWS_PER_KNOWN_VALUE if len(x) > 200_000 else 0)
    nearly_empty = (~np.isnan(counted)).sum(axis=0) < fewest
    unit = power_of_two(np.ptp(y))
    unit = 1.0 if 1 / _FARTHEST_UNIT < unit < _FARTHEST_UNIT else unit
    with boosting_in_one_thread(model):
        model.fit(np.where(nearly_empty, 0, x), y / unit, sample_weight)
    return model if unit == 1 else Boosted.of(model).times(unit)
