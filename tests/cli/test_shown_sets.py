"""The command's possible values, single intervals, pictures along x, and its report."""

import json
import zipfile

import pandas as pd
import pytest
from matplotlib.figure import Figure

from cops_jax._cli.main import main

pytestmark = pytest.mark.usefixtures("small_learners")

FIT = ["fit", "old.csv", "--y", "visits", "--x", "age", "--save", "fit.cops"]


@pytest.fixture(autouse=True)
def visits(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    for name, rows in (("old.csv", 250), ("new.csv", 100)):
        age = rng.uniform(0, 10, rows)
        pd.DataFrame({"age": age, "sex": rng.choice(["F", "M"], rows), "visits": rng.poisson(0.5 + age / 2)}).to_csv(
            name, index=False
        )


def predicted():
    assert main(["predict", "fit.cops", "new.csv", "--out", "sets.csv"]) == 0
    return pd.read_csv("sets.csv")


@pytest.mark.parametrize("options", [[], ["--connected"]], ids=["band", "connected model"])
def test_counts_get_whole_sets_and_a_report(options, capsys):
    assert main([*FIT, *options]) == 0
    assert "visits is taken to be a whole number from 0." in capsys.readouterr().out
    sets = predicted()
    ends = sets[["lower_1", "upper_1"]].to_numpy()
    assert (ends.min(), sets["pieces"].max()) == (0, 1)
    assert (ends == ends.round()).all()
    report = " ".join(capsys.readouterr().out.split())
    covered = sets["visits"].between(sets["lower_1"], sets["upper_1"]).mean()
    for part in ("with a chance of at least 90%", f"overall all 100 {covered:.3f} +-", " age ", "A classifier"):
        assert part in report


def test_options_override_the_guess(capsys):
    assert main([*FIT, "--whole", "no", "--bounds", "-inf", "inf"]) == 0
    assert "is taken to be" not in capsys.readouterr().out
    assert predicted()["lower_1"].min() < 0


@pytest.mark.parametrize("options", [[], ["--centiles", "10", "50", "90"]], ids=["band", "centiles"])
def test_the_picture_has_a_panel_along_x_for_each_group(options, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    assert main([*FIT, "--group", "sex", "--plot", "range.png", *options]) == 0
    panels = [(ax.get_xlabel(), ax.get_legend().get_texts()[0].get_text()[:5], len(ax.lines)) for ax in figures[0].axes]
    assert panels == [("age", f"sex {sex}", 3 * bool(options)) for sex in "FM"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--y", "age", "--x", "visits", "--whole", "yes"], "line 2, column 'age' holds"),
        (["--y", "visits", "--centiles", "50"], "Name its file with --plot"),
        (["--y", "visits", "--x", "sex", "--centiles", "50", "--plot", "a.png"], "along one number"),
        (["--y", "visits", "--centiles", "0.5", "0.9", "--plot", "a.png"], "takes percentages"),
        (["--y", "visits", "--y", "age", "--connected"], "only for one --y"),
        (["--y", "visits", "--x", "age", "--connected", "--score", "local"], "With --connected"),
    ],
)
def test_bad_options(options, message, capsys):
    assert main(["fit", "old.csv", *options]) == 2
    assert message in capsys.readouterr().err


def test_damaged_notes_on_the_support_are_refused(capsys):
    assert main([*FIT[:-1], "sound.cops"]) == 0
    with zipfile.ZipFile("sound.cops") as sound, zipfile.ZipFile("fit.cops", "w") as damaged:
        manifest = json.loads(sound.read("manifest.json"))
        manifest["notes"]["support"]["excess"] = []
        damaged.writestr("manifest.json", json.dumps(manifest))
        for name in sound.namelist()[1:]:
            damaged.writestr(name, sound.read(name))
    assert main(["predict", "fit.cops", "new.csv"]) == 2
    assert "damaged notes" in capsys.readouterr().err
