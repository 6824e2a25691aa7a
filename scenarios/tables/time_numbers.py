"""Times that are written as numbers: of an hour, a period or a day, or of the seconds since 1970."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import pairwise

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.tables.time_columns import Role, TimeColumn
from saddlenet.scenarios.tables.timeline import DAY, HOUR
from saddlenet.scenarios.tables.timestamps import NO_DATE

_MINUTE = timedelta(minutes=1)
_SECOND = timedelta(seconds=1)
_A_LEAP_YEAR = 1004
_LEAP_DAY = (2, 29)
_DECIMALS = 3  # of an hour, to which steps count as equal
_HHMM = 100  # 1330 is 13:30
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)  # of an hour, and of 30, 15, 10 and 5 minutes
_SETTLEMENT_PERIODS = 48  # in a day, in Great Britain and Ireland
# A number under `time` or `date` counts from an epoch, if it then falls in these years.
# Each epoch comes with the seconds in its unit.
_EPOCHS = (
    *((datetime(1970, 1, 1), seconds) for seconds in (1.0, 1e-3, 1e-6, 1e-9)),
    (datetime(1899, 12, 30), DAY.total_seconds()),  # a spreadsheet's
)
_EARLIEST = datetime(1990, 1, 1)
_LATEST = datetime(2100, 1, 1)
_CHANGE_MONTHS = (3, 4, 9, 10, 11)  # clocks change on a Sunday in one of these
_SUNDAY = 6


@dataclass(frozen=True)
class Moments:
    """The time of each row, in the table's order."""

    starts: Sequence[datetime]
    ends: Sequence[datetime] = ()
    has_length: bool = True
    """False if the times only give the rows' order."""
    doubt: str = ""
    """What had to be assumed, for a warning."""


def elapsed(numbers: Sequence[float], unit: timedelta) -> list[timedelta]:
    """Convert numbers of a unit, to the second, since 0.0833 h stands for five minutes."""
    return [round(number * (unit / _SECOND)) * _SECOND for number in numbers]


def dates_from_parts(columns: Sequence[TimeColumn]) -> list[date]:
    """Combine columns of the year, the month and the day. Without a month, days are counted on."""
    first = columns[0]
    parts = {column.role: [int(number) for number in column.numbers] for column in columns}
    ones = [1] * len(first.body)
    days = parts.get(Role.DAY, ones)
    months = parts.get(Role.MONTH, ones)
    any_year = _A_LEAP_YEAR if _LEAP_DAY in zip(months, days, strict=True) else NO_DATE.year
    years = parts.get(Role.YEAR, [any_year] * len(days))
    dates = []
    for row, year, month, day in zip(first.body, years, months, days, strict=True):
        try:
            dates.append(date(year, month, day) if Role.MONTH in parts else date(year, 1, 1) + (day - 1) * DAY)
        except ValueError:
            raise InputError(f"{first.table.place(row)}: there is no such date; correct it") from None
    return dates


def moments_from_numbers(columns: Sequence[TimeColumn]) -> Moments:
    """Read numbers that have no date beside them."""
    column = columns[0]
    numbers = column.numbers
    steps = {round(later - earlier, _DECIMALS) % (DAY / HOUR) for earlier, later in pairwise(numbers)}
    if column.words == {"hours"} and (len(steps) > 1 or steps == {0}):
        raise InputError(
            f"{column.table.source}: {column.name} may be the times of the periods or their lengths; "
            "call it 'hour' or 'duration'"
        )
    if column.role is Role.TIME:
        for epoch, unit in _EPOCHS:
            seconds = [number * unit for number in numbers]
            is_in_range = (_EARLIEST - epoch) / _SECOND <= min(seconds) and max(seconds) <= (_LATEST - epoch) / _SECOND
            if is_in_range and (column.unit is None or column.unit.total_seconds() == unit):
                return Moments([epoch + time for time in elapsed(seconds, _SECOND)])
    times = _times_of_day(columns)
    if times is not None:
        return Moments([NO_DATE + time for time in times])
    if "settlement" in column.words:
        return within_days([NO_DATE.date()] * len(numbers), columns)
    doubt = ""
    if not column.counts_rows or column.role in (Role.MONTH, Role.YEAR) or len(numbers) in _PERIODS_IN_A_DAY[2:]:
        doubt = _no_length(column)
    return Moments([NO_DATE + time for time in elapsed(numbers, HOUR)], has_length=False, doubt=doubt)


