import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from scipy import stats
from sklearn.linear_model import Ridge

import cops_jax as cops
from cops_jax import diagnostics, plot
from cops_jax.frames import to_frame
from cops_jax.sklearn import COPSRegressor
from tests.host.stored.test_released_pickles import released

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


@pytest.mark.slow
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


def intervals(lower, upper):
    lower, upper = (np.array(ends, float)[:, None] for ends in (lower, upper))
    return cops.Sets(lower, upper, np.zeros(len(lower), bool))


def test_a_few_long_sets_are_not_hidden_among_many_equal_ones():
    table = diagnostics.coverage_by_size(intervals([0] * 20, [1] * 17 + [2] * 3), [0.5] * 17 + [9] * 3)
    assert (table.rows.tolist(), table.coverage.tolist()) == ([17, 3], [1, 0])


def test_what_is_drawn_later_crops_nothing(ax):
    plot.sets(intervals([-9, -9], [9, 9]), [0, 1], ax=ax)
    plot.sets(intervals([-1, -1], [1, 1]), [0, 1], ax=ax)
    ax.plot([0.5], [20], "o")
    low, high = ax.get_ylim()
    assert low < -9
    assert high > 20


def test_the_users_limits_labels_and_legend_stay(ax):
    ax.set(ylim=(500, -500), xlabel="patients", ylabel="dose")
    legend = ax.legend(ax.plot([0], [0]), ["the user's own"])
    plot.rows(SETS, Y, ax=ax)
    assert (ax.get_ylim(), ax.get_xlabel(), ax.get_ylabel(), ax.get_legend()) == (
        (500, -500),
        "patients",
        "dose",
        legend,
    )
    (endless,) = next(drawn for drawn in ax.collections if drawn.get_hatch()).get_paths()
    assert endless.get_extents().y0 < -500 < 500 < endless.get_extents().y1


@pytest.mark.parametrize("x", [[0, 1, 1, 1, 2], [1, 1, 1, 1, 1]])
def test_sets_that_share_an_x_are_all_drawn(x, ax):
    paths = plot.sets(intervals([0, 2, 4, 6, 8], [1, 3, 5, 7, 9]), x, ax=ax).collections[0].get_paths()
    assert all(any(path.contains_point((at, y)) for path in paths) for at in (0.8, 1.2) for y in (2.5, 4.5, 6.5))


def test_dollar_signs_are_shown(ax):
    plot.coverage(diagnostics.coverage_by(SETS, Y, ["$1 to $5"] * 4), ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$1 to \$5"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.sets(SETS, [0, 1, np.nan, 3], ax=ax), "x is nan at row 2"),
        (lambda ax: plot.rows(SETS, [0, 1, np.nan, 3], ax=ax), "y is nan at row 2"),
        (lambda ax: plot.coverage(diagnostics.coverage_by(SETS, Y), 90, ax=ax), "strictly between"),
        (
            lambda ax: plot.band(
                dataclasses.replace(released("local"), columns=("dose",)), pd.DataFrame({"age": [0, 1]}), ax=ax
            ),
            r"\['dose'\] were fitted",
        ),
    ],
)
def test_input_that_would_draw_a_wrong_picture_is_refused(draw, message, ax):
    with pytest.raises(ValueError, match=message):
        draw(ax)


def test_the_surface_marks_what_was_chosen_and_not_the_shortest(ax):
    tuned = released("tuned")
    lengths = np.array([[[1.0, 2], [3, 4]]])
    plot.tuning_surface(dataclasses.replace(tuned, lengths=lengths, objective=np.array([3.0])), ax=ax)
    assert ax.lines[-1].get_xydata().tolist() == [[1, 0]]

    band = released("local")  # Its two bins have the bandwidths 0.4 and 0.6.
    local = dataclasses.replace(tuned, band=band, grid=np.float32([0.4, 0.6]), lengths=np.array([[[1.0, 4], [2, 3]]]))
    assert plot.tuning_surface(local, ax=ax).lines[-1].get_xydata().tolist() == [[0, 0], [1, 0]]

    thin = dataclasses.replace(local, lengths=np.array([[[2, INF], [1, INF]]]), _relative=True)
    assert plot.tuning_surface(thin, ax=ax).lines[-1].get_xydata().tolist() == [[1, 0]]


