"""Finds the columns of a table that tell the time, from their headings and their cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise
from statistics import median_low

from saddlenet.scenarios.tables.cells import CellTable, TableRow, is_number
from saddlenet.scenarios.tables.timeline import DAY, HOUR
from saddlenet.scenarios.tables.timestamps import RANGE_MARK, DateOrder, Timestamp, parse_timestamp


class Role(Enum):
    """What a heading says of its column."""

    YEAR = auto()
    MONTH = auto()
    DAY = auto()
    HOUR = auto()
    MINUTE = auto()
    TIME = auto()
    PERIOD = auto()
    DURATION = auto()
    ROW_NUMBER = auto()


_HEADINGS = {
    Role.YEAR: "year yr jahr",
    Role.MONTH: "month mo monat",
    Role.DAY: "day days dy doy tag",
    Role.HOUR: "hour hours hr hrs h he hourending stunde heure hora ora",
    Role.MINUTE: "minute minutes",
    Role.TIME: (
        "time timestamp ts date datetime dt epoch epochtime unix unixtime unixtimestamp zeit zeitpunkt uhrzeit datum "
        "second seconds"
    ),
    Role.PERIOD: "period t snapshot step timestep interval slot timeslot week halfhour quarterhour isp",
    Role.DURATION: "duration length periodlength",
    Role.ROW_NUMBER: "index no n nr id row unnamed",
}
_ROLE_OF = {heading: role for role, headings in _HEADINGS.items() for heading in headings.split()}
_STARTS = {"start", "starting", "begin", "beginning", "from", "von", "anfang", "beginn"}
_ENDS = {"end", "ending", "to", "until", "bis", "ende"}
_UNIVERSAL = {"utc", "gmt"}
_FILLERS = {
    *(_STARTS | _ENDS | _UNIVERSAL),
    *("local", "settlement", "delivery", "trading", "operating", "opr", "number", "no", "id", "index", "in", "of"),
}
_OF_PUBLICATION = re.compile(r"publi|updat|creat|issu|revis|modif|retriev|download")
_UNITS = {
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), HOUR),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), timedelta(minutes=1)),
    **dict.fromkeys(("s", "sec", "second", "seconds"), timedelta(seconds=1)),
    **dict.fromkeys(("day", "days"), timedelta(days=1)),
    "ms": timedelta(milliseconds=1),
}
_PERIODS_OF_KNOWN_LENGTH = {"halfhour": HOUR / 2, "quarterhour": HOUR / 4, "week": timedelta(weeks=1)}
_TIGHT_RANGE = re.compile(r"((?:.*[ T])?\d\d?:\d\d)-(\d\d?:\d\d)")
_RANGE_OF_HOURS = re.compile(r"(\d\d?) ?[-–] ?(\d\d?)")
_NUMBERED = re.compile(r"[A-Za-z]{1,8}[ _]?(\d+)")  # such as HE01 or t5
_UNIX_TIME = re.compile(r"(1\d{9})(?:000){0,3}(?:\.0+)?")  # whole seconds from 2001 to 2033, in s, ms, us or ns
_MINUTE_IN_SECONDS = 60


def heading_words(heading: str) -> list[str]:
    """Split a heading into its words, in lower case: 'HourEnding (UTC)' has three."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def _name(heading: str) -> str:
    """Return the heading without its unit and without words such as 'local' or 'ending'."""
    words = heading_words(re.sub(r"(?i)[(\[].*|[ _]?of[ _]?(the )?(day|week|year)$", "", heading))
    words = [word for word in words if word not in _FILLERS] or words
    if "".join(words) not in _ROLE_OF and words and words[-1] in _UNITS:
        words.pop()
    return "".join(words)


def role_of(heading: str) -> Role | None:
    if heading in ("", "#"):
        return Role.ROW_NUMBER
    name = _name(heading)
    if name in _STARTS | _ENDS:
        return Role.TIME
    return _ROLE_OF.get(name)


