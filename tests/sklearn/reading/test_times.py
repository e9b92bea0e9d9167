"""Times must be of the kind that was fitted, and reach the user's model in the fitted unit and zone."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeRegressor

from cops_jax.sklearn import COPSRegressor, ShiftEstimator
from cops_jax.sklearn._reading.layout import TableLayout

pytestmark = pytest.mark.usefixtures("small_learners")

HOURS = pd.Series(pd.date_range("2024-01-13", periods=250, freq="h", unit="us"))
TOKYO = HOURS.dt.tz_localize("Asia/Tokyo")
KINDS = {
    "dates": [HOURS, HOURS.dt.date, HOURS.dt.to_period("h"), pl.from_pandas(HOURS)],
    "dates with a time zone": [TOKYO, TOKYO.astype(object), pl.from_pandas(TOKYO)],
    "times of day": [HOURS.dt.time, pl.from_pandas(HOURS).dt.time()],
    "durations": [HOURS - HOURS[0], pl.from_pandas(HOURS - HOURS[0])],
    "numbers": [pd.Series(np.arange(250)), pl.Series(np.arange(250.0))],
}


def frame(column):
    return (pl if isinstance(column, pl.Series) else pd).DataFrame({"when": column})


@pytest.mark.parametrize("asked", KINDS)
@pytest.mark.parametrize("fitted", KINDS)
def test_only_the_fitted_kind_is_read(fitted, asked):
    for first in KINDS[fitted]:
        columns = TableLayout.learn(frame(first))
        for second in KINDS[asked]:
            if asked == fitted:
                assert np.isfinite(columns.read(frame(second)).numbers).all()
            else:
                with pytest.raises(ValueError, match=f"holds {asked}, but in fit it held {fitted}. Give"):
                    columns.read(frame(second))
        assert np.isnan(columns.read(pd.DataFrame({"when": [np.nan, np.nan]})).numbers).all()


def test_zones_in_text_count_too():
    zoned, naive = (frame(times.map(datetime.datetime.isoformat)) for times in (TOKYO, HOURS))
    columns = TableLayout.learn(zoned)
    np.testing.assert_array_equal(columns.read(zoned).numbers, columns.read(frame(TOKYO)).numbers)
    with pytest.raises(ValueError, match="Give dates with a time zone"):
        columns.read(naive)
    with pytest.raises(ValueError, match="mixes dates with a time zone and without"):
        columns.read(pd.concat([zoned, naive]))


def test_the_estimators_refuse_another_kind_after_pickling(rng):
    model = COPSRegressor(LinearRegression()).fit(frame(TOKYO), rng.normal(size=250))
    shift = ShiftEstimator().fit(frame(TOKYO), frame(TOKYO[:50]))
    model, shift = pickle.loads(pickle.dumps((model, shift)))
    for method in (model.predict, model.predict_set, model.assign_bins, shift.predict):
        with pytest.raises(ValueError, match="Give dates with a time zone"):
            method(frame(HOURS))


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y %H:%M:%S", "%B %d, %Y at %H", "%d.%m.%Y %H%M", "%Y/%m/%d %H"],
)
def test_dates_as_text_are_read_without_a_warning(form):
    texts = frame(HOURS.dt.strftime(form))
    with warnings.catch_warnings(action="error"):
        found = TableLayout.learn(texts).read(texts).numbers
    np.testing.assert_array_equal(found, TableLayout.learn(frame(HOURS)).read(frame(HOURS)).numbers)


def in_forms(times):
    """The same times in several units and containers."""
    pandas = [frame(times.dt.as_unit(unit)) for unit in ("us", "ns", "s")]
    return [*pandas, pl.from_pandas(pandas[0]), pl.from_pandas(pandas[1]), pa.Table.from_pandas(pandas[1])]


DAYS = np.datetime64("2024-01-01") + np.arange(250)
FORMS = {
    "array": [DAYS[:, None].astype(f"datetime64[{unit}]") for unit in ("us", "ns", "D")]
    + [[[day] for day in DAYS.astype("datetime64[s]")]],
    "days": [DAYS[:, None], DAYS[:, None].astype("datetime64[ns]")],
    "frame": in_forms(HOURS),
    "polars": [frame(pl.Series(DAYS)), *in_forms(pd.Series(DAYS))],
    "durations": in_forms(HOURS - HOURS[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_tree_gives_the_same_answers_in_any_unit(form, rng):
    fitted, *others = FORMS[form]
    model = COPSRegressor(DecisionTreeRegressor()).fit(fitted, np.arange(250) / 10 + rng.normal(size=250))
    model = pickle.loads(pickle.dumps(model))
    for asked in others:
        np.testing.assert_array_equal(model.predict(asked), model.predict(fitted))
        np.testing.assert_array_equal(model.predict_interval(asked), model.predict_interval(fitted))


def as_the_model_gets_it(fitted, asked):
    columns = TableLayout.learn(fitted)
    return columns.in_fitted_units(columns.read(asked)).given


def test_the_model_reads_the_clock_of_the_fitted_zone():
    in_london = frame(TOKYO.dt.tz_convert("Europe/London").dt.as_unit("ns"))
    kept = in_london.copy()
    for asked in (in_london, pl.from_pandas(in_london), in_london.astype(object)):
        pd.testing.assert_series_equal(as_the_model_gets_it(frame(TOKYO), asked)["when"], TOKYO, check_names=False)
        assert as_the_model_gets_it(pl.from_pandas(frame(TOKYO)), asked).equals(pl.from_pandas(frame(TOKYO)))
    pd.testing.assert_frame_equal(in_london, kept)


def test_times_outside_a_table():
    finer = DAYS.astype("datetime64[ns]")
    assert as_the_model_gets_it(DAYS, finer).dtype == DAYS.dtype
    assert as_the_model_gets_it({"day": DAYS}, {"day": finer})["day"].dtype == DAYS.dtype
    assert as_the_model_gets_it(HOURS, HOURS.dt.as_unit("ns")).equals(HOURS)
    with pytest.raises(ValueError, match="Give dates with a time zone"):
        as_the_model_gets_it(TOKYO, HOURS)
    with pytest.raises(ValueError, match=r"beyond the range of datetime64\[ns\]"):
        as_the_model_gets_it(finer, DAYS + 10**6)


@pytest.mark.parametrize("unit", ["ns", "us", "ms", "s"])
@pytest.mark.parametrize("times", [HOURS, TOKYO, HOURS.dt.strftime("%Y-%m-%d %H:%M")], ids=["dates", "zoned", "text"])
def test_dates_may_come_as_counts_since_1970(times, unit):
    counts = pd.Series(pd.DatetimeIndex(times).as_unit(unit).asi8)
    columns = TableLayout.learn(frame(times))
    expected = columns.read(frame(times)).numbers
    for asked in (frame(counts), frame(pl.Series(counts)), counts.to_numpy()[:, None], frame(counts.astype(float))):
        np.testing.assert_array_equal(columns.read(asked).numbers, expected)
    assert np.isnan(columns.read(frame(counts.astype("Int64").shift())).numbers[0])
    for others in ([2024, 2025], [20240113], [2024011312], [202401131200], [19735.0], [counts[0], 7]):
        with pytest.raises(ValueError, match="holds numbers, but in fit it held dates"):
            columns.read(frame(pd.Series(others)))


def test_short_durations_and_mixed_arrays_may_come_as_nanoseconds():
    durations = pd.Series(pd.to_timedelta(np.arange(10, 500), "s")).dt.as_unit("ns")
    columns = TableLayout.learn(frame(durations))
    expected = columns.read(frame(durations)).numbers
    np.testing.assert_array_equal(columns.read(frame(durations.astype("int64"))).numbers, expected)
    mixed = frame(HOURS.dt.as_unit("ns")).assign(site="north")
    columns = TableLayout.learn(mixed.to_numpy())
    expected = columns.read(mixed.to_numpy()).numbers
    np.testing.assert_array_equal(columns.read(mixed.astype({"when": "int64"}).to_numpy()).numbers, expected)


def test_around_1970_only_nanoseconds_are_taken():
    days = pd.Series(pd.date_range("1969-12-01", periods=250, unit="ns"))
    columns = TableLayout.learn(frame(days))
    np.testing.assert_array_equal(columns.read(frame(days.astype("int64"))).numbers, columns.read(frame(days)).numbers)
    with pytest.raises(ValueError, match="holds numbers"):
        columns.read(frame(days.astype("int64") // 10**9))


@pytest.mark.parametrize("estimator", [None, DecisionTreeRegressor(max_depth=3)])
def test_whole_nanoseconds_get_the_sets_of_their_dates(estimator, rng):
    counts = HOURS.dt.as_unit("ns").astype("int64")
    for as_x in (frame, lambda column: frame(pl.Series(column)), lambda column: column.to_numpy()[:, None]):
        model = COPSRegressor(estimator, route="model").fit(as_x(HOURS), np.arange(250) / 10 + rng.normal(size=250))
        np.testing.assert_array_equal(model.predict_interval(as_x(counts)), model.predict_interval(as_x(HOURS)))


def test_dates_whose_day_could_be_the_month_get_a_warning(rng):
    texts = frame(pd.Series([f"{1 + row % 12:02}/{1 + row % 7:02}/2024" for row in range(250)]))
    for fit in (
        lambda x: COPSRegressor(LinearRegression()).fit(x, rng.normal(size=250)),
        lambda x: ShiftEstimator(GaussianNB()).fit(x, x),
    ):
        with pytest.warns(UserWarning, match="'when' .* could be swapped.*format='%d/%m/%Y'") as caught:
            fit(texts)
        assert [warning.filename for warning in caught] == [__file__]
        with warnings.catch_warnings(action="error"):
            fit(texts.replace("01/01/2024", "13/01/2024"))
