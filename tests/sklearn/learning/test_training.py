"""What reaches the models that are trained."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from cops_jax.sklearn import COPSRegressor
from tests.sklearn.reading.test_input import Spy, assert_short_sets, sample, seen  # noqa: F401

pytestmark = pytest.mark.usefixtures("small_learners")


class NeedsTwoRows(LinearRegression):
    def predict(self, X):
        if len(X) == 1:
            raise IndexError("one row")
        return super().predict(X)


@pytest.mark.parametrize(("rows", "cv"), [(250, None), (12, None), (5, 5)])
def test_no_fit_asks_a_model_about_one_row(rows, cv, rng):
    x = pd.DataFrame({"dose": rng.random(rows)})
    model = COPSRegressor(NeedsTwoRows(), cv=cv).fit(x, 3 * x["dose"])
    np.testing.assert_allclose(model.predict(x), 3 * x["dose"])


@pytest.mark.parametrize("known", [0, 1, 3])
def test_the_built_in_model_takes_a_column_that_is_nearly_empty(known, sample):  # noqa: F811
    x, y = sample
    assert_short_sets(COPSRegressor(), x.assign(age=x["age"].where(x.index < known)), y)


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_the_built_in_model_ignores_the_setting_for_transformers(output, sample):  # noqa: F811
    x, y = sample
    matrix = sparse.csr_matrix(np.column_stack([x["dose"], x["site"] == "north", x["age"].where(x.index > 9)]))
    for given in (matrix, matrix[:, :2] > 0.5, x):
        expected = COPSRegressor().fit(given, y).predict_interval(given)
        with sklearn.config_context(transform_output=output):
            np.testing.assert_array_equal(COPSRegressor().fit(given, y).predict_interval(given), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [None, Ridge(), make_pipeline(make_column_transformer(("passthrough", ["dose"])), Ridge())]
)
def test_an_arrow_table_is_a_frame(estimator, sample):  # noqa: F811
    x, y = sample
    table = pa.Table.from_pandas(x)
    expected = COPSRegressor(estimator, group_by="site").fit(x, y).predict_interval(x)
    model = COPSRegressor(estimator, group_by="site").fit(table, pa.array(y))
    for asked in (table.select(["site", "age", "dose"]), table.to_batches()[0], x):
        np.testing.assert_array_equal(model.predict_interval(asked), expected)


def test_the_tags_follow_the_model():
    models = [None, Ridge(), make_pipeline(SimpleImputer(), Ridge()), make_pipeline(StandardScaler(), Ridge())]
    assert [get_tags(COPSRegressor(model)).input_tags.allow_nan for model in models] == [True, False, True, False]


@pytest.mark.parametrize(
    ("estimator", "name"),
    [(Spy(), "sample_weight"), (make_pipeline(Spy()), "sample_weight"), (make_pipeline(Spy()), "spy__sample_weight")],
)
def test_sample_weights_follow_their_rows(estimator, name, seen, rng):  # noqa: F811
    x = np.arange(250.0)[:, None]
    COPSRegressor(estimator).fit(x, rng.normal(size=250), **{name: list(range(250))})
    fits = [(given, options) for given, options in seen if options]
    assert len(fits) == 5
    for given, options in fits:
        np.testing.assert_array_equal(options["sample_weight"], given[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "size"), [(None, 1e307), (LinearRegression(), 1)])
def test_sample_weights_move_the_centre_but_not_the_ranks(estimator, size, rng, monkeypatch):
    monkeypatch.setattr("cops_jax.sklearn._learning.learner._FEWEST_ROWS", 0)
    monkeypatch.setattr("cops_jax.sklearn._learning.learner._FEWEST_ROWS_FOR_MEANS", 0)
    x = rng.random((250, 4))
    spoiled = np.arange(250) % 3 == 0
    y = 4 * x[:, 0] + 0.1 * rng.normal(size=250) + 20 * spoiled
    model = COPSRegressor(estimator).fit(x, y, sample_weight=size * ~spoiled)
    assert np.abs(model.predict(x) - 4 * x[:, 0]).mean() < 0.2
    assert model.predict_set(x).contains(y)[model.ranked_].mean() >= 0.85
    np.testing.assert_allclose(model.p_values(x, y + 1e6), 1 / (1 + model.band_.counts[model.assign_bins(x)]))


def test_sample_weights_can_be_routed(seen, rng):  # noqa: F811
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(COPSRegressor(Spy()).set_fit_request(sample_weight=True))
        pipeline.fit(rng.random((250, 1)), rng.random(250), sample_weight=np.ones(250))
    assert sum("sample_weight" in (options or {}) for _, options in seen) == 5


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"estimator": KNeighborsRegressor()}, np.ones(40), "KNeighborsRegressor.fit takes no sample_weight"),
        ({"estimator": Ridge(), "prefit": True}, np.ones(40), "never to the ranks"),
        ({}, np.ones(39), "one weight for each"),
        ({}, np.arange(40) - 1, "is -1.0 at row 0"),
        ({}, np.zeros(40), "zero for all rows"),
        ({}, np.arange(40) == 0, "zero for all rows that one fold"),
    ],
)
def test_bad_sample_weights(options, weights, message, rng):
    with pytest.raises(ValueError, match=message):
        COPSRegressor(**options).fit(rng.random((40, 2)), rng.random(40), sample_weight=weights)
