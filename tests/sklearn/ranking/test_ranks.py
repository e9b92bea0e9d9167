"""The estimator's splits, subjects, folds and predictive distribution."""

import itertools
import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut, ShuffleSplit, StratifiedKFold
from sklearn.tree import DecisionTreeRegressor

import cops_jax as cops
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._answering import cross_conformal
from cops_jax.sklearn._ranking.model_route import Placement
from cops_jax.sklearn._ranking.splits import without_surplus
from tests.sklearn.reading.test_input import Spy, seen  # noqa: F401

pytestmark = pytest.mark.usefixtures("small_learners")


def draw(rng, n):
    x = rng.random((n, 2))
    return x, 4 * x[:, 0] + (0.2 + x[:, 1]) * rng.standard_exponential(n)


def plain(estimator=None, **options):
    return COPSRegressor(estimator or LinearRegression(), adjust_centre=False, **options)


def assert_mean_is(shares, expected):
    assert (np.abs(np.mean(shares, axis=0) - expected) < 4 * np.std(shares, axis=0) / np.sqrt(len(shares))).all()


@pytest.mark.parametrize(
    ("rows", "options", "ranked"), [(120, {}, 50), (1000, {}, 250), (30, {"alpha": 0.05}, 20), (12, {}, 6)]
)
def test_most_rows_train_once_enough_are_ranked(rows, options, ranked, rng):
    model = plain(bins=1, **options).fit(*draw(rng, rows))
    assert model.ranked_.sum() == model.band_.counts.sum() == ranked


def test_surplus_rows_go_without_changing_how_many_may_be_missed():
    bins = np.repeat([0, 1, 2, 3], [49, 40, 9, 19])
    assert np.bincount(bins[without_surplus(np.arange(len(bins)), bins, 0.1)]).tolist() == [40, 40, 9, 10]


@pytest.mark.slow
def test_each_chosen_bin_is_covered_at_its_nominal_level(rng):
    shares = []
    for seed in range(30):
        model = plain(random_state=seed, bins=2).fit(*draw(rng, 250))
        new, truth = draw(rng, 250)
        covered = model.predict_set(new).contains(truth)
        bins = model.assign_bins(new)
        shares.append(np.bincount(bins, covered) / np.bincount(bins) - 1 + 0.1 * (m := model.band_.counts) / (m + 1))
    assert_mean_is(shares, 0)


def test_a_small_table_gets_bins_where_one_would_not_serve(rng):
    """The residuals change their shape along the prediction, which no spread can undo."""
    x = rng.random((250, 1))
    y = 40 * x[:, 0] + np.where(x[:, 0] > 0.5, rng.choice([-3, 3], 250), 0) + 0.2 * rng.normal(size=250)
    model = plain().fit(x, y)
    assert len(set(model.assign_bins(x))) == 2
    assert {entry["bins"] for entry in model.candidates_} == {1, 2}


def subjects_sample(rng, subjects, rows=8):
    x = rng.normal(size=(subjects, 2))
    level = rng.normal(size=subjects)
    ids = rng.permutation(np.repeat(np.arange(subjects), rows))
    return x[ids], (x[:, 0] + level)[ids] + 0.1 * rng.normal(size=len(ids)), ids


@pytest.mark.slow
def test_new_subjects_are_covered(rng):
    shares = []
    for seed in range(25):
        x, y, ids = subjects_sample(rng, 60, 4)
        new, truth, _ = subjects_sample(rng, 250, 1)
        model = COPSRegressor(DecisionTreeRegressor(), random_state=seed).fit(x, y, subjects=ids)
        shares.append(model.predict_set(new).contains(truth).mean())
    assert model.band_.counts.tolist() == [30]
    assert_mean_is(shares, 1 - 3 / 31)


@pytest.mark.parametrize("cv", [None, 3, GroupKFold(3)])
def test_no_model_is_asked_about_a_subject_that_it_has_seen(cv, seen, rng):  # noqa: F811
    _, y, ids = subjects_sample(rng, 60, 4)
    model = plain(Spy(), cv=cv).fit(ids[:, None], y, subjects=[f"patient {number}" for number in ids])
    for (given, options), (asked, _) in itertools.pairwise(seen):
        assert options is None or not set(given[:, 0]) & set(asked[:, 0])
    trained = {number for given, options in seen if options is not None for number in given[:, 0]}
    assert cv or not trained & set(ids[model.ranked_])
    assert not set(ids[model.ranked_]) & set(ids[~model.ranked_])


def test_a_splitter_by_groups_leaves_out_subjects(rng):
    assert len(plain(cv=LeaveOneGroupOut()).fit(*draw(rng, 24), subjects=np.arange(24) % 3).band_) == 3


