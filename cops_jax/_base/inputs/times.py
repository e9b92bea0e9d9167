"""Dates, times of day and durations, counted in days."""

import contextlib
import dataclasses
import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from cops_jax._base.inputs.arrays import ArrayLike
from cops_jax._base.inputs.labels import is_missing
from cops_jax._base.pytrees import AnyArray

KINDS = ("dates", "dates with a time zone", "times of day", "durations")
DATES, ZONED_DATES, TIMES_OF_DAY, DURATIONS = KINDS
EPOCH = np.datetime64(0, "us")

_DAY = np.timedelta64(1, "D")
_MICROSECOND = np.timedelta64(1, "us")
_PYTHON_EPOCH = datetime.datetime(1970, 1, 1)
_PYTHON_MICROSECOND = datetime.timedelta(microseconds=1)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
_LOOSE_ISO = re.compile(  # Other marks may part the fields, and a leading zero may be left out.
    r"\s*(?P<year>\d{4})(?:(?P<mark>[-/.\\ ]|(?=\d{4}))(?P<month>\d\d?)(?:(?P=mark)(?P<day>\d\d?)"
    r"(?:[T ](?P<clock>\d[\d:]*)(?P<fraction>[.,]\d*)?\s*(?P<zone>Z|UTC|[+-][\d:]+)?)?)?)?\s*"
)
_ISO_TIME = re.compile(r"([01]\d|2[0-3])(:[0-5]\d){1,2}")


class Times(NamedTuple):
    """A column of one of the `KINDS`."""

    kind: str
    elapsed: AnyArray  # timedelta64 since 1970, since midnight, or since nothing; NaT where missing


def as_times(column: ArrayLike, name: str = "x") -> Times | None:
    """A column of NumPy, pandas, polars, Arrow or Python times, or of ISO dates as text. None for anything else."""
    if isinstance(column, Times):
        return column
    dtype = getattr(column, "dtype", getattr(column, "type", None))
    if getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None):
        return Times(ZONED_DATES, np.asarray(column, "datetime64[us]") - EPOCH)
    values = np.asarray(column)
    if values.dtype.kind in "Mm":
        return Times(DATES, values - EPOCH) if values.dtype.kind == "M" else Times(DURATIONS, values)
    if values.dtype.kind not in "OUT":
        return None
    kinds = set()
    elapsed = np.full(len(values), np.timedelta64("NaT", "us"))
    microseconds = elapsed.view(np.int64)
    for row, value in enumerate(values):
        if _is_blank(value):
            continue
        if (found := _one_time(value)) is None:
            return None
        kind, microseconds[row] = found
        kinds.add(kind)
    if len(kinds) > 1:
        raise ValueError(f"A column of {name} mixes {' and '.join(sorted(kinds))}. Convert them to one kind.")
    return Times(kinds.pop(), elapsed) if kinds else None


def _is_blank(value: object) -> bool:
    """Whether a value among times is missing.

    There a text that stands for nothing is, though among labels it is a label.
    """
    return is_missing(value) or (isinstance(value, str) and value in ("", "nan"))


def _one_time(value: object) -> tuple[str, int] | None:
    """The kind of a value, and its elapsed microseconds."""
    if isinstance(value, str) and _ISO_DATE.fullmatch(value):
        try:
            value = read_iso(value)
        except ValueError as error:
            raise ValueError(f"x holds {str(value)!r}, which is not a date: {error}. Correct it.") from None
    if isinstance(value, str) and _ISO_TIME.fullmatch(value):
        value = datetime.time.fromisoformat(value)
    value = getattr(value, "start_time", value)  # of a pandas period
    if isinstance(value, datetime.datetime) and value.tzinfo:
        in_utc = value.astimezone(datetime.UTC)
        return ZONED_DATES, _since_epoch(in_utc, in_utc.time())
    if isinstance(value, datetime.datetime):
        return DATES, _since_epoch(value, value.time())
    if isinstance(value, datetime.date):
        return DATES, _since_epoch(value, datetime.time())
    if isinstance(value, datetime.time):
        return TIMES_OF_DAY, _since_epoch(_PYTHON_EPOCH, value)
    if isinstance(value, np.datetime64):
        return DATES, int(value.astype("datetime64[us]").astype(np.int64))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return DURATIONS, int(np.asarray(value, "timedelta64[us]").astype(np.int64))
    return None


