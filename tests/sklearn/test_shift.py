"""Estimated weights for covariate shift."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from cops_jax.sklearn import ShiftEstimator

AT = np.array([[-2.0], [0.0], [2.0]])


@pytest.mark.parametrize("classifier", [None, LogisticRegression(class_weight="balanced")])
@pytest.mark.parametrize(("old", "new"), [(50_000, 100), (100, 50_000), (500_000, 50), (1000, 1000)])
def test_the_numbers_of_rows_do_not_matter(old, new, classifier, rng):
    """Both samples get exactly the mean and the deviation of their distributions."""
    first, second = (rng.normal(size=(rows, 1)) for rows in (old, new))
    first, second = ((rows - rows.mean()) / rows.std() for rows in (first, second))
    weights = ShiftEstimator(classifier).fit(first, second + 0.7).predict(AT)
    np.testing.assert_allclose(weights, np.exp(0.7 * AT[:, 0] - 0.7**2 / 2), rtol=0.15)


def test_clip_bounds_the_weights(rng):
    shift = ShiftEstimator(clip=0.2).fit(rng.normal(size=(5000, 1)), rng.normal(1, size=(50, 1)))
    np.testing.assert_allclose(shift.predict([[-1e3], [1e3]]), [0.25, 4])


def test_an_older_pickle_whose_weights_are_all_clipped_says_so(rng):
    shift = ShiftEstimator().fit(rng.normal(size=(50_000, 1)), rng.normal(0.7, size=(100, 1)))
    del shift._clips_weights
    with pytest.warns(UserWarning, match="Fit it again"):
        np.testing.assert_allclose(shift.predict(AT[:2]), 500 / 99)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (np.zeros(9), np.zeros(9), r"np.reshape\(X, \(-1, 1\)\)"),
        (np.zeros((9, 1)), np.zeros(9), "Reshape your data"),
        (np.zeros((9, 1)), np.zeros((9, 2)), "ShiftEstimator is expecting 1"),
        (sparse.eye(9), sparse.eye(9), "dense table"),
    ],
)
def test_the_advice_fits_the_cause(old, new, message):
    with pytest.raises(ValueError, match=message):
        ShiftEstimator().fit(old, new)
