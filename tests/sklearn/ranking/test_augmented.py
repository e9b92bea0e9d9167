"""The augmented score, by which the ranked rows teach the centre too."""

import pickle

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import cops_jax as cops
from cops_jax import diagnostics
from cops_jax._core.learner import Hyperparameters
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._learning.inputs import Inputs
from cops_jax.sklearn._learning.process import flat
from cops_jax.sklearn._ranking.augmented_route import AugmentedRoute, Expected, ResidualScale

KERNEL = Hyperparameters(np.full(4, -0.3), np.float64(0), np.float64(-3), np.float64(-2))
BINS = 2
LIMIT = 1.1  # Many rows lie beyond it.


def rows(rng, n, *, tied=False):
    """What is expected of some rows, and their z. It is far from a Gaussian process."""
    x = rng.integers(-1, 2, (n, 2)).astype(float) if tied else rng.normal(size=(n, 2))
    noise = rng.integers(0, 2, n) if tied else 0.3 * rng.exponential(size=n)
    return Expected(x, (x[:, 0] > 0).astype(int), 0.2 * x[:, 1], 1 + 0.3 * np.tanh(x[:, 0])), np.sin(x[:, 1]) + noise


def route_of(training, ranked, z):
    inputs = Inputs.of(training.x, np.arange(2))
    encoded = flat(inputs(training.x)), flat(inputs(ranked.x))
    return AugmentedRoute(inputs, KERNEL, ResidualScale(1.0, None, LIMIT), *encoded, z, *ranked[1:])


def literal_p_value(route, asked, z):
    """Add the pair, and for each row solve the process again without that row. The training rows' z is 0."""
    points = np.vstack([route.training, route.ranked, flat(route.inputs(asked.x))])
    values = np.concatenate([np.zeros(len(route.training)), route.z, [z]])
    distances = np.sqrt(3) * cdist(points, points) * np.exp(-0.3)
    signal = (1 + distances) * np.exp(-distances) + np.exp(-3) * points @ points.T
    noise = np.exp(-2) + 2e-4 * signal.diagonal()[: len(route.training)].mean()
    residuals = []
    for row in range(len(route.training), len(points)):
        others = np.arange(len(points)) != row
        among_others = signal[np.ix_(others, others)] + noise * np.eye(len(points) - 1)
        residuals.append(
            values[row] - signal[row, others] @ np.linalg.solve(among_others, values[others].clip(-LIMIT, LIMIT))
        )
    scores = np.abs(residuals - np.append(route.middle, asked.middle)) / np.append(route.half, asked.half)
    in_bin = scores[np.append(route.bins, asked.bins) == asked.bins]
    return np.mean(in_bin >= scores[-1] - 1e-9)


@pytest.mark.parametrize("tied", [False, True])
def test_sets_and_p_values_are_those_of_a_literal_refit(tied, rng):
    training, _ = rows(rng, 15, tied=tied)
    ranked, z = rows(rng, 40, tied=tied)
    route = route_of(training, ranked._replace(bins=np.where(np.arange(40) < 4, -1, ranked.bins)), z)
    asked, own_z = rows(rng, 6, tied=tied)
    alphas = np.array([0.15, 0.4])
    sets = route.sets(asked, alphas, 1)
    assert np.isfinite(sets.length).all()
    for row in range(6):
        one = asked.take([row])
        for value in (own_z[row], *rng.normal(size=3)):
            assert route.p_values(one, np.array([value]), 1.0) == pytest.approx(literal_p_value(route, one, value))
        for alpha, lower, upper in zip(alphas, sets.lower[:, row, 0], sets.upper[:, row, 0], strict=True):
            assert min(literal_p_value(route, one, end) for end in (lower + 1e-3, upper - 1e-3)) >= alpha
            assert max(literal_p_value(route, one, end) for end in (lower, upper, lower - 9, upper + 9)) < alpha


def test_a_row_that_the_pair_moves_by_more_than_itself_only_raises_the_p_values(rng):
    training, _ = rows(rng, 5)
    ranked, z = rows(rng, 12)
    route = route_of(training, ranked._replace(bins=np.zeros(12, int), half=np.geomspace(1e-3, 1, 12)), z)
    asked = ranked.take([0])._replace(bins=np.zeros(1, int))
    values = np.linspace(-30, 30, 61)
    found = route.p_values(asked.take([0] * 61), values, 1.0)
    assert np.abs(next(route._votes(asked))[1].slope).max() > 1
    assert (found >= [literal_p_value(route, asked, value) - 1e-12 for value in values]).all()


