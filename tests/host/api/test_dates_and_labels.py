"""An x of dates or labels gives the band of the numbers that stand for them."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import Ridge

import cops_jax as cops
from cops_jax._host.api.notices import note_dependence
from cops_jax.frames import to_frame
from cops_jax.sklearn import COPSRegressor
from tests.support import STORED
from tests.support.checks import plan_changed

STEPS = np.arange(120)
Y = (STEPS // 40 * 10 + np.sin(STEPS)).astype(np.float32)
DAYS = np.datetime64("2024-01-01") + STEPS
STAMPS = pd.Series(DAYS.astype("datetime64[ns]"))
TOWNS = np.array(["north", "east", "south"])[STEPS // 40]

TIMES = {
    "numpy": DAYS,
    "python": DAYS.tolist(),
    "text": DAYS.astype(str).tolist(),
    "pandas": STAMPS,
    "index": pd.DatetimeIndex(STAMPS),
    "zoned": STAMPS.dt.tz_localize("Europe/Paris"),
    "periods": STAMPS.dt.to_period("D"),
    "polars": pl.Series(DAYS),
    "milliseconds": np.datetime64("2024-06-20T10:00") + STEPS.astype("timedelta64[ms]"),
    "times of day": [datetime.time(step // 10, step % 10) for step in STEPS.tolist()],
    "durations": pd.to_timedelta(STEPS, "h"),
}


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.fixture(scope="module")
def by_number():
    return cops.predict(cops.fit(STEPS, Y, cops.edge_bins([40, 80]), 0.3), STEPS)


@pytest.mark.parametrize("x", TIMES.values(), ids=TIMES)
def test_times_give_the_band_of_their_order(x, by_number):
    for partition in (cops.quantile_bins(x, 3), cops.edge_bins([x[40], x[80]])):
        assert_same(cops.predict(cops.fit(x, Y, partition, 0.3), x), by_number)


def test_bins_are_shown_as_dates():
    def names(partition):
        return list(partition._names().values())

    assert names(cops.quantile_bins(DAYS, 3))[1] == "[2024-02-10, 2024-03-21)"
    assert names(cops.uniform_bins("2024-01-01", datetime.date(2024, 1, 2), 2))[0] == "(-inf, 2024-01-01 12:00)"
    assert names(cops.quantile_bins(TIMES["times of day"], 3))[1] == "[04:00, 08:00)"
    with pytest.warns(cops.SmallBinWarning, match="2024-01-03"):
        cops.predict(cops.fit(DAYS, Y, cops.edge_bins(DAYS[[2, 80]]), 0.3), DAYS)


def test_a_frame_of_a_date_and_a_number_with_widths_as_durations():
    x = pd.DataFrame({"sold": STAMPS, "area": STEPS % 7})
    plain = np.column_stack([STEPS - 60, STEPS % 7])
    band = cops.fit(x, Y, bandwidth=0.5, score="joint", x_bandwidth=[np.timedelta64(1, "W"), 2])
    expected = cops.p_values(cops.fit(plain, Y, bandwidth=0.5, score="joint", x_bandwidth=[7, 2]), plain, Y)
    assert_same(cops.p_values(band, x[["area", "sold"]], Y), expected)
    assert_same(cops.rule_of_thumb(x), cops.rule_of_thumb(plain))


@pytest.mark.slow
@pytest.mark.parametrize("x", [DAYS, TOWNS], ids=["dates", "labels"])
def test_tuned_bands_are_saved_and_pickled_with_their_codes(x, tmp_path):
    band = cops.tune(jax.random.key(0), x, Y, bins=2 if x is DAYS else None).band
    cops.save(tmp_path / "band", band)
    for twin in (cops.load(tmp_path / "band"), pickle.loads(pickle.dumps(band))):
        assert_same(cops.predict(twin, x), cops.predict(band, x))


def test_stored_bands_over_dates_and_labels_open():
    with plan_changed(lattice_rows=0):  # as they were fitted
        by_number = cops.predict(cops.fit(STEPS, Y, cops.edge_bins([40, 80]), 0.3), STEPS)
    assert_same(cops.predict(cops.load(STORED / "dates.cops"), DAYS), by_number)
    assert_same(cops.predict(cops.load(STORED / "labels.cops"), TOWNS), by_number)


@pytest.mark.parametrize("kind", [np.asarray, list, pd.Series, pd.Categorical, pl.Series, pd.DataFrame])
def test_labels_give_a_bin_each(kind, by_number):
    x = kind(TOWNS)
    for partition in (None, cops.label_bins(3), cops.label_bins(x), cops.label_bins(["south", "north", "east"])):
        assert_same(cops.predict(cops.fit(x, Y, partition, 0.3), TOWNS), by_number)


def test_an_arrow_table(by_number):
    for x in (pa.table({"day": DAYS}), pa.table({"day": STEPS})):
        assert_same(cops.predict(cops.fit(x, Y, cops.quantile_bins(x, 3), 0.3), x), by_number)


def test_a_categorical_keeps_its_order_and_may_hold_numbers():
    x = pd.Categorical([30, 10, 30], categories=[30, 20, 10])
    assert cops.label_bins(x).assign([10, 30, 20]).tolist() == [1, 0, 2]


def test_a_label_that_was_not_fitted_gets_the_whole_line():
    with pytest.warns(cops.SmallBinWarning, match="'west'"):
        assert np.isinf(cops.predict(cops.fit(TOWNS, Y, bandwidth=0.3), ["west", "east"]).length).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cops.fit(DAYS, Y, cops.uniform_bins(0, 1, 3)), "Make them from dates"),
        (lambda: cops.fit(STEPS, Y, cops.quantile_bins(DAYS, 3)), "Give dates there too"),
        (lambda: cops.fit(TIMES["zoned"], Y, cops.quantile_bins(DAYS, 3)), "dates with a time zone where"),
        (lambda: cops.fit(STAMPS.mask(STEPS == 5), Y), "nan at row 5"),
        (lambda: cops.fit(["2024-02-30"], [1]), "'2024-02-30', which is not a date"),
        (lambda: cops.fit(["1.5", "2", "NA"], Y[:3]), r"as text, beside \['NA'\]"),
        (lambda: cops.fit(["20/06/2024"], Y[:1]), "to_datetime"),
        (lambda: cops.fit([np.nan, *DAYS.tolist()[1:]], Y), "nan at row 0"),
        (lambda: cops.fit(DAYS, Y, score="joint", x_bandwidth=np.timedelta64(1, "M")), "no fixed length"),
        (lambda: cops.fit(TOWNS, Y, cops.label_bins(2)), "3 labels"),
        (lambda: cops.fit(TOWNS, Y, cops.label_bins(["north", "east"])), "'south'"),
        (lambda: cops.quantile_bins(DAYS, 3).assign(np.zeros((4, 2))), "2 column"),
        (lambda: cops.edge_bins([1.0]).assign(DAYS), "dates or times where numbers are needed"),
        (lambda: jax.jit(cops.quantile_bins(DAYS, 3).assign)(STEPS), "cannot be traced"),
    ],
)
def test_kinds_that_do_not_match_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_dependence_is_mentioned_once_and_only_for_dates(caplog):
    note_dependence.cache_clear()
    cops.fit(TOWNS, Y, bandwidth=0.3)
    assert "independent" not in caplog.text
    for _ in range(2):
        cops.fit(DAYS, Y, cops.quantile_bins(DAYS, 3), 0.3)
    assert caplog.text.count("independent") == 1


@pytest.mark.slow
@pytest.mark.usefixtures("small_learners")
def test_a_model_that_cannot_predict_from_dates_gets_numbers(caplog):
    note_dependence.cache_clear()
    model = COPSRegressor(Ridge()).fit(x := STAMPS.to_frame("sold"), STEPS + np.sin(STEPS))
    np.testing.assert_allclose(model.predict(x), STEPS, atol=1)
    assert "independent" in caplog.text


def test_a_frame_of_sets_keeps_the_users_index():
    sets = cops.Sets([[0, 2], [5, 5]], [[1, 3], [6, 6]], [False, False])
    cars = pd.DataFrame({"hp": [70, 90]}, pd.MultiIndex.from_tuples([("b", 1), ("a", 2)], names=["make", "id"]))
    assert cars.join(to_frame(sets, index=cars))[["hp", "lower"]].to_numpy().tolist() == [[70, 0], [70, 2], [90, 5]]
    assert to_frame(sets, index=["p", "q"], library="polars")["index"].to_list() == ["p", "p", "q"]
    with pytest.raises(ValueError, match="1 labels, but there are 2 sets"):
        to_frame(sets, index=cars[:1])


def test_a_fit_parses_each_date_once(rng):
    class Counted(datetime.datetime):
        reads = 0

        def time(self):
            Counted.reads += 1
            return super().time()

    cops.fit([Counted(2024, 1, 1 + row % 28) for row in range(100)], rng.normal(size=100), bandwidth=0.5)
    assert Counted.reads == 100


def test_an_arrow_column_keeps_its_time_zone(rng):
    naive = pd.DataFrame({"sold": pd.date_range("2024-01-01", periods=100, freq="h")})
    zoned = naive.assign(sold=naive["sold"].dt.tz_localize("Asia/Tokyo"))
    bins = cops.quantile_bins(pa.Table.from_pandas(zoned), 2)
    np.testing.assert_array_equal(bins.assign(zoned), np.arange(100) >= 50)
    with pytest.raises(ValueError, match="Give dates with a time zone"):
        bins.assign(naive)


def test_bins_that_hold_an_arrow_columns_times_in_utc_still_take_it():
    hours = pd.date_range("2024-01-01", periods=100, freq="h", tz="Asia/Tokyo")
    bins = cops.quantile_bins(hours.tz_convert(None), 2)
    with pytest.warns(UserWarning, match="read in UTC"):
        np.testing.assert_array_equal(bins.assign(pa.table({"sold": hours})), np.arange(100) >= 50)
