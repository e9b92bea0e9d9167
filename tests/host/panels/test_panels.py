"""`frames.backtest`: many series, leads, bins and the daily job. `stored/job.cops` is the first 60 days of `panel`."""

import re
import shutil
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import cops_jax as cops
from cops_jax import frames, online
from cops_jax._host.panels.bins import assign_bins
from cops_jax._host.panels.running import _batches
from tests.support import STORED
from tests.support.checks import precision

DAYS = pd.date_range("2021-01-01", periods=1300)
NAMES = {"series": "shop", "time": "day"}


def panel(lengths=(90, 70, 40)):
    """Series of different scales and starts, with no randomness."""
    parts = []
    for place, length in enumerate(lengths):
        steps = np.arange(length)
        forecast = 100.0**place * (10 + np.sin(steps / 5))
        y = forecast + 100.0**place * np.sin(steps**2.0 + place)
        kind = np.select([(steps % 11 == 0) & (steps > 50), steps % 5 == 0], ["sale", "offer"], "plain")
        days = DAYS[10 * place :][:length]
        parts.append(pd.DataFrame({"shop": f"s{place}", "day": days, "kind": kind, "f": forecast, "y": y}))
    return pd.concat(parts, ignore_index=True)


def windows(cutoffs, leads, rng):
    """A random walk's cross-validation, as statsforecast writes it."""
    walk = rng.normal(size=max(cutoffs) + leads + 1).cumsum()
    cutoff = np.repeat(cutoffs, leads)
    time = cutoff + np.tile(np.arange(1, leads + 1), len(cutoffs))
    return pd.DataFrame({"unique_id": 7, "ds": DAYS[time], "cutoff": DAYS[cutoff], "y": walk[time], "f": walk[cutoff]})


def assert_same_sets(found, expected):
    for name in ("pieces", "length", "lower_1", "upper_1"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5])
def test_each_series_is_as_if_alone_whatever_the_order_of_the_rows(horizon):
    table = panel([1100, 3, 200, *range(30, 47)])
    found = frames.backtest(table.sample(frac=1, random_state=0), "y", "f", **NAMES, bins=1, horizon=horizon)
    with precision("float64"):
        for shop in ("s0", "s1", "s7", "s19"):
            own = found[found["shop"] == shop].sort_index()
            y, forecast = (np.pad(own[name], (0, 1100 - len(own)), constant_values=np.nan) for name in "yf")
            alone = jax.device_get(online.backtest(None, y, forecast, horizon=horizon).sets)[: len(own)]
            np.testing.assert_allclose(own["lower_1"], alone.lower[:, 0], rtol=1e-9)
            np.testing.assert_array_equal(own["covered"], alone.contains(own["y"]))


def test_one_long_series_does_not_keep_a_batch_of_short_ones_waiting():
    batches = list(_batches(np.array([10] * 40 + [10**6])))
    assert [(len(streams), width) for streams, width in batches] == [(1, 1), (32, 32), (8, 32)]


def test_a_frame_comes_back_in_its_own_library_and_order_and_is_not_changed():
    table = panel().iloc[::-1].assign(length=1)
    before = table.copy()
    found = frames.backtest(table, "y", "f", **NAMES)
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(found[table.columns], before)
    for other in (pl.from_pandas(table), table.set_index(["shop", "day"]), table.astype({"day": str})):
        np.testing.assert_array_equal(frames.backtest(other, "y", "f", **NAMES)["cops_lower_1"], found["cops_lower_1"])


@pytest.mark.parametrize("cutoffs", [np.arange(150), 3 * np.arange(150), np.cumsum(1 + np.arange(150) ** 2 % 5)])
def test_no_lead_sees_a_y_after_its_cutoff_and_each_sees_the_last_before_it(cutoffs, rng):
    table = windows(cutoffs, 4, rng)
    found = frames.backtest(table, "y", "f")
    assert found["lead"].tolist() == [1, 2, 3, 4] * 150
    day = DAYS[cutoffs[100]]
    changed = frames.backtest(table.assign(y=table["y"] + 3 * (table["ds"] > day)), "y", "f")
    assert_same_sets(changed[table["cutoff"] <= day], found[table["cutoff"] <= day])
    for lead in (1, 4):
        own = found[found["lead"] == lead]
        first_to_know = own.index[own["cutoff"] >= own["ds"][own["ds"] > day].min()][0]
        assert changed["lower_1"][first_to_know] != found["lower_1"][first_to_know]
    lengths = found.groupby("lead")["length"].median()
    assert lengths[4] > 1.4 * lengths[1]


