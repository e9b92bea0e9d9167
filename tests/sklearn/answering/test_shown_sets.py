"""Sets that can be shown: possible values, no islands, single intervals and reference ranges."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import cops_jax as cops
from cops_jax import diagnostics
from cops_jax.sklearn import COPSRegressor

ROWS = 250
ANY = {"low": -np.inf, "high": np.inf, "whole": False}


def counts(rng, n=ROWS):
    x = rng.normal(size=(n, 4))
    return x, rng.poisson(np.exp(0.3 + 0.5 * x[:, 0])).astype(float)


def regimes(rng, n=ROWS):
    x = rng.uniform(-1, 1, (n, 4))
    return x, x[:, 1] + 6 * (rng.random(n) < 0.5 + 0.45 * x[:, 0]) + 0.2 * rng.normal(size=n)


@pytest.mark.usefixtures("small_learners")
class TestPossibleValues:
    def test_counts_get_whole_ends_from_zero_unless_the_user_says_otherwise(self, rng):
        x, y = counts(rng)
        model = COPSRegressor(LinearRegression()).fit(x, y)
        free = COPSRegressor(LinearRegression(), bounds=(None, None), whole=False).fit(x, y)
        assert (model.support_, free.support_) == ({"low": 0, "high": np.inf, "whole": True}, ANY)
        assert free.predict_interval(x).min() < 0
        bounded = COPSRegressor(LinearRegression(), bounds=(-0.5, 30.5)).fit(x, y)
        quantiles = [own.predict_quantiles(x, [0.1, 0.49, 0.5, 0.9]) for own in (model, bounded)]
        for ends in (model.predict_interval(x), bounded.predict_interval(x), *quantiles):
            assert ends.min() == 0
            assert (ends == ends.round()).all()
            assert (np.diff(ends) >= 0).all()
        assert (model.predict_set(x).contains(y) >= (model.p_values(x, y) >= 0.1)).all()
        assert model.p_values(x, y + 0.5).max() < 0.1
        assert not model.predict_cdf(x, -0.5).any()

    def test_a_rating_gets_no_comb_of_residuals(self, rng):
        x = rng.normal(size=(ROWS, 4))
        y = np.round(4 + 0.2 * x[:, 0] + rng.normal(size=ROWS)).clip(1, 5)
        model = COPSRegressor(LinearRegression(), adjust_centre=False).fit(x, y)
        assert max(trial["pieces"] for trial in model.candidates_) < 1.1

    @pytest.mark.parametrize("broken", [1, 12])
    def test_ranked_rows_that_break_the_guess_widen_the_sets(self, broken, rng, caplog):
        x, y = counts(rng)
        first = COPSRegressor(LinearRegression(), bins=1).fit(x, y)
        y[np.flatnonzero(first.ranked_)[:broken]] += 0.5
        model = COPSRegressor(LinearRegression(), bins=1).fit(x, y)
        assert "a ranked row is not" in caplog.text
        assert model.support_ == first.support_
        sets = model.predict_set(x)
        np.testing.assert_array_equal(np.isinf(sets.length), broken > 5)
        np.testing.assert_allclose(model.p_values(x, y + 0.25), (1 + broken) / (1 + model.band_.counts[0]))
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_set(x).upper, sets.upper)

    def test_a_row_that_only_the_quantiles_rank_can_break_the_guess_too(self, rng):
        x = rng.normal(size=(198, 4))
        y = rng.exponential(size=198)
        model = COPSRegressor(LinearRegression().fit(x, y), 0.02, prefit=True).fit(x, y)
        surplus = np.isin(y, model._splits[0].distribution.observed.y) & ~model.ranked_
        assert model.predict_quantiles(x, 0.01).min() == 0
        y[surplus.argmax()] = -1
        with pytest.warns(cops.SmallBinWarning, match="0.01 is unbounded"):
            assert model.fit(x, y).predict_quantiles(x[:1], 0.01) == -np.inf
        assert model.predict_cdf(x, -0.5).all()

    @pytest.mark.slow
    @pytest.mark.parametrize("options", [{}, {"cv": 3}, {"connected": True}], ids=str)
    def test_coverage_holds_where_the_guess_is_often_wrong(self, options, rng):
        """One row in 25 is a fraction, so 20 training rows often show none. Whole rows have room to spare."""

        def draw(n):
            x = rng.normal(size=(n, 4))
            return x, np.round(20 * rng.normal(size=n)) + 0.5 * (rng.random(n) < 0.04)

        shares = []
        wrong = []
        for seed in range(40 if options else 150):
            model = COPSRegressor(LinearRegression(), 0.1, seed, **options).fit(*draw(41))
            x, y = draw(256)
            sets = model.predict_set(x)
            is_possible = (y == y.round()) | np.isinf(sets.length) | (not model.support_["whole"])
            shares.append(np.mean(sets.contains(y) & is_possible))
            wrong.append(model.support_["whole"])
        assert np.mean(wrong) > 0.1
        assert np.mean(shares) > 0.9 - 3 * np.std(shares) / np.sqrt(len(shares))

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"whole": True}, "is 0.5 at row 3"),
            ({"whole": "yes"}, "whole must be"),
            ({"connected": "no"}, "connected must be"),
            ({"connected": True, "density": "kernel"}, "rules out"),
            ({"connected": True, "cv": 3}, "cv= and connected=True"),
        ],
    )
    def test_bad_settings(self, options, message, rng):
        x, y = counts(rng)
        y[3] = 0.5
        with pytest.raises(ValueError, match=message):
            COPSRegressor(**options).fit(x, y)


@pytest.mark.usefixtures("small_learners")
class TestConnected:
    def test_intervals_are_nested_and_agree_with_the_p_values(self, rng):
        x, y = regimes(rng)
        memberships = x[:, 2:] > 0
        model = COPSRegressor(LinearRegression(), connected=True).fit(x, y, memberships=memberships)
        alphas = np.array([0.1, 0.2, 0.6])
        sets = model.predict_set(x, alphas, memberships=memberships)
        assert (sets.count == 1).all()
        assert (np.diff(sets.hull, axis=0) * [1, -1] >= 0).all()
        asked = y + rng.normal(size=ROWS)
        p_values = model.p_values(x, asked, memberships=memberships)
        np.testing.assert_array_equal(sets.contains(asked), p_values >= alphas[:, None])

    @pytest.mark.slow
    def test_intervals_cover_no_more_than_asked_and_centiles_are_bounds(self, rng):
        found = []
        smoothed = []
        for seed in range(40):
            model = COPSRegressor(LinearRegression(), 0.2, seed, connected=True, density="learned", bins=1)
            model.fit(*regimes(rng))
            x, y = regimes(rng, 256)
            below = (y[:, None] <= model.predict_quantiles(x, [0.25, 0.75])).mean(axis=0)
            found.append([model.predict_set(x).contains(y).mean(), *below])
            smoothed.append(model.predict_cdf(x, y, key=jax.random.key(seed))[0])
        error = 3 * np.std(found, axis=0) / np.sqrt(40)
        assert (np.abs(np.mean(found, axis=0) - [0.8, 0.25, 0.75]) < error + 1 / 60).all()
        assert diagnostics.uniformity(np.array(smoothed)).p_value > 1e-3


@pytest.mark.slow
def test_by_default_costs_get_one_piece_from_zero_and_real_modes_get_two(rng):
    x = rng.normal(size=(1200, 4))
    y = (rng.lognormal(4 + 0.5 * x[:, 0], 1) * (rng.random(1200) < 0.75)).round(2)
    sets = COPSRegressor().fit(x[:900], y[:900]).predict_set(x[900:])
    assert (sets.hull[:, 0] == 0).all()
    assert np.mean((sets.count > 1) & (sets.length > 0.8 * np.diff(sets.hull)[:, 0])) < 0.05
    assert stats.spearmanr(sets.hull[:, 1], x[900:, 0]).statistic > 0.7

    x, y = regimes(rng, 1200)
    split, connected = (COPSRegressor(connected=own).fit(x[:900], y[:900]) for own in (False, True))
    assert split.predict_set(x[900:]).count.mean() > 1.6
    assert connected.predict_set(x[900:]).count.max() == 1
    # Where one regime is rare, the median lies in the other. A shifted residual would put it in the gap.
    medians = split.predict_quantiles(x[900:], 0.5) - x[900:, 1]
    assert np.abs(medians - 6 * (x[900:, 0] > 0))[np.abs(x[900:, 0]) > 0.6].max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 2])
def test_by_default_a_reference_range_is_smooth_and_follows_the_spread(groups, rng, tmp_path):
    ages = np.linspace(0.5, 17.5, 300)
    asked = np.column_stack([ages, np.zeros(300)])[:, :groups]
    ratios = []
    for seed in range(6):
        x = np.column_stack([rng.uniform(0, 18, 300), rng.integers(groups, size=300)])
        y = 30 * np.exp(-x[:, 0] / 5) + 2 * x[:, 1] + (0.5 + x[:, 0] / 5) * rng.normal(size=300)
        model = COPSRegressor(random_state=seed, group_by=1 if groups > 1 else None).fit(x[:, :groups], y)
        sets = model.predict_set(asked)
        centiles = model.predict_quantiles(asked, [0.1, 0.5, 0.9])
        assert (np.diff(centiles) > 0).all()
        around_the_curve = np.hstack([sets.hull, centiles]) - 30 * np.exp(-ages / 5)[:, None]
        assert (np.abs(np.diff(around_the_curve, axis=0)).max(axis=1) < sets.length[1:] / 4).all()
        ratios.append(sets.length / (3.29 * (0.5 + ages / 5)))
    assert 0.7 < np.mean(ratios, axis=0).min() < np.mean(ratios) < 1.25
    cops.save(tmp_path / "model", model)
    np.testing.assert_array_equal(cops.load(tmp_path / "model").predict_set(asked).lower, sets.lower)


@pytest.mark.slow
def test_a_true_step_is_not_smoothed_away(rng):
    x = rng.uniform(0, 10, (1000, 1))
    model = COPSRegressor().fit(x, 20.0 * (x[:, 0] > 5) + 0.3 * rng.normal(size=1000))
    np.testing.assert_allclose(model.predict(np.array([[4.8], [5.2]])), [0, 20], atol=1)