def within_days(days: Sequence[date], columns: Sequence[TimeColumn]) -> Moments:
    """Read hours or periods that are counted within each day."""
    column = columns[0]
    times = _times_of_day(columns)
    doubt = ""
    in_order = [day for _, day in sorted(zip(column.numbers, days, strict=True))]
    passes_a_day = times is None or max(times) >= DAY
    if column.counts_rows and passes_a_day and len(set(days)) > 1 and in_order == sorted(days):
        return _counted_on(in_order, column, times)
    if times is None:
        count = _periods_in_a_day(days, column.numbers)
        if "settlement" in column.words and len(set(days)) == 1 and (count or 0) < _SETTLEMENT_PERIODS:
            count = _SETTLEMENT_PERIODS
            doubt = f"{column.name} is taken to count half-hours; give times of day if it does not"
        if count is None:
            starts = [datetime.combine(days[0], datetime.min.time()) + time for time in elapsed(column.numbers, HOUR)]
            return Moments(starts, has_length=False, doubt=_no_length(column))
        times = elapsed(column.numbers, DAY / count)
    midnights = _midnights(days, times)
    if any(midnight.hour for midnight in midnights.values()):
        doubt = "a Sunday has 23 or 25 hours, and is read as a change of daylight saving, with no period missing"
    return Moments([midnights[day] + time for day, time in zip(days, times, strict=True)], doubt=doubt)


def _counted_on(days: Sequence[date], column: TimeColumn, times: list[timedelta] | None) -> Moments:
    """Read numbers that do not start again at midnight. Without a unit, a whole day's rows tell their length."""
    count = max(Counter(days).values())
    if times is None and count not in _PERIODS_IN_A_DAY:
        return Moments([NO_DATE + time for time in elapsed(column.numbers, HOUR)], (), False, _no_length(column))
    times = times or elapsed(column.numbers, DAY / count)
    # What is left after the whole days is the time of day. It must run through a day, or the dates hide a gap.
    within = [time - (day - days[0]) for day, time in zip(days, sorted(times), strict=True)]
    step = sorted(times)[1] - min(times)
    if abs(max(within) - min(within) + step - DAY) > HOUR or (days[-1] - days[0]).days >= len(set(days)):
        raise InputError(f"{column.table.source}: {column.name} counts on, but the dates have a gap; correct them")
    return Moments([NO_DATE + time for time in times])


def with_ends(moments: Moments, first: TimeColumn, last: TimeColumn) -> Moments:
    """Add the ends from a second column of numbers, as in `from hour` and `to hour`."""
    unit = first.unit
    if unit is None or _is_hhmm(first):
        return moments
    lengths = elapsed([end - start for start, end in zip(first.numbers, last.numbers, strict=True)], unit)
    # From hour 23 to hour 0 is one hour.
    lengths = [length + DAY if length < timedelta() else length for length in lengths]
    return replace(moments, ends=[start + length for start, length in zip(moments.starts, lengths, strict=True)])


def _no_length(column: TimeColumn) -> str:
    return (
        f"{column.name} does not tell how long a period is, so it is taken as an hour; "
        "give times of day, or name the unit, as in 'time (min)'"
    )