def holds(collection, x, y):
    return any(path.contains_point((x, y)) for path in collection.get_paths())


def test_dates_and_names_come_from_the_data(ax):
    x = pd.Series(pd.date_range("2024-01-01", periods=120), name="sold")
    y = pd.Series(np.arange(120) // 60 * 10 + np.sin(np.arange(120)), name="price")
    plot.band(cops.fit(x, y, cops.quantile_bins(x, 2), 0.3), x, y, ax=ax).figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sold", "price")
    assert "Mar" in [label.get_text() for label in ax.get_xticklabels()]
    assert [holds(ax.collections[0], dates.date2num(x[day]), 10.9) for day in (59, 61)] == [False, True]


def test_labels_are_written_on_the_axis(ax):
    plot.band(cops.fit(x := ["b", "a"] * 20, np.arange(40), bandwidth=3), x, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]


@pytest.mark.slow
@pytest.mark.usefixtures("small_learners")
def test_an_estimator_is_drawn_at_its_own_alpha(ax, rng):
    x = pd.DataFrame({"dose": rng.random(100)})
    model = COPSRegressor(Ridge(), alpha=0.2).fit(x, y := 10 * x["dose"] + rng.normal(size=100))
    drawn = plot.band(model, x["dose"], y, ax=ax).collections[0]
    ((low, high),) = model.predict_interval(pd.DataFrame({"dose": [0.5]}))
    assert [holds(drawn, 0.5, at) for at in (low - 0.2, low + 0.2, high - 0.2, high + 0.2)] == [0, 1, 1, 0]
    assert (drawn.get_label(), ax.get_xlabel()) == ("80% band", "dose")
    assert plot.band(model, x, alpha=0.1, ax=ax).collections[-2].get_label() == "90% band"


@pytest.mark.slow
def test_the_map_outlines_the_band(ax, rng):
    x, y = rng.normal(size=(2, 200))
    band = cops.fit(x, y, bandwidth=0.5)
    (outline,) = plot.p_value_map(band, x, y, alpha=0.3, ax=ax).collections[0].get_paths()
    np.testing.assert_allclose(np.unique(outline.vertices[:, 1]), cops.predict(band, [0], 0.3).hull[0], atol=0.03)


def test_rows_have_a_legend(ax):
    entries = [text.get_text() for text in plot.rows(SETS, Y, ax=ax).get_legend().get_texts()]
    assert entries == ["covered", "missed", "prediction set", "unbounded"]


def test_many_narrow_unbounded_strips_show_as_hatching(ax):
    plot.sets(intervals([-INF] * 400, [INF] * 400), np.arange(400), ax=ax).figure.canvas.draw()
    middle = np.asarray(ax.figure.canvas.buffer_rgba())[200:280, 280:360, 0]
    assert 0.05 < np.mean(middle < 200) < 0.5


@pytest.mark.parametrize("rows", [3, 4])
def test_coverage_and_summary_are_the_same_under_jit(rows):
    y = np.array(Y[:rows], "float32")
    traced = jax.jit(diagnostics.summary)
    np.testing.assert_allclose(traced(SETS[:rows], y), diagnostics.summary(SETS[:rows], y), rtol=1e-6)
    assert np.isnan(traced(SETS[:rows], y * np.nan).coverage)
    assert diagnostics.coverage(cops.Sets.between(0, np.ones((2, 2))), [[0, 1], [2, 1]]) == 0.75
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(diagnostics.coverage_by)(SETS[:rows], y)
