"""The benchmarks keep working. Nothing here looks at a time."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks import __main__ as benchmarks
from benchmarks import airfoil, device, paper, published
from tests.support import ROOT

pytestmark = pytest.mark.examples


@pytest.mark.parametrize(
    ("main", "sections", "pictures"),
    [
        (
            benchmarks.main,
            [
                "speed",
                "scaling",
                "serving",
                "memory",
                "first-answer" + "-newest" * (jax.__version_info__ >= (0, 12)),
                "command-line",
                "reader",
                "lengths",
                "small-tables",
                "own-density",
                "laws",
                "trained-laws",
                "trained-times",
                "any-score",
                "any-score-first",
                "many-outputs",
                "draws",
                "memberships",
                "tables",
                "hard-tables",
                "curves",
                "costs-and-counts",
                "connected",
                "cross-conformal",
                "quantiles",
                "regions",
                "stream-times",
                "streams",
                "far-streams",
                "panel-times",
                "leads",
            ],
            1,
        ),
        (paper.main, ["synthetic", "cars"], 4),
    ],
    ids=["benchmarks", "paper"],
)
def test_a_tiny_run(main, sections, pictures, tmp_path, capsys):
    main(["--tiny", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(f"## {section}\n\n|" in printed for section in sections)
    assert "Device: " in printed
    assert len(list(tmp_path.glob("*.png"))) == pictures


def test_a_small_fit_takes_few_steps_on_an_accelerator():
    command = [sys.executable, "-m", "benchmarks.accelerator", "steps", "--tiny"]
    line = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    steps, waits = map(int, line.split("|")[2:4])
    assert 100 < steps <= 200
    assert 0 < waits <= 2


def test_the_check_of_a_device_runs_under_the_accelerators_plan_and_imports_no_extra():
    extras = ["matplotlib", "pandas", "platformdirs", "polars", "sklearn"]
    code = f"import sys; sys.modules.update(dict.fromkeys({extras})); from benchmarks import device; device.main()"
    environment = os.environ | {"COPS_JAX_PLAN": "accelerator"}
    command = [sys.executable, "-c", code, "--tiny"]
    printed = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout
    assert "| Local | float32 | 2,048 | 0 | 0 |" in printed
    assert "| A sweep of" in printed


@pytest.mark.parametrize("stretch", [-0.01, 0.01])
def test_the_check_of_a_device_fails_on_sets_that_are_too_small_or_too_large(stretch, monkeypatch):
    predict = device.cops.predict

    def stretched(*arguments, **options):
        sets = predict(*arguments, **options)
        return device.cops.Sets(sets.lower - stretch, sets.upper + stretch, sets.merged)

    monkeypatch.setattr(device.cops, "predict", stretched)
    with jax.numpy_dtype_promotion("standard"), pytest.raises(SystemExit, match="not exact"):
        device.main(["--tiny"])


def test_the_airfoil_experiment_runs_on_a_table_of_its_form(tmp_path, capsys, rng):
    np.savetxt(tmp_path / "table.csv", rng.lognormal(size=(200, 6)), delimiter=",", header="a,b,c,d,e,y")
    airfoil.main([str(tmp_path / "table.csv"), "--tiny", "--out", str(tmp_path)])
    assert "| Shift, with weights | 0." in capsys.readouterr().out


def test_the_comparison_with_published_widths_takes_a_folder(tmp_path, capsys, rng):
    np.savetxt(tmp_path / "concrete.csv", rng.random((70, 5)), delimiter=",", header="a,b,c,d,y")
    published.main([str(tmp_path), "--tiny", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| concrete | " in printed
    assert "| diamonds | 1,000 | " in printed
