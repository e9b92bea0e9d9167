"""One run over a long table. A backtest is a job's first run, so running day by day gives the same sets."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import polars as pl

from cops_jax._core.bands import Labels
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.online import LONGEST_HORIZON, blank_tickets
from cops_jax._host.api import online
from cops_jax._host.api.notices import waiting_for
from cops_jax._host.devices import host_float64, in_numpy
from cops_jax._host.panels.bins import assign_bins
from cops_jax._host.panels.ledger import LEDGER, firsts, joined
from cops_jax._host.panels.rows import read_rows
from cops_jax._host.panels.running import Stream, Stretch, run
from cops_jax._host.panels.setups import Origin, Setup

_PIECES = 4


class DailyJob(NamedTuple):
    """All that a job remembers."""

    setup: Setup
    kind: str  # of the times
    labels: list[str] | None  # of x, unless it holds numbers
    ledger: pl.DataFrame
    sets: Sets  # one for each row of the ledger
    streams: dict[tuple[str, int], Stream]  # by series and lead, unless no set of theirs is final yet
    date_forms: dict[str, str | None]  # in which the command has read its columns of times


class Advanced(NamedTuple):
    job: DailyJob
    entries: np.ndarray  # the place in the ledger of each row of the table
    notices: list[str]
    longest_delay: int


class _Schedule(NamedTuple):
    """What is to be done for one stream. Its rows count from `first` in the ledger."""

    key: tuple[str, int]
    first: int
    rows: Stretch
    issued: int  # rows that have their sets
    final: int  # rows whose sets will be final. The others wait for a y that is due, or for their forecast.

    def stretch(self, start: int, stop: int) -> Stretch:
        """The rows from `start` to `stop`, after those that then await their y."""
        arrived = self.rows.known[start - 1] if start else 0
        rows = Stretch._make(column[arrived:stop] for column in self.rows)
        return rows._replace(known=np.maximum(rows.known - arrived, 0))


@host_float64()
def advance(table: pl.DataFrame, setup: Setup, origin: Origin, earlier: DailyJob | None, *, goes_on: bool) -> Advanced:
    """Give each row of the table its set. Only a job that `goes_on` keeps its streams."""
    rows, kind = read_rows(table, setup, origin)
    if earlier is None:
        earlier = DailyJob(setup, kind, None, pl.DataFrame(schema=LEDGER), _whole_lines(0), {}, {})
    _check_same(setup, kind, earlier, origin)
    rows, labels = _with_labels_numbered(rows, earlier)
    ledger, notices = joined(earlier.ledger, rows, setup, kind, origin)

    starts = firsts(ledger)
    spans = list(itertools.pairwise([*starts, len(ledger)]))
    columns = {name: ledger[name].to_numpy() for name in LEDGER if name != "series"}
    columns["bin"] = _bins(columns, spans, None if labels is not None else setup.bins)
    schedules = [
        _schedule((name, int(columns["lead"][first])), first, {n: c[first:last] for n, c in columns.items()}, setup)
        for name, (first, last) in zip(ledger["series"][starts], spans, strict=True)
    ]

    sets = _whole_lines(len(ledger))
    is_old = ledger["entry"].is_not_null().to_numpy()
    _fill(sets, np.flatnonzero(is_old), earlier.sets[ledger["entry"].drop_nulls().to_numpy()])
    with waiting_for(f"replaying {len(table):,} rows"):
        streams = _run(schedules, earlier.streams, setup, sets, goes_on)

    ledger = _with_progress(ledger.with_columns(had_arrived="has_arrived"), columns["bin"], schedules)
    notices += _about_missing_y(ledger, sets, setup, origin, goes_on)
    entries = ledger["row"].arg_sort(nulls_last=True).to_numpy()[: len(table)]
    longest_delay = max(int(schedule.rows.horizon[-1]) for schedule in schedules)
    job = earlier._replace(labels=labels, ledger=ledger.select(*LEDGER), sets=sets, streams=streams)
    return Advanced(job, entries, notices, longest_delay)


def _about_missing_y(ledger: pl.DataFrame, sets: Sets, setup: Setup, origin: Origin, goes_on: bool) -> list[str]:
    option = origin.option.format
    cure = f"Give a longer {option('horizon')}, or past forecasts of each lead with {option('cutoff')}."
    notices = origin.counted(
        ledger.filter(~pl.col("is_issued") & pl.Series(np.isfinite(sets.length)) & pl.col("forecast").is_not_null()),
        f"lie further ahead of the last {setup.y!r} than their sets were made for, so those are likely too short. "
        + ("They are made anew once the y before them has come." if goes_on else cure),
    )
    passed_over = ledger.filter(pl.col("has_arrived") & ~pl.col("had_arrived") & pl.col("y").is_null())
    if goes_on and passed_over["entry"].count():
        notices.append(
            f"{passed_over['entry'].count():,} row(s) of earlier runs never got their {setup.y!r}, and are not counted."
        )
    return notices


def _check_same(setup: Setup, kind: str, earlier: DailyJob, origin: Origin) -> None:
    for name, now, before in zip(Setup._fields, setup, earlier.setup, strict=True):
        if now != before:
            before, now = ("none" if value in (None, ()) else repr(value) for value in (before, now))
            raise ValueError(
                f"The state was made with {before} for {origin.option.format(name)}, and this run has {now}. Give the "
                "same options as before, or start a new state file."
            )
    if kind != earlier.kind:
        raise ValueError(f"{setup.time!r} holds {kind}, but held {earlier.kind} in earlier runs. Give those.")


def _with_labels_numbered(rows: pl.DataFrame, earlier: DailyJob) -> tuple[pl.DataFrame, list[str] | None]:
    x = rows["x"]
    known = earlier.labels
    if not earlier.ledger["x"].count():
        known = [] if x.dtype == pl.String else None
    if x.count() and (x.dtype == pl.String) != (known is not None):
        kinds = "numbers, and now labels" if known is None else "labels, and now numbers"
        raise ValueError(f"In earlier runs x held {kinds}. Give it as before, or start a new state file.")
    if known is None:
        return rows.with_columns(x.cast(pl.Float64)), None
    x = x.cast(pl.String)
    labels = [*known, *sorted(set(x.drop_nulls().unique()) - set(known))]
    return rows.with_columns(x.cast(pl.Enum(labels)).to_physical().cast(pl.Float64)), labels


def _bins(columns: dict[str, np.ndarray], spans: list[tuple[int, int]], count: int | None) -> np.ndarray:
    """[rows, 2] Each row's bin. With no `count`, x holds labels. A final set keeps the bin that it was issued in."""
    x = columns["x"]
    if count is None:
        bins = np.column_stack([x, x])
    else:
        bins = np.concatenate([assign_bins(x[first:last], count) for first, last in spans])
    return np.where(columns["is_issued"][:, None], np.column_stack([columns["bin_low"], columns["bin_high"]]), bins)


