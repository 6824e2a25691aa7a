"""Dates and times of day, as people and programs write them.

A general date parser decides cell by cell whether the day or the month comes first. Here the caller chooses that for a
whole column, and can try each order.
"""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from enum import Enum

NO_DATE = datetime(1001, 1, 1)
"""The day of a time that has no date. No country's clocks changed in that year, and it is no leap year."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
NAMED_DATE = re.compile(rf"\b(\d\d?\.?[ -]?{_MONTH},?[ -]?|{_MONTH} \d\d?,? )(\d{{4}}|\d\d)\b", re.IGNORECASE)
_NAMED_DATE_PARTS = (
    re.compile(rf"(?P<day>\d\d?)\.?[ -]?(?P<month>{_MONTH}),?[ -]?(?P<year>\d{{4}}|\d\d)\b"),
    re.compile(rf"(?P<month>{_MONTH}) (?P<day>\d\d?),? (?P<year>\d{{4}}|\d\d)\b"),
    re.compile(rf"(?P<month>{_MONTH})[ -](?P<year>\d{{4}})$"),
)
_YEAR_FIRST = (
    re.compile(r"(?P<year>\d{4})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?"),
    re.compile(r"(?P<year>(19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"),
    re.compile(r"(?P<year>(19|20)\d\d)[-/](?P<month>\d\d)$"),
)
RANGE_MARK = re.compile(r" +(?:-|to|bis) +| *[–—] *|(?<=[\dZ])/(?=\d{4}-)")
_THREE_NUMBERS = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ELAPSED_DAYS = re.compile(r"(\d{1,4}) days?,? ")  # as Python and pandas write a duration
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:h.]?(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d(?:\.\d+)?))?)? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?\(?(?P<zone>z|utc|[a-z]{1,3}t)?(?: ?(?P<sign>[+-])(?P<east>[01]?\d)(?::?(?P<east_minutes>[0-5]\d))?)?\)?"
    r"(?: ?utc|\[\w+/[\w/]+\])?"
)
# Hours east of Greenwich. Only differences within one file matter, so a name that two countries share does no harm.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11},
}
_NOON = 12
_MIDNIGHT = 24
_FIRST_SHORT_YEAR = 1969  # as in POSIX, 69 is 1969 and 68 is 2068
_CENTURY = 100


class DateOrder(Enum):
    """How to read a date such as 01/02/03."""

    DAY_FIRST = "day/month/year"
    MONTH_FIRST = "month/day/year"
    YEAR_FIRST = "year/month/day"


@dataclass(frozen=True)
class Timestamp:
    """A date, a time of day, or both."""

    day: date | None
    clock: timedelta | None
    zone: timezone | None = None
    has_offset: bool = False
    """Whether the zone was written as a number, such as +01:00."""

    def on(self, day: date) -> datetime:
        """Return the moment. `day` serves if the timestamp has no date of its own."""
        midnight = datetime.combine(self.day or day, datetime.min.time(), self.zone)
        return midnight + (self.clock or timedelta())


def parse_timestamp(text: str, order: DateOrder) -> Timestamp | None:
    """Read a timestamp, or return None if the text is none. A bare number is a time only after a date."""
    text = _WEEKDAY.sub("", " ".join(text.casefold().split()))
    try:
        day, rest = _split_date(text, order)
    except ValueError:  # such as a 13th month
        return None
    if day is not None and not rest:
        return Timestamp(day, None)
    elapsed = timedelta()
    days = _ELAPSED_DAYS.match(rest)
    if days:
        elapsed = timedelta(days=int(days[1]))
        rest = rest[days.end() :]
    found = _CLOCK.fullmatch(rest.removesuffix(" uhr"))
    if found is None or (day is None and not (found["half"] or re.match(r"\d\d?[:h]\d", rest))):
        return None
    clock = _time_of_day(found)
    if clock is None:
        return None
    return Timestamp(day, elapsed + clock, _zone(found), has_offset=bool(found["sign"]))


def is_timestamp(text: str) -> bool:
    """Whether the text is a timestamp, or a range that begins with one."""
    start = RANGE_MARK.split(text, maxsplit=1)[0]
    return any(parse_timestamp(start, order) for order in DateOrder)


def _split_date(text: str, order: DateOrder) -> tuple[date | None, str]:
    """Return the date that the text begins with, and the rest of the text."""
    for pattern in (*_YEAR_FIRST, *_NAMED_DATE_PARTS):
        found = pattern.match(text)
        if found:
            day = _date(found["year"], found["month"], found.groupdict().get("day", "1"))
            return day, text[found.end() :].lstrip("t_,: ")
    found = _THREE_NUMBERS.match(text)
    if found is None:
        return None, text
    first, separator, second, third = found.groups()
    rest = text[found.end() :].lstrip("t_,: ")
    if order is DateOrder.DAY_FIRST:
        return _date(third, second, first), rest
    if separator == ".":
        raise ValueError("a date with dots begins with the day")
    if order is DateOrder.MONTH_FIRST:
        return _date(third, first, second), rest
    return _date(first, second, third), rest


def _date(year: str, month: str, day: str) -> date:
    full_year = int(year)
    if full_year < _CENTURY:
        full_year = _FIRST_SHORT_YEAR + (full_year - _FIRST_SHORT_YEAR) % _CENTURY
    if month.isdecimal():
        return date(full_year, int(month), int(day))
    return date(full_year, _MONTHS.index(month[:3]) + 1, int(day))


def _time_of_day(found: re.Match[str]) -> timedelta | None:
    hour = int(found["hour"])
    if hour > (_NOON if found["half"] else _MIDNIGHT):
        return None
    if found["half"]:
        hour %= _NOON
    if found["half"] == "p":
        hour += _NOON
    # A spreadsheet keeps a time as a fraction of a day, and so may give 00:59:59.999.
    seconds = round(float(found["second"] or 0))
    return timedelta(hours=hour, minutes=int(found["minute"] or 0), seconds=seconds)


def _zone(found: re.Match[str]) -> timezone | None:
    if found["sign"]:
        offset = timedelta(hours=int(found["east"]), minutes=int(found["east_minutes"] or 0))
        return timezone(-offset if found["sign"] == "-" else offset)
    if found["zone"] in _ZONES:
        return timezone(timedelta(hours=_ZONES[found["zone"]]))
    return None