def _times_of_day(columns: Sequence[TimeColumn]) -> list[timedelta] | None:
    """None if the numbers have no known unit."""
    column = columns[0]
    if len(columns) > 1:
        return [hour * HOUR + minute * _MINUTE for hour, minute in zip(*(c.numbers for c in columns), strict=True)]
    if _is_hhmm(column):
        return [_from_hhmm(number) for number in column.numbers]
    if column.role in (Role.HOUR, Role.TIME) and _has_quarters_after_a_point(column):
        return [_from_hhmm(round(_HHMM * number)) for number in column.numbers]
    if column.unit is None:
        return None
    return elapsed(column.numbers, column.unit)


def _from_hhmm(number: float) -> timedelta:
    hours, minutes = divmod(number, _HHMM)
    return timedelta(hours=hours, minutes=minutes)


def _has_quarters_after_a_point(column: TimeColumn) -> bool:
    """Whether the cells are times of day such as 13.15 and 13.30, rather than decimal hours."""
    is_written_so = all(re.fullmatch(r"\d\d?\.(00|15|30|45)", text) for text in column.texts)
    return is_written_so and column.unit in (None, HOUR) and any(number % 1 for number in column.numbers)


def _is_hhmm(column: TimeColumn) -> bool:
    """Whether the numbers are times of day without their colon, such as 0, 30, 100, 130."""
    numbers = sorted(set(column.numbers))
    if column.role not in (Role.HOUR, Role.TIME) or column.unit not in (None, HOUR):
        return False
    if any(number < 0 or number % _HHMM * _MINUTE >= HOUR or _from_hhmm(number) > DAY for number in numbers):
        return False
    steps = [_from_hhmm(later) - _from_hhmm(earlier) for earlier, later in pairwise(numbers)]
    is_padded = all(len(text) == len("hhmm") and text.isdecimal() for text in column.texts)
    return (is_padded or numbers[-1] >= _HHMM) and _MINUTE < min(steps, default=DAY) <= HOUR


def _periods_in_a_day(days: Sequence[date], numbers: Sequence[float]) -> int | None:
    """Tell it from the highest number of a day that another follows, or of a lone day that is whole."""
    first = min(1, *numbers)
    counts = dict.fromkeys(sorted(days), 0)
    for day, number in zip(days, numbers, strict=True):
        counts[day] = max(counts[day], round(number - first) + 1)
    if len(counts) == 1:
        return len(numbers) if counts[days[0]] == len(numbers) and len(numbers) in _PERIODS_IN_A_DAY else None
    ordinary = [count for day, count in list(counts.items())[:-1] if not _may_change_clocks(day)]
    if not ordinary:
        return min(_PERIODS_IN_A_DAY, key=lambda usual: abs(usual - counts[min(days)]))
    count = Counter(sorted(ordinary, reverse=True)).most_common(1)[0][0]
    # A day that ends just short of a usual count has lost its last rows, which then show as a gap.
    return next((usual for usual in _PERIODS_IN_A_DAY if usual / 2 < count <= usual), max(count, 1))


def _may_change_clocks(day: date) -> bool:
    return day.weekday() == _SUNDAY and day.month in _CHANGE_MONTHS


def _midnights(days: Sequence[date], times: Sequence[timedelta]) -> dict[date, datetime]:
    """Return the start of each day. One on which the clocks change may be counted through, to 23 or 25 hours."""
    by_day: dict[date, list[timedelta]] = {day: [] for day in sorted(days)}
    for day, time in zip(days, times, strict=True):
        by_day[day].append(time)
    midnights = {}
    shift = timedelta()
    for day, own in by_day.items():
        midnights[day] = datetime.combine(day, datetime.min.time()) + shift
        steps = {later - earlier for earlier, later in pairwise(sorted(own))}
        if _may_change_clocks(day) and len(steps) == 1 and day + DAY in by_day:
            extra = max(own) + steps.pop() - min(by_day[day + DAY]) - DAY
            if abs(extra) == HOUR:
                shift += extra
    return midnights