def as_of(table, day, horizon):
    """What is on hand that evening: the forecasts of the next days, and y so far."""
    known = table[table["day"] <= day + pd.Timedelta(days=horizon)]
    return known.assign(y=known["y"].where(known["day"] <= day))


@pytest.mark.parametrize(
    ("horizon", "ahead", "overlap", "x"),
    [(1, 1, 0, None), (3, 3, 0, "kind"), (3, 3, 1000, None), (2, 6, 0, "kind"), (4, 0, 0, None)],
)
def test_day_by_day_gives_the_sets_of_one_backtest(horizon, ahead, overlap, x, tmp_path):
    table = panel()
    table.loc[[30, 31, 32, 33, 60], "y"] = np.nan
    options = NAMES | {"horizon": horizon, "x": x}
    whole = frames.backtest(table, "y", "f", **options)
    last = DAYS[0] - pd.Timedelta(days=1)
    for day in DAYS[[0, 1, 2, 20, 29, 30, 31, 32, 33, 34, 35, 54, 55, 56, 56, 100]]:
        today = as_of(table, day, ahead)
        today = today[today["day"] > min(last, day - pd.Timedelta(days=overlap + 1))]
        with warnings.catch_warnings(record=True, action="always") as warned:
            found = frames.backtest(today, "y", "f", **options, state=tmp_path / "job")
        said = " ".join(str(warning.message) for warning in warned)
        assert not re.search("gap|another forecast|missing when", said)
        is_due = found["day"] <= day + pd.Timedelta(days=horizon)
        assert "further ahead" in said or np.isinf(found["length"][~is_due]).all()
        assert_same_sets(found[is_due], whole.loc[found.index[is_due]])
        last = day
    assert_same_sets(frames.backtest(table, "y", "f", **options, state=tmp_path / "job"), whole)


def test_a_row_without_a_bin_joins_none_that_a_later_day_adds(tmp_path):
    table = panel([90])
    table.loc[52:54, "kind"] = None
    go_on(table[:55], tmp_path / "job")
    assert_same_sets(go_on(table, tmp_path / "job"), go_on(table, None))


def test_a_job_may_forecast_several_leads_each_day(rng, tmp_path):
    table = windows(np.arange(50), 3, rng)
    whole = frames.backtest(table, "y", "f")
    for day in DAYS[[20, *range(21, 30)]]:
        is_new = (table["cutoff"] == day) | (day == DAYS[20]) & (table["cutoff"] < day)
        today = table[is_new | (table["ds"] == day) & (whole["lead"] == 1)]
        found = frames.backtest(today.assign(y=today["y"].where(today["ds"] <= day)), "y", "f", state=tmp_path / "job")
        assert_same_sets(found, whole.loc[found.index])


@pytest.fixture
def job(tmp_path):
    return shutil.copy(STORED / "job.cops", tmp_path / "job")


def go_on(table, job, **options):
    return frames.backtest(table, "y", "f", **NAMES | {"horizon": 3, "x": "kind"} | options, state=job)


