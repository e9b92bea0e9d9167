"""Guessing what y can be, keeping the guarantee when the guess is wrong, and closing gaps that save little."""

import numpy as np
import pytest

from cops_jax import Sets
from cops_jax._core.ranks import required_rank
from cops_jax._host.possible_values import Guess, Support, has_real_modes, without_minor_gaps

INF = np.inf


def one_set(*pieces):
    lower, upper = np.array(pieces, float).T
    return Sets(lower[None], upper[None], np.zeros(1, bool))


def pieces_of(sets):
    return [(low, high) for low, high in zip(sets.lower[0], sets.upper[0], strict=True) if low <= high]


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda rng: rng.normal(size=200), "any number"),
        (lambda rng: rng.lognormal(size=200), "any number from 0"),
        (lambda rng: -rng.lognormal(size=200), "any number up to 0"),
        (lambda rng: rng.poisson(30, 200), "a whole number from 0"),
        (lambda rng: rng.integers(1, 6, 200), "a whole number from 1 up to 5"),
        (lambda rng: rng.normal(size=200).clip(-1.5, 0.5), "any number from -1.5 up to 0.5"),
        (lambda rng: rng.poisson(3, 10), "any number"),
    ],
)
def test_the_guess(draw, words, rng):
    y = draw(rng).astype(float)
    assert str(Support.guess(y, has_bounds=False, whole=None)) == words
    assert Support.guess(y, has_bounds=True, whole=False) == Support()


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([(-0.72, 3.67)], [(0, 3)]),
        ([(-3, -2), (0.5, 2.2), (2.9, 4.1), (6.2, 6.8), (7.5, INF)], [(1, 4), (8, INF)]),
        ([(2.6, 2.8)], [(3, 3)]),
        ([(-INF, -4)], [(0, 0)]),
        ([(-INF, INF)], [(-INF, INF)]),
        ([(INF, -INF)], []),
    ],
)
def test_a_set_is_cut_to_counts(pieces, expected):
    assert pieces_of(Support(0.0, INF, True).cut(one_set(*pieces))) == expected


def test_a_set_that_fills_its_bounds_counts_as_the_whole_line():
    assert pieces_of(Support(is_whole=True).cut(one_set((0, 9.5)), (0, 9.5))) == [(0, 9.5)]


@pytest.mark.parametrize("weighted", [False, True])
def test_the_sets_hold_those_of_a_literal_worst_score(weighted, rng):
    support = Support(0.0, INF, True)
    grid = np.arange(-6, 9, 0.5)
    for _ in range(200):
        y = rng.poisson(2, 30) + rng.choice([0, 0.5, -4], 30, p=[0.94, 0.03, 0.03])
        weights = rng.exponential(size=31) if weighted else np.ones(31)

        def members(score, level, y=y, weights=weights):
            return ((score(y) >= score(grid)[:, None]) @ weights[1:] + weights[0]) / weights.sum() >= level

        def plain_set(level, members=members):
            inside = grid[members(lambda values: np.abs(values - 2), level)]
            return one_set((-INF, INF) if len(inside) == len(grid) else (inside.min(), inside.max()))

        guess = Guess.of(support, y, np.zeros(30, int), 1, weights[1:] if weighted else None)
        found = guess.sets(plain_set, np.array(0.15), lambda: np.zeros(1, int))
        exact = members(lambda values: np.where(support.holds(values), np.abs(values - 2), INF), 0.15)
        assert found.contains(grid)[exact].all()


def test_a_broken_guess_costs_just_one_rank_for_each_row_that_breaks_it():
    for rows in range(9, 200):
        guess = Guess.of(Support(0.0), np.append(-np.ones(2), np.ones(rows - 2)), np.zeros(rows, int), 1)
        assert required_rank(0.25 - guess.excess[0], rows) == max(required_rank(np.float64(0.25), rows) - 2, 0)


@pytest.mark.parametrize(
    ("pieces", "is_whole", "expected"),
    [
        ([(0, 459), (506, 512)], False, [(0, 512)]),
        ([(0, 4), (6, 10)], False, [(0, 4), (6, 10)]),
        ([(0, 4), (6, 10)], True, [(0, 10)]),
        ([(0, 0), (1, 9), (30, 31)], False, [(0, 9), (30, 31)]),
        ([(0, 1), (3, 4), (4.5, 40)], False, [(0, 40)]),
        ([(-INF, 0), (1, 2)], False, [(-INF, 0), (1, 2)]),
    ],
)
def test_only_minor_gaps_are_closed(pieces, is_whole, expected):
    assert pieces_of(without_minor_gaps(one_set(*pieces), is_whole=is_whole)) == expected


def test_closing_gaps_keeps_sets_nested_and_leaves_no_minor_split(rng):
    centres = rng.uniform(0, 10, (500, 6))
    halves = rng.exponential(0.4, (500, 6)) * (rng.random((500, 6)) < 0.7) - 0.05
    small, large = (Sets(centres - halves - more, centres + halves + more, np.zeros(500, bool)) for more in (0, 0.1))
    inner, outer = (without_minor_gaps(sets, is_whole=False) for sets in (small, large))
    for y in np.linspace(-1, 11, 200):
        assert (small.contains(y) <= inner.contains(y)).all()
        assert (inner.contains(y) <= outer.contains(y)).all()
    is_split = inner.count > 1
    assert 0 < is_split.sum() < (small.count > 1).sum()
    assert (inner.length <= 0.8 * np.diff(inner.hull)[:, 0])[is_split].all()


@pytest.mark.parametrize(
    ("pieces", "is_real"),
    [([(0, 3), (4, 6)], True), ([(0, 459), (506, 512)], False), ([(0, 3), (3.1, 6)], False), ([(-INF, INF)], False)],
)
def test_an_island_or_a_dip_is_no_mode(pieces, is_real):
    sets = one_set(*pieces)
    assert has_real_modes(sets.lower, sets.upper) == is_real