@dataclass(frozen=True)
class TimeColumn:
    """A column that may tell the time."""

    table: CellTable
    body: Sequence[TableRow]
    index: int
    heading: str

    @cached_property
    def role(self) -> Role | None:
        role = role_of(self.heading)
        if role in (None, Role.ROW_NUMBER, Role.PERIOD) and self._has_unix_times():
            return Role.TIME
        return role

    def _has_unix_times(self) -> bool:
        """Whether the cells are Unix times that lie whole minutes apart, and mostly no more than a day."""
        if not all(self.table.is_readable(row, self.index) for row in self.body):
            return False
        seconds = sorted(int(found[1]) for found in map(_UNIX_TIME.fullmatch, self.texts) if found)
        steps = [later - earlier for earlier, later in pairwise(seconds) if later > earlier]
        if len(seconds) < len(self.texts) or not steps:
            return False
        return median_low(steps) <= DAY.total_seconds() and not any(step % _MINUTE_IN_SECONDS for step in steps)

    @property
    def name(self) -> str:
        return f"'{self.heading}'" if self.heading else f"column {self.index + 1}"

    @cached_property
    def texts(self) -> list[str]:
        return [self.table.text(row, self.index) for row in self.body]

    @cached_property
    def words(self) -> set[str]:
        return set(heading_words(self.heading))

    @property
    def marks_ends(self) -> bool:
        return bool(self.words & _ENDS) and not self.words & _STARTS

    @property
    def is_universal(self) -> bool:
        return bool(self.words & _UNIVERSAL)

    @property
    def unit(self) -> timedelta | None:
        """The time that one of the column's numbers stands for, if the heading tells."""
        name = _name(self.heading)
        if name in _PERIODS_OF_KNOWN_LENGTH:
            return _PERIODS_OF_KNOWN_LENGTH[name]
        if self.role is Role.HOUR:
            return HOUR
        words = heading_words(re.sub(r"(?i)of[ _]?(the )?day|h+:mm.*", "", self.heading))
        return next((_UNITS[word] for word in reversed(words) if word in _UNITS), None)

    @cached_property
    def ranges(self) -> list[tuple[str, str]]:
        """The start and the end in each cell. The end is empty where a cell has only one time."""
        hours = [_RANGE_OF_HOURS.fullmatch(text) for text in self.texts]
        if self.role in (Role.HOUR, Role.TIME, Role.PERIOD) and all(hours):
            return [(f"{found[1]}:00", f"{found[2]}:00") for found in hours if found]
        tight = [(found[1], found[2]) for found in map(_TIGHT_RANGE.fullmatch, self.texts) if found]
        # After a date, -05:00 is more often a zone. A zone stays the same from row to row, and an end does not.
        ends_move = len(tight) > 1 and tight[0][1] != tight[1][1] and tight[-1][1] != tight[-2][1]
        if len(tight) == len(self.texts) and (ends_move or len(tight[0][0]) <= len("00:00")):
            return tight
        parts = [[*RANGE_MARK.split(text, maxsplit=1), ""] for text in self.texts]
        return [(part[0], part[1]) for part in parts]

    @cached_property
    def samples(self) -> list[Timestamp]:
        """The cells that are timestamps in some order of day and month. Empty unless most cells are."""
        if _OF_PUBLICATION.search(self.heading.casefold()):
            return []
        cells = [row[self.index] for row in self.body]
        if self.role not in (Role.TIME, Role.DAY, Role.PERIOD, Role.HOUR) and all(map(is_number, cells)):
            return []
        if not any(character.isdigit() for cell in cells for character in str(cell)):
            return []
        readings = ([parse_timestamp(start, order) for order in DateOrder] for start, _ in self.ranges)
        stamps = [next(filter(None, reading)) for reading in readings if any(reading)]
        return stamps if len(stamps) >= len(cells) / 2 else []

    @property
    def has_dates(self) -> bool:
        return any(sample.day for sample in self.samples)

    @property
    def has_clock(self) -> bool:
        """Whether it has times of day. A spreadsheet gives every date the time 00:00, which does not count."""
        if self.has_dates and not any(end for _, end in self.ranges):
            return any(sample.clock for sample in self.samples)
        return bool(self.samples)

    @cached_property
    def numbers(self) -> list[float]:
        """The cells as numbers. Empty unless most cells are numbers, and refused if only some are."""
        if self.role is None or self.samples:
            return []
        numbered = [_NUMBERED.fullmatch(str(row[self.index])) for row in self.body]
        if all(numbered):
            return [float(found[1]) for found in numbered if found]
        if sum(is_number(row[self.index]) for row in self.body) < len(self.body) / 2:
            return []
        return [self.table.number(row, self.index) for row in self.body]

    @property
    def counts_rows(self) -> bool:
        """Whether the numbers, once sorted, go up by one."""
        return all(later - earlier == 1 for earlier, later in pairwise(sorted(self.numbers)))


