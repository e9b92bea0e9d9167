"""The report for a reviewer, and diagnostics on frames."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import cops_jax as cops
from cops_jax import Sets, diagnostics, plot
from cops_jax._host.promises import Promise
from cops_jax.diagnostics._report import HeldOut, report_on
from cops_jax.sklearn import COPSRegressor

pytestmark = pytest.mark.usefixtures("small_learners")

SIZES = ["small", "medium", "large"]


def patients(rng, n):
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n),
            "sex": rng.choice(["F", "M"], n),
            "size": pd.Categorical(rng.choice(SIZES, n), SIZES, ordered=True),
            "dose": np.where(rng.random(n) < 0.1, np.nan, rng.random(n)),
            "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )
    return frame, frame["age"] + 10 * (frame["sex"] == "M") + rng.normal(size=n)


def in_polars(frame):
    return pl.from_pandas(frame.astype({"size": str})).cast({"size": pl.Enum(SIZES)})


def reported(rng, chance_of_a_miss, x, ranked=10**6):
    rows = HeldOut(rng.random(len(x)) >= chance_of_a_miss, np.ones(len(x)), np.zeros(len(x), int), "length")
    return report_on(rows, x, Promise("", 0.1, np.array([ranked]), {0: "all"}))


def test_the_report_agrees_with_the_sets_in_any_kind_of_frame(rng):
    model = COPSRegressor(group_by="sex").fit(*patients(rng, 250))
    X, y = patients(rng, 200)
    sets = model.predict_set(X)
    report = diagnostics.report(model, X, y)
    frame = report.frame.set_index(["by", "group"])
    assert frame.groupby("by")["rows"].sum().to_dict() == dict.fromkeys(
        ["overall", "bin", *X, "length of the set"], 200
    )
    assert frame.loc["size"].index.tolist() == SIZES
    for line, rows in (
        (("overall", "all"), y == y),
        (("sex", "M"), X["sex"] == "M"),
        (("dose", "<missing>"), X["dose"].isna()),
    ):
        rows = rows.to_numpy()
        expected = [sets.contains(y)[rows].mean(), sets.length[rows].mean()]
        np.testing.assert_allclose(frame.loc[line, ["coverage", "length"]].astype(float), expected)
    assert "at least 90%, overall and within each group" in report.guarantee
    assert "2020-" in str(report)
    assert str(diagnostics.report(model, in_polars(X), y.to_numpy())) == str(pickle.loads(pickle.dumps(report)))
    assert diagnostics.report(model, X, y + 5).short_bins


def test_a_band_and_a_sparse_matrix_get_a_report_too(rng):
    x = rng.random(250)
    y = x + rng.normal(size=250)
    band = cops.fit(x, y, cops.uniform_bins(0, 1, 2), 0.5)
    assert len(diagnostics.report(band, x, y, 0.2).frame) == 1 + 2 + 5 + 2
    matrix = sparse.csr_matrix(x[:, None])
    report = diagnostics.report(COPSRegressor(LinearRegression(), cv=3).fit(matrix, y), matrix[:30], y[:30])
    assert np.isnan(report.p_value)
    assert "at least 78.577%" in report.guarantee
    with pytest.raises(TypeError, match="coverage_by"):
        diagnostics.report(LinearRegression(), x, y)


def test_a_bands_columns_are_matched_by_name(rng):
    X = pd.DataFrame({"a": rng.random(250), "b": 9 + rng.random(250)})
    band = cops.fit(X, X["a"], cops.quantile_bins(X.to_numpy(), 2), 0.5)
    assert str(diagnostics.report(band, X[["b", "a"]], X["a"]).frame[:5]) == str(
        diagnostics.report(band, X, X["a"]).frame[:5]
    )


def test_the_tests_take_one_row_of_each_subject(rng):
    x = rng.normal(size=(250, 4))
    subjects = np.arange(250) // 2
    model = COPSRegressor(LinearRegression()).fit(x, x[:, 0] + rng.normal(size=250), subjects=subjects)
    assert "nothing was tested" in diagnostics.report(model, x, x[:, 0] + 9).findings
    assert diagnostics.report(model, x, x[:, 0] + 9, subjects=subjects).is_flagged
    assert "under 50 rows" in diagnostics.report(model, x, x[:, 0], subjects=subjects // 5).findings


@pytest.mark.slow
def test_sound_sets_are_seldom_flagged_though_each_fit_has_a_coverage_of_its_own(rng):
    reports = [reported(rng, rng.beta(6, 55), rng.normal(size=(600, 8)), ranked=60) for _ in range(200)]
    assert np.mean([report.is_flagged for report in reports]) < 0.05
    assert np.mean([report.p_value < 0.1 for report in reports]) < 0.1 + 3 * 0.3 / np.sqrt(200)


@pytest.mark.parametrize("kind", ["one column", "a pair"])
def test_misses_that_follow_x_are_flagged(kind, rng):
    x = rng.normal(size=(3000, 8))
    is_bad = x[:, 5] > 0.7 if kind == "one column" else (x[:, 5] > 0) & (x[:, 2] > 0)
    report = reported(rng, np.where(is_bad, 0.34, 0.02), x)
    assert (report.is_flagged, report.short_bins) == (True, [])
    assert 0.06 < report.excess_risk < 0.12 + 3 * 0.3 / np.sqrt(2400)
    assert "FLAG: a classifier can predict" in str(report)


@pytest.mark.parametrize("kind", [pd.DataFrame, in_polars])
def test_groups_may_be_several_columns_and_keep_their_order(kind, rng):
    X, y = patients(rng, 200)
    sets = Sets.between(X["age"].to_numpy() - 2.0, X["age"].to_numpy() + 2.0)
    assert diagnostics.coverage_by(sets, y, kind(X)["size"]).groups.tolist() == SIZES
    found = diagnostics.coverage_by(sets, y, kind(X)[["sex", "size"]])
    assert found.groups.tolist() == [f"{sex}, {size}" for sex in "FM" for size in SIZES]
    assert found.coverage[:3].min() > 0.8 > 0 == found.coverage[3:].max()
    for table in (kind(X), pa.Table.from_pandas(X)):
        assert diagnostics.worst_slab_coverage(sets, table, y) < 0.3


@pytest.mark.parametrize("kind", [pd.DataFrame, in_polars])
def test_along_draws_each_group_with_the_other_columns_held(kind, rng):
    X, y = patients(rng, 250)
    model = COPSRegressor(group_by="sex").fit(kind(X), y)
    ax = plot.along(model, kind(X), y, x="age", by="sex")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sex F", "sex M"]
    assert (ax.get_xlabel(), ax.get_title()) == ("age", "90% band, with size, dose, seen held at typical values")
    ax = plot.along(model, kind(X), x="age", by="sex", levels=[0.1, 0.5, 0.9])
    women, men = (ax.lines[place].get_xydata() for place in (1, 4))
    assert np.abs(women[:, 1] - women[:, 0]).mean() < 2 > np.abs(men[:, 1] - men[:, 0] - 10).mean()
    assert len(plot.along(model, kind(X), y, x="seen").collections) > 1
    for options, message in (({"x": "height"}, "no column of X"), ({"x": "dose", "by": "age"}, "at most 8")):
        with pytest.raises(ValueError, match=message):
            plot.along(model, kind(X), **options)
    pyplot.close("all")


def test_along_takes_codes_and_groups_of_the_users_own(rng):
    site = rng.choice([1_000_001, 1_000_002], 250)
    X = pd.DataFrame({"hour": rng.integers(12, size=250)})
    y = 3 * X["hour"] + rng.normal(size=250)
    memberships = rng.random((250, 2)) < 0.6
    model = COPSRegressor(make_pipeline(OneHotEncoder(), LinearRegression()))
    model.fit(X, y, groups=site, memberships=memberships)
    ax = plot.along(model, X, y, groups=site, memberships=memberships)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["group 1000001", "group 1000002"]
    hours, medians = plot.along(model, X, groups=list(site), levels=[0.5]).lines[0].get_xydata().T
    np.testing.assert_allclose(medians, 3 * hours, atol=1.5)
    with pytest.raises(TypeError, match="Fit it"):
        plot.along(COPSRegressor(), X)
    pyplot.close("all")


def test_covering_some_rows_too_often_raises_no_flag(rng):
    x = rng.normal(size=(3000, 2))
    report = reported(rng, np.where(x[:, 0] > 0, 0.1, 0), x)
    assert report.p_value <= 0.01
    assert not report.is_flagged
