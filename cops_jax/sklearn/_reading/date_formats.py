"""Finding the format of a column of dates that are written as text."""

import calendar
import itertools
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

_ISO = "ISO8601"
_TOKEN = re.compile(
    r"(?P<clock>\d{1,2}:\d\d?(?::\d\d?(?:[.,]\d+)?)?)"
    r"(?P<half> ?[AaPp][Mm])?(?P<offset> ?(?:Z|[+-]\d\d(?::?\d\d)?)\b)?"
    r"|(?P<number>\d+)|(?P<word>[^\W\d_]+)|(?P<mark>.)"
)
_ISO_ZONE = r"\d[T ]\d[\d:.,]* ?(?:Z|[+-]\d[\d:]*)\s*$"
_FILLERS = {"t", "at", "on", "of", "st", "nd", "rd", "th", "h", "m", "s"}
_SHORT_NUMBER = "{}"  # a day, a month or an hour


def date_format(column: pd.Series) -> str | None:
    """The format in which every text of the column is a date, if there is one. In doubt, the month comes first."""
    if not all(isinstance(text, str) for text in column.dropna()):
        return None
    texts = list(column.dropna().unique())
    if not texts or texts[0].replace(".", "", 1).isdigit():
        return None
    for form in (_ISO, *_formats_like(texts[0])):
        if all(parse_in_utc(pd.Series(some), form).notna().all() for some in (texts[:1], texts)):
            return form
    return None


def other_order(column: pd.Series, form: str) -> str | None:
    """The format with day and month swapped, if it fits every text too and gives other dates."""
    if not re.search("%m.*%d.*%Y", form):
        return None
    swapped = form.replace("%m", "%_").replace("%d", "%m").replace("%_", "%d")
    texts = pd.Series(column.dropna().unique())
    other = parse_in_utc(texts, swapped)
    return swapped if other.notna().all() and (other != parse_in_utc(texts, form)).any() else None


def parse_in_utc(texts: pd.Series, form: str) -> pd.Series:
    """Times with no zone, and NaT for a text of another form."""
    return pd.to_datetime(texts, format=form, utc=True, errors="coerce").dt.tz_localize(None)


def names_a_zone(texts: pd.Series, form: str) -> pd.Series:
    """For each text of this form."""
    if form == _ISO:
        return texts.str.contains(_ISO_ZONE)
    return pd.Series("%z" in form.lower(), texts.index)


def _formats_like(text: str) -> Iterator[str]:
    """Formats with a year and a month that the text may have. pandas' own guess warns about the order of the day."""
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
    names: dict[str, Any] = {
        "%B": calendar.month_name,
        "%b": calendar.month_abbr,
        "%A": calendar.day_name,
        "%a": calendar.day_abbr,
        "%p": ["AM", "PM"],
        "%Z": ["UTC", "GMT"],
    }
    word = token["word"].lower()
    if word in _FILLERS:
        return [token["word"]]
    return [directive for directive, words in names.items() if word in map(str.lower, words)]