def _numbered(bins: np.ndarray) -> np.ndarray:
    """Number a stream's bins in the order of their first rows, so that later rows change no number."""
    has_one = ~np.isnan(bins[:, 0])
    pairs = bins[has_one].view(np.complex128).ravel()  # `unique` is far slower on rows.
    _, first, place = np.unique(pairs, return_index=True, return_inverse=True)
    numbers = np.full(len(bins), np.nan)
    numbers[has_one] = first.argsort().argsort()[place]
    return numbers


def _schedule(key: tuple[str, int], first: int, columns: dict[str, np.ndarray], setup: Setup) -> _Schedule:
    y = columns["y"]
    places = np.arange(len(y))
    horizon = min(setup.horizon, LONGEST_HORIZON)
    known = np.maximum(places - horizon + 1, 0)
    if setup.cutoff is not None:
        known = np.minimum(known, np.searchsorted(np.maximum.accumulate(columns["time"]), columns["cutoff"], "right"))
    delay = np.maximum.accumulate(np.maximum(places - known + 1, horizon)).astype(np.int32)
    bin = _numbered(columns["bin"])

    observed = places[~np.isnan(y)].max(initial=-1) + 1
    issued = int(columns["is_issued"].sum())
    must_wait = (places >= max(observed, issued)) & ((known > observed) | np.isnan(columns["forecast"] + bin))
    final = int(places[must_wait].min(initial=len(y)))
    return _Schedule(key, first, Stretch(bin, y, columns["forecast"], known, delay), issued, final)


@host_float64()
def blank_stream(setup: Setup) -> Stream:
    state = in_numpy(online.init(Labels(1), setup.alpha, max_intervals=_PIECES, bounds=setup.bounds, whole=setup.whole))
    return Stream(state, blank_tickets(state, 0))


def _run(
    schedules: list[_Schedule], earlier: dict[tuple[str, int], Stream], setup: Setup, sets: Sets, goes_on: bool
) -> dict[tuple[str, int], Stream]:
    """Fill in the new sets. Those that are not final come from a second run, whose streams are dropped."""
    blank = blank_stream(setup)
    streams = dict(earlier)

    def run_between(spans: list[tuple[_Schedule, int, int]], *, keeps: bool) -> None:
        spans = [(schedule, start, stop) for schedule, start, stop in spans if start < stop]
        starts = [streams.get(schedule.key, blank) for schedule, _, _ in spans]
        stretches = [schedule.stretch(start, stop) for schedule, start, stop in spans]
        for place, found, stream in run(starts, stretches):
            schedule, start, stop = spans[place]
            _fill(sets, schedule.first + np.arange(start, stop), found)
            if keeps:
                streams[schedule.key] = stream

    if goes_on:
        run_between([(schedule, schedule.issued, schedule.final) for schedule in schedules], keeps=True)
    run_between([(own, own.final if goes_on else 0, len(own.rows.y)) for own in schedules], keeps=False)
    return streams


def _with_progress(ledger: pl.DataFrame, bins: np.ndarray, schedules: list[_Schedule]) -> pl.DataFrame:
    is_issued = np.zeros(len(ledger), bool)
    has_arrived = np.zeros(len(ledger), bool)
    for _, first, rows, _, final in schedules:
        is_issued[first : first + final] = True
        has_arrived[first : first + (rows.known[final - 1] if final else 0)] = True
    progress = {"bin_low": bins[:, 0], "bin_high": bins[:, 1], "is_issued": is_issued, "has_arrived": has_arrived}
    return ledger.with_columns(pl.DataFrame(progress, nan_to_null=True).get_columns())


def _whole_lines(rows: int) -> Sets:
    lower = np.full((rows, _PIECES), np.inf)
    lower[:, 0] = -np.inf
    return trusted_sets(lower, -lower, np.zeros(rows, bool))


def _fill(sets: Sets, places: np.ndarray, found: Sets) -> None:
    for own, new in zip(jax.tree.leaves(sets), jax.tree.leaves(found), strict=True):
        own[places] = new
