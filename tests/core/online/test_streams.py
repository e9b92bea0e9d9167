"""Streams through the public functions. `stored/stream.cops` is version 1 of the file, from `stored_state`."""

import collections
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import cops_jax as cops
from cops_jax import online, plot
from cops_jax._host.files import open_archive, write_archive
from tests.support import STORED

STEPS = 2000
TWO_BINS = 2


def replayed(y, forecast=None, x=None, horizon=1):
    """In NumPy. All calls share their compiled code."""
    forecast = np.zeros(STEPS) if forecast is None else forecast
    x = np.zeros(STEPS) if x is None else x
    return jax.device_get(online.backtest(x, y, forecast, cops.label_bins(TWO_BINS), horizon=horizon))


@pytest.mark.parametrize("horizon", [1, 7])
def test_a_backtest_gives_the_sets_of_the_loop_and_never_looks_ahead(horizon, rng):
    x = rng.integers(0, 2, STEPS)
    forecast = rng.normal(size=STEPS)
    y = forecast + (1 + x) * rng.standard_t(3, STEPS)
    y[::17] = np.nan
    found = replayed(y, forecast, x, horizon)
    state = online.init(cops.label_bins(TWO_BINS), horizon=horizon)
    tickets = []
    for step in range(400):
        if step >= horizon:
            state = online.update(state, tickets[step - horizon], y[step - horizon])
        sets, ticket = online.predict(state, x[step], forecast[step])
        tickets.append(ticket)
        np.testing.assert_allclose(
            [sets.lower, sets.upper], [found.sets.lower[step], found.sets.upper[step]], atol=1e-3
        )
    assert found.state.steps.sum() == np.isfinite(y).sum()
    assert found.state.misses.sum() == (~found.sets.contains(y) & np.isfinite(y)).sum()

    later = np.arange(STEPS) >= 1000
    after_its_set = np.arange(STEPS) >= 1000 + horizon
    changed = replayed(y + 50 * later, forecast - after_its_set, np.where(after_its_set, 0, x), horizon).sets
    np.testing.assert_array_equal(changed.lower[: 1000 + horizon], found.sets.lower[: 1000 + horizon])
    other = replayed(y + 50 * later, forecast, x, horizon).sets
    assert other.lower[1000 + horizon, 0] != found.sets.lower[1000 + horizon, 0]


def test_a_backtest_in_debt_gives_the_sets_of_a_loop_that_passes_its_tickets(rng):
    y = rng.normal(size=STEPS) * np.where(np.arange(STEPS) < 150, 1, 1.06 ** np.clip(np.arange(STEPS) - 150, 0, 150))
    found = replayed(y, horizon=49).sets
    state = online.init(cops.label_bins(TWO_BINS), horizon=49)
    waiting = collections.deque()
    is_spared = []
    for step in range(450):
        sets, ticket = online.predict(state, 0, 0.0, waiting=waiting)
        np.testing.assert_allclose(sets.hull, found.hull[step], rtol=1e-2)
        is_spared.append(state.debt[0] > 30 and np.isfinite(sets.length))
        waiting.append(ticket)
        if len(waiting) == 49:
            state = online.update(state, waiting.popleft(), y[step - 48])
    assert any(is_spared)


@pytest.mark.slow
def test_a_state_brings_its_horizon_to_a_backtest_also_under_jit(rng):
    y = rng.normal(size=256).astype("float32")
    state = online.init(horizon=7)
    expected = online.backtest(None, y, 0 * y, horizon=7)
    from_state = partial(online.backtest, None, y, 0 * y)
    for found in (from_state(state=state), jax.jit(lambda state: from_state(state=state))(state)):
        np.testing.assert_allclose(found.sets.hull, expected.sets.hull, rtol=1e-3)
        assert found.state.steps.tolist() == [256]
    assert np.isinf(from_state(horizon=1, state=state).sets.length).sum() < np.isinf(expected.sets.length).sum()


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [24, 96])
def test_far_ahead_sets_stay_finite_and_score_about_as_well_as_a_trailing_quantile(horizon, rng):
    y = lfilter([1], [1, -0.95], rng.normal(size=(8, 4000)))
    sets = jax.vmap(lambda y: online.backtest(None, y, 0 * y, horizon=horizon).sets.hull)(y.astype("float32"))
    low, high = np.moveaxis(np.float64(sets)[:, 500:], -1, 0)
    quantile = pd.DataFrame(np.abs(y).T).rolling(500, 10).quantile(0.9).shift(horizon).to_numpy().T[:, 500:]
    is_finite = np.isfinite(high)
    assert is_finite.mean() > 0.99
    assert ((high - low) / (2 * quantile))[is_finite].max() < 5

    def winkler(low, high):
        return np.mean((high - low + 20 * np.abs(y[:, 500:] - y[:, 500:].clip(low, high)))[is_finite])

    assert winkler(low, high) < 1.15 * winkler(-quantile, quantile)


