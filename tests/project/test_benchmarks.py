"""The benchmarks keep working. Nothing here looks at a time."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks import __main__ as benchmarks
from benchmarks import airfoil, paper, published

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
                "memberships",
                "tables",
                "cross-conformal",
                "quantiles",
                "regions",
                "stream-times",
                "streams",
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
    assert 100 < steps <= 300
    assert 0 < waits <= 12


def test_the_airfoil_experiment_runs_on_a_table_of_its_form(tmp_path, capsys, rng):
    np.savetxt(tmp_path / "table.csv", rng.lognormal(size=(200, 6)), delimiter=",", header="a,b,c,d,e,y")
    airfoil.main([str(tmp_path / "table.csv"), "--tiny", "--out", str(tmp_path)])
    assert "| Shift, with weights | 0." in capsys.readouterr().out


def test_the_comparison_with_published_widths_takes_a_folder(tmp_path, capsys, rng):
    np.savetxt(tmp_path / "concrete.csv", rng.random((70, 5)), delimiter=",", header="a,b,c,d,y")
    published.main([str(tmp_path), "--tiny", "--out", str(tmp_path)])
    assert "| concrete | " in capsys.readouterr().out
