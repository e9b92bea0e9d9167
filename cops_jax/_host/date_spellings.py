"""The ways in which people write dates and times, and how each is turned into a plain one."""

import polars as pl

CLOCK = r"\d\d?:\d\d"

_YEAR = r"(?:1\d|2[01])\d\d"
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)"
)
WEEKDAY = "(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
_PLAIN = r"^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}( [\d:.]+([+-][\d:]+)?)?$"  # needs no respelling

# Each turns a spelling into one that the forms above read. A period counts from its first day.
_RESPELLINGS = {
    rf"^{WEEKDAY}\.?,? +": "",  # Monday, 20 November 2023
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
_DAY = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_UNTIL = r"(?: +(?:-|to) +| *[\u2013\u2014] *)"
# The first group of each is the start. A day and a time with a dash between them are no stretch.
_STRETCHES = [
    rf"^(.*\d{{2}}.*[ T]{CLOCK}.*?){_UNTIL}.*{CLOCK}.*$",  # 20.11.2023 13:00 - 20.11.2023 14:00
    rf"^({_DAY})(?:{_UNTIL}|-){_DAY}$",
    r"^(\d{4}-\d\d[^/]*?) ?/ ?(?:\d{4}-\d\d|PT?\d).*$",  # 2023-11-20/2023-11-26
]
# Where an abbreviation has several meanings, such as CST, this is the one that also has a summer time.
_OFFSETS = {
    **{"WET": "+00:00", "WEST": "+01:00", "BST": "+01:00", "CET": "+01:00", "CEST": "+02:00", "MEZ": "+01:00"},
    **{"MESZ": "+02:00", "EET": "+02:00", "EEST": "+03:00", "IDT": "+03:00", "MSK": "+03:00", "SAST": "+02:00"},
    **{"NST": "-03:30", "NDT": "-02:30", "AST": "-04:00", "ADT": "-03:00", "EST": "-05:00", "EDT": "-04:00"},
    **{"CST": "-06:00", "CDT": "-05:00", "MST": "-07:00", "MDT": "-06:00", "PST": "-08:00", "PDT": "-07:00"},
    **{"AKST": "-09:00", "AKDT": "-08:00", "HST": "-10:00", "BRT": "-03:00", "JST": "+09:00", "KST": "+09:00"},
    **{"HKT": "+08:00", "SGT": "+08:00", "AWST": "+08:00", "ACST": "+09:30", "ACDT": "+10:30", "AEST": "+10:00"},
    **{"AEDT": "+11:00", "NZST": "+12:00", "NZDT": "+13:00", "UTC": "+00:00", "GMT": "+00:00", "IST": "+05:30"},
}
_NAMED_ZONE = rf"^(.*{CLOCK}[\d:.]*(?: ?[AaPp][Mm])?) ?\(?([A-Z]{{3,4}})\)?( \d{{4}})?$"
# 13:00+01:00[Europe/Berlin]
_ZONE_AFTER_OFFSET = rf"({CLOCK}[\d:.]* ?(?:GMT|UTC)?[+-]\d\d:?\d\d) ?[\[(]?[A-Z][\w/ ]+[\])]?$"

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


def as_moments(text: pl.Series) -> pl.Series:
    """`respelled`, with each stretch of time as its start, and offsets for the names of zones."""
    if text.str.contains(_PLAIN).all():
        return text
    return respelled(_with_offsets(starts_of(text)))


def starts_of(text: pl.Series) -> pl.Series:
    """Each stretch of time, from one moment to another, as its start. Other texts stay."""
    for stretch in _STRETCHES:
        text = text.str.replace(stretch, "${1}")
    return text


def _with_offsets(text: pl.Series) -> pl.Series:
    text = text.str.replace(_ZONE_AFTER_OFFSET, "${1}")
    text = text.str.replace(r"(\d) ?\(?(?:UTC|GMT)([+-]\d\d(?::?\d\d)?)\)?$", "${1}${2}")
    text = text.str.replace(r"(\d) ?\(?(?:UTC|GMT)([+-])(\d)\)?$", "${1}${2}0${3}")
    names = text.str.extract(_NAMED_ZONE, 2)
    present = set(names.drop_nulls().unique())
    # IST is Ireland's summer time beside GMT, Israel's winter time beside IDT, and otherwise India's.
    offsets = _OFFSETS | ({"IST": "+01:00"} if "GMT" in present else {"IST": "+02:00"} if "IDT" in present else {})
    if not present & offsets.keys():
        return text
    offset = names.replace_strict(offsets, default=None, return_dtype=pl.String)
    year = text.str.extract(_NAMED_ZONE, 3).fill_null("")
    return (text.str.extract(_NAMED_ZONE, 1) + offset + year).fill_null(text)


def looks_like_time(text: pl.Series) -> pl.Series:
    """Which texts look like a date or a time of day, though they may be no valid one."""
    return respelled(text).str.contains(f"(?i)^({'|'.join(_LOOKS)})")