@pytest.mark.parametrize("tied", [False, True])
def test_each_bin_is_covered(tied, rng):
    training, _ = rows(rng, 20, tied=tied)
    found = []
    for _ in range(1000):
        route = route_of(training, *rows(rng, 30, tied=tied))
        asked, z = rows(rng, 1, tied=tied)
        is_covered = route.sets(asked, np.array(0.2), 1).contains(z)
        found.append([asked.bins[0], is_covered[0], route.p_values(asked, z, 1 - rng.random())[0]])
    bins, covered, smoothed = np.transpose(found)
    for own in (bins == number for number in range(BINS)):
        assert covered[own].mean() > 0.8 - 3 * 0.4 / np.sqrt(own.sum())
        assert diagnostics.uniformity(smoothed[own]).p_value > 1e-3


@pytest.mark.parametrize("outlier", [1e3, 1e200])
def test_one_outlier_among_the_ranked_rows_hardly_moves_the_sets(outlier, rng):
    training, _ = rows(rng, 20)
    ranked, z = rows(rng, 100)
    asked, _ = rows(rng, 50)
    clean, spoiled = (
        route_of(training, ranked, own).sets(asked, np.array(0.2), 1) for own in (z, np.append(z[:-1], outlier))
    )
    assert np.median(spoiled.length) == pytest.approx(np.median(clean.length), rel=0.2)


def test_a_bin_with_too_few_rows_or_none_gets_the_whole_line(rng):
    route = route_of(rows(rng, 5)[0], *rows(rng, 10))
    asked = rows(rng, 2)[0]._replace(bins=np.array([0, BINS]))
    assert np.isinf(route.sets(asked, np.array(0.05), 2).length).all()


def rough(rng, n):
    """More rows would find more of this surface."""
    x = rng.uniform(-1, 1, (n, 4))
    return x, np.sin(5 * x[:, 0]) * np.cos(4 * x[:, 1]) + np.sin(4 * x[:, 2] * x[:, 0]) + 0.03 * rng.normal(size=n)


@pytest.mark.slow
def test_by_default_it_shortens_the_sets_where_rows_are_scarce(rng, tmp_path):
    shares = []
    ratios = []
    taught = []
    for seed in range(6):
        x, y = rough(rng, 250)
        model = COPSRegressor(random_state=seed).fit(x, y)
        split = COPSRegressor(random_state=seed, density="kernel").fit(x, y)
        assert not split.augmented_
        taught += [model] * model.augmented_
        x, y = rough(rng, 500)
        sets = model.predict_set(x)
        shares.append(sets.contains(y).mean())
        errors = [np.abs(own.predict(x) - y).mean() for own in (model, split)]
        ratios.append([sets.length.mean() / split.predict_set(x).length.mean(), errors[0] / errors[1]])
    assert abs(np.mean(shares) - 0.9) < 3 * 0.04 / np.sqrt(6)
    assert np.mean(ratios, axis=0).max() < 0.95

    model = taught[-1]
    sets = model.predict_set(x)
    alphas = np.array([0.1, 0.3])
    np.testing.assert_array_equal(model.predict_set(x, alphas).contains(y), model.p_values(x, y) >= alphas[:, None])
    assert (model.p_values(x, y, key=jax.random.key(0)) <= model.p_values(x, y)).all()
    np.testing.assert_allclose(model.predict_interval(x[:1]), sets.hull[:1], rtol=1e-9)
    cops.save(tmp_path / "model.cops", model)
    for twin in (cops.load(tmp_path / "model.cops"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.predict_set(x).lower, sets.lower)


@pytest.mark.slow
def test_the_ranked_y_take_no_part_in_the_choice_or_the_kernel(rng):
    x, y = rough(rng, 250)
    first = next(model for seed in range(6) if (model := COPSRegressor(random_state=seed).fit(x, y)).augmented_)
    second = COPSRegressor(random_state=first.random_state).fit(x, np.where(first.ranked_, 9 * y, y))
    assert first.candidates_ == second.candidates_
    np.testing.assert_equal(*(tuple(model._splits[0].augmented_route.kernel) for model in (first, second)))
