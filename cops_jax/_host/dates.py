"""Reading dates from text, for the estimator and the command line. The core reads only ISO's form, by the same code.

A *form* is a pattern such as "%d/%m/%Y". Forms to try come from a list of the usual ones, or from the tokens of a text.
`best_readings` gives all that fit equally well, and what to do in doubt is the caller's choice.
"""

import calendar
import datetime
import functools
import itertools
import re
import zoneinfo
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from cops_jax._base.inputs import read_iso
from cops_jax._host.date_spellings import CLOCK, WEEKDAY

ISO = "ISO8601"  # It stands for all forms that `read_iso` takes.
ZONE = rf"{CLOCK}[\d:.]* ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$"
_ISO_ZONE = r"\d[T ]\d[\d:.,]*\s*(?:Z|UTC|[+-]\d[\d:]*)\s*$"
DOTTED_MONTH = r"^(0[1-9]|1[0-2])\.(19|20)\d\d$"

DAYS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"),
    *("%Y-%m", "%Y/%m", "%Y.%m", "%m-%Y", "%m/%Y", "%m.%Y"),
    *("%d-%m-%Y", "%d-%m-%y", "%d/%m/%Y", "%d/%m/%y", "%d.%m.%Y", "%d.%m.%y"),
    *("%m-%d-%Y", "%m-%d-%y", "%y-%m-%d", "%m/%d/%Y", "%m/%d/%y", "%y/%m/%d"),
    *("%d %B %Y", "%d %B, %Y", "%d %B %y", "%d-%B-%Y", "%d-%B-%y", "%d/%B/%Y", "%d/%B/%y", "%d%b%Y", "%d%b%y"),
    *("%B %d, %Y", "%B %d %Y", "%B-%d-%Y", "%B/%d/%Y", "%Y-%B-%d", "%Y/%B/%d", "%Y %B %d"),
    *("%B %Y", "%B, %Y", "%B-%Y", "%B/%Y", "%Y %B", "%Y-%B", "%B-%y", "%B/%y"),
    "%G-W%V-%u",
]
TIMES = ["", " %H:%M:%S%.f", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p"]
ZONED_TIMES = [" %H:%M:%S%.f%#z", " %H:%M:%S%.f %#z", " %H:%M%#z", " %H:%M %#z"]

_LONG_MONTHS = [
    *("January", "February", "March", "April", "June", "July"),
    *("August", "September", "October", "November", "December"),
]
_END_OF_DAY = r"([ Tt])24(:00(?::00(?:\.0+)?)?)($|[ +-])"

_TOKEN = re.compile(
    r"(?P<clock>\d{1,2}:\d\d?(?::\d\d?(?:[.,]\d+)?)?)"
    r"(?P<half> ?[AaPp][Mm])?(?P<offset> ?(?:Z|[+-]\d\d(?::?\d\d)?)\b)?"
    r"|(?P<number>\d+)|(?P<word>[^\W\d_]+)|(?P<mark>.)"
)
_FILLERS = {"t", "at", "on", "of", "st", "nd", "rd", "th", "h", "m", "s"}
_SHORT_NUMBER = "{}"  # a day, a month or an hour


class Reading(NamedTuple):
    """A column as it was read. Null is a missing value, or a text that is not of the form."""

    values: pl.Series  # dates with times, in UTC if they have a zone; or times of day; or durations
    form: str | None = None


def as_text(cells: Iterable[str]) -> pl.Series:
    """Python's texts as a column. A lone surrogate is no date, and polars would refuse all cells for it."""
    return pl.Series([cell.encode(errors="replace").decode() for cell in cells], dtype=pl.String)


def best_readings(text: pl.Series, forms: Sequence[str], times: Sequence[str] = ("",)) -> list[Reading]:
    """Read a column by each of the forms that fit as many of its cells as any does. One of the `times` may follow."""
    readings = [Reading(parse(text, form, times), form) for form in forms]
    most = max((reading.values.count() for reading in readings), default=0)
    return [reading for reading in readings if reading.values.count() == most]


def full_readings(text: pl.Series) -> list[Reading]:
    """Read a column by each form that its first cell suggests and that all cells fit. Month first comes first."""
    known = text.drop_nulls()
    for forms in ([ISO], forms_like(known[0])) if len(known) else ():
        fitting = [form for form in forms if parse_derived(known[:1], form).count()]
        readings = [Reading(parse_derived(text, form), form) for form in fitting]
        if full := [reading for reading in readings if reading.values.count() == len(known)]:
            return full
    return []


def parse(text: pl.Series, form: str, times: Sequence[str] = ("",)) -> pl.Series:
    """Read each cell by this form, followed by the first of the `times` that fits."""
    if form == ISO:
        return _parse_iso(text)
    found = _parse_as(text, form + times[0])
    for time in times[1:]:
        if found.null_count() > text.null_count():
            found = found.zip_with(found.is_not_null(), _parse_as(text, form + time))
    return found


def parse_derived(text: pl.Series, form: str) -> pl.Series:
    """Read by a form from `forms_like`. Those mean what they do to `strptime`, which is laxer than polars is."""
    if form == ISO:
        return _parse_iso(text)
    if "%Z" in form:
        return _parse_with_zone_names(text, form)
    form = re.sub(r"%.|[A-Z]", lambda part: part[0].lower() if len(part[0]) == 1 else part[0], form)
    text = text.str.to_lowercase()
    if re.search("%[aA]", form):  # A weekday need not be the right one.
        text = text.str.replace(rf"\b{WEEKDAY}\b", "")
        form = re.sub("%[aA]", "", form)
    if re.search("%[HI]", form) and "%M" not in form:
        text += " 0"
        form += " %M"
    if "%p" in form and "%I" not in form:
        text = text.str.replace("[ap]m", "")
        form = form.replace("%p", "")
    text = text.str.replace(r"(:\d\d?),(\d)", "${1}.${2}") if ",%f" in form else text
    form = re.sub("[.,]%f", "%.f", form).replace("%z", "%#z").replace("%b", "%B")
    return _parse_as(text, form, is_year_padded=text.str.contains(r"\b0\d{3}"))


def has_zone(text: pl.Series, form: str) -> pl.Series:
    """Which texts of this form name a zone."""
    return text.str.contains(_ISO_ZONE) if form == ISO else pl.repeat("%z" in form.lower(), len(text), eager=True)


def _parse_as(text: pl.Series, form: str, is_year_padded: pl.Series | bool = False) -> pl.Series:
    if not re.search("%-?[dejuw]", form):  # A month counts from its first day.
        text = "1 " + text
        form = "%d " + form
    if "%B" in form:  # polars 1.35 panics if %B meets a short name.
        text = text.str.replace_many(_LONG_MONTHS, [name[:3] for name in _LONG_MONTHS], ascii_case_insensitive=True)
        form = form.replace("%B", "%b")
    found = text.str.to_datetime(form, time_unit="us", strict=False)
    if "%H" in form and found.null_count() and (is_late := text.str.contains(_END_OF_DAY)).any():
        midnight = text.str.replace(_END_OF_DAY, "${1}00${2}${3}").str.to_datetime(form, time_unit="us", strict=False)
        found = (midnight + datetime.timedelta(days=1)).zip_with(is_late.fill_null(False), midnight)
    has_whole_year = (found.dt.year() >= 1000) | is_year_padded  # %Y would read 24 as the year 24.
    return pl.select(pl.when(has_whole_year).then(found)).to_series()


def _parse_iso(text: pl.Series) -> pl.Series:
    def in_utc(cell: str) -> datetime.datetime | None:
        try:
            moment = read_iso(cell)
            return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
        except (OverflowError, ValueError):
            return None

    distinct = text.drop_nulls().unique()
    moments = pl.Series(list(map(in_utc, distinct)), dtype=pl.Datetime("us"))
    found = text.replace_strict(distinct, moments, default=None, return_dtype=moments.dtype).cast(moments.dtype)
    return found.dt.replace_time_zone("UTC") if has_zone(text, ISO).any() else found


def _parse_with_zone_names(text: pl.Series, form: str) -> pl.Series:
    found = pl.repeat(None, len(text), dtype=pl.Datetime("us", "UTC"), eager=True)
    words = set(text.str.extract_all(r"[A-Za-z][\w/]*").explode().drop_nulls())
    zones = {word: "UTC" for word in words if word.upper() in ("UTC", "GMT")}
    zones |= {word: word for word in words - zones.keys() if word in _zone_names()}
    for word, zone in zones.items():
        local = parse_derived(text, form.replace("%Z", word))
        zoned = local.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")
        found = found.zip_with(found.is_not_null(), zoned.dt.convert_time_zone("UTC"))
    return found


_zone_names = functools.cache(zoneinfo.available_timezones)


def clocks_change_at(local: datetime.datetime) -> bool:
    """Whether the clocks of some zone show this time twice, or skip it."""
    moments = (local.replace(tzinfo=zoneinfo.ZoneInfo(name)) for name in _zone_names())
    return any(moment.utcoffset() != moment.replace(fold=1).utcoffset() for moment in moments)


def forms_like(text: str) -> Iterator[str]:
    """The forms that a text may have, among those with a month and a year of four digits."""
    hour = "%I" if re.search(r"(?<![a-z])[ap]m\b", text, re.IGNORECASE) else "%H"
    choices = [_directives(token, hour) for token in _TOKEN.finditer(text)]
    if sum(len(own) > 1 for own in choices) > 3:  # Only a year, a month and a time can be in doubt.
        return
    for parts in itertools.product(*choices):
        template = "".join(parts)
        orders = [["%d", hour], [hour]] if re.search("%[bBm]", template) else [["%m", "%d", hour], ["%d", "%m", hour]]
        for order in orders:
            if template.count(_SHORT_NUMBER) > len(order):
                continue
            form = template.format(*order)
            fields = re.findall("%.", form.replace("%B", "%m").replace("%b", "%m"))
            needed = {"%Y", "%m", "%d"} if hour in fields else {"%Y", "%m"}
            if len(set(fields)) == len(fields) and needed <= set(fields):
                yield form


def _directives(token: re.Match[str], hour: str) -> list[str]:
    """What a token may stand for. There is nothing if it cannot be part of a date."""
    if clock := token["clock"]:
        seconds = ":%S" * (clock.count(":") == 2) + "".join(f"{mark}%f" for mark in ".," if mark in clock)
        half = re.sub(r"\S+", "%p", token["half"] or "")
        offset = re.sub(r"\S+", "%z", token["offset"] or "")
        return [f"{hour}:%M{seconds}{half}{offset}"]
    if number := token["number"]:
        by_length = {4: ["%Y", f"{hour}%M"], 6: [f"{hour}%M%S"], 8: ["%Y%m%d"]}
        return [_SHORT_NUMBER] if len(number) <= 2 else by_length.get(len(number), [])
    if mark := token["mark"]:
        return [mark] if mark in " .,;-/'" else []
    names: dict[str, Sequence[str]] = {
        "%B": calendar.month_name[:],
        "%b": calendar.month_abbr[:],
        "%A": calendar.day_name[:],
        "%a": calendar.day_abbr[:],
        "%p": ["AM", "PM"],
        "%Z": ["UTC", "GMT"],
    }
    word = token["word"].lower()
    if word in _FILLERS:
        return [token["word"]]
    return [directive for directive, words in names.items() if word in map(str.lower, words)]
