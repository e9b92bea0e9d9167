"""Dates and times as people write them."""

import datetime

import polars as pl

from cops_jax._tables.table import Column, Table, note

_DAYS = [
    *(mark.join(order) for order in (("%Y", "%m", "%d"), ("%Y", "%m"), ("%m", "%Y")) for mark in "-/."),
    *(f"%d{mark}%m{mark}{year}" for mark in "-/." for year in ("%Y", "%y")),
    *(form.replace("-", mark) for mark in "-/" for form in ("%m-%d-%Y", "%m-%d-%y", "%y-%m-%d")),
    *("%d %B %Y", "%d-%B-%Y", "%d-%B-%y", "%d%b%Y", "%B %d, %Y", "%B %d %Y", "%B %Y", "%B-%Y"),
]
_TIMES = ["", " %H:%M:%S%.f", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p"]
_ZONED_TIMES = [f"{time}{space}%#z" for time in _TIMES[1:3] for space in ("", " ")]

_CLOCK = r"\d\d?:\d\d"
_MONTHS = "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(tember)?|oct(ober)?|(nov|dec)(ember)?"
_LOOKS = [
    rf"{_CLOCK}(:\d|$| ?[ap]m)",
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}($|[ t,])",
    r"(19|20)\d\d[-/]\d\d$|\d\d?[-/](19|20)\d\d$",
    rf"(\d\d?[- ]?)?({_MONTHS})[- ]?(\d\d?,?[- ])?\d{{2,4}}\b",
]
_DOTTED_MONTH = r"^(0[1-9]|1[0-2])\.(19|20)\d\d$"
_ZONE = rf"{_CLOCK}[\d:.]* ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$"
_CURE = "give the form of the dates, as in --date-format %d/%m/%Y."


def holds_times(column: Column, form: str | None) -> bool:
    """Whether most values look like dates or times, or have the given form."""
    text = column.clean.drop_nulls()
    if form is not None and 2 * _as_told(text, form).count() > len(text):
        return True
    if _stored_durations(column) is not None:
        return True
    if not len(text) or (column.typed is not None and 2 * column.typed.count() > len(text)):
        return False
    are_months = text.str.contains(_DOTTED_MONTH).all()  # Among other numbers, 10.2024 is one too.
    return 2 * text.str.contains(f"(?i)^({'|'.join(_LOOKS)})").sum() > len(text) or are_months


def read_times(table: Table, place: int, form: str | None) -> pl.Series:
    """A column as dates with times, in UTC if they have a zone; as times of day; or as durations. Null is missing."""
    if (durations := _stored_durations(table.columns[place])) is not None:
        return durations
    text = table.columns[place].clean
    if form is None or (not (found := _as_told(text, form)).count() and text.str.contains(r"^\d{4}-\d\d-\d\d").all()):
        return _read_unaided(table, place)
    if found.dtype == pl.Datetime("us"):  # A workbook may mix text with true dates, which have the standard form.
        found = found.zip_with(found.is_not_null(), _parse(text, "%Y-%m-%d", _TIMES))
    table.refuse(place, text.is_not_null() & found.is_null(), f"which does not fit --date-format {form}. Correct one.")
    return found


def _stored_durations(column: Column) -> pl.Series | None:
    """The values of a column that a workbook or a Parquet file stores as durations."""
    if not isinstance(values := column.original, list):
        return pl.Series(values) if str(getattr(values, "type", "")).startswith("duration") else None
    return pl.Series(values) if set(map(type, values)) - {type(None)} == {datetime.timedelta} else None


def _read_unaided(table: Table, place: int) -> pl.Series:
    """By the known form that fits most cells, if no other fits as many and reads them differently."""
    text, zoned = table.columns[place].clean, table.columns[place].clean.str.contains(_ZONE)
    table.refuse(place, ~zoned & zoned.any(), "but other cells have a time zone. Give all of them one, or none.")
    text = text.str.replace(rf"(\d)(?:T|, )({_CLOCK})", "${1} ${2}").str.replace(r" ?(?:Z|UTC|GMT)$", "+00:00")
    if is_undated := text.str.contains(f"^{_CLOCK}").all():
        text = "1970-01-01 " + text
    days = text.drop_nulls().head(50).str.replace(rf" +{_CLOCK}.*", "")
    forms = [form for form in _DAYS if _parse_as(days, form).count()] or _DAYS[:1]
    readings = {form: _parse(text, form, _ZONED_TIMES if zoned.any() else _TIMES) for form in forms}
    best = readings[form := min(forms, key=lambda form: readings[form].null_count())]
    table.refuse(place, text.is_not_null() & best.is_null(), f"which cannot be read as a date. Correct it, or {_CURE}")
    for other in readings.values():
        if other.null_count() == best.null_count():
            table.refuse(place, other != best, f"in which day, month or year could be swapped. Please {_CURE}")
    if "%y" in form:
        years = best.dt.year()
        note(f"The two-digit years of column {table.names[place]!r} are read as {years.min()!s} to {years.max()!s}.")
    return best.dt.time() if is_undated and best.count() else best


def _as_told(text: pl.Series, form: str) -> pl.Series:
    """By the user's form. One with no time of day takes any, and one with no year is a time of day."""
    whole = form.replace("%D", "%m/%d/%y").replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    try:
        if "%y" not in whole.lower():
            return text.str.to_time(whole, strict=False)
        return _parse(text, whole, [""] if "%H" in whole or "%I" in whole else _TIMES)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"--date-format {form!r} is not usable: {error}. Give one such as %d/%m/%Y.") from None


def _parse(text: pl.Series, day: str, times: list[str]) -> pl.Series:
    """Each cell by this form of the day, and the first form of the time that fits."""
    found = _parse_as(text, day + times[0])
    for time in times[1:]:
        if found.null_count() > text.null_count():
            found = found.zip_with(found.is_not_null(), _parse_as(text, day + time))
    return found


def _parse_as(text: pl.Series, form: str) -> pl.Series:
    if not any(day in form for day in ("%d", "%e", "%j")):  # A month counts from its first day.
        text, form = "1 " + text, "%d " + form
    found = text.str.to_datetime(form, time_unit="us", strict=False)
    return pl.select(pl.when(found.dt.year() >= 1000).then(found)).to_series()  # %Y would read 24 as the year 24.
