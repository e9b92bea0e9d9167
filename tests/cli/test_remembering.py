"""A second table is read as the fitted one was, and rows beyond the fitted dates are counted."""

import datetime
import io
import logging
import warnings
from pathlib import Path

import jax
import polars as pl
import pytest

from cops_jax._cli.arguments import parse
from cops_jax._cli.main import main
from cops_jax._cli.rows import Remembered
from tests.support import STORED

FIT = ["fit", "train.csv", "--x", "x", "--y", "y"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, rng):
    """Days of 1955 as dd/mm/yy, below a line to skip. y rises from 0 to 10."""
    monkeypatch.chdir(tmp_path)
    days = [datetime.date(1955, 1, 1) + datetime.timedelta(day) for day in range(299)]
    lines = [f"{day:%d/%m/%y},{place / 30 + rng.normal():.2f}" for place, day in enumerate(days)]
    Path("train.csv").write_text("\n".join(["x,y,and more", "x,y", *lines, "--,1"]))
    Path("new.csv").write_text("x\n10/01/55\n01/10/55\n--\n01/01/61\n")


@pytest.mark.slow
def test_a_band_and_a_second_table_keep_the_way_of_reading(capsys):
    hints = ["--skip", "1", "--date-format", "%d/%m/%y", "--last-year", "1999", "--na", "--"]
    for command in ([*FIT, *hints, "--save", "band", "--predict", "new.csv"], ["predict", "band", "new.csv"]):
        assert main(command) == 0
        printed = capsys.readouterr()
        sets = pl.read_csv(io.StringIO(printed.out))
        assert sets["upper_1"][0] < 7 < sets["upper_1"][1]
        assert sets["pieces"].is_null().to_list() == [False, False, True, False]
        assert "1 of 4 rows lie beyond the fitted dates of 'x', 1955-01-01 to 1955-10-26" in printed.err


def test_a_second_table_takes_the_order_of_day_and_month_that_the_first_showed(capsys):
    Path("train.csv").write_text(Path("train.csv").read_text().replace("/55", "/1955").partition("\n")[2])
    Path("new.csv").write_text("x\n10/01/1955\n01/10/1955\n")
    assert main([*FIT, "--na=--", "--predict", "new.csv"]) == 0
    printed = capsys.readouterr()
    upper = pl.read_csv(io.StringIO(printed.out))["upper_1"]
    assert upper[0] < 7 < upper[1]
    assert "rows lie beyond" not in printed.err


def test_a_band_that_does_not_know_its_dates_says_so(capsys):
    stored = STORED / "release2/cli"
    assert main(["predict", str(stored / "dates.cops"), str(stored / "dates.csv")]) == 0
    assert "does not record the dates" in capsys.readouterr().err


@pytest.mark.parametrize("notes", [{"dates": 3}, {"dates": [{}]}, {"dates": [None, None]}, {"na": [1]}])
def test_damaged_notes_are_named(notes):
    with pytest.raises(ValueError, match="band has damaged notes"):
        Remembered.from_notes("band", notes, 1)


def test_short_forms_of_released_flags_still_work():
    arguments = parse(["predict", "band", "new.csv", "--s", "data", "--n"])
    assert (arguments.sheet, arguments.no_header) == ("data", True)


def test_a_call_with_arguments_changes_no_setting_while_it_runs(monkeypatch):
    def settings():
        handlers = list(logging.getLogger("cops_jax").handlers)
        return id(warnings.filters), warnings.showwarning, warnings.formatwarning, handlers, dict(jax.config.values)

    during = []
    monkeypatch.setattr("cops_jax._cli.fit.run", lambda _: during.append(settings()))
    before = settings()
    assert main(FIT) == 0
    assert during == [before]
