"""Trees as plain arrays predict just what scikit-learn's do."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from cops_jax.sklearn._learning.forests_and_lines import Trees


@pytest.mark.parametrize(("rows", "outputs"), [(3, 1), (129, 1), (500, 3), (33_000, 1)])
def test_predictions_agree_also_on_a_threshold_and_for_a_lone_leaf(rows, outputs, rng):
    x = rng.normal(size=(rows, 2)).astype("float32")
    y = rng.normal(size=(rows, outputs))
    fitted = [DecisionTreeRegressor(splitter="random", min_samples_leaf=leaf).fit(x, y) for leaf in (1, 2, rows)]
    on_thresholds = fitted[0].tree_.threshold.astype("float32")[:, None].repeat(2, axis=1)
    asked = np.vstack([x, on_thresholds])
    expected = sum(tree.predict(asked) for tree in fitted) / 3
    trees = Trees.of(fitted)
    np.testing.assert_array_equal(trees.mean(asked), expected.reshape(-1, outputs))
    assert trees.mean(x[:0]).shape == (0, outputs)
