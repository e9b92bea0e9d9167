"""`cops-jax backtest`."""

import io
import os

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
