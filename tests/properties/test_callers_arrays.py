"""No call reads a caller's array after it has returned.

JAX takes the memory of a NumPy array that is aligned to 64 bytes as its own, and reads it once earlier work is done.
"""

import jax
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import cops_jax as cops
from cops_jax import diagnostics, frames, learned, online, simulation
from cops_jax.sklearn import COPSRegressor
from tests.support.checks import slow_but

ROWS = 128  # Nothing is padded at this size, so no copy comes about by the way.
RANDOM = np.random.default_rng(0)
X, Y, W = RANDOM.uniform(0.1, 1, (3, ROWS)).astype("float32")
NODES = np.linspace(-1, 2, 16, dtype="float32")
VALUES = RANDOM.uniform(0.5, 1, (ROWS, 16)).astype("float32")
MEANS = RANDOM.normal(size=(ROWS, 1, 2)).astype("float32")
PAIRS = np.column_stack([X, Y])
KEY = np.array([0, 7], "uint32")
MODEL = simulation.MODELS["paper"]


class Caller:
    """Lends arrays to a call, and overwrites them as soon as it has returned."""

    def __init__(self):
        self.lent = []

    def __call__(self, values, dtype=None):
        values = np.asarray(values, dtype or ("float32" if np.asarray(values).dtype.kind == "f" else None))
        memory = np.empty(values.nbytes + 64, "uint8")
        start = -memory.ctypes.data % 64
        array = memory[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
        array[...] = values
        self.lent.append(array)
        return array

    def overwrite(self):
        for array in self.lent:
            array[...] = ~array if array.dtype == bool else array // 2 + 3


@jax.jit
def slowly(values):
    """The same values, which are not ready for a while. So neither is any work that needs them."""
    delay = jax.lax.fori_loop(0, 10**6, lambda _, value: jax.numpy.sin(value), np.float32(1))
    return jax.tree.map(lambda leaf: jax.numpy.where(delay < 2, leaf, jax.numpy.zeros_like(leaf)), values)


def band(**options):
    return cops.fit(X, Y, cops.edge_bins([0.5]), 0.1, **options)


def sets():
    return cops.predict(band(), X)


def curves(lend):
    return learned.Curves(lend(NODES), lend(VALUES))


def mixtures(lend):
    return learned.Mixtures(lend([1.0]), lend(MEANS), lend(np.eye(2)[None]), lend([8.0]))


def regions(lend):
    return learned.predict(learned.fit(mixtures(np.array), PAIRS), mixtures(lend))


def stream():
    return online.backtest(X, Y, W, cops.edge_bins([0.5])).state


def step(lend):
    state = slowly(stream())
    found, ticket = online.predict(state, lend([0.3]), lend(0.4))
    return found, ticket, online.update(state, ticket, lend(0.7))


CALLS = {
    "step": step,
    "init": lambda lend: online.init(alpha=lend(0.2)),
    "backtest": lambda lend: online.backtest(lend(X), lend(Y), lend(W), state=slowly(stream())),
    "bins": lambda lend: (
        cops.edge_bins(lend([0.5])),
        cops.uniform_bins(lend(0.0), lend(1.0), 2),
        cops.quantile_bins(lend(X), 2, mask=lend(Y > 0.2)),
    ),
    "assign": lambda lend: slowly(cops.edge_bins([0.5])).assign(lend(np.resize(X, 4096))),
    "rule_of_thumb": lambda lend: cops.rule_of_thumb(lend(Y), mask=lend(X > 0.2)),
    "fit": lambda lend: cops.fit(
        lend(X), lend(Y), None, lend([0.1]), bounds=lend([0.0, 2]), mask=lend(X > 0.2), weights=lend(W)
    ),
    "fit under vmap": lambda lend: jax.vmap(lambda y: cops.fit(lend(X), y, None, lend([0.1])))(slowly(Y[None])),
    "tune": lambda lend: cops.tune(lend(KEY), lend(X), lend(Y), bins=[2], bandwidths=lend([0.1]), ranked=lend(W > 0.5)),
    "predict": lambda lend: cops.predict(band(), lend(np.resize(X, 4096)), lend(0.2)),
    "p_values": lambda lend: (
        cops.p_values(band(), lend(X), lend(Y), lend(KEY)),
        cops.p_value_grid(band(), lend(X), lend(Y)),
    ),
    "Sets": lambda lend: cops.Sets(lend(X[:, None]), lend(X[:, None] + Y[:, None]), lend(np.zeros(ROWS, bool))),
    "sets' methods": lambda lend: (sets().contains(lend(Y)), sets() * lend(W), slowly(sets())[lend(np.arange(4))]),
    "Curves": curves,
    "Mixtures": mixtures,
    "learned.fit": lambda lend: learned.fit(curves(lend), lend(Y), bounds=lend([-1.0, 2]), weights=lend(W)),
    "learned.predict": lambda lend: learned.predict(learned.fit(curves(np.array), Y), curves(lend), alpha=lend(0.2)),
    "learned.p_values": lambda lend: learned.p_values(learned.fit(curves(np.array), Y), curves(lend), lend(Y)),
    "regions": lambda lend: (regions(lend), slowly(regions(lend).level), regions(lend).contains(lend(PAIRS))),
    "simulation": lambda lend: (
        MODEL.density(slowly(X), lend(Y)),
        MODEL.cdf(lend(X), slowly(Y)),
        simulation.oracle(MODEL, lend(X), lend(0.2)),
        simulation.conditional_coverage(MODEL, slowly(sets()), lend(X)),
    ),
    "tables": lambda lend: (
        vars(diagnostics.coverage_by(sets(), lend(Y), lend(np.arange(ROWS) % 2))),
        frames.to_frame(sets(), alpha=lend(0.1), index=lend(np.arange(ROWS))).reset_index().to_numpy(float),
    ),
}


@pytest.mark.parametrize("name", slow_but("step", CALLS))
def test_a_result_is_that_of_the_arrays_as_they_were(name):
    expected = jax.device_get(CALLS[name](Caller()))
    caller = Caller()
    found = CALLS[name](caller)
    caller.overwrite()
    jax.tree.map(np.testing.assert_array_equal, jax.device_get(found), expected)


def test_a_stream_that_is_fed_from_reused_buffers(rng):
    y = rng.normal(size=300).astype("float32")

    def run(holding):
        state = online.init(cops.edge_bins([0.5]))
        for value in y:
            _, ticket = online.predict(state, holding(0, abs(value)), holding(1, value / 2))
            state = online.update(state, ticket, holding(2, value))
        return state

    buffers = [Caller()([0.0]) for _ in range(3)]

    def reused(place, value):
        buffers[place][0] = value
        return buffers[place]

    jax.tree.map(np.testing.assert_array_equal, run(reused), run(lambda _, value: np.array([value])))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [COPSRegressor(), COPSRegressor(KNeighborsRegressor()), COPSRegressor(Ridge().fit(PAIRS, W), prefit=True)],
    ids=["built in", "keeps its rows", "prefit"],
)
def test_an_estimator_keeps_no_array_of_the_callers(model):
    caller = Caller()
    model.fit(caller(PAIRS, float), caller(W, float), caller(X > 0.5), shift_weights=caller(Y, float))

    def answers(lend):
        x = lend(PAIRS, float)
        options = {"groups": lend(X > 0.5), "shift_weights": lend(Y, float)}
        return model.predict_set(x, **options), model.predict_cdf(x, lend(W), **options), model.predict(x)

    found = answers(caller)
    caller.overwrite()
    jax.tree.map(np.testing.assert_array_equal, found, answers(Caller()))