def test_few_subjects_call_for_more_subjects(rng):
    x, y, ids = subjects_sample(rng, 8, 30)
    model = pickle.loads(pickle.dumps(plain().fit(x, y, subjects=ids)))
    for ask in (model.predict_set, lambda x: model.predict_quantiles(x, 0.9)):
        with pytest.warns(cops.SmallBinWarning, match="however many rows it has. Use more subjects") as caught:
            ask(x)
        assert [warning.filename for warning in caught] == [__file__]


def test_rows_that_repeat_give_a_warning_unless_that_is_chance(rng):
    x, y, ids = subjects_sample(rng, 60, 4)
    with pytest.warns(UserWarning, match="240 rows but only 60 distinct.*subjects=") as caught:
        plain().fit(x, y)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        plain().fit(x, y, subjects=range(240))
        plain().fit(np.column_stack([ids % 30, ids % 2]), y)


def literal_votes(fold, x, y):
    """The ranked rows of one fold that conform no better than (x, y), once it has joined the sample."""
    placement = fold.place(x[None], np.zeros(1, int))
    sample = fold.band._sample
    used = sample.bin == 0
    points = np.append(sample.y[used], (y - placement.shift) / placement.scale)
    scores = np.exp(-(((points[:, None] - points) / sample.h[0]) ** 2) / 2).sum(axis=1)
    return (scores[:-1][sample.ranked_in[used] == 0] <= scores[-1]).sum()


@pytest.mark.slow
def test_cross_conformal_sets_and_p_values_follow_their_formula(rng):
    x = rng.random((61, 2))
    y = rng.choice([-4, 4], 61) + 0.5 * rng.normal(size=61)
    model = pickle.loads(pickle.dumps(plain(DummyRegressor(), cv=4).fit(x, y)))
    assert model.ranked_.all()
    assert len(model.band_) == 4
    grid = np.linspace(-8, 8, 161)
    new = np.tile(x[0], (161, 1))
    expected = np.array([1 + sum(literal_votes(fold, x[0], value) for fold in model._splits) for value in grid]) / 62
    np.testing.assert_allclose(model.p_values(new, grid), expected)
    sets = model.predict_set(new, [0.1, 0.5])
    assert (sets.count >= 2).all()
    for found, alpha in zip(sets, [0.1, 0.5], strict=True):
        assert found.contains(grid)[expected >= alpha].all()
        ends = np.concatenate([found.lower[0], found.upper[0]])
        assert (
            np.abs(grid[found.contains(grid) & (expected < alpha), None] - ends).min(axis=1, initial=0) < 0.02
        ).all()
    closed = model.predict_set(new[:1], max_intervals=1)
    assert closed.merged.all()
    np.testing.assert_array_equal(closed.hull, sets[0].hull[:1])


def test_votes_that_touch_at_a_point_count_together():
    ends, tally = cross_conformal._tally(np.array([[0.0, 1.0, 5.0, 5.5]]), np.array([[1.0, 2.0, 6.0, 7.0]]))
    lower, upper, _ = cross_conformal._stretches(ends, tally >= 2, 3)
    assert (lower.tolist(), upper.tolist()) == ([[1, 5.5, np.inf]], [[1, 6, -np.inf]])


@pytest.mark.slow
def test_cross_conformal_sets_cover_where_a_split_has_too_few_rows(rng):
    shares = []
    for seed in range(25):
        model = plain(cv=3, random_state=seed).fit(*draw(rng, 14))
        new, truth = draw(rng, 100)
        sets = model.predict_set(new)
        assert np.isfinite(sets.length).all()
        shares.append(sets.contains(truth).mean())
    assert np.mean(shares) > 0.8


@pytest.mark.slow
def test_cross_conformal_groups_are_pooled_one_by_one(rng):
    x, y = draw(rng, 60)
    model = plain(cv=KFold(3)).fit(x, y, groups=np.where(np.arange(60) % 12, "many", "few"))
    with pytest.warns(cops.SmallBinWarning, match="group few"):
        lengths = model.predict_set(x[:2], groups=["many", "few"]).length
    assert np.isinf(lengths).tolist() == [False, True]
    np.testing.assert_allclose(model.p_values(x[:2], [99, 99], groups=["many", "few"]), [1 / 56, 1 / 6])


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"cv": 1}, {}, "number of folds from 2 to 40"),
        ({"cv": ShuffleSplit(2)}, {}, "exactly one test fold"),
        ({"cv": KFold(2)}, {"subjects": np.arange(40) % 20}, "divides a subject"),
        ({"cv": StratifiedKFold()}, {}, "folds that ignore y. Give a number"),
        ({"cv": LeaveOneGroupOut()}, {"groups": np.arange(40) % 3}, "Pass the labels as subjects="),
        ({"cv": GroupKFold(3)}, {"groups": np.arange(40) % 3}, "Pass the labels as subjects="),
        ({"cv": GroupKFold(5)}, {"subjects": np.arange(40) % 3}, "groups are the subjects="),
        ({"cv": 2, "bins": 2}, {}, "cv= and bins"),
        ({"cv": 2}, {"shift_weights": np.ones(40)}, "cv= and shift_weights"),
        ({}, {"subjects": [1, 2]}, "one label for each"),
        ({}, {"subjects": ["a"] * 40}, "one subject"),
        ({}, {"subjects": [None, *range(39)]}, "missing at row 0"),
    ],
)
def test_bad_splits(options, arguments, message, rng):
    with pytest.raises(ValueError, match=message):
        plain(**options).fit(*draw(rng, 40), **arguments)


