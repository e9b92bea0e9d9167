"""A column of dates, times of day or durations."""

import datetime
import re
import shlex
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._cli.tables.table import Column, Hints, Table, note
from cops_jax._host.date_spellings import CLOCK, as_moments, looks_like_time, starts_of
from cops_jax._host.dates import (
    DAYS,
    DOTTED_MONTH,
    ISO,
    TIMES,
    ZONE,
    ZONED_TIMES,
    Reading,
    best_readings,
    full_readings,
    parse,
    parse_derived,
)

_SAMPLE_ROWS = 50  # that a form must read some of, to be tried on all
_JUDGED_ROWS = 10_000  # spread over a column, that tell whether it holds times
_MONTH_AND_YEAR = ("%B-%y", "%B/%y")

USUAL_LAST_YEAR = 2069  # by the custom that 70 is 1970


class DateStyle(NamedTuple):
    """How an earlier table wrote a column's dates. It settles what a later table leaves open."""

    form: str | None = None
    last_year: int | None = None  # of the hundred that two-digit years lie in


def holds_times(column: Column, hints: Hints) -> bool:
    """Whether most values look like dates or times, or have the form that the user gave."""
    text = column.clean.drop_nulls()
    if hints.date_format is not None and 2 * _as_told(text, hints.date_format).count() > len(text):
        return True
    if _stored_durations(column) is not None:
        return True
    if not len(text) or (column.typed is not None and 2 * column.typed.count() > len(text)):
        return False
    if text.str.contains(DOTTED_MONTH).all():  # Among other numbers, or by the user's word, 10.2024 is a number.
        return hints.decimal != "."
    sample = text.gather_every(len(text) // _JUDGED_ROWS + 1)
    return 2 * looks_like_time(sample).sum() > len(sample)


def tells_time(column: Column, hints: Hints) -> bool:
    """`holds_times`, or holds stretches such as 2023-11-20/2023-11-26. As a covariate those are categories."""
    return holds_times(column, hints) or holds_times(Column(starts_of(column.clean.head(_SAMPLE_ROWS))), hints)


def read_times(table: Table, place: int, hints: Hints, earlier: DateStyle) -> Reading:
    """Read a column by the user's form, or else by the earlier table's if it fits all, or else by a known one."""
    column = table.columns[place]
    if (durations := _stored_durations(column)) is not None:
        return Reading(durations)
    text = column.clean
    if hints.date_format is not None:
        times = _read_as_told(table, place, hints.date_format)
    elif earlier.form is not None and (values := _as_earlier(text, earlier.form)).count() == text.count():
        times = Reading(values, earlier.form)
    else:
        times = _read_unaided(table, place, earlier.form)
    if hints.date_format is None and earlier.form is None and text.count() and text.str.contains(DOTTED_MONTH).all():
        note(f"Column {table.names[place]!r} is read as months. If it holds numbers, give --decimal .")
    if times.form is not None and "%y" in _spelled_out(times.form) and times.values.count():
        last_year = hints.last_year or earlier.last_year
        return Reading(_with_centuries(table, place, times.values, last_year), times.form)
    return times


def _stored_durations(column: Column) -> pl.Series | None:
    """The values of a column that a workbook or a Parquet file stores as durations."""
    values = column.original
    if isinstance(values, list):
        are_durations = set(map(type, values)) - {type(None)} == {datetime.timedelta}
    else:
        are_durations = str(getattr(values, "type", "")).startswith("duration")
    return pl.Series(values) if are_durations else None


def _with_centuries(table: Table, place: int, values: pl.Series, last_year: int | None) -> pl.Series:
    """Put two-digit years into their century.

    A workbook's true dates may stand among the text, and have their centuries already.
    """
    is_whole = table.columns[place].clean.str.contains(r"^\d{4}-\d\d-\d\d").fill_null(False)
    short = pl.select(pl.when(~is_whole).then(values)).to_series()
    if not short.count():
        return values
    short = ending_in(short, last_year or likely_last_year(short))
    years = short.dt.year()
    note(
        f"The two-digit years of column {table.names[place]!r} are read as {years.min()!s} to {years.max()!s}. "
        "If that is wrong, give the latest that they can mean, as in --last-year 1999."
    )
    return values.zip_with(is_whole, short)


def _read_as_told(table: Table, place: int, form: str) -> Reading:
    text = table.columns[place].clean
    values = _as_told(text, form)
    if not values.count() and text.str.contains(r"^\d{4}-\d\d-\d\d").all():  # The form is for another column.
        return _read_unaided(table, place, None)
    if values.dtype == pl.Datetime("us"):  # A workbook may mix text with true dates, which have the standard form.
        values = values.zip_with(values.is_not_null(), parse(text, "%Y-%m-%d", TIMES))
    table.refuse(place, text.is_not_null() & values.is_null(), f"which does not fit --date-format {form}. Correct one.")
    return Reading(values, form)


def _read_unaided(table: Table, place: int, earlier_form: str | None) -> Reading:
    """Read a column by the known form that fits most cells, unless another fits as many and reads them differently."""
    text = as_moments(table.columns[place].clean)
    zoned = text.str.contains(ZONE)
    table.refuse(place, ~zoned & zoned.any(), "but other cells have a time zone. Give all of them one, or none.")
    is_undated = text.str.contains(f"^{CLOCK}").all() and not text.str.contains(r" \d+[-/.]\d+[-/.]\d").any()
    if is_undated:
        text = "1970-01-01 " + text
    readings = _likely_readings(text, ZONED_TIMES if zoned.any() else TIMES)
    in_earlier_order = [times for times in readings if _day_order(times.form) == _day_order(earlier_form) != ""]
    best, *others = in_earlier_order or readings
    table.refuse(
        place,
        text.is_not_null() & best.values.is_null(),
        "which cannot be read as a date. Correct it, name it with --na if it marks a missing value, "
        "or give the form of the dates, as in --date-format %d/%m/%Y.",
    )
    for other in others:
        choices = " or ".join(f"--date-format {shlex.quote(times.form or '')}" for times in readings)
        fault = f"in which day, month or year could be swapped. Give {choices}"
        table.refuse(place, other.values != best.values, fault)
    if best.form in _MONTH_AND_YEAR and _counts_days(best.values):
        fault = f"which may be a day with no year. Add the years, or give --date-format {shlex.quote(best.form)}"
        table.refuse(place, text.is_not_null(), fault)
    if is_undated:
        return Reading(best.values.dt.time() if best.values.count() else best.values)
    return best


def _likely_readings(text: pl.Series, times: list[str]) -> list[Reading]:
    """Read by the usual forms that fit most cells or, if those leave some unread, by any others that fit all."""
    days = text.drop_nulls().head(_SAMPLE_ROWS).str.replace(rf" +{CLOCK}.*", "")
    usual = best_readings(text, [form for form in DAYS if parse(days, form).count()] or DAYS[:1], times)
    return usual if usual[0].values.count() == text.count() else full_readings(text) or usual


def _day_order(form: str | None) -> str:
    """The order of a form's fields, such as "dmy". It is "" unless they could be taken for each other."""
    fields = "".join(re.findall(r"%-?([dmyY])", _spelled_out(form or "")))
    return fields.lower() if len(fields) == 3 and not fields.startswith("Y") else ""


def _counts_days(values: pl.Series) -> bool:
    """Whether what was read as years runs like days do, as in Nov-21, Nov-22, Nov-23, or fills 1 to 31."""
    known = values.drop_nulls().unique(maintain_order=True)
    years = known.dt.year() % 100
    keeps_month = known.dt.month().diff() == 0
    fills_month = years.is_between(1, 3).any() and years.is_between(30, 31).any()
    return bool(years.is_between(1, 31).all()) and (2 * keeps_month.sum() > len(known) or fills_month)


def _spelled_out(form: str) -> str:
    return form.replace("%D", "%m/%d/%y").replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")


def _as_earlier(text: pl.Series, form: str) -> pl.Series:
    """Read by an earlier table's form. polars has no meaning, or another, for some of those that were derived."""
    is_derived = form == ISO or ("%Y" in form and re.search(r"[.,]%f|^(?!.*%[MRT]).*%[HI]", form))
    return parse_derived(as_moments(text), form) if is_derived else _as_told(text, form)


def _as_told(text: pl.Series, form: str) -> pl.Series:
    """Read by the user's form. One with no time of day takes any, and one with no year is a time of day."""
    whole = _spelled_out(form)
    try:
        if not re.search("%[yYG]", whole):
            return text.str.to_time(whole, strict=False)
        has_clock = "%H" in whole or "%I" in whole
        values = parse(text, whole, [""] if has_clock else TIMES)
        if values.count() == text.count():
            return values
        plain = as_moments(text)
        if plain.str.contains(ZONE).all():
            again = parse(plain, whole, ["" if "z" in whole else "%#z"] if has_clock else ZONED_TIMES)
        else:
            again = parse(plain, whole, [""] if has_clock else TIMES)
        return again if again.count() > values.count() else values
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"--date-format {form!r} is not usable: {error}. Give one such as %d/%m/%Y.") from None


def likely_last_year(times: pl.Series) -> int:
    """The last year of the hundred in which these times, read by the custom, most likely lie.

    Years still to come move back a century if that brings the column closer together: 55 beside 85 is 1955.
    """
    years = times.dt.year().drop_nulls().unique().sort().to_numpy()
    if len(years) < 2:
        return USUAL_LAST_YEAR
    gaps = np.where(years[1:] > datetime.date.today().year, np.diff(years), 0)
    gap_between_centuries = years[0] + 100 - years[-1]
    if gaps.max() <= gap_between_centuries:
        return USUAL_LAST_YEAR
    return int(years[gaps.argmax()])


def ending_in(times: pl.Series, last_year: int) -> pl.Series:
    """The times, moved by whole centuries into the hundred years that end with `last_year`."""
    centuries = (last_year - times.dt.year()) // 100
    if not (centuries != 0).any():
        return times
    return times.dt.offset_by((100 * centuries).cast(pl.String) + "y")


def last_year_around(times: pl.Series) -> int:
    """The last year of the hundred that has these times in its middle."""
    years = times.dt.year().drop_nulls().to_numpy()
    return (int(years.min()) + int(years.max()) + 100) // 2
