import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import cops_jax as cops
from cops_jax import diagnostics, plot
from cops_jax.frames import to_frame

INF = np.inf
SETS = cops.Sets(
    lower=np.array([[0, 4], [0, INF], [-INF, INF], [INF, INF]]),
    upper=np.array([[1, 5], [3, -INF], [INF, -INF], [-INF, -INF]]),
    merged=np.array([False, True, False, False]),
)
Y = [2, 2, 2, 2]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def test_sets_print_and_convert():
    assert repr(SETS).splitlines()[1:] == [
        "  [0] [0, 1] U [4, 5]",
        "  [1] [0, 3]  (gaps closed)",
        "  [2] (-inf, inf)",
        "  [3] empty",
    ]
    assert to_frame(SETS)["row"].tolist() == [0, 0, 1, 2, 3]


def test_a_gap_is_not_covered():
    assert diagnostics.summary(SETS, Y) == (0.5, INF, 2.5, INF, 1, 0.25, 0.25, 0.25)
    assert diagnostics.summary(SETS[:2], Y[:2])[1:4] == (2.5, 2.5, 4)
    assert diagnostics.coverage_by_size(SETS, Y, bins=2).coverage.tolist() == [0, 1]


def test_intervals_by_group_are_clopper_pearson():
    table = diagnostics.coverage_by(SETS, Y, ["a", "a", "a", "b"])
    assert (table.groups.tolist(), table.rows.tolist()) == (["a", "b"], [3, 1])
    expected = [stats.binomtest(*counts).proportion_ci() for counts in ((2, 3), (0, 1))]
    np.testing.assert_allclose(np.column_stack([table.lower, table.upper]), expected, atol=1e-9)
    with pytest.raises(ValueError, match="one y for each set"):
        diagnostics.coverage(SETS, [1, 2])


def test_the_worst_slab_finds_a_real_hole_and_no_false_one(rng):
    x = rng.normal(size=(6000, 3))
    sets = cops.Sets(np.full((6000, 1), -1.645), np.full((6000, 1), 1.645), np.zeros(6000, bool))
    y = rng.normal(size=6000)
    assert diagnostics.worst_slab_coverage(sets, x, y) > 0.85
    assert diagnostics.worst_slab_coverage(sets, x, y * np.where(x[:, 0] + x[:, 1] > 1.5, 3, 1)) < 0.6


def test_uniformity_can_fail(rng):
    assert diagnostics.uniformity(rng.random(500) ** 2).p_value < 1e-6


def test_gaps_are_drawn_as_gaps_and_unbounded_bins_are_hatched(ax, rng):
    x = np.append(rng.uniform(0, 1, 100), [1.5, 2])
    y = rng.normal(size=102) * 0.3 + rng.choice([-5, 5], 102)
    with pytest.warns(cops.SmallBinWarning):
        assert plot.band(cops.fit(x, y, cops.edge_bins([1]), 0.5), x, y, ax=ax) is ax
    bounded, endless = ax.collections[:2]
    covered = [any(path.contains_point((0.5, at)) for path in bounded.get_paths()) for at in (-5, 0, 5)]
    assert covered == [True, False, True]
    assert endless.get_hatch()
    assert all(endless.get_paths()[0].contains_point((1.5, at)) for at in ax.get_ylim())


def test_the_map_and_the_surface_show_the_bands_numbers(ax, rng):
    x, y = rng.normal(size=(2, 200))
    tuned = cops.tune(jax.random.key(0), x, y, bins=[1, 2], multiples=[1, 2, 3])
    np.testing.assert_allclose(
        plot.tuning_surface(tuned, ax=ax).images[0].get_array().min(axis=1), tuned.objective, 1e-5
    )
    assert plot.p_value_map(tuned.band, x, y, ax=ax).collections[-1].get_array().max() == 1


def test_rows_and_coverage(ax):
    assert len(plot.rows(SETS, Y, ax=ax).collections[1].get_offsets()) == 2  # the misses
    assert plot.coverage(diagnostics.coverage_by(SETS, Y), ax=ax).lines[0].get_ydata().tolist() == [0.5]
