"""Dates and times as people write them."""

import itertools

import polars as pl

from cops_jax._tables.table import Column, Table

_DAYS = [
    *(mark.join(order) for order in (("%Y", "%m", "%d"), ("%Y", "%m"), ("%m", "%Y")) for mark in "-/."),
    *(f"%d{mark}%m{mark}{year}" for mark in "-/." for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "-/" for year in ("%Y", "%y")),
    *("%d %B %Y", "%d-%B-%Y", "%d-%B-%y", "%d%b%Y", "%B %d, %Y", "%B %d %Y", "%B %Y", "%B-%Y"),
]
_TIMES = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]
_CLOCK = r"\d\d?:\d\d"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LOOK = (
    rf"^(?:{_CLOCK}(?::\d|$| ?[AaPp][Mm])|\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}(?:$|[ T,])"
    rf"|(?:19|20)\d\d[-/]\d\d$|\d\d?[-/](?:19|20)\d\d$|(?:\d\d?[- ]?)?{_MONTH}[- ]?(?:\d\d?,?[- ])?\d{{2,4}}\b)"
)
_DOTTED_MONTH = r"^(?:0[1-9]|1[0-2])\.(?:19|20)\d\d$"
_ZONE = rf"({_CLOCK}[\d:.]*) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$"


def holds_times(column: Column) -> bool:
    """Whether most values look like dates or times. Only a whole column of months can make 10.2024 one."""
    text = column.clean.drop_nulls()
    if column.typed is not None and 2 * column.typed.count() > len(text):
        return False
    return len(text) > 0 and (2 * text.str.contains(_LOOK).sum() > len(text) or text.str.contains(_DOTTED_MONTH).all())


def fits_format(column: Column, form: str) -> bool:
    """Whether most values are dates of the form that the user gave, however they look."""
    return 2 * _parse_as_told(column.clean, form).count() > column.clean.count()


def read_times(table: Table, place: int, form: str | None) -> pl.Series:
    """A column as dates with times, in UTC if they have a zone, or as times of day. Null is a missing value."""
    text = table.columns[place].clean
    if form is not None and not text.str.contains(r"^\d{4}-\d\d-\d\d").all():
        found = _parse_as_told(text, form)
        table.refuse(
            place, text.is_not_null() & found.is_null(), f"which does not fit --date-format {form}. Correct one."
        )
        return found
    zoned = text.str.contains(_ZONE)
    table.refuse(place, ~zoned & zoned.any(), "but other cells have a time zone. Give all of them one, or none.")
    text = text.str.replace(rf"(\d)(?:T|, )({_CLOCK})", "${1} ${2}").str.replace(r" ?(?:Z|UTC)$", "+00:00")
    if is_undated := text.str.contains(f"^{_CLOCK}").all():
        text = "1970-01-01 " + text
    days = text.drop_nulls().head(50).str.replace(rf" +{_CLOCK}.*", "")
    readings = [_parse(text, form, zoned.any()) for form in _DAYS if _parse_as(days, form).count()]
    best, *others = sorted(readings, key=pl.Series.null_count) or [_parse_as(text.clear(len(text)), _DAYS[0])]
    cure = "Give its form, as in --date-format %d/%m/%Y."
    table.refuse(place, text.is_not_null() & best.is_null(), f"which is not a date like the others. Correct it. {cure}")
    for other in others:
        if other.null_count() == best.null_count():
            table.refuse(place, other != best, f"in which the day and the month could be swapped. {cure}")
    return best.dt.time() if is_undated and best.count() else best


def _parse(text: pl.Series, day: str, zoned: bool) -> pl.Series:
    """Each cell by this form of the day, and any form of the time."""
    forms = [f"{day} {time}{space}%#z" for time in _TIMES[:2] for space in ("", " ")] if zoned else [day]
    found = _parse_as(text, forms[0])
    for form in itertools.chain(forms[1:], () if zoned else (f"{day} {time}" for time in _TIMES)):
        if found.null_count() > text.null_count():
            found = found.zip_with(found.is_not_null(), _parse_as(text, form))
    return found


def _parse_as(text: pl.Series, form: str) -> pl.Series:
    if "%d" not in form and "%j" not in form and "%F" not in form:  # A month counts from its first day.
        text, form = "1 " + text, "%d " + form
    found = text.str.to_datetime(form, time_unit="us", strict=False)
    return found.set((found.dt.year() < 1000).fill_null(False), None)  # %Y would read 24 as the year 24.


def _parse_as_told(text: pl.Series, form: str) -> pl.Series:
    try:
        return _parse_as(text, form) if "%H" in form or "%I" in form else _parse(text, form, zoned=False)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"--date-format {form!r} is not usable: {error}. Give one such as %d/%m/%Y.") from None
