"""The bound on misses, against adversaries that see each set before they choose y."""

import collections
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax import online
from cops_jax._core.online.state import Debt

STEPS = 900
BINS = 2
WINDOW = 32


def just_outside(step, lower, upper, rng):
    return np.nextafter(upper.max(), np.inf) if step % 2 else np.nextafter(lower.min(), -np.inf)


def in_a_gap_or_far_out(step, lower, upper, rng):
    return (upper[0] + lower[1]) / 2 if lower[1] < np.inf else upper.max() + 10 * (upper.max() - lower[0])


def overflowing(step, lower, upper, rng):
    largest = np.finfo(lower.dtype).max
    return rng.choice([np.inf, -np.inf, largest, -largest, largest / 2e6, np.finfo(lower.dtype).tiny, 0, 1])


def patient(step, lower, upper, rng):
    """It earns credit first, and then misses at every chance."""
    return rng.normal() / (1 + step) if step < STEPS // 2 else just_outside(step, lower, upper, rng)


def finer_than_the_state(step, lower, upper, rng):
    """In float32 this rounds onto the set's end."""
    return np.nextafter(np.float64(upper.max()), np.inf)


def play(adversary, alpha, outstanding, rng):
    """Each bin's greatest misses - alpha n, at any time. Feedback comes in random order, and misses go first."""
    state = online.init(cops.label_bins(BINS), alpha, horizon=outstanding, window=WINDOW)
    waiting = []
    excess = [Fraction(0)] * BINS
    worst = Fraction(0)
    for step in range(STEPS):
        bin = int(step % 10 == 0)
        forecast = rng.choice([0, 1e30, np.nan], p=[0.98, 0.01, 0.01]) if adversary is overflowing else 0.0
        sets, ticket = online.predict(state, bin, forecast)
        lower, upper = jax.device_get((sets.lower, sets.upper))
        with np.errstate(all="ignore"):
            y = np.float64(adversary(step, lower, upper, rng))
        y = y if np.isfinite(lower[0]) and not np.isnan(y) else rng.normal()
        waiting.insert(rng.integers(len(waiting) + 1), (not ((lower <= y) & (y <= upper)).any(), bin, ticket, y))
        if len(waiting) == outstanding:
            for missed, bin, ticket, y in sorted(waiting, key=lambda entry: not entry[0]):
                state = online.update(state, ticket, y)
                excess[bin] += missed - Fraction(str(alpha))
                worst = max(worst, excess[bin])
            waiting = []
    assert all(np.isfinite(leaf).all() for leaf in jax.device_get(jax.tree.leaves(state)))
    return worst


@pytest.mark.slow
@pytest.mark.parametrize("adversary", [just_outside, in_a_gap_or_far_out, overflowing, patient, finer_than_the_state])
@pytest.mark.parametrize(("alpha", "outstanding"), [(0.1, 1), (0.3, 25)])
def test_no_adversary_passes_the_bound(adversary, alpha, outstanding, dtype, rng):
    worst = play(adversary, alpha, outstanding, rng)
    assert worst < 30 + (1 - Fraction(str(alpha))) * outstanding
    if adversary is just_outside:
        assert worst > 30


def play_in_order(misses_at, alpha, horizon, steps):
    """As `play`, but each set knows of the tickets that are out. Also the whole lines after the start."""
    state = online.init(None, alpha, horizon=horizon, window=WINDOW)
    waiting = collections.deque()
    excess = worst = Fraction(0)
    lines = []
    for step in range(steps):
        sets, ticket = online.predict(state, None, 0.0, waiting=[ticket for ticket, _, _ in waiting])
        low, high = np.float64(sets.hull)
        missed = bool(np.isfinite(high) and misses_at(step, excess))
        y = (
            np.nextafter(high, np.inf)
            if missed
            else np.sin(step)
            if np.isinf(high)
            else np.float64(sets.upper[0] + low) / 2
        )
        waiting.append((ticket, y, missed))
        lines.append(np.isinf(high))
        if len(waiting) == horizon:
            ticket, y, missed = waiting.popleft()
            state = online.update(state, ticket, y)
            excess += missed - Fraction(str(alpha))
            worst = max(worst, excess)
    return worst, np.sum(lines[2 * horizon :])


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "horizon"), [(0.1, 2), (0.1, 40), (0.3, 25)])
@pytest.mark.parametrize(
    "misses_at",
    [lambda step, excess: True, lambda step, excess: step % 97 < 60, lambda step, excess: excess < 29 or step > 400],
    ids=["always", "in bursts", "from the brink"],
)
def test_the_tickets_that_are_out_let_no_adversary_past_the_bound(misses_at, alpha, horizon):
    worst, _ = play_in_order(misses_at, alpha, horizon, 700)
    assert 29 < worst < 30 + (1 - Fraction(str(alpha))) * horizon


@pytest.mark.slow
def test_they_spare_most_whole_lines_after_a_burst():
    worst, lines = play_in_order(lambda step, excess: 150 <= step < 215, 0.1, 70, 700)
    assert worst > 40
    assert 0 < lines < (worst - 30) / 0.1 / 3  # Without them, each set is the whole line until the debt is back at 30.


@pytest.mark.parametrize("alpha", [0.1, 0.05, 0.7])
def test_the_debt_is_never_less_than_its_formula_however_long_the_stream(alpha, rng):
    missed = rng.random(10**6) < alpha

    def step(debt, missed):
        debt = debt.after(missed, jnp.float32(alpha), 20)
        return debt, debt

    debts = jax.device_get(jax.lax.scan(step, Debt(jnp.int32(0), jnp.int32(0)), missed)[1])
    excess = missed.cumsum() - alpha * np.arange(1, len(missed) + 1)
    exact = excess - np.minimum(np.minimum.accumulate(excess + 20), 0)
    surplus = debts.whole - debts.repaid / 2**30 - exact
    assert -1e-9 < surplus.min() <= surplus.max() < 0.25
