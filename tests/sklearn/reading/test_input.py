"""X belongs to the user's model, and the estimator takes whatever that takes."""

import datetime
import decimal
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._reading.layout import TableLayout

pytestmark = pytest.mark.usefixtures("small_learners")

N = 250


@pytest.fixture
def sample(rng):
    dose = rng.random(N)
    site = rng.choice(["north", "south"], N)
    frame = pd.DataFrame({"dose": dose, "age": rng.normal(size=N), "site": site})
    return frame, 10 * dose + 10 * (site == "north") + 0.3 * rng.normal(size=N)


def assert_short_sets(model, x, y, length=2.5):
    """Sets that ignored either signal in `sample` would be 9 long or more."""
    sets = model.fit(x, y).predict_set(x)
    assert np.median(sets.length) < length
    assert sets.contains(y)[model.ranked_].mean() >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["nan", "nullable", "object", "polars"])
@pytest.mark.parametrize("kind", ["boosted", "imputer", "dropped", "none"])
def test_missing_values(kind, missing, sample):
    x, y = sample
    x = x.assign(site=1.0 * (x["site"] == "north"), age=x["age"].where(x.index % 4 > 0))
    if missing in ("nullable", "object"):
        x = x.astype({"age": "Float64"}).astype({"age": object} if missing == "object" else {})
    estimator = {
        "boosted": HistGradientBoostingRegressor(max_iter=20, learning_rate=0.3, min_samples_leaf=5),
        "imputer": make_pipeline(SimpleImputer(), Ridge(1e-3)),
        "dropped": make_pipeline(make_column_transformer(("passthrough", ["dose", "site"])), Ridge(1e-3)),
        "none": None,
    }[kind]
    assert_short_sets(COPSRegressor(estimator), pl.from_pandas(x) if missing == "polars" else x, y)


class Spy(RegressorMixin, BaseEstimator):
    """Predicts 0, and tells the test what it was given."""

    seen = None

    def fit(self, X, y, **options):
        Spy.seen.append((X, options))
        self.fitted_ = True
        return self

    def predict(self, X):
        Spy.seen.append((X, None))
        return np.zeros(X.shape[0] if hasattr(X, "shape") else len(X["a"] if isinstance(X, dict) else X))


@pytest.fixture
def seen(monkeypatch):
    monkeypatch.setattr(Spy, "seen", [])
    return Spy.seen


FORMS = {
    "int16": lambda a: (a * 9).astype(np.int16),
    "float32": lambda a: a.astype(np.float32),
    "vector": lambda a: a[:, 0],
    "images": lambda a: np.tile(a[:, :, None], 40).astype(np.uint8),
    "csc": sparse.csc_matrix,
    "coo": sparse.coo_array,
    "texts": lambda a: [f"row {value}" for value in a[:, 0]],
    "series of texts": lambda a: pd.Series([f"row {value}" for value in a[:, 0]], index=np.arange(N)[::-1]),
    "tokens": lambda a: [[1] * (1 + row % 3) for row in range(N)],
    "records": lambda a: [{"a": value} for value in a[:, 0]],
    "named inputs": lambda a: {"a": a, "b": a[:, 0]},
    "mixed array": lambda a: np.array([[value, "text"] for value in a[:, 0]], dtype=object),
    "nested column": lambda a: pl.DataFrame({"a": a[:, 0], "b": [[1] * (row % 3) for row in range(N)]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_model_gets_x_as_it_is(form, seen, rng):
    x = FORMS[form](rng.random((N, 2)))
    model = COPSRegressor(Spy()).fit(x, rng.normal(size=N))
    assert np.isfinite(pickle.loads(pickle.dumps(model)).predict_interval(x)).all()

    def kind(value):
        return type(value), getattr(value, "dtype", None), getattr(value, "shape", ())[1:]

    assert {kind(given) for given, _ in seen} == {kind(x)}


def test_a_text_pipeline(rng):
    words = rng.integers(6, size=(N, 2))
    texts = [f"size{a} colour{b}" for a, b in words]
    y = 4.0 * words[:, 0] + 0.3 * rng.normal(size=N)
    assert_short_sets(COPSRegressor(make_pipeline(CountVectorizer(), Ridge(0.01))), texts, y)
    with pytest.raises(ValueError, match="TfidfVectorizer"):
        COPSRegressor().fit(texts, y)


@pytest.mark.parametrize("estimator", [Ridge(), None])
def test_a_sparse_matrix_is_never_made_dense(estimator, rng):
    columns = np.column_stack([rng.integers(3, size=N), rng.integers(3, 200_000, size=N)])
    x = sparse.csr_matrix((np.ones(2 * N), columns.ravel(), 2 * np.arange(N + 1)), shape=(N, 200_000))
    y = 10.0 * columns[:, 0] + 0.3 * rng.normal(size=N)
    tracemalloc.start()
    try:
        assert_short_sets(COPSRegressor(estimator), x, y)
        assert tracemalloc.get_traced_memory()[1] < 8 * N * 200_000 / 4
    finally:
        tracemalloc.stop()


DAYS = pd.Series(pd.to_datetime(["2024-01-13", None, "2024-03-02"]))
SECONDS = np.array([1705104000, np.nan, 1709337600])


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (DAYS, SECONDS),
        (DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), SECONDS),
        (DAYS.dt.date, SECONDS),
        (DAYS.dt.to_period("D"), SECONDS),
        (DAYS - pd.Timestamp(0), SECONDS),
        (DAYS.dt.strftime("%Y-%m-%d"), SECONDS),
        (DAYS.dt.strftime("%d/%m/%Y"), SECONDS),
        (DAYS.dt.strftime("%b %d, %Y").astype("category"), SECONDS),
        (DAYS.copy().astype("timestamp[s][pyarrow]"), SECONDS),  # pandas 3.0 overwrites NaT in what it casts.
        (pl.from_pandas(DAYS).dt.date(), SECONDS),
        (pl.from_pandas(DAYS).dt.replace_time_zone("UTC"), SECONDS),
        (pl.from_pandas(DAYS).dt.strftime("%Y-%m-%d"), SECONDS),
        (pd.Series([datetime.time(0, 1), None, datetime.time(2)]), [60, np.nan, 7200]),
        (pd.Series([decimal.Decimal("1.5"), None, decimal.Decimal(2)]), [1.5, np.nan, 2]),
        (pl.Series([decimal.Decimal("1.5"), None, decimal.Decimal(2)]), [1.5, np.nan, 2]),
        (pd.Series([True, None, False], dtype="boolean"), [1, np.nan, 0]),
        (pl.Series([True, None, False]), [1, np.nan, 0]),
    ],
)
def test_dates_and_decimals_are_numbers(column, expected):
    frame = (pl if isinstance(column, pl.Series) else pd).DataFrame({"when": column})
    np.testing.assert_array_equal(TableLayout.learn(frame).read(frame).numbers[:, 0], expected)