@pytest.mark.parametrize("rate", [0.05, 3.0])
def test_counts_get_whole_ends_from_zero_and_an_end_is_no_miss(rate, rng):
    y = rng.poisson(rate, STEPS)
    found = replayed(y, np.full(STEPS, rate))
    sets = found.sets[20:]
    ends = np.concatenate([sets.lower, sets.upper])[np.tile(sets.lower <= sets.upper, (2, 1))]
    assert (sets.count >= 1).all()
    assert (ends == np.round(ends)).all()
    assert ends.min() == 0
    assert found.state.misses.sum() == (~found.sets.contains(y)).sum() < 0.11 * STEPS


def test_a_guess_of_the_possible_values_ends_with_the_first_y_that_breaks_it(rng):
    y = np.append(rng.poisson(1, 500), rng.normal(size=STEPS - 500))
    sets = replayed(y).sets
    assert sets.hull[20:500].min() == 0
    assert sets[520:].contains(y[520:]).mean() > 0.88
    assert (sets.hull[520:, 0] < 0).all()


def test_bounds_cut_every_set_and_refuse_a_y_outside(rng):
    y = rng.beta(0.3, 0.3, STEPS)
    run = partial(online.backtest, np.zeros(STEPS), forecast=np.full(STEPS, 0.5), partition=cops.label_bins(TWO_BINS))
    hull = np.asarray(run(y=y, bounds=(0, 1)).sets.hull)
    assert hull[0].tolist() == [hull.min(), hull.max()] == [0, 1]
    assert run(y=np.round(9 * y), whole=False).sets.hull[-1, 1] % 1
    with pytest.raises(ValueError, match=r"at step 0, outside bounds=\(0, 1\)"):
        run(y=y + 1, bounds=(0, 1))
    state = online.init(cops.label_bins(TWO_BINS), bounds=(0, None))
    with pytest.raises(ValueError, match="outside bounds"):
        online.update(state, online.predict(state, 0, 0.0)[1], -1e-60)


def test_a_y_that_only_rounds_onto_an_end_is_a_miss():
    state = replayed(np.full(STEPS, 3.0), np.full(STEPS, 3.0)).state
    sets, ticket = online.predict(state, 0, 3.0)
    assert sets.hull.tolist() == [3, 3]
    assert [int(online.update(state, ticket, y).misses[0]) for y in (3.0, 3 + 1e-12, 3 - 1e-12)] == [0, 1, 1]


def test_steps_beyond_the_horizon_of_the_last_y_are_pointed_out(rng, caplog):
    replayed(np.append(rng.normal(size=STEPS - 1), np.nan))
    assert "too short" not in caplog.text
    replayed(np.append(rng.normal(size=STEPS - 30), np.full(30, np.nan)))
    assert "The last 29 step(s)" in caplog.text


def test_independent_errors_get_nearly_the_shortest_sets_and_two_modes_two_pieces(rng):
    x = rng.integers(0, 2, STEPS)
    y = rng.normal(size=STEPS) + 8 * x * rng.choice([-1, 1], STEPS)
    sets = replayed(y, x=x).sets
    for bin, shortest in enumerate([3.29, 6.58]):
        rows = np.flatnonzero(x == bin)[300:]
        assert 0.87 < sets[rows].contains(y[rows]).mean() < 0.93
        assert sets[rows].length.mean() < 1.6 * shortest
        assert np.median(sets[rows].count) == 1 + bin


