"""The file of a daily job: its ledger, each stream's state, and the tickets that await their y."""

import os
from typing import Any, BinaryIO

import jax
import numpy as np
import polars as pl

from cops_jax._base import stack
from cops_jax._core.level_sets import trusted_sets
from cops_jax._core.online import blank_tickets, with_bins
from cops_jax._host.files import Archive, DamagedArchiveError, PathLike, open_archive, write_archive
from cops_jax._host.panels import LEDGER, DailyJob, Setup, Stream, blank_stream
from cops_jax._host.stored import entries, streams
from cops_jax._host.stored.entries import JOB_FORMAT, require

_VERSION = 1
_ENTRIES: dict[str, Any] = {
    "setup": dict,
    "times": str,
    "labels": list | None,
    "series": list,
    "bins": int,
    "date_forms": dict,
}
_SETS = ("lower", "upper", "merged")
_MEMORY = "memory.steps"


def write(file: BinaryIO, job: DailyJob) -> None:
    series = job.ledger["series"].unique(maintain_order=True)
    ledger = job.ledger.with_columns(pl.col("series").cast(pl.Enum(series)).to_physical().cast(pl.Int64))
    arrays = {f"rows.{column.name}": column.to_numpy() for column in ledger}
    arrays |= {f"rows.{name}": getattr(job.sets, name) for name in _SETS}

    kept = [job.streams[key] for key in _waiting(job.ledger)]
    n_bins = max((stream.state.partition.n_bins for stream in kept), default=1)
    if kept:
        states = []
        memories = []
        for stream in kept:
            state = streams.state_arrays(with_bins(stream.state, n_bins))
            memory = state.pop(_MEMORY)
            memories.append(memory.swapaxes(1, 2)[_in_use(state["memory.filled"], memory)])
            states.append(state)
        arrays |= {f"states.{name}": array for name, array in stack(states).items()}
        arrays[f"states.{_MEMORY}"] = np.concatenate(memories)
        tickets = jax.tree.map(lambda *own: np.concatenate(own), *(stream.tickets for stream in kept))
        arrays |= {f"tickets.{name}": array for name, array in streams.ticket_as_state(tickets).items()}

    bounds = job.setup.bounds and [end if np.isfinite(end) else None for end in job.setup.bounds]
    manifest = {
        "format": JOB_FORMAT,
        "version": _VERSION,
        "setup": job.setup._asdict() | {"bounds": bounds},
        "times": job.kind,
        "labels": job.labels,
        "series": series.to_list(),
        "bins": n_bins,
        "date_forms": job.date_forms,
    }
    write_archive(file, manifest, arrays)


def _waiting(ledger: pl.DataFrame) -> dict[tuple[str, int], int]:
    """How many tickets each stream has out, in the ledger's order. One that has issued a set has one at least."""
    waiting = ledger.filter(pl.col("is_issued") & ~pl.col("has_arrived"))
    return {
        (series, lead): n for series, lead, n in waiting.group_by("series", "lead", maintain_order=True).len().rows()
    }


def _in_use(filled: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """[rings, window] The places that hold a step. Only those are stored."""
    return np.arange(memory.shape[2]) < filled[:, None]


def read_if_there(path: PathLike | None) -> DailyJob | None:
    """The job so far, or None on its first day."""
    if path is None or not os.path.lexists(path):
        return None
    if not os.path.isfile(path):
        raise ValueError(f"{path} is not a plain file, so it cannot hold a state. Give the name of one.")
    try:
        with open_archive(path) as archive:
            return _read(path, archive)
    except DamagedArchiveError as error:
        raise ValueError(
            f"{path} is not the state of a backtest, or is cut short or damaged: {error}. It is left as it is. Restore "
            "it, or name a new file and give the whole history."
        ) from error


def _read(path: PathLike, archive: Archive) -> DailyJob:
    manifest = archive.manifest
    entries.check_version(path, manifest, JOB_FORMAT, _VERSION)
    entries.check_entries(manifest, _ENTRIES)
    try:
        setup = _read_setup(manifest["setup"])
        columns = {name: archive[f"rows.{name}"] for name in LEDGER}
        series = pl.Series(manifest["series"], dtype=pl.String)[columns["series"]]
        ledger = pl.DataFrame(columns | {"series": series}, LEDGER, nan_to_null=True)
        sets = trusted_sets(*(archive[f"rows.{name}"] for name in _SETS))
        require(len(sets.lower) == len(sets.upper) == len(sets.merged) == len(ledger), "its sets do not suit its rows")
        kept = _read_streams(archive, setup, _waiting(ledger))
    except (TypeError, ValueError, LookupError, pl.exceptions.PolarsError) as error:
        raise DamagedArchiveError(str(error)) from error
    return DailyJob(setup, manifest["times"], manifest["labels"], ledger, sets, kept, manifest["date_forms"])


def _read_setup(stored: dict[str, Any]) -> Setup:
    setup = Setup(**stored)
    if setup.bounds is not None:
        low, high = stored["bounds"]
        setup = setup._replace(bounds=(-np.inf if low is None else low, np.inf if high is None else high))
    return setup._replace(series=tuple(setup.series))


def _read_streams(archive: Archive, setup: Setup, waiting: dict[tuple[str, int], int]) -> dict[tuple[str, int], Stream]:
    if not waiting:
        return {}
    blank = with_bins(blank_stream(setup).state, archive.manifest["bins"])
    blanks = streams.state_arrays(blank)
    states = {name: archive[f"states.{name}"] for name in blanks}
    memories = np.split(states.pop(_MEMORY), states["memory.filled"].sum(axis=1).cumsum()[:-1])

    blank_ticket = streams.ticket_as_state(blank_tickets(blank, sum(waiting.values())))
    tickets = {name: streams.like(own, name, archive[f"tickets.{name}"]) for name, own in blank_ticket.items()}
    ends = np.cumsum(list(waiting.values()))

    found = {}
    for place, (key, count) in enumerate(waiting.items()):
        arrays = {name: array[place, ...] for name, array in states.items()}
        arrays[_MEMORY] = memory = np.zeros_like(blanks[_MEMORY])
        memory.swapaxes(1, 2)[_in_use(arrays["memory.filled"], memory)] = memories[place]
        own = {name: array[ends[place] - count : ends[place]] for name, array in tickets.items()}
        found[key] = Stream(streams.checked_state(blank, arrays), streams.ticket_from_state(own))
    return found
