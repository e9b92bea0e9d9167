"""The model for a user who brings none."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from cops_jax._host.scales import power_of_two
from cops_jax.sklearn._threads import boosting_in_one_thread

_FEWEST_ROWS_TO_STOP_EARLY = 3000
_SMALLEST_LEAF = 5
_FARTHEST_UNIT = 1e30  # The trees' gradients are float32, so a y beyond this scale is trained on in other units.
_ROWS_PER_KNOWN_VALUE = 10_000  # scikit-learn bins a sample of 200,000 rows, which then holds about 20 of them.


def built_in_model(x: Any, rows: int, most_trees: int = 600) -> Any:
    """The model for this kind of X, and for this many training rows. It takes missing values."""
    if sparse.issparse(x):
        steps = [MaxAbsScaler(), Ridge()]
        if np.isnan(x.tocsr().data).any():  # The imputer would refuse a matrix of booleans.
            steps.insert(0, SimpleImputer(strategy="constant", fill_value=0, keep_empty_features=True))
        return make_pipeline(*steps).set_output(transform="default")
    return _Boosting(
        learning_rate=0.08,
        max_iter=int(np.clip(rows // 3, 40, most_trees)),
        max_leaf_nodes=int(np.clip(rows // 80, 4, 40)),
        min_samples_leaf=_SMALLEST_LEAF,
        max_features=0.4,
        early_stopping=rows >= _FEWEST_ROWS_TO_STOP_EARLY,
        validation_fraction=0.05,
        n_iter_no_change=60,
    )


class _Boosting(HistGradientBoostingRegressor):
    """Trains more carefully than its base class, and then turns into that, so that no pickle names this one."""

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        # Binning fails on a column in which it meets no value. One with so few gives no split, so it may be constant.
        counted = X if sample_weight is None else X[sample_weight > 0]
        fewest = max(_SMALLEST_LEAF, len(X) / _ROWS_PER_KNOWN_VALUE if len(X) > 200_000 else 0)
        nearly_empty = (~np.isnan(counted)).sum(axis=0) < fewest
        unit = power_of_two(np.ptp(y))
        unit = 1.0 if 1 / _FARTHEST_UNIT < unit < _FARTHEST_UNIT else unit
        with boosting_in_one_thread(self):
            super().fit(np.where(nearly_empty, 0, X), y / unit, sample_weight)
        if unit != 1:
            self._baseline_prediction *= unit
            for (tree,) in self._predictors:
                tree.nodes["value"] *= unit
        self.__class__ = HistGradientBoostingRegressor
        return self

    def _bin_data(self, *arguments: Any, **options: Any) -> Any:
        self._bin_mapper.n_threads = 1  # Its Python threads race on the warning filters. The trees keep theirs.
        return super()._bin_data(*arguments, **options)