@pytest.mark.parametrize("value", [0, 5, 1e-20, -1e20])
def test_a_constant_series_gets_a_set_that_is_nearly_a_point(value):
    y = np.full(STEPS, value)
    sets = replayed(y, y).sets[20:]
    assert sets.contains(y[20:]).all()
    assert sets.length.max() < 1e-5 * abs(value) + 1e-25


@pytest.mark.parametrize(
    ("before", "after", "unit"),
    [((0, 1), (1000, 1), 1), ((0, 1), (0, 1e4), 1e4), ((0, 1e4), (0, 1), 1), ((0, 0), (0, 1), 1)],
    ids=["level", "wider", "narrower", "zeros"],
)
def test_sets_recover_from_a_jump(before, after, unit, rng):
    y = np.append(rng.normal(*before, 700), rng.normal(*after, STEPS - 700))
    sets = replayed(y).sets
    assert sets[700:900].contains(y[700:900]).mean() > 0.75
    assert 0.85 < sets[1500:].contains(y[1500:]).mean() < 0.96
    assert np.median(sets[1500:].length) < 3 * 3.29 * unit


def test_lone_huge_outliers_are_ignored(rng):
    y = rng.normal(size=STEPS)
    y[[500, 1000]] = 1e30
    assert replayed(y).sets[np.r_[550:1000, 1050:STEPS]].length.max() < 8


def test_a_rare_bin_borrows_at_first_and_then_gets_its_own_width(rng):
    x = (np.arange(STEPS) % 25 == 24).astype(int)
    y = rng.normal(size=STEPS) * (1 + 5 * x)
    sets = replayed(y, x=x).sets
    assert np.isfinite(sets[24:].length).all()
    late = np.flatnonzero(x)[30:]
    assert sets[late].contains(y[late]).mean() > 0.78
    assert np.median(sets[late].length) > 3 * np.median(sets[late - 1].length)


def test_steps_without_a_y_or_a_finite_forecast_teach_nothing(rng):
    state = online.backtest(np.zeros(STEPS), rng.normal(size=STEPS), np.zeros(STEPS), cops.label_bins(TWO_BINS)).state
    skipped = online.update(state, online.predict(state, 0, 0.0)[1], np.nan)
    jax.tree.map(np.testing.assert_array_equal, skipped, state)
    for x, forecast in [(0, np.nan), (0, np.inf), (0, 3e38), (np.nan, 0.0)]:
        sets, ticket = online.predict(state, x, forecast)
        assert sets.hull.tolist() == [-np.inf, np.inf]
        after = online.update(state, ticket, 1.0)
        jax.tree.map(np.testing.assert_array_equal, (after._errors, after._memory), (state._errors, state._memory))
        assert after.misses.tolist() == state.misses.tolist()


@pytest.mark.slow
def test_many_series_run_side_by_side_in_a_scan(rng):
    y = (rng.normal(size=(3, 60)) * [[1], [10], [100]]).astype("float32")

    def run(y):
        def step(state, y):
            sets, ticket = online.predict(state, None, 0.0)
            return online.update(state, ticket, y), sets.length

        return jax.lax.scan(step, online.init(window=16), y)

    states, lengths = jax.jit(jax.vmap(run))(y)
    expected = jax.vmap(lambda y: online.backtest(None, y, jnp.zeros(60), state=online.init(window=16)).sets.length)(y)
    np.testing.assert_allclose(lengths, expected, rtol=1e-3)
    assert pickle.loads(pickle.dumps(states)).steps.tolist() == [[60]] * 3
    with pytest.raises(ValueError, match="batch of states"):
        online.predict(states, None, 0.0)


