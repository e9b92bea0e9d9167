"""`cops-jax backtest`."""

import io
import os
import re

import numpy as np
import pandas as pd
import pytest

from cops_jax._cli.main import main

NAMES = ["--y", "sold", "--forecast", "expected"]


@pytest.fixture
def series(rng):
    days = pd.date_range("2022-01-01", periods=500)
    expected = 50 + 10 * np.sin(np.arange(500) / 9)
    kind = np.where(days.day_of_week < 5, "weekday", "weekend")
    sold = expected + rng.normal(size=500) * np.where(kind == "weekend", 5, 1)
    return pd.DataFrame({"day": days, "kind": kind, "expected": expected, "sold": sold})


def run(frame, tmp_path, *options):
    frame.to_csv(tmp_path / "series.csv", index=False)
    return main(["backtest", str(tmp_path / "series.csv"), *NAMES, *map(str, options)])


def test_each_row_gets_its_set_and_each_bin_its_coverage(series, tmp_path, capsys):
    series.loc[300, "sold"] = np.nan
    series.loc[301, "expected"] = np.nan
    options = ["--time", "day", "--x", "kind", "--out", tmp_path / "sets.csv", "--plot", tmp_path / "sets.png"]
    assert run(series, tmp_path, *options) == 0
    printed = capsys.readouterr()
    sets = pd.read_csv(tmp_path / "sets.csv")
    assert np.isinf(sets["length"][299:303]).tolist() == [False, False, True, False]
    ends = [sets.filter(like=side).to_numpy() for side in ("lower_", "upper_")]
    covered = ((ends[0] <= sets[["sold"]].to_numpy()) & (sets[["sold"]].to_numpy() <= ends[1])).any(axis=1)
    weekend = (sets["kind"] == "weekend") & sets["sold"].notna()
    assert f"{weekend.sum()} {covered[weekend].mean():.3f}" in " ".join(printed.out.split())
    assert "not counted" in printed.err
    assert "given the whole line" in printed.err
    assert (tmp_path / "sets.png").read_bytes().startswith(b"\x89PNG")


def test_by_default_the_bins_are_of_the_forecast_and_no_set_rests_on_a_later_row(series, tmp_path, capsys):
    found = []
    for change in (0, 100):
        series.loc[150:, ["expected", "sold"]] += change
        assert run(series, tmp_path) == 0
        printed = capsys.readouterr()
        found.append(pd.read_csv(io.StringIO(printed.out))["lower_1"][:150])
    assert "first 200 rows" in printed.err
    np.testing.assert_array_equal(found[0], found[1])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frame: frame.iloc[[0, 2, 1, 3]], ["--time", "day"], "line 4 is out of order"),
        (lambda frame: frame.iloc[[0, 1, 1, 3]], ["--time", "day"], "one row for each time"),
        (lambda frame: frame.assign(day=frame["day"].mask(frame.index == 3)), ["--time", "day"], "has no 'day'"),
        (lambda frame: frame, ["--time", "kind"], "neither dates nor numbers"),
        (lambda frame: frame, ["--x", "sold"], "not known when its set is made"),
        (lambda frame: frame, ["--x", "day"], "Give it as --time"),
        (lambda frame: frame, ["--horizon", "0"], "--horizon"),
    ],
)
def test_what_would_mislead_is_refused(change, options, message, series, tmp_path, capsys):
    assert run(change(series), tmp_path, *options) == 2
    assert message in capsys.readouterr().err


@pytest.mark.skipif(not os.path.exists("/dev/stdout"), reason="needs /dev/stdout")
def test_standard_output_by_its_name_gets_the_table_alone(series, tmp_path, capfd):
    assert run(series, tmp_path, "--out", "/dev/stdout") == 0
    printed = capfd.readouterr()
    assert pd.read_csv(io.StringIO(printed.out))["sold"].count() == len(series) == printed.out.count("\n") - 1
    assert "coverage" in printed.err


def sets_of(frame, tmp_path, capsys, *options):
    """The table that is printed, and all else."""
    assert run(frame, tmp_path, *options) == 0
    printed = capsys.readouterr()
    return pd.read_csv(io.StringIO(printed.out)), " ".join(printed.err.split())


def test_a_flag_and_the_days_of_the_week_get_a_bin_for_each_value(series, tmp_path, capsys):
    series = series.assign(
        flag=(series["day"].dt.day_of_week == 5).astype(int), weekday=series["day"].dt.day_of_week + 1
    )
    _, said = sets_of(series, tmp_path, capsys, "--x", "flag")
    assert re.search(r"length 0 428 0\.\d+ \S+ 1 72 0\.[89]\d+ \S+ all rows", said)
    _, said = sets_of(series, tmp_path, capsys, "--x", "weekday", "--b", "7")
    assert re.findall(r"(\d) 7[12] [01]\.", said) == list("1234567")


LOCAL = pd.date_range("2023-10-28 12:00", periods=80, freq="30min", tz="Europe/Berlin")
HOURS = pd.date_range("2023-01-20 01:00", periods=80, freq="h")