@dataclass(frozen=True)
class TimeAxis:
    """The columns that together give a row's time."""

    dates: Sequence[TimeColumn] = ()
    """One column of dates, or those of the year, the month and the day."""
    clock: TimeColumn | None = None
    """Times of day, which may have dates of their own."""
    counts: Sequence[TimeColumn] = ()
    """Numbers in place of a clock: of the hour and perhaps the minute, or of the period."""
    end: TimeColumn | None = None
    duration: TimeColumn | None = None

    @property
    def columns(self) -> list[TimeColumn]:
        return [column for column in (*self.dates, self.clock, *self.counts, self.end, self.duration) if column]

    @property
    def name(self) -> str:
        return " and ".join(column.name for column in self.columns)

    @property
    def labels(self) -> list[str]:
        shown = [column for column in self.columns if column not in (self.end, self.duration)] or self.columns
        return [" ".join(texts) for texts in zip(*(column.texts for column in shown), strict=True)]


def choose_axis(columns: Sequence[TimeColumn]) -> TimeAxis:
    """Choose among a table's columns. Timestamps come before numbers, and hours before periods."""
    numbered = {column.role: column for column in reversed(columns) if column.numbers}
    duration = numbered.get(Role.DURATION)
    for clocks in (
        [column for column in columns if column.has_clock and column.has_dates],
        [column for column in columns if column.has_clock],
    ):
        if clocks:
            start, end = _start_and_end(clocks)
            dates = [] if start.has_dates else _date_columns(columns, numbered)
            return TimeAxis(dates, start, end=end, duration=None if end else duration)
    dates = _date_columns(columns, numbered)
    counts = [numbered[role] for role in (Role.HOUR, Role.MINUTE) if role in numbered]
    if not counts:
        counts = [numbered[role] for role in (Role.TIME, Role.PERIOD) if role in numbered][:1]
    has_a_row_a_day = bool(dates) and len(set(TimeAxis(dates).labels)) == len(dates[0].body) > 1
    if has_a_row_a_day and counts and counts[0].counts_rows and counts[0].role is not Role.HOUR:
        counts = []  # they only number the days
    if not dates and not counts:
        counts = [numbered[role] for role in (Role.MONTH, Role.YEAR) if role in numbered][:1]
    end = None
    if len(counts) == 1:
        alike = [column for column in columns if column.numbers and column.role is counts[0].role]
        counts[0], end = _start_and_end(alike)
    elif dates and not counts and dates[0].has_dates:
        dates[0], end = _start_and_end([column for column in columns if column.has_dates])
    return TimeAxis(dates, counts=counts, end=end, duration=None if end else duration)


def _start_and_end(columns: Sequence[TimeColumn]) -> tuple[TimeColumn, TimeColumn | None]:
    """Of several columns of times, prefer starts to ends, then the one that tells most rows apart, then UTC."""
    start = max(columns, key=lambda column: (not column.marks_ends, len(set(column.texts)), column.is_universal))
    ends = [column for column in columns if column.marks_ends and column.is_universal == start.is_universal]
    if start.marks_ends or not ends:
        return start, None
    return start, ends[0]


def _date_columns(columns: Sequence[TimeColumn], numbered: dict[Role | None, TimeColumn]) -> list[TimeColumn]:
    dates = [column for column in columns if column.has_dates]
    if dates:
        return [_start_and_end(dates)[0]]
    if Role.DAY in numbered or {Role.YEAR, Role.MONTH} <= numbered.keys():
        return [numbered[role] for role in (Role.YEAR, Role.MONTH, Role.DAY) if role in numbered]
    return []
