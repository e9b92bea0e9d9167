"""Every verb treats a missing value, an unseen label and a loss of precision as docs/method/numerics.md says."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.naive_bayes import GaussianNB

import cops_jax as cops
from cops_jax import diagnostics, learned, online
from cops_jax.sklearn import COPSRegressor, ShiftEstimator

ROWS = 128
KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
X = RANDOM.random(ROWS)
Y = RANDOM.normal(size=ROWS)
SITES = np.array(["north", "south"])[np.arange(ROWS) % 2]


def curves(level=0):
    nodes = np.linspace(-6, 6, 25)
    return learned.Curves(level + nodes, np.tile(np.exp(-(nodes**2) / 2), (ROWS, 1)))


def stepwise(x, y, forecast, partition=None):
    state = online.init(partition)
    for own_x, own_y, own_forecast in zip(x, y, forecast, strict=True):
        sets, ticket = online.predict(state, own_x, own_forecast)
        state = online.update(state, ticket, own_y)
    return sets, state


# Each takes x and y.
FITTING = {
    "fit": cops.fit,
    "tune": lambda x, y: cops.tune(KEY, x, y),
    "learned.fit": lambda x, y: learned.fit(curves(), y, x=x),
}
# Each takes the x that is fitted, and the x and y that are asked.
ASKING = {
    "predict": lambda fitted, x, _: cops.predict(cops.fit(fitted, Y), x).length,
    "p_values": lambda fitted, x, y: cops.p_values(cops.fit(fitted, Y), x, y),
    "p_value_grid": lambda fitted, x, y: cops.p_value_grid(cops.fit(fitted, Y), x, y)[:, 0],
    "learned.predict": lambda fitted, x, _: learned.predict(learned.fit(curves(), Y, x=fitted), curves(), x).length,
    "learned.p_values": lambda fitted, x, y: learned.p_values(learned.fit(curves(), Y, x=fitted), curves(), y, x),
}
# Each of these has a missing value at row 5.
GAPS = {
    "NaN": lambda values: np.where(np.arange(ROWS) == 5, np.nan, values),
    "None": lambda values: [None if row == 5 else value for row, value in enumerate(values)],
    "NA": lambda values: pd.Series(values, dtype="Float64").mask(np.arange(ROWS) == 5),
    "masked": lambda values: np.ma.masked_array(values, np.arange(ROWS) == 5),
    "on a device": lambda values: jax.device_put(GAPS["NaN"](values)),
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_missing_number_is_an_error_that_names_its_row(gap):
    x = GAPS[gap](X)
    y = GAPS[gap](Y)
    calls = [lambda fit=fit, data=data: fit(*data) for fit in FITTING.values() for data in ((x, Y), (X, y))]
    calls += [lambda ask=ask: ask(X, x, Y) for ask in ASKING.values()]
    calls += [lambda name=name: ASKING[name](X, X, y) for name in ASKING if "p_value" in name]
    calls += [
        lambda: cops.quantile_bins(x, 2),
        lambda: cops.rule_of_thumb(y),
        lambda: diagnostics.coverage(cops.Sets(Y - 1, Y + 1, np.zeros(ROWS, bool)), y),
        lambda: COPSRegressor().fit(X[:, None], y),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="at row 5"):
            call()


@pytest.mark.parametrize("gap", GAPS)
def test_a_stream_goes_on_past_a_missing_number(gap):
    zeros = np.zeros(ROWS)
    assert online.backtest(X, GAPS[gap](Y), zeros).state.steps.tolist() == [ROWS - 1]
    assert online.backtest(GAPS[gap](X), Y, zeros).state.steps.tolist() == [ROWS - 1]
    assert np.isinf(online.backtest(X, Y, GAPS[gap](zeros)).sets.length[5])


def test_a_missing_label_is_one_label_however_it_is_written():
    sites = np.array([None, np.nan, pd.NA, "north"] * (ROWS // 4), object)
    assert cops.fit(sites, Y).counts.tolist() == [96, 32]
    assert diagnostics.coverage_by(cops.Sets(Y - 1, Y + 1, np.zeros(ROWS, bool)), Y, sites).rows.tolist() == [96, 32]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ASKING, "online.predict", "online.backtest"])
def test_an_unseen_label_gets_the_safe_answer_and_a_warning_that_names_it(name):
    asked = np.append(SITES[:-1], "North")
    ask = ASKING | {
        "online.predict": lambda fitted, x, y: stepwise(x, y, 0 * y, cops.label_bins(fitted))[0].length[None],
        "online.backtest": lambda fitted, x, y: online.backtest(x, y, 0 * y, cops.label_bins(fitted)).sets.length,
    }
    with pytest.warns(cops.SmallBinWarning, match="'North'") as caught:
        found = ask[name](SITES, asked, Y)
    assert found[-1] == (1 if "p_value" in name else np.inf)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "asked", "shown"),
    [
        (["Yes", "No"], "yes", r"'yes' \(fitted: 'Yes'\)"),
        (["Yes", "No"], "Maybe", "'Maybe'"),
        (["Yes", "No"], None, "'<missing>'"),
        ([f"0{4100 + code}" for code in range(60)], 4109, r"'4109' \(fitted: '04109'\)"),
        ([*map("user {}".format, range(100)), *["Guest"] * 28], " guest", r"' guest' \(fitted: 'Guest'\)"),
    ],
)
def test_the_estimators_name_the_column_and_the_label(labels, asked, shown):
    x = pd.DataFrame({"dose": X, "code": np.resize(labels, ROWS)})
    new = pd.DataFrame({"dose": [0.5], "code": [asked]})
    model = COPSRegressor(Ridge()).fit(x, Y)
    calls = [
        model.predict,
        model.predict_set,
        model.predict_interval,
        model.assign_bins,
        ShiftEstimator().fit(x, x).predict,
    ]
    calls += [lambda x, ask=ask: ask(x, 0.5 * np.ones(len(x))) for ask in (model.p_values, model.predict_cdf)]
    calls += [lambda x: model.predict_quantiles(x, 0.5)]
    for call in calls:
        with pytest.warns(UserWarning, match=f"Column 'code' .*{shown}") as caught:
            call(new)
        assert [warning.filename for warning in caught] == [__file__]
        with warnings.catch_warnings(action="error"):
            call(x)


def test_new_labels_are_no_news_where_most_rows_have_their_own():
    x = pd.DataFrame({"dose": X, "name": [f"user {row}" for row in range(ROWS)]})
    with warnings.catch_warnings(action="error"):
        shift = ShiftEstimator(GaussianNB()).fit(x[:100], x[100:])
        shift.predict(x)
    with pytest.warns(UserWarning, match="Column 'name' .*'nobody'"):
        shift.predict(x.assign(name="nobody"))


@pytest.mark.parametrize(("level", "noise"), [(1.7e9, 1), (1, 1e-9), (-1e6, 0.01)])
def test_a_loss_of_precision_is_refused(level, noise):
    y = level + noise * Y
    forecast = np.full(ROWS, level)
    calls = [lambda fit=fit: fit(X, y) for fit in FITTING.values()]
    calls += [
        lambda: cops.quantile_bins(y, 2),
        lambda: cops.rule_of_thumb(y),
        lambda: online.backtest(X, y, forecast),
        lambda: stepwise(X[:8], y[:8], forecast[:8]),
        lambda: stepwise(X[:8], y[:8], 0 * forecast[:8]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="float32 would move"):
            call()


def test_so_is_a_trend_that_dwarfs_a_streams_errors():
    trend = 1e7 * np.arange(ROWS)
    for replay in (online.backtest, stepwise):
        with pytest.raises(ValueError, match="float32 would move y"):
            replay(X, trend + Y, trend)


@pytest.mark.parametrize(
    ("y", "forecast"),
    [
        (np.full(ROWS, 20.1), np.full(ROWS, 20.1)),
        (np.full(ROWS, 20.1), np.zeros(ROWS)),
        (np.resize([0.3, 0.1 + 0.2], ROWS), np.full(ROWS, 0.3)),
        (1e4 + Y, np.full(ROWS, 1e4)),
        (Y, Y),
        (1e6 + 1e4 * np.arange(ROWS) + 3 * Y, 1e6 + 1e4 * np.arange(ROWS)),
        (20.1 + Y * (np.arange(ROWS) > 20), 20.1 + 1e-5 * 0.7 ** np.arange(ROWS)),
        (np.where(np.arange(ROWS) == 3, 1e300, Y), np.zeros(ROWS)),
    ],
)
def test_a_stream_that_float32_serves_is_taken(y, forecast):
    assert stepwise(X, y, forecast)[1].steps.tolist() == [ROWS]


def test_a_stream_that_outgrows_float32_goes_on_with_a_warning():
    forecast = np.repeat([0, 1.7e9], ROWS)
    with pytest.warns(UserWarning, match="last 128 steps, float32 would move y"):
        assert stepwise(np.tile(X, 2), forecast + np.tile(Y, 2), forecast)[1].steps.tolist() == [2 * ROWS]


@pytest.mark.parametrize("partition", [cops.uniform_bins(0, 1, 4), cops.uniform_bins(0, 1, 2), None])
def test_x_and_y_in_the_order_of_cops_fit_get_a_warning(partition):
    with warnings.catch_warnings(action="error"):
        band = learned.fit(curves(), Y, X, partition)
        learned.p_values(band, curves(), Y, X)
        learned.fit(curves(), Y, 9 * X, partition)
    with pytest.warns(UserWarning, match="changed places"):
        learned.fit(curves(), X, Y, partition)
    with pytest.warns(UserWarning, match="changed places"):
        learned.p_values(band, curves(), X, Y)


def test_that_warning_needs_no_curve_that_fits():
    with pytest.warns(UserWarning, match="Most x lie far beyond"):
        learned.fit(curves(), X, 3 * Y, cops.uniform_bins(0, 1, 4))