@pytest.mark.parametrize(
    "times",
    [
        LOCAL.strftime("%Y-%m-%d %H:%M"),
        LOCAL.strftime("%Y-%m-%d %H:%M %Z"),
        LOCAL.strftime("%d.%m.%Y %H:%M - ") + LOCAL.shift(1).strftime("%d.%m.%Y %H:%M"),
        [f"{hour:%m/%d/%Y} {hour.hour + 1:02}:00" for hour in HOURS],
        pd.period_range("2023-01-02", periods=80, freq="W").astype(str),
    ],
    ids=["an hour twice", "zone names", "from and to", "hour 24", "weeks"],
)
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_time_is_read_as_it_is_written(times, order, series, tmp_path, capsys):
    expected, _ = sets_of(series[:80], tmp_path, capsys)
    found, _ = sets_of(series[:80].assign(day=times)[::order], tmp_path, capsys, "--time", "day")
    np.testing.assert_array_equal(found["lower_1"][::order], expected["lower_1"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[::-1], "'day' does not ascend"),
        (lambda frame: frame.drop(columns="day").assign(year=2000 - frame.index), "'year' does not ascend"),
        (lambda frame: frame.assign(cutoff=frame["day"].dt.to_period("M").dt.start_time), "'cutoff' does not ascend"),
        (lambda frame: frame.assign(sold=frame["sold"].mask(frame.index >= 50)), "29 row(s) lie further ahead"),
    ],
)
def test_a_replay_that_may_mislead_says_so(change, message, series, tmp_path, capsys):
    assert message in sets_of(change(series[:80]), tmp_path, capsys)[1]


def test_a_second_column_of_dates_in_no_order_is_no_cause_for_doubt(series, tmp_path, capsys):
    _, said = sets_of(series[:80].assign(checked=series["day"][:80][::-1].to_numpy()), tmp_path, capsys)
    assert "ascend" not in said


def test_series_are_told_apart_and_drawn(series, tmp_path, capsys):
    small = series[:80]
    both = pd.concat([small.assign(id="007"), series[:60].assign(id="7", sold=1e6 * series["sold"])]).sort_values("day")
    options = ["--series", "id", "--time", "day", "--bounds", "0", "inf", "--plot", tmp_path / "sets.png"]
    found, said = sets_of(both, tmp_path, capsys, *options)
    alone, _ = sets_of(small, tmp_path, capsys, "--bounds", "0", "inf")
    np.testing.assert_allclose(found["lower_1"][both["id"].to_numpy() == "007"], alone["lower_1"], rtol=1e-9)
    assert found["lower_1"].min() == 0
    assert "140 rows in 2 series, of which 28 got the whole line" in said


def test_a_cross_validation_needs_no_more_options(series, tmp_path, capsys):
    leads = [series[:80].assign(unique_id="a", cutoff=series["day"] - pd.Timedelta(days=lead)) for lead in (1, 2)]
    table = pd.concat(leads).rename(columns={"day": "ds"})
    _, said = sets_of(table[table["cutoff"] >= series["day"][0]], tmp_path, capsys)
    assert "--series unique_id --time ds --cutoff cutoff" in said
    assert "at 2 lead(s)" in said
    assert "n + 31.8 misses" in said


def test_a_daily_job_reads_later_dates_as_it_read_the_first(series, tmp_path, capsys):
    series = series[:36].assign(day=series["day"].dt.strftime("%d/%m/%Y"))
    options = ["--time", "day", "--x", "kind", "--horizon", "2"]
    whole, _ = sets_of(series, tmp_path, capsys, *options)
    options += ["--state", tmp_path / "job"]
    sets_of(series[:32], tmp_path, capsys, *options)
    for day in range(32, 35):
        today = series[day - 1 : day + 1].assign(sold=[series["sold"][day - 1], np.nan])
        found, said = sets_of(today, tmp_path, capsys, *options)
        np.testing.assert_array_equal(found["upper_1"], whole["upper_1"][day - 1 : day + 1])
        assert f"1 of 2 rows are new. The summary is of all {day + 1} rows" in said


def test_a_run_that_fails_leaves_the_state_as_it_was(series, tmp_path, capsys):
    options = ["--time", "day", "--state", tmp_path / "job"]
    sets_of(series[:30], tmp_path, capsys, *options)
    before = (tmp_path / "job").read_bytes()
    assert run(series[:40], tmp_path, *options, "--out", tmp_path / "absent" / "sets.csv") == 2
    assert run(series[:40], tmp_path, *options, "--out", tmp_path / "job") == 2
    assert (tmp_path / "job").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job", "series.csv"]


def test_a_first_date_that_reads_both_ways_fixes_no_order(series, tmp_path, capsys):
    series = series[:20].assign(day=series["day"].dt.strftime("%m/%d/%Y"), kind=[None, *series["kind"][1:20]])
    options = ["--time", "day", "--x", "kind", "--state", tmp_path / "job"]
    sets_of(series[:1], tmp_path, capsys, *options)
    assert run(series[1:2], tmp_path, *options) == 2
    assert "could be swapped" in capsys.readouterr().err
    assert "19 of 19 rows are new" in sets_of(series[1:], tmp_path, capsys, *options)[1]


def test_a_few_codes_are_labels_though_most_are_a_number(series, tmp_path, capsys):
    _, said = sets_of(series[:80].assign(kind=["0", "0", "0", "a"] * 20), tmp_path, capsys, "--x", "kind")
    assert re.search(r" 0 60 .* a 20 ", said)


def test_an_id_for_each_row_names_no_series(series, tmp_path, capsys):
    expected, _ = sets_of(series[:80], tmp_path, capsys)
    table = series[:80].rename(columns={"day": "ds"}).assign(unique_id=range(80))
    for options in ([], ["--time", "ds"]):
        found, _ = sets_of(table, tmp_path, capsys, *options)
        np.testing.assert_array_equal(found["lower_1"], expected["lower_1"])