@pytest.mark.slow
def test_quantiles_are_one_sided_bounds_and_the_cdf_is_uniform_in_each_bin(rng):
    levels = np.array([0.1, 0.3, 0.5, 0.9])
    errors = []
    uniform = []
    for seed in range(30):
        model = plain(random_state=seed, bins=2).fit(*draw(rng, 250))
        new, truth = draw(rng, 250)
        below = truth[:, None] <= model.predict_quantiles(new, levels)
        bins = model.assign_bins(new)
        sizes = np.diff(model._splits[0].distribution.starts)[:, None] + 1
        promised = np.where(levels < 0.5, np.floor(levels * sizes + 1e-9), np.ceil(levels * sizes - 1e-9)) / sizes
        errors.append([below[bins == b].mean(axis=0) for b in range(2)] - promised)
        values = model.predict_cdf(new, truth, key=jax.random.key(seed))
        uniform.append([values[bins == b][:3] for b in range(2)])
    assert_mean_is(errors, 0)
    assert all(stats.kstest(np.array(uniform)[:, b].ravel(), "uniform").pvalue > 1e-3 for b in range(2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["split", "cv", "weights", "covariates"])
def test_quantiles_invert_the_cdf(kind, rng):
    x, y = draw(rng, 120)
    levels = np.array([0.8, 0.2, 0.6])
    weights = {"shift_weights": 0.5 + x[:, 0]} if kind == "weights" else {}
    model = COPSRegressor(bins=1) if kind == "covariates" else plain(cv=3 if kind == "cv" else None, bins=1)
    model.set_params(bounds=(None, None))  # A quantile that is raised to a bound has more below it.
    found = model.fit(x, y, **weights).predict_quantiles(x, levels, **weights)
    assert (np.argsort(found, axis=1) == [1, 2, 0]).all()
    assert np.corrcoef(found[:, 2], x[:, 0])[0, 1] > 0.8
    for level, column in zip(levels, found.T, strict=True):
        np.testing.assert_allclose(model.predict_cdf(x, column, **weights), level, atol=0.04)
    np.testing.assert_array_equal(model.predict_quantiles(x, 0.8, **weights), found[:, 0])


def test_a_quantile_beyond_the_ranked_rows_is_the_bound(rng):
    x, y = draw(rng, 120)
    model = plain(bounds=(0, None)).fit(x, y)
    with pytest.warns(cops.SmallBinWarning, match="0.001 is unbounded"):
        assert model.predict_quantiles(x[:1], [0.001, 0.999]).tolist() == [[0, np.inf]]
    assert not model.predict_cdf(x, -1).any()
    with pytest.raises(ValueError, match="strictly between"):
        model.predict_quantiles(x, [5, 95])


@pytest.mark.parametrize("side", [-1, 1])
def test_a_residual_maps_back_to_its_own_y_or_beyond(side, rng):
    """Where y has an atom, as counts have at 0, the least error puts all of it on the wrong side of a quantile."""
    y = rng.integers(3, size=1000)
    shift, scale = rng.lognormal(size=(2, 1000))
    found = Placement(np.zeros(1000), shift, scale).in_y(((y - shift) / scale)[:, None], side)[:, 0]
    assert ((side * (found - y) >= 0) & (np.abs(found - y) < 1e-12)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("small_learners")
def test_the_default_leaves_boxes_of_x_only_for_clearly_shorter_sets(rng):
    x = rng.uniform(0, 10, (140, 1))
    noise = 0.5 * rng.normal(size=140)
    steep = COPSRegressor().fit(x, 3 * x[:, 0] + noise)
    assert steep.bin_by_ != "covariates"
    assert steep.predict_set(x).length.mean() < 2 * 3.29 * 0.5
    assert COPSRegressor().fit(x, noise).bin_by_ == "covariates"
    for insisting in ({"bins": 1}, {"density": "local"}):
        assert COPSRegressor(**insisting).fit(x, 3 * x[:, 0] + noise).bin_by_ == "covariates"
