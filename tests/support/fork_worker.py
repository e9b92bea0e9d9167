"""Prints what each call does in a forked process: "works", "refused" or "hangs". Run by test_forks.py."""

import os
import pickle
import signal
import sys

import jax
import numpy as np

import cops_jax as cops
from cops_jax import learned, online, simulation


def outcome(call):
    if not (child := os.fork()):
        signal.alarm(20)
        try:
            jax.block_until_ready(call())
        except RuntimeError as error:
            os._exit(1 if "spawn" in str(error) else 2)
        os._exit(0)
    return {0: "works", 1: "refused", -signal.SIGALRM: "hangs"}[os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])]


def calls_on_results():
    x = np.linspace(0, 1, 20)
    model = simulation.MODELS["paper"]
    key = jax.random.key(0)
    state = online.init()
    sets = jax.device_put(cops.Sets(x, x + 1, np.zeros(20, bool)))
    curves = jax.device_put(learned.Curves([0.0, 1], np.ones((3, 2))))
    mixtures = learned.Mixtures([1.0], np.zeros((20, 1, 2)), [np.eye(2)])
    regions = learned.predict(learned.fit(mixtures, np.column_stack([x, x])), mixtures)
    return {
        "length": lambda: (sets.length, sets.contains(x), repr(state), pickle.loads(pickle.dumps(sets))),
        "debt": lambda: state.debt,
        "sets[0]": lambda: sets[0],
        "Sets": lambda: cops.Sets(sets.upper, sets.lower, False),
        "map": lambda: sets.map(np.exp),
        "curves[0]": lambda: curves[0],
        "mixtures[0]": lambda: regions.density[0],
        "regions[0]": lambda: regions[0],
        "contains": lambda: regions.contains([0, 0]),
        "Kernel": lambda: cops.Kernel(lambda u: jax.numpy.exp(-abs(u))),
        "sweep": lambda: cops.sweep(jax.random.normal, key, 2),
        "sample": lambda: model.sample(key, 3),
        "density": lambda: model.density(x, x),
        "oracle": lambda: simulation.oracle(model, x),
        "difference": lambda: simulation.symmetric_difference(sets, sets),
        "study": lambda: simulation.coverage_study(model, key, 20, 2),
    }


FIRST_CALLS = {"init": online.init, "bins": lambda: cops.uniform_bins(0, 1, 2)}

if __name__ == "__main__":
    if sys.argv[1] in FIRST_CALLS:
        FIRST_CALLS[sys.argv[1]]()
        calls = {"fit": lambda: cops.fit([0.0, 1], [0.0, 1])}
    else:
        calls = calls_on_results()
    for name, call in calls.items():
        print(name, outcome(call), flush=True)
