"""How long a new process takes to give its first answer, with no compiled code on disk."""

import compileall
import re
from functools import partial

import jax

from benchmarks.harness import ROOT, duration, in_new_process, race, table

IS_NEWEST = jax.__version_info__ >= (0, 12)  # That JAX has a table of its own.

TINY_JIT = "import jax; jax.jit(lambda a: a + 1)(1.0).block_until_ready()"

FIT = """
import numpy as np, cops_jax as cops
def answer(rows, queries):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, rows)
    band = cops.fit(x, x + rng.normal(size=rows), cops.uniform_bins(-1.5, 1.5, 10), 0.3)
    return np.asarray(cops.predict(band, x[:queries]).length)
"""

CARS = """
import cops_jax as cops
from cops_jax.datasets import load_cars
x, y = load_cars()["horsepower"], load_cars()["mpg"]
cops.predict(cops.fit(x, y, cops.quantile_bins(x, 8), 1.4), x).lower.block_until_ready()
"""

IN_JIT = """
import jax, numpy as np, cops_jax as cops
rng = np.random.default_rng(0)
x = rng.uniform(-1.5, 1.5, {rows})
y = x + rng.normal(size=len(x))
jax.jit(lambda x, y: cops.predict({band}, x[:100]))(x, y).lower.block_until_ready()
"""
FITTED = "cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, 10), 0.3)"
TUNED = "cops.tune(jax.random.key(0), x, y).band"

RIDGE = """
import numpy as np
from sklearn.linear_model import Ridge
rng = np.random.default_rng(0)
X = rng.normal(size=(1100, 6))
y = X @ rng.normal(size=6) + rng.normal(size=1100)
"""
OUR_RIDGE = """
from cops_jax.sklearn import COPSRegressor
COPSRegressor(Ridge()).fit(X[:1000], y[:1000]).predict_interval(X[1000:])
"""
MAPIE_RIDGE = """
from mapie.regression import CrossConformalRegressor
CrossConformalRegressor(Ridge()).fit_conformalize(X[:1000], y[:1000]).predict_interval(X[1000:])
"""

OTHER_SIZES = """
import jax
answer(900, 100)
compiles = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: compiles.append("backend_compile" in event))
answer(913, 7), answer(940, 250), answer(990, 600)
print(sum(compiles))
"""


def run(tiny):
    compileall.compile_dir(ROOT / "cops_jax", quiet=1)  # as installing it does
    readme = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    jax_alone = "JAX and a tiny jit"
    mapie = "MAPIE's `CrossConformalRegressor`"
    jobs = {
        "`fit` and `predict`, 1,000 rows": (FIT + "answer(1000, 100)", jax_alone),
        "The car band, local score": (CARS, jax_alone),
        "The README's `tune` and `predict`": (readme, jax_alone),
        "`tune` and `predict`, 4,000 rows": (IN_JIT.format(rows=4000, band=TUNED).replace("jax.jit", ""), jax_alone),
        **{
            f"`{verb}` and `predict` in a `jit`, {rows:,} rows": (IN_JIT.format(rows=rows, band=band), jax_alone)
            for verb, band, sizes in [("fit", FITTED, (1000, 4000, 10**5)), ("tune", TUNED, (4000, 10_000))]
            for rows in sizes
        },
        "`COPSRegressor(Ridge())`, 1,000 by 6": (RIDGE + OUR_RIDGE, mapie),
    }
    jobs = dict(list(jobs.items())[:1]) if tiny else jobs
    programs = {name: code for name, (code, _) in jobs.items()} | {jax_alone: TINY_JIT, mapie: RIDGE + MAPIE_RIDGE}
    times, _ = race({name: partial(in_new_process, code) for name, code in programs.items()}, 1 if tiny else 5)
    lines = [
        [name, duration(times[name]), other, duration(times[other]), f"{times[name] / times[other]:.2f}"]
        for name, (_, other) in jobs.items()
    ]
    compiles = in_new_process(FIT + OTHER_SIZES)[0]
    after = (
        f"After 900 rows, the first job at 913, 940 and 990 rows, with other numbers of queries: {compiles} compiles."
    )
    section = "first-answer-newest" if IS_NEWEST else "first-answer"
    yield section, f"{table(['New process', 'cops_jax', 'Against', 'Its time', 'Ratio'], lines)}\n\n{after}"