DAYS = np.array(["weekday", "weekend"])[np.arange(300) % 7 // 5]
WAVE = np.sin(np.arange(300.0) ** 2).astype("float32")


def stored_state():
    start = online.init(cops.label_bins(DAYS), 0.2, window=64)
    return online.backtest(DAYS[:200], WAVE[:200], np.zeros(200), state=start).state


@pytest.mark.slow
def test_a_run_that_is_resumed_from_a_file_or_a_pickle_continues_exactly(tmp_path):
    whole = online.backtest(
        DAYS[:250], WAVE[:250], np.zeros(250), state=online.init(cops.label_bins(DAYS), 0.2, window=64)
    )
    state = stored_state()
    cops.save(tmp_path / "state", state)
    for again, error in [
        (cops.load(tmp_path / "state"), 0),
        (pickle.loads(pickle.dumps(state)), 0),
        (cops.load(STORED / "stream.cops"), 1e-3),
    ]:
        rest = online.backtest(DAYS[200:], WAVE[200:], np.zeros(100), state=again)
        np.testing.assert_allclose(rest.sets.hull[:50], whole.sets.hull[200:], atol=error, rtol=0)
    _, ticket = online.predict(state, "weekend", 0.0)
    after = online.update(state, pickle.loads(pickle.dumps(ticket)), 9.0)
    assert (after.misses - state.misses).tolist() == [0, 1]


def test_a_file_keeps_the_horizon_and_the_possible_values(tmp_path):
    state = online.init(horizon=24, bounds=(0, np.inf), whole=False)
    cops.save(tmp_path / "state", state)
    for again in (cops.load(tmp_path / "state"), pickle.loads(pickle.dumps(state)), cops.load(STORED / "stream2.cops")):
        assert int(again.horizon) == 24
        assert again._support.bounds.tolist() == [0, np.inf]
        assert not again._support.is_whole


def test_a_state_of_version_1_guesses_nothing():
    state = cops.load(STORED / "stream.cops")
    assert int(state.horizon) == 1
    assert not any([state._support.is_whole, *state._support.keeps_sign])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"errors.sizes": np.full(4, np.nan, "float32")}, "not finite"),
        ({"debt.whole": np.zeros(3, "int32")}, "wrong shape"),
        ({"memory.next_place": np.full(3, 64, "int32")}, "out of range"),
        ({"version": 3}, "Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(changed, message, tmp_path):
    with open_archive(STORED / "stream.cops") as archive, (tmp_path / "state").open("wb") as file:
        names = [name for name in np.load(STORED / "stream.cops").files if name != "manifest.json"]
        arrays = {name: changed.get(name, archive[name]) for name in names}
        write_archive(file, {name: changed.get(name, entry) for name, entry in archive.manifest.items()}, arrays)
    with pytest.raises(ValueError, match=message):
        cops.load(tmp_path / "state")


def test_bad_input_names_its_cure():
    state = online.init(cops.label_bins(TWO_BINS))
    for call, message in [
        (lambda: online.predict(state, None, 0.0), "Pass x"),
        (lambda: online.predict(state, 2, 0.0), "labels are the integers"),
        (lambda: online.predict(state, 0, [0.0, 1.0]), "use jax.vmap"),
        (lambda: online.init(bounds=(1, 0)), "low < high"),
        (lambda: online.init(whole="yes"), "True, False"),
        (lambda: online.backtest(None, [1.0, 2.0], [1.0]), "one forecast for each"),
        (lambda: online.backtest(None, [1.0], [1.0], horizon=0), "horizon"),
        (lambda: online.backtest([0], [1.0], [1.0], alpha=0.2, state=state), "either"),
        (lambda: online.backtest(None, 1e9 + np.arange(50.0), np.zeros(50)), "float"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plots_mark_the_misses_and_show_their_rolling_share(rng):
    y = pd.Series(rng.normal(size=STEPS), name="demand")
    y[5] = np.nan
    sets = replayed(y).sets
    missed = ~sets.contains(y) & y.notna().to_numpy()
    days = pd.date_range("2020", periods=STEPS)
    ax = plot.stream(sets, y, days)
    assert len(ax.collections[-1].get_offsets()) == missed.sum()
    assert [text.get_text() for text in ax.get_legend().texts] == ["90% set", "unbounded", "covered", "missed"]
    assert plot.rolling_coverage(sets, y).lines[0].get_ydata()[-1] == pytest.approx(1 - missed[-100:].mean())
    with pytest.raises(ValueError, match="ascend"):
        plot.stream(sets, y, days[::-1])
    plt.close("all")