def read_iso(text: str) -> datetime.datetime:
    """Read a date whose year comes first, with any time and zone. A year or a month counts from its first day."""
    if _ISO_DATE.fullmatch(text):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
    found = _LOOSE_ISO.fullmatch(text)
    if found is None:
        raise ValueError("it does not have the form 2024-05-17T10:00:00+02:00, or a part of that")
    day = f"{found['year']}-{found['month'] or 1:0>2}-{found['day'] or 1:0>2}"
    time = f"{found['clock'] or '00'}{(found['zone'] or '').replace('UTC', 'Z')}"
    time = re.sub(r"(?<!\d)\d(?!\d)", r"0\g<0>", time)
    fraction = (found["fraction"] or ".")[1:7].ljust(6, "0")
    return datetime.datetime.fromisoformat(f"{day}T{time}").replace(microsecond=int(fraction))


def _since_epoch(day: datetime.date, time: datetime.time) -> int:
    return (datetime.datetime.combine(day, time, None) - _PYTHON_EPOCH) // _PYTHON_MICROSECOND


def in_days(widths: ArrayLike) -> Any:
    """Widths in x with each duration as a number of days. Anything else stays as it is."""
    if isinstance(widths, list | tuple):
        return [in_days(width) for width in widths]
    if isinstance(widths, datetime.timedelta):
        return widths / datetime.timedelta(days=1)
    if getattr(getattr(widths, "dtype", None), "kind", "") != "m":
        return widths
    if np.datetime_data(np.asarray(widths).dtype)[0] in "YM":
        raise ValueError(f"A width of {widths} has no fixed length. Give it in days or weeks.")
    return np.asarray(widths) / _DAY


@dataclasses.dataclass(frozen=True)
class Clock:
    """Counts days from an origin among the data, so that float32 can still tell close times apart."""

    kind: str
    origin: int  # in microseconds

    @classmethod
    def learn(cls, times: Times) -> "Clock":
        known = np.sort(times.elapsed[~np.isnat(times.elapsed)])
        dated = len(known) and times.kind in (DATES, ZONED_DATES)
        return cls(times.kind, int(known[len(known) // 2] // _MICROSECOND) if dated else 0)

    def encode(self, column: Any) -> np.ndarray:
        if (times := as_times(column)) is None and all(map(_is_blank, np.asarray(column))):
            return np.full(len(column), np.nan)
        if self.kind == DATES and getattr(getattr(column, "type", None), "tz", None) and times is not None:
            # Stored bands that were fitted on such a column have it as plain dates in UTC, and must still answer.
            warnings.warn(
                "x is an Arrow column with a time zone, but the band or its bins have dates without one, so it is "
                "read in UTC. If those dates were local times, drop the zone from x; if they had one, fit again.",
                stacklevel=2,
            )
            times = Times(DATES, times.elapsed)
        if times is None or times.kind != self.kind:
            raise ValueError(
                f"x holds {'other values' if times is None else times.kind} where the band or its bins have "
                f"{self.kind}. Give {self.kind} there too."
            )
        return (times.elapsed - self.origin * _MICROSECOND) / _DAY

    def decode(self, days: np.ndarray) -> np.ndarray:
        """Turn days into datetime64: in UTC if there was a time zone, and on 1 January 1970 if there was no date."""
        return EPOCH + (self.origin + np.round(days.astype(np.float64) * 864e8).astype(np.int64)) * _MICROSECOND

    def show(self, days: np.ndarray) -> list[str]:
        """Finite values as text, in the coarsest unit that loses nothing but rounding error."""
        if self.kind == DURATIONS:
            return [f"{value:.6g} days" for value in days]
        moments = self.decode(days)
        error = int(np.finfo(days.dtype).eps * np.abs(days).max(initial=0) * 864e8 + 1) * _MICROSECOND
        units: Any = ("D", "m", "s", "ms", "us")[self.kind == TIMES_OF_DAY :]
        for unit in units:
            rounded = (moments + np.timedelta64(1, unit).astype(error.dtype) // 2).astype(f"datetime64[{unit}]")
            if (np.abs(rounded - moments) <= error).all():
                break
        texts = [text.replace("T", " ") + " UTC" * (self.kind == ZONED_DATES) for text in rounded.astype(str)]
        return [text[11:] for text in texts] if self.kind == TIMES_OF_DAY else texts
