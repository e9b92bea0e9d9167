import csv
import io
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cops_jax as cops
from cops_jax._cli.main import main
from cops_jax._host.api.notices import note_dependence
from cops_jax._host.devices import host_float64
from tests.support import STORED
from tests.support.awkward_jax import awkward_jax


@pytest.fixture
def folder(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    x = rng.random(300)
    frame = pd.DataFrame({"x": x, "y": 1e9 + 10 * x + rng.normal(size=300), "a": x, "b": x})
    frame.loc[4, "y"] = np.nan
    frame.to_csv("train.csv", index=False)
    (tmp_path / "new.csv").write_text("note,X\n=1+1,0.1\n007,\n-3,0.9\n")
    return tmp_path


FIT = ["fit", "train.csv", "--x", "x", "--y", "y"]


def test_fit_then_predict(folder, capsys):
    assert main([*FIT, "--save", "band", "--plot", "band.png"]) == 0
    first = capsys.readouterr()
    assert "1 of 300 rows have missing values (y: 1)" in first.err
    assert (folder / "band.png").read_bytes().startswith(b"\x89PNG")
    assert main(FIT) == 0
    assert capsys.readouterr().out == first.out

    assert main(["predict", "band", "new.csv"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row["note"] for row in rows] == ["'=1+1", "007", "-3"]
    assert rows[1]["lower_1"] == ""
    for row, centre in ((rows[0], 1), (rows[2], 9)):
        assert centre - 4 < float(row["lower_1"]) - 1e9 < centre
        assert 2.5 < float(row["length"]) < 7

    assert main(["predict", "band", "new.csv", "--out", "sets.xlsx"]) == 0
    cells = openpyxl.load_workbook("sets.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), ("007", "s"), ("-3", "s")]
    assert main(["predict", "band", "new.csv", "--out", "sets.parquet"]) == 0
    assert pd.read_parquet("sets.parquet")["length"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv", "--x", "x", "--y", "y", "--save", "old"], "none.csv: No such file"),
        ([*FIT, "--x", "z", "--save", "old"], "Its columns are: 'x', 'y', 'a', 'b'"),
        ([*FIT, "--subject", "x", "--save", "old"], "more than once"),
        (["fit", "new.csv", "--y", "x", "--subject", "note"], "no other column"),
        ([*FIT, "--group", "a", "--score", "joint"], "Leave out --score"),
        ([*FIT, "--bounds", "-inf", "1e9", "--save", "old"], "line 2, column 'y'"),
        ([*FIT, "--date-format", "%Y%m%d"], "No --x column fits"),
        ([*FIT, "--out", "old"], "with --predict"),
        ([*FIT, "--predict", "new.csv", "--out", "new.csv"], "would overwrite"),
        ([*FIT, "--x", "a", "--predict", "new.csv", "--out", "old"], "new.csv has no column 'a'"),
        ([*FIT, "--x", "X"], "more than once"),
        ([*FIT, "--alpha", "90"], "strictly between"),
        ([*FIT, "--save", "old", "--plot", "nowhere/band.png"], "folder does not exist"),
        ([*FIT, "--save", "old", "--plot", "band.doc"], "picture format"),
        ([*FIT, "--save", "train.csv"], "would overwrite"),
        ([*FIT, "--save", "alias.csv"], "would overwrite"),
        ([*FIT, "--save", ""], "empty name"),
        (["predict", "train.csv", "new.csv", "--out", "old"], "not a cops_jax band"),
    ],
)
def test_user_errors_are_messages_and_touch_no_file(arguments, message, folder, capsys):
    (folder / "old").write_text("as it was")
    os.link("train.csv", "alias.csv")  # One file with two names, as where letter case does not count.
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def printed_sets(capsys):
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.mark.slow
def test_a_score_and_bounds_reach_the_saved_band_and_a_second_table(folder, capsys):
    options = ["--score", "conditional", "--bounds", "999999990", "inf", "--save", "band"]
    assert main([*FIT, *options, "--predict", "new.csv"]) == 0
    at_once = printed_sets(capsys)
    assert main(["predict", "band", "new.csv"]) == 0
    pd.testing.assert_frame_equal(printed_sets(capsys), at_once, rtol=0, atol=0.02)
    assert at_once["pieces"].isna().tolist() == [False, True, False]
    with host_float64():
        assert (cops.load("band").score, cops.load("band").bounds.tolist()) == ("conditional", [999999990, np.inf])


@pytest.mark.slow
@pytest.mark.usefixtures("small_learners")
@pytest.mark.parametrize("options", [["--x", "town"], ["--group", "town"], ["--x", "town", "--group", "TOWN"]])
def test_categories_and_groups_go_through_the_estimator(options, folder, capsys, rng):
    frame = pd.DataFrame({"x": rng.random(300), "town": rng.choice(["NA", "south"], 300)})
    frame["y"] = 50 * (frame["town"] == "south") + 10 * frame["x"] + rng.normal(size=300)
    frame.to_csv("train.csv", index=False)
    (folder / "new.csv").write_text("town,x\nsouth,0.5\nNA,0.5\nsouth,\n")
    assert main([*FIT, *options, "--predict", "new.csv", "--out", "sets.csv", "--plot", "rows.png"]) == 0
    assert ("south" in capsys.readouterr().out) == ("--group" in options)
    sets = pd.read_csv("sets.csv")
    assert (sets["lower_1"] < [55, 5, 55]).all()
    assert (sets["upper_1"] > [55, 5, 55]).all()
    assert (sets["length"][:2] < 8).all()


def test_a_date_as_x(folder, capsys, caplog):
    note_dependence.cache_clear()
    frame = pd.read_csv("train.csv")
    frame["x"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta((300 * frame["x"]).round(), "D")).dt.strftime("%d.%m.%Y")
    frame.to_csv("train.csv", index=False)
    assert main([*FIT, "--save", "band", "--plot", "band.svg"]) == 0
    printed = capsys.readouterr()
    assert "2024-01-01 to 2024-10-" in printed.out
    assert caplog.text.count("independent draws") == 1
    assert "<!-- Mar -->" in (folder / "band.svg").read_text()
    (folder / "new.csv").write_text("x\n2024-01-31\n2024-09-27\n")
    assert main(["predict", "band", "new.csv"]) == 0
    sets = printed_sets(capsys)
    assert sets["upper_1"][0] < 1e9 + 5 < sets["lower_1"][1]


def test_a_second_table_has_the_same_kind_of_time(folder, capsys):
    (folder / "train.csv").write_text("x,y\n10:00,1\n11:00,2\n")
    (folder / "new.csv").write_text("x\n2024-06-07\n")
    assert main([*FIT, "--score", "residual", "--predict", "new.csv"]) == 2
    assert "has dates in 'x', but times of day were fitted" in capsys.readouterr().err


def test_a_band_over_named_groups_reads_their_names(folder, capsys):
    cops.save("band", cops.fit(pd.DataFrame({"town": ["a", "b"] * 20}), [0, 10] * 20, bandwidth=0.3))
    (folder / "new.csv").write_text("town\nb\na\n")
    assert main(["predict", "band", "new.csv"]) == 0
    np.testing.assert_allclose(printed_sets(capsys)["lower_1"], [10, 0], atol=0.1)


def test_jaxs_settings_change_nothing(folder, capsys):
    def printed():
        assert main([*FIT, "--save", "band"]) == main(["predict", "band", "new.csv"]) == 0
        return capsys.readouterr().out

    expected = printed()
    with awkward_jax():
        assert printed() == expected


def test_a_closed_pipe_loses_no_file(folder, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with io.TextIOWrapper(io.FileIO(writer, "w"), write_through=True) as closed:
        monkeypatch.setattr(sys, "stdout", closed)
        assert main([*FIT, "--save", "band"]) == 1
    assert (folder / "band").exists()


@pytest.fixture
def band(folder):
    """The file "band", with y near 0 where x is under 0.5, and near 10 elsewhere, whatever a is."""
    x = pd.DataFrame({"x": np.linspace(0, 1, 40), "a": 0.5})
    cops.save("band", cops.fit(x, 10 * (x["x"] > 0.5) + np.arange(40) % 5 / 5, cops.edge_bins([[0.5], []]), 0.3))


def test_fitted_names_keep_their_places(band, folder, capsys):
    (folder / "new.csv").write_text("x,a,b\n0.9,0.1,0.1\n")
    for names in (["--x", "A", "--x", "x"], ["--x", "b", "--x", "x"]):
        assert main(["predict", "band", "new.csv", *names]) == 0
        assert 9 < float(next(csv.DictReader(io.StringIO(capsys.readouterr().out)))["lower_1"]) < 11


def test_copied_cells_keep_their_values(band, folder, monkeypatch):
    (folder / "new.csv").write_text(
        "x;a;cost;code;name\n0,5;1;1.234;1234567890.123456789012;Łukasz\n", encoding="utf-8"
    )
    assert main(["predict", "band", "new.csv", "--out", "sets.parquet"]) == 0
    assert pd.read_parquet("sets.parquet").iloc[0, 1:4].tolist() == [1, "1.234", "1234567890.123456789012"]

    typed = {"at": pa.array([1], pa.timestamp("ns")), "id": pa.array([2**63], pa.uint64())}
    pq.write_table(table := pa.table({"x": pa.array([0.5], pa.float32()), "a": [1], **typed}), "new.parquet")
    assert main(["predict", "band", "new.parquet", "--out", "sets.parquet"]) == 0
    assert pq.read_table("sets.parquet").select(table.column_names).equals(table)

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(redirected := io.BytesIO(), "cp1252", write_through=True))
    assert main(["predict", "band", "new.csv"]) == 0
    assert "Łukasz" in redirected.getvalue().decode()


@pytest.mark.slow
def test_the_demo_overwrites_no_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cars.png").write_text("the user's own")
    with awkward_jax():
        assert main(["demo"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith(("(", "["))]
    assert len(lines) == 8
    assert sum(int(line[2]) for line in lines) == 392
    assert main(["demo"]) == 0
    assert sorted(os.listdir()) == ["cars-2.png", "cars.png"]
    assert (tmp_path / "cars.png").read_text() == "the user's own"

    (tmp_path / "cars.png").unlink()
    assert main(["demo"]) == 0
    assert (tmp_path / "cars.png").read_bytes().startswith(b"\x89PNG")


def test_the_package_runs_as_a_command():
    done = subprocess.run([sys.executable, "-m", "cops_jax", "--version"], capture_output=True, text=True, check=True)
    assert done.stdout == f"cops-jax {cops.__version__}\n"


COUNTING = """
import sys, jax
from cops_jax._cli.main import main
jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set by XDG_CACHE_HOME")
def test_a_second_run_reuses_compiled_code(tmp_path):
    def run():
        band = STORED / "local.cops"
        settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", COUNTING, "predict", band, "new.csv"],
            cwd=tmp_path,
            env=settings,
            capture_output=True,
            text=True,
            check=True,
        )
        assert ".cc:" not in done.stderr  # XLA's own log
        return done.stdout, done.stderr.count("cache_misses"), done.stderr.count("cache_hits")

    (tmp_path / "new.csv").write_text("dose\n0.2\n")
    table, compiled, repeated = run()  # Older JAX finds some programs on disk within one run.
    assert compiled > 0
    again, missed, reused = run()
    assert (again, missed) == (table, 0)
    assert reused == compiled + repeated
    assert (tmp_path / "cops-jax").stat().st_mode & 0o077 == 0
