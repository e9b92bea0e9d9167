"""From a table with every kind of column to a saved model, and back to sets."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from cops_jax._cli.fit_table import other_columns
from cops_jax._cli.main import main
from cops_jax._cli.tables import Hints, read_table
from cops_jax.sklearn import COPSRegressor
from tests.support import STORED
from tests.support.model_cases import houses

pytestmark = pytest.mark.usefixtures("small_learners", "tables")


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, seed in (("old.csv", 0), ("new.csv", 1)):
        x, y = houses(150, seed)
        x.join(y).assign(address=[f"{row} Elm Street" for row in range(150)]).to_csv(name)


def test_fit_today_and_predict_next_week(capsys):
    assert main(["fit", "old.csv", "--y", "price", "--save", "m.cops", "--predict", "new.csv", "--out", "now.csv"]) == 0
    printed = capsys.readouterr()
    assert "as x: 'area', 'town', 'garden', 'sold', 'rent'." in printed.err
    assert printed.err.count("only names the rows") == 2
    assert "Guarantee: coverage is at least 90% overall" in printed.out

    assert main(["predict", "m.cops", "new.csv", "--out", "later.csv"]) == 0
    sets = pd.read_csv("later.csv")
    pd.testing.assert_frame_equal(sets, pd.read_csv("now.csv"))
    inside = sets.filter(like="lower_").le(sets["price"], axis=0).to_numpy()
    inside = inside & sets.filter(like="upper_").ge(sets["price"], axis=0).to_numpy()
    report = capsys.readouterr().out
    assert f"{inside.any(axis=1).sum()} of 150 rows" in report
    assert f"Mean length {sets['length'].mean():.4g}" in report
    assert (sets["prediction"] - sets["price"]).abs().median() < 20
    model = cops.load("m.cops")
    x = houses(150, 1)[0].assign(rent=sets["rent"])
    np.testing.assert_allclose(model.predict(x), sets["prediction"])

    Path("new.csv").write_text(Path("new.csv").read_text().replace("True", "TRUE").replace("Ash", "ASH", 1))
    assert main(["predict", "m.cops", "new.csv", "--out", "later.csv"]) == 0
    assert "too rare to learn from: 'ASH'" in capsys.readouterr().err
    assert (pd.read_csv("later.csv")["length"] != sets["length"]).sum() <= 1


@pytest.mark.parametrize(
    ("name", "cells", "is_kept"),
    [
        ("", range(30), False),
        ("customerID", range(5, 305, 10), False),
        ("listing", [*range(1015, 1030), *range(1000, 1015)], False),
        ("code", [f"K-{row}x" for row in range(30)], False),
        ("remark", [""] * 30, False),
        ("status", ["checked"] * 30, False),
        ("Year", range(1990, 2020), True),
        ("paid", range(5, 305, 10), True),
        ("shop_id", [1, 2, 3] * 10, True),
        ("day", pd.date_range("2024-01-01", periods=30), True),
    ],
)
def test_which_columns_are_covariates(name, cells, is_kept, capsys):
    pd.DataFrame({name: cells, "size": np.arange(30) % 7, "y": 1.5}).to_csv("table.csv", index=False)
    assert other_columns(read_table("table.csv", ["y"], Hints()), ["y"], Hints()) == [name] * is_kept + ["size"]
    assert ("left out" in capsys.readouterr().err) != is_kept


def test_a_count_is_x_if_nothing_else_is():
    pd.DataFrame({"dose": range(30), "y": 1.5}).to_csv("table.csv", index=False)
    assert other_columns(read_table("table.csv", ["y"], Hints()), ["y"], Hints()) == ["dose"]


def test_a_model_from_python_reads_a_table(capsys):
    path = STORED / "models/groups.cops"
    assert main(["predict", str(path), "new.csv", "--y", "price", "--alpha", "0.2"]) == 0
    printed = capsys.readouterr()
    sets = pd.read_csv(io.StringIO(printed.out))
    x, y = houses(150, 1)
    model = cops.load(path)
    expected = model.predict_set(x, 0.2)
    np.testing.assert_allclose(sets["length"], expected.length)
    np.testing.assert_allclose(sets["prediction"], model.predict(x))
    assert f"{expected.contains(y['price']).sum()} of 150 rows, by 80% sets" in printed.err


@pytest.mark.slow
def test_labels_with_margins_reach_a_model_from_python():
    x, y = houses(150, 0)
    padded = x.assign(town=" " + x["town"])
    model = COPSRegressor(group_by="town").fit(padded, y["price"])
    cops.save("m", model)
    assert main(["predict", "m", "old.csv", "--out", "sets.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("sets.csv")["length"], model.predict_set(padded).length)
    with pytest.warns(UserWarning, match=r"'town' of X holds .* 'Ash' \(fitted: ' Ash'\)"):
        model.predict(x)


def test_without_a_header_y_must_be_asked_for(capsys, rng):
    np.savetxt("bare.csv", rng.random((140, 2)), delimiter=",")
    assert main(["fit", "bare.csv", "--y", "2", "--save", "band"]) == 0
    for options, expected in (([], ""), (["--y", "2"], "Coverage of 2"), (["--y", "1"], "names a covariate")):
        capsys.readouterr()
        main(["predict", "band", "bare.csv", *options])
        printed = capsys.readouterr().err
        assert expected in printed
        assert ("Coverage" in printed) == ("Coverage" in expected)


def test_a_y_that_cannot_be_read_costs_only_the_report(capsys):
    pd.read_csv("new.csv").assign(price="unsold", prediction=1).to_csv("new.csv", index=False)
    assert main(["predict", str(STORED / "models/groups.cops"), "new.csv", "--y", "price"]) == 0
    printed = capsys.readouterr()
    assert "Coverage is not reported" in printed.err
    assert {"prediction", "cops_prediction", "lower_1"} <= set(pd.read_csv(io.StringIO(printed.out)))


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [["price", "rent"], ["price", "rent", "tax"]])
def test_several_outputs(outputs, tmp_path, capsys, rng):
    for name in ("old.csv", "new.csv"):
        pd.read_csv(name).assign(tax=rng.normal(size=150))[["area", "town", *outputs]].to_csv(name, index=False)
    assert main(["fit", "old.csv", *(f"--y={name}" for name in outputs), "--save", "m", "--plot", "m.svg"]) == 0
    assert "90% region" in (tmp_path / "m.svg").read_text()
    assert main(["predict", "m", "new.csv", "--out", "sets.csv"]) == 0
    sets = pd.read_csv("sets.csv")
    covered = cops.load("m").predict_set(sets[["area", "town"]]).contains(sets[outputs])
    np.testing.assert_array_equal(sets["covered"], covered)
    assert f"{covered.sum()} of 150 rows" in capsys.readouterr().out
    for name in outputs:
        assert sets[name].between(sets[f"lower_{name}"], sets[f"upper_{name}"])[covered].all()
        assert sets[f"prediction_{name}"].notna().all()


@pytest.mark.slow
def test_a_subject_stays_on_one_side_of_the_split(tmp_path, capsys, rng):
    patient = np.arange(300) // 5
    frame = pd.DataFrame({"patient": patient, "age": rng.random(60)[patient], "y": rng.normal(size=300)})
    frame.to_csv("old.csv", index=False)
    assert main(["fit", "old.csv", "--y", "y", "--subject", "patient", "--save", "m", "--plot", "m.svg"]) == 0
    assert "for a random row of a new patient" in capsys.readouterr().out
    assert "90% band" in (tmp_path / "m.svg").read_text()
    model = cops.load("m")
    assert model.feature_names_in_.tolist() == ["age"]
    assert (pd.Series(model.ranked_).groupby(patient).nunique() == 1).all()
    assert model.band_.counts.sum() <= 30


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    assert main(["fit", "old.csv", "--y", "price"]) == 2
    assert 'pip install ".[sklearn]"' in capsys.readouterr().err
