"""Every plot says what it shows."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import cops_jax as cops
from cops_jax import diagnostics, plot


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("rows", [300, pytest.param(2500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("score", ["local", pytest.param("conditional", marks=pytest.mark.slow)])
def test_a_band_names_its_level_and_marks_its_misses(score, rows, ax, rng):
    x = rng.random(rows)
    y = x + rng.normal(size=rows)
    band = cops.fit(x, y, cops.uniform_bins(0, 1, 3), 0.5, score=score)
    plot.band(band, x, y, 0.2, ax=ax)
    assert legend(ax) == ["80% band", "data", "missed"]
    (crosses,) = (drawn for drawn in ax.collections if drawn.get_label() == "missed")
    marked = np.isin(x.astype(np.float32), crosses.get_offsets()[:, 0].astype(np.float32))
    wrong = marked == np.asarray(cops.predict(band, x, 0.2).contains(y))
    assert wrong.sum() <= (3 if score != "local" and rows > 2000 else 0)  # So many rows take their strip's set.


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda sets, y, ax: plot.rows(sets, y, alpha=0.05, ax=ax), ["covered", "missed", "95% set"]),
        (lambda sets, y, ax: plot.rows(sets, ax=ax), ["prediction set"]),
        (lambda sets, y, ax: plot.sets(sets, y, alpha=0.5, ax=ax), ["50% set"]),
        (
            lambda sets, y, ax: plot.coverage(diagnostics.coverage_by(sets, y), ax=ax),
            ["promised: 90%", "measured, with its interval"],
        ),
    ],
)
def test_plots_of_sets(draw, expected, ax):
    draw(cops.Sets(np.zeros(3), np.ones(3), np.zeros(3, bool)), np.array([0.5, 2, 0.1]), ax)
    assert legend(ax) == expected


@pytest.mark.slow
def test_plots_of_a_fit(rng):
    x = rng.random(300)
    y = rng.normal(size=300)
    tuned = cops.tune(jax.random.key(0), x, y)
    left, right = Figure().subplots(1, 2)
    assert legend(plot.p_value_map(tuned.band, x, y, ax=left)) == ["edge of the 90% band"]
    assert legend(plot.tuning_surface(tuned, ax=right)) == ["chosen"]