@pytest.mark.parametrize("values", [["2019", "2020"], ["May", "June"], ["2024-01-01", "soon"], ["1.5", "2.5"]])
def test_other_text_is_a_category(values):
    assert list(TableLayout.learn(pd.DataFrame({"when": values})).categories) == ["when"]


def test_a_line_finds_the_trend_in_dates_as_text(rng):
    days = rng.integers(2000, size=N)
    frame = pd.DataFrame({"sold": (np.datetime64("2020-01-01") + days).astype(str)})
    assert_short_sets(COPSRegressor(LinearRegression()), frame, days / 100 + 0.3 * rng.normal(size=N))


def test_the_models_own_error_comes_through(sample):
    x, y = sample
    rare = x[["site"]].assign(ward=[f"ward {row % 200}" for row in range(N)])
    for encoder in (OneHotEncoder(), OneHotEncoder(categories=[["north"], ["ward 0"]])):
        with pytest.raises(ValueError, match="Found unknown categories"):
            COPSRegressor(make_pipeline(encoder, Ridge())).fit(rare, y)
    with pytest.raises(ValueError, match="could not convert") as caught:
        COPSRegressor(Ridge()).fit(x.assign(age=np.nan), y)
    assert "contains NaN" in caught.value.__notes__[0]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
@pytest.mark.parametrize("booster", ["lightgbm", "xgboost", "catboost"])
def test_text_columns_around_boosted_trees(booster, library, sample):
    module = pytest.importorskip(booster)
    estimator = {
        "lightgbm": lambda: make_pipeline(
            module.LGBMRegressor(n_estimators=20, learning_rate=0.3, verbose=-1, n_jobs=1)
        ),
        "xgboost": lambda: module.XGBRegressor(n_estimators=20, n_jobs=1),
        "catboost": lambda: module.CatBoostRegressor(20, 0.3, verbose=0, allow_writing_files=False, thread_count=1),
    }[booster]()
    assert_short_sets(COPSRegressor(estimator), library(sample[0]), sample[1])


def test_options_reach_the_models_fit(seen, rng):
    x = np.arange(N, dtype=float)[:, None]
    validation = [(np.zeros((3, 1)), np.zeros(3))]
    COPSRegressor(Spy()).fit(x, rng.normal(size=N), eval_set=validation, X_val=x, offset=x[:, 0])
    fits = [(given, options) for given, options in seen if options]
    assert len(fits) == 5
    for given, options in fits:
        assert options["eval_set"] is validation
        assert len(options["X_val"]) == N
        np.testing.assert_array_equal(options["offset"], given[:, 0])
    with pytest.raises(TypeError, match="none is trained here"):
        COPSRegressor().fit(x, x[:, 0], eval_set=validation)


class TrainedNetwork(RegressorMixin, BaseEstimator):
    def __init__(self, weights):
        self.weights = weights

    def predict(self, X):
        return X @ self.weights


@pytest.mark.parametrize("rows", [21, 30])
def test_a_trained_model_needs_few_rows_and_no_fitted_attribute(rows, rng):
    x = rng.normal(size=(rows, 2))
    model = COPSRegressor(TrainedNetwork(np.ones((2, 1))), 0.05, prefit=True)
    assert model.fit(x, x.sum(axis=1) + rng.normal(size=rows)).ranked_.sum() == 20
    assert np.isfinite(model.predict_interval(x)).all()


def test_beyond_the_fitted_range_the_sets_follow_the_model(rng):
    far = np.array([[3.0, 0.5], [-2.0, 0.5], [9.0, 9.0]])
    for seed in range(8):
        x = rng.random((N, 2))
        model = COPSRegressor(LinearRegression(), random_state=seed).fit(x, 10 * x[:, 0] + rng.normal(size=N))
        intervals = model.predict_interval(far)
        assert (np.abs(intervals.mean(axis=1) - model.predict(far)) < 0.15 * np.diff(intervals)[:, 0]).all()


FORKING = """
import multiprocessing, numpy as np, cops_jax as cops

def work():
    from cops_jax.sklearn import COPSRegressor
    for call in (lambda: cops.fit(x, x), lambda: COPSRegressor().fit(x[:, None], x)):
        try:
            call()
        except RuntimeError as error:
            print(error, flush=True)

x = np.arange(30.0)
cops.rule_of_thumb(x)
child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
child.start()
child.join(60)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, check=True)
    assert done.stdout.count('get_context("spawn")') == 2
