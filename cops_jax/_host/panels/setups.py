"""What the user asks of a long table, by the command's options or by keywords."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._host.devices import host_float64
from cops_jax._host.panels.times import NUMBERS, Moments


class Setup(NamedTuple):
    """The names of a table's columns, and how its sets are made."""

    y: str
    forecast: str
    series: tuple[str, ...]
    time: str | None
    cutoff: str | None
    x: str | None
    bins: int
    horizon: int
    alpha: float
    bounds: tuple[float, float] | None
    whole: bool | None


class Origin(NamedTuple):
    """How a message names a row of the table, and an option."""

    where: Callable[[int], str]
    option: str  # such as "--{}"

    def refuse(self, rows: pl.DataFrame, fault: Callable[[dict], str]) -> None:
        """Raise an error about the first of these rows, if there are any."""
        if len(rows):
            row = rows.sort("row").row(0, named=True)
            raise ValueError(f"{self.where(row['row'])} {fault(row)}")

    def counted(self, rows: pl.DataFrame, what: str) -> list[str]:
        """A notice about these rows, if there are any."""
        places = rows["row"].drop_nulls().to_numpy()
        return [f"{len(places):,} row(s) {what} The first is {self.where(int(places.min()))}."] if len(places) else []


@host_float64()
def checked_setup(setup: Setup, origin: Origin, *, goes_on: bool) -> Setup:
    """The setup in Python's own numbers, as a file holds it."""
    option = origin.option.format
    inputs.as_count(option("horizon"), setup.horizon)
    inputs.as_count(option("bins"), setup.bins)
    if setup.y in (setup.forecast, setup.x, setup.time, setup.cutoff, *setup.series):
        raise ValueError(f"{setup.y!r} is y, which is not known when its set is made. Name other columns beside it.")
    if setup.time is None and (goes_on or setup.cutoff is not None):
        needing = option("state" if goes_on else "cutoff")
        raise ValueError(f"{needing} needs to know each row's time. Name that column with {option('time')}.")
    low, high = inputs.as_bounds(setup.bounds, np.zeros(1), np.zeros(1, bool)).tolist()
    return setup._replace(
        alpha=float(inputs.as_alpha(setup.alpha, scalar=True)),
        bounds=None if setup.bounds is None else (low, high),
        whole=inputs.as_whole(setup.whole),
    )


def with_usual_names(
    setup: Setup,
    names: Sequence[str],
    read: Callable[[str], pl.Series],
    labels: Callable[[str], pl.Series],
    origin: Origin,
    *,
    goes_on: bool,
) -> tuple[Setup, list[str]]:
    """Fill in the columns that have the names of statsforecast and mlforecast. Tell of a cutoff that is unused."""
    free = set(names) - {setup.y, setup.forecast, setup.x, setup.time, setup.cutoff, *setup.series}

    def times(name: str) -> Moments:
        try:
            return Moments.of(read(name))
        except ValueError:
            return Moments(np.array([np.nan]), NUMBERS)

    # An id that never repeats names rows, and not series, unless the table is one day's or one window's.
    has_ids = "unique_id" in names and (goes_on or "cutoff" in names or labels("unique_id").is_duplicated().any())
    if setup.time is None and "ds" in free and has_ids and np.isfinite(times("ds").values).all():
        setup = setup._replace(time="ds")
    is_usual = setup.time == "ds" and has_ids
    if is_usual and not setup.series and "unique_id" in free:
        setup = setup._replace(series=("unique_id",))
    if setup.cutoff is not None or "cutoff" not in free or setup.time is None:
        return setup, []
    if is_usual:
        return setup._replace(cutoff="cutoff"), []

    # In other tables the name may mean anything, such as a threshold, or the one day on which training ended.
    time = times(setup.time)
    cutoff = times("cutoff")
    is_earlier = NUMBERS != cutoff.kind == time.kind and (cutoff.values < time.values).all()
    if is_earlier and (goes_on or np.ptp(cutoff.values) > 0):
        return setup._replace(cutoff="cutoff"), []
    doubt = "Column 'cutoff' is not used. If it holds the last time whose y was known to each forecast, sets may have"
    return setup, [f"{doubt} seen the future: name it with {origin.option.format('cutoff')}."]
