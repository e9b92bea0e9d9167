"""Sets for real time series, beside other online methods; and the time of a step."""

from functools import partial

import jax
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure

import cops_jax as cops
from benchmarks.harness import duration, race, table
from benchmarks.streams import far, panels, peers
from benchmarks.streams.peers import WARM_UP, Series
from benchmarks.streams.series import SERIES, UNSEEN_SERIES, figures, load, our_sets
from cops_jax import online, plot


def compare_on(name, steps):
    """Our figures, and ours over the best peer's, for each kind of peer."""
    series = load(name, 1)
    series = Series(*(column[:steps] for column in series[:3]), 1)
    sets = our_sets(series)
    ours = pd.Series(figures(series, np.float64(sets.lower), np.float64(sets.upper)))
    kinds = [peers.PUBLISHED, peers.WITH_SCALE_AND_BINS, [peers.mapie_loop]]
    others = [pd.DataFrame([figures(series, *peer(series)) for peer in kind]) for kind in kinds]
    ratios = [ours[figure] / found[figure].min() for found in others for figure in ("length", "winkler")]
    worst = f"{ours['worst']:.2f} / {others[0]['worst'].max():.2f}"
    return ratios, [f"{ours['coverage']:.3f}", worst, f"{ours['unbounded']:.0f}"]


def compare(names, steps=None):
    found = Parallel(-1)(delayed(compare_on)(name, steps) for name in names)

    def pairs(ratios):
        return [f"{length:.3f} / {winkler:.3f}" for length, winkler in np.reshape(ratios, (-1, 2))]

    lines = [[name, *pairs(ratios), *rest] for name, (ratios, rest) in zip(names, found, strict=True)]
    means = pairs(np.exp(np.log([ratios for ratios, _ in found]).mean(axis=0)))
    lines.append(["**geometric mean**", *(f"**{pair}**" for pair in means), "", "", ""])
    against = ["Over the best published", "Over those with a scale and bins", "Over MAPIE"]
    return table(["Series", *against, "Coverage", "Worst 100 steps", "Unbounded"], lines)


def times(sizes, peer_steps, rounds):
    rng = np.random.default_rng(0)
    forecast = rng.normal(size=max(sizes)).astype(np.float32)
    y = forecast + rng.standard_t(5, len(forecast)).astype(np.float32)
    bins = cops.edge_bins([-0.7, 0, 0.7])
    state = online.backtest(forecast[:1000], y[:1000], forecast[:1000], bins).state

    def step(state, forecast, y):
        sets, ticket = online.predict(state, forecast, forecast)
        return sets, online.update(state, ticket, y)

    known = Series(*(np.float64(column[: WARM_UP + peer_steps]) for column in (y, forecast)), None, 1)
    work = {
        "MAPIE's loop": (peer_steps, partial(peers.mapie_loop, known)),
        "`predict` and `update`, plain": (1, partial(step, state, forecast[0], y[0])),
        "The same in one `jit`": (1, partial(jax.jit(step), state, forecast[0], y[0])),
    }
    work |= {
        "`backtest`" + " " * place: (n, partial(online.backtest, forecast[:n], y[:n], forecast[:n], bins))
        for place, n in enumerate(sizes)
    }
    seconds, first = race({name: call for name, (steps, call) in work.items() if steps > 1}, rounds)
    single = race({name: call for name, (steps, call) in work.items() if steps == 1}, 100 * rounds)
    seconds |= single[0]
    first |= single[1]
    each = {name: seconds[name] / steps for name, (steps, _) in work.items()}
    peer = each["MAPIE's loop"]
    lines = [
        [name.strip(), f"{steps:,}", duration(first[name]), duration(each[name]), f"{peer / each[name]:.1f}"]
        for name, (steps, _) in work.items()
    ]
    return table(["Work", "Steps", "First call", "For each step", "Times as fast as MAPIE"], lines)


def draw_returns(picture):
    series = load("djia", 1)
    sets = our_sets(series)
    crisis = slice(np.abs(series.y).argmax() - 400, np.abs(series.y).argmax() + 400)
    figure = Figure(figsize=(9, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    y = pd.Series(series.y[crisis], name="daily return, in percent")
    plot.stream(sets[crisis], y, ax=above).set_xlabel("")
    plot.rolling_coverage(sets[crisis], y, ax=below)
    figure.savefig(picture, dpi=100)


def run(tiny, picture):
    yield "stream-times", times([1000], 5, 1) if tiny else times([10**4, 10**5], 500, 3)
    yield "streams", compare(["sunspots"], 650) if tiny else compare(SERIES)
    if not tiny:
        yield "unseen-streams", compare(UNSEEN_SERIES)
        draw_returns(picture)
    yield from far.run(tiny)
    yield from panels.run(tiny)