def test_a_stored_job_goes_on_as_one_backtest_would(job):
    found = go_on(panel(), job)
    np.testing.assert_allclose(found["lower_1"], go_on(panel(), None)["lower_1"], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.assign(y=table["y"] + (table.index == 5)), {}, "row 5 .* 2021-01-06 of 's0', which was"),
        (lambda table: table[table["day"] > DAYS[65]], {}, "leaves a gap: it is at 2021-03-08 .* ended at 2021-03-04"),
        (lambda table: table.assign(day=table["day"] - pd.Timedelta(hours=1)), {}, "lies before rows that already"),
        (lambda table: table, {"horizon": 1}, "made with 3 for horizon=, and this run has 1"),
        (lambda table: table, {"bounds": (0, np.inf)}, "made with none for bounds="),
        (lambda table: table.assign(kind=1.5), {}, "held labels, and now numbers"),
        (lambda table: table.assign(day=table.index), {}, "holds numbers, but held dates"),
    ],
)
def test_what_does_not_follow_from_the_state_is_refused_and_leaves_it_whole(change, options, message, job):
    with pytest.raises(ValueError, match=message):
        go_on(change(panel()), job, **options)
    assert job.read_bytes() == (STORED / "job.cops").read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop([63, 64]), "follow a gap in time"),
        (lambda table: table.replace("s2", "S2"), "series that no earlier run has seen"),
        (lambda table: table.assign(y=table["y"].mask(table.index == 60)), "1 row.s. of earlier runs never got"),
        (lambda table: table.assign(f=table["f"] + 1), "another forecast or x than when their sets were made"),
    ],
)
def test_what_the_job_passes_over_is_pointed_out(change, message, job):
    with pytest.warns(UserWarning, match=message):
        go_on(change(panel()), job)


def test_a_y_that_comes_too_late_is_not_counted(tmp_path):
    table = panel([50])
    go_on(table.assign(y=table["y"].mask(table.index == 20)), tmp_path / "job")
    with pytest.warns(UserWarning, match="missing when it was due"):
        assert np.isnan(go_on(table, tmp_path / "job")["covered"][20])


@pytest.mark.parametrize(
    "times",
    [
        pd.bdate_range("2021-01-04", periods=41),
        pd.date_range(end="2021-04-01", periods=41, freq="MS"),
        pd.date_range(end="2021-02-01", periods=41).strftime("%Y%m%d").astype(int),
        pd.date_range(end="2023-03-26 03:00", periods=41, freq="h", tz="Europe/Berlin").tz_localize(None),
    ],
    ids=["working days", "months", "digits", "summer time"],
)
def test_the_calendars_own_steps_are_no_gaps(times, tmp_path):
    table = panel([41]).assign(day=times)
    go_on(table[:40], tmp_path / "job")
    assert np.isfinite(go_on(table[40:], tmp_path / "job")["length"]).all()


def test_a_missed_working_day_is_a_gap_though_a_weekend_is_longer(tmp_path):
    table = panel([44]).assign(day=pd.bdate_range("2021-01-04", periods=44))
    go_on(table[:41], tmp_path / "job")
    with pytest.raises(ValueError, match="leaves a gap"):
        go_on(table[43:], tmp_path / "job")


def test_the_second_of_two_local_hours_is_not_taken_for_the_first(tmp_path):
    hours = pd.date_range(end="2023-10-29 03:00", periods=42, freq="h", tz="Europe/Berlin").tz_localize(None)
    table = panel([42]).assign(day=hours)
    go_on(table[:40], tmp_path / "job")
    with pytest.raises(ValueError, match="may show twice"):
        go_on(table[40:], tmp_path / "job")
    assert_same_sets(go_on(table[39:], tmp_path / "job"), go_on(table, None)[39:])


def test_no_day_comes_twice_though_some_clocks_change_at_midnight():
    table = panel([3]).assign(day=pd.to_datetime(["2023-11-04", "2023-11-05", "2023-11-05"]))
    with pytest.raises(ValueError, match="repeats 'day'"):
        frames.backtest(table, "y", "f", time="day")


def test_a_faulty_cutoff_is_never_dropped_in_silence(rng):
    table = windows(7 * np.arange(5), 7, rng)
    with pytest.raises(ValueError, match=r"row 3 .* has no 'cutoff'"):
        frames.backtest(table.assign(cutoff=table["cutoff"].mask(table.index == 3)), "y", "f")
    with pytest.warns(UserWarning, match="'cutoff' is not used"):
        found = frames.backtest(table.drop(columns="unique_id").assign(cutoff=DAYS[0]), "y", "f", time="ds")
    assert "lead" not in found


