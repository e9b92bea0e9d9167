"""The ways in which people write dates and times."""

import polars as pl

CLOCK = r"\d\d?:\d\d"
ZONE = rf"{CLOCK}[\d:.]* ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$"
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

_YEAR = r"(?:1\d|2[01])\d\d"
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)"
)
_LONG_MONTHS = [
    *("January", "February", "March", "April", "June", "July"),
    *("August", "September", "October", "November", "December"),
]
_WEEKDAY = "(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
_PLAIN = r"^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}( [\d:.]+([+-][\d:]+)?)?$"  # needs no respelling

# Each turns a spelling into one that the forms above read. A period counts from its first day.
_RESPELLINGS = {
    rf"^{_WEEKDAY}\.?,? +": "",  # Monday, 20 November 2023
    r"\b(\d\d?)(?:st|nd|rd|th)(?: of)?\b": "${1}",  # 20th
    r"\bsept\b": "Sep",
    rf"\b({_MONTH})\. ": "${1} ",  # Nov. 20
    rf"^(\d\d?)\. ?({_MONTH})": "${1} ${2}",  # 20. Nov
    r"^(\d{1,4})\. ?(\d\d?)\. ?(\d{1,4})\.?( |$)": "${1}.${2}.${3}${4}",  # 20. 11. 2023
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]": "${1}-${2}-${3}",
    r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월]$": "${1}-${2}-01",
    rf"^({_MONTH}) +(\d\d?) ({CLOCK}\S*(?: UTC| GMT)?) (\d{{4}})$": "${1} ${2} ${4} ${3}",  # Nov 20 13:05:01 2023
    rf"^({_YEAR})[- ]?m(0?[1-9]|1[0-2])$": "${1}-${2}-01",  # 2023M11
    rf"^({_YEAR})[- ]?w(\d\d?)$": "${1}-W${2}-1",  # 2023-W47
    rf"^([qh][1-4])[-/ ]?({_YEAR})$": "${2}${1}",  # Q4 2023
    rf"^([1-4])q[-/ ]?({_YEAR})$": "${2}Q${1}",  # 4Q2023
    rf"^({_YEAR})[-/:. ]?[qh]1$": "${1}-01-01",
    rf"^({_YEAR})[-/:. ]?q2$": "${1}-04-01",
    rf"^({_YEAR})[-/:. ]?(?:q3|h2)$": "${1}-07-01",
    rf"^({_YEAR})[-/:. ]?q4$": "${1}-10-01",
    rf"(/\d{{4}}):({CLOCK}:)": "${1} ${2}",  # 20/Nov/2023:13:05:01
    rf"(\d)(?:T|, |,? at )({CLOCK})": "${1} ${2}",
    r"(\d) ?(?:Z|UTC|GMT)$": "${1}+00:00",
}
_LOOKS = [
    rf"{CLOCK}(:\d|$| ?[ap]m|\+00:00)",
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}($|[ t,])",
    r"(19|20)\d\d[-/]\d\d$|\d\d?[-/](19|20)\d\d$",
    rf"{_YEAR}[-/](0[1-9]|1[0-2])$|(0[1-9]|1[0-2])[-/]{_YEAR}$",
    rf"(\d\d?[-/ ]?)?{_MONTH},?[-/ ]?(\d\d?,?[-/ ])?\d{{2,4}}\b",
    rf"{_YEAR}[-/ ]{_MONTH}($|[-/ ]\d)",
    rf"{_YEAR}-w\d\d?-\d$",
]


def respelled(text: pl.Series) -> pl.Series:
    """Dates without weekdays, ordinals and other trimmings, and with quarters and the like as their first days."""
    if text.str.contains(_PLAIN).all():
        return text
    for spelling, plain in _RESPELLINGS.items():
        text = text.str.replace(f"(?i){spelling}", plain)
    return text


def with_short_months(text: pl.Series) -> pl.Series:
    """With each month's full name cut to three letters."""
    return text.str.replace_many(_LONG_MONTHS, [name[:3] for name in _LONG_MONTHS], ascii_case_insensitive=True)


def looks_like_time(text: pl.Series) -> pl.Series:
    """Which texts look like a date or a time of day, though they may be no valid one."""
    return respelled(text).str.contains(f"(?i)^({'|'.join(_LOOKS)})")
