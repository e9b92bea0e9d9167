"""The model for a user who brings none."""

import numpy as np
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from cops_jax._host.scales import power_of_two
from cops_jax.sklearn._learning.plain_models import Boosted
from cops_jax.sklearn._learning.point_models import boosting_in_one_thread
from cops_jax.sklearn._reading.rows import TableLike

MOST_TREES = 600
_FEWEST_ROWS_TO_STOP_EARLY = 3000
_SMALLEST_LEAF = 5
_FARTHEST_UNIT = 1e30  # The trees' gradients are float32, so a y beyond this scale is trained on in other units.
_ROWS_PER_KNOWN_VALUE = 10_000  # scikit-learn bins a sample of 200,000 rows, which then holds about 20 of them.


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