def test_odd_names_and_types_are_taken():
    table = pl.from_pandas(panel([30, 30]).round({"y": 2}))
    odd = table.rename({"shop": "*"}).with_columns(pl.col("y").cast(pl.String).cast(pl.Decimal(10, 2)))
    assert_same_sets(frames.backtest(odd, "y", "f", series="*"), frames.backtest(table, "y", "f", series="shop"))


def test_another_file_is_never_taken_for_a_state_or_replaced(job, tmp_path):
    for content in (b"my notes", (STORED / "stream.cops").read_bytes(), job.read_bytes()[:-200]):
        (tmp_path / "other").write_bytes(content)
        with pytest.raises(ValueError, match="not the state of a backtest"):
            go_on(panel(), tmp_path / "other")
        assert (tmp_path / "other").read_bytes() == content
    with pytest.raises(ValueError, match="holds a daily job"):
        cops.load(job)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table, {"time": "day"}, "name their column with series="),
        (lambda table: table.assign(shop=table["shop"].mask(table.index == 4)), NAMES, "row 4 .* has no 'shop'"),
        (lambda table: table, NAMES | {"bounds": (0, 100)}, "row 90 .* outside bounds="),
        (lambda table: table, NAMES | {"whole": True}, "not whole"),
        (lambda table: table.assign(made=table["day"]), NAMES | {"cutoff": "made"}, "not after its cutoff"),
        (lambda table: table, {"series": "shop", "state": "job"}, "needs to know each row's time"),
        (lambda table: table, {"series": "store"}, "no column 'store'"),
        (lambda table: table[:0], NAMES, "no rows"),
    ],
)
def test_bad_input_names_its_cure(change, options, message):
    with pytest.raises(ValueError, match=message):
        frames.backtest(change(panel()), "y", "f", **options)


def test_dates_that_do_not_ascend_are_pointed_out_when_no_time_is_named():
    for table in (panel([30])[::-1], panel([30])[::-1].set_index("day"), panel()):
        with pytest.warns(UserWarning, match="'day' does not ascend"):
            frames.backtest(table, "y", "f")


def test_no_bin_rests_on_a_later_row(rng):
    x = np.where(rng.random(600) < 0.3, 0, rng.integers(0, 40, 600) * (np.arange(600) // 40).clip(0, 1) + 0.5)
    for rows in (1, 30, 250, 400):
        np.testing.assert_array_equal(assign_bins(x[:rows], 4), assign_bins(x, 4)[:rows])


def test_few_values_and_piles_get_bins_of_their_own_and_other_numbers_do_not(rng):
    def own(x, count=4):
        low, high = assign_bins(x, count).T
        return low == high

    assert own((rng.random(1000) < 0.02) * 1.0).all()
    assert own(np.arange(1000) % 7 + 1.0)[7:].all()
    assert own(np.arange(1000) % 24 + 1.0, 24)[24:].all()
    assert not own(np.arange(1000) % 24 + 2.0).any()
    assert not own(rng.normal(size=1000)).any()
    sun = np.sin(np.arange(1000) * np.pi / 12 + 0.1).clip(0) * rng.uniform(1, 2, 1000)
    np.testing.assert_array_equal(own(sun)[48:], sun[48:] == 0)
    assert len(np.unique(assign_bins(sun, 4), axis=0)) == 6


@pytest.mark.slow
def test_dawn_is_covered_though_the_nights_forecasts_tie(rng):
    forecast = np.sin(np.arange(4000) * np.pi / 12 + 0.1).clip(0) * rng.uniform(1, 2, 4000)
    table = pd.DataFrame({"f": forecast, "y": forecast * rng.uniform(0.2, 1.8, 4000)})
    found = frames.backtest(table, "y", "f")[500:]
    assert (found["length"][found["f"] == 0] < 0.05).mean() > 0.9
    assert found["covered"][found["f"].between(1e-9, 0.25)].mean() > 0.85
