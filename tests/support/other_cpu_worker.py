"""What a process on another kind of CPU finds. Run by test_same_everywhere.py, with a folder to read and to write."""

import pickle
import sys
from pathlib import Path

import jax

import cops_jax as cops
from cops_jax import online
from cops_jax._host.sweep.tracing import trace
from tests.support.checks import precision


def with_every_table(key):
    """An experiment whose program holds each of the library's tables of constants."""
    x, y = jax.random.normal(key, (2, 40_000))
    bands = [cops.fit(x, y, None, 0.3, "gaussian4"), cops.tune(key, x[:200], y[:200]).band]
    bands.append(cops.fit(x, y, None, 0.3, score="joint", x_bandwidth=0.3))
    return bands, online.backtest(None, y[:9], x[:9]).sets


def digests():
    found = []
    for dtype in ("float32", "float64"):
        with precision(dtype):
            found.append(trace(with_every_table, jax.random.key(0), {}).summary.digest)
    return found


def answers(model, x, y):
    return model.predict_interval(x), model.p_values(x, y), model.assign_bins(x)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    cases = pickle.loads((folder / "asked").read_bytes())
    found = digests() if cases is None else [answers(*case) for case in cases]
    (folder / "found").write_bytes(pickle.dumps(found))
