"""The time of each row of a table, from one column or from several: a date and an hour, or a start and an end."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.tables.cells import CellTable, TableRow, is_number
from saddlenet.scenarios.tables.time_columns import TimeAxis, TimeColumn, choose_axis
from saddlenet.scenarios.tables.time_numbers import (
    Moments,
    dates_from_parts,
    elapsed,
    moments_from_numbers,
    with_ends,
    within_days,
)
from saddlenet.scenarios.tables.timeline import DAY, HOUR, Entry, RepeatError, Timeline, arrange
from saddlenet.scenarios.tables.timestamps import NO_DATE, DateOrder, Timestamp, parse_timestamp

_YEAR_IN_HOURS = 8760
_OF_DAYS = re.compile(r"day|date|week|month|season", re.IGNORECASE)
_LIKE_A_TIME = re.compile(r"\d:\d\d|(?<![\d.,])(19|20)\d\d[-/ ]|[-/ ](19|20)\d\d$")
_FIVE_MINUTES = 5
_ISO = "write it like 2024-01-31 13:00"


def follow_times(
    table: CellTable, header: TableRow | None, body: Sequence[TableRow], values: int
) -> tuple[Timeline, set[int]]:
    """Return the rows' timeline and the columns that it came from, and say how they were read.

    `values` is the column of the series itself. Without a column of times, the rows keep their order.
    """
    width = max(len(row.cells) for row in body)
    columns = [TimeColumn(table, body, k, str(header[k]) if header else "") for k in range(width) if k != values]
    axis = choose_axis(columns)
    if not axis.columns:
        _warn_of_no_times(table, body, columns)
        return Timeline(list(range(len(body))), None), set()
    try:
        timeline, order = _only_reading(axis)
    except RepeatError as error:
        raise InputError(f"{error}{_told_apart(columns, axis)}") from None
    except OverflowError:
        raise InputError(f"{table.source}: the times in {axis.name} are out of range; {_ISO}") from None
    labels = axis.labels
    if len(set(labels)) < len(labels) and not axis.dates and not axis.columns[0].has_dates:
        _check_successive_days(table, columns, axis)
    if timeline.doubt:
        notes.warn(f"{table.source}: {timeline.doubt}")
    reading = f"times: {axis.name}, from {labels[timeline.order[0]]} to {labels[timeline.order[-1]]}"
    if order is not None:
        reading += f", as {order.value}"
    if timeline.order != sorted(timeline.order):
        reading += "; the rows were put in order of time"
    if timeline.hours is None:
        reading += "; they give no length of a period"
    notes.understood(reading)
    return timeline, {column.index for column in axis.columns}


def _only_reading(axis: TimeAxis) -> tuple[Timeline, DateOrder | None]:
    """Try each order of day and month. Return the one timeline that is unbroken, and its order if that mattered."""
    readings: dict[DateOrder, Moments] = {}
    unreadable: list[_UnreadableError] = []
    for order in DateOrder:
        try:
            readings[order] = _moments(axis, order)
        except _UnreadableError as error:
            unreadable.append(error)
    if not readings:
        raise max(unreadable, key=lambda error: error.line)
    timelines: dict[DateOrder, Timeline] = {}
    broken: list[InputError] = []
    # The reading that spans the least time is the likeliest, so its fault is the one to report.
    for order in sorted(readings, key=lambda order: max(readings[order].starts) - min(readings[order].starts)):
        try:
            timeline = _timeline(axis, readings[order])
        except InputError as error:
            broken.append(error)
            continue
        is_yearly = max(timeline.hours or [0]) >= _YEAR_IN_HOURS
        if not (is_yearly and (timelines or broken)):  # 13/02/24 and 14/02/24 are not one day of two years
            timelines[order] = timeline
    if not timelines:
        raise broken[0]
    order, timeline = next(iter(timelines.items()))
    for other, rival in timelines.items():
        if rival != timeline:
            raise InputError(
                f"{axis.columns[0].table.source}: the dates in {axis.name} are ambiguous, as both {order.value} and "
                f"{other.value} fit them; write them like 2024-01-31"
            )
    return timeline, order if len(timelines) == 1 else None


def _moments(axis: TimeAxis, order: DateOrder) -> Moments:
    days = _days(axis, order)
    if axis.clock:
        return _clock_times(axis.clock, axis.end, days, order)
    if axis.counts:
        moments = within_days(days, axis.counts) if axis.dates else moments_from_numbers(axis.counts)
        return with_ends(moments, axis.counts[0], axis.end) if axis.end else moments
    if not axis.dates:  # there are only durations
        return Moments([NO_DATE + position * HOUR for position in range(len(days))], has_length=False)
    if axis.dates[0].has_dates:
        return _clock_times(axis.dates[0], axis.end, days, order)
    return Moments([datetime.combine(day, datetime.min.time()) for day in days])


def _timeline(axis: TimeAxis, moments: Moments) -> Timeline:
    first = axis.columns[0]
    durations = _durations(axis.duration) if axis.duration else []
    ends: Sequence[datetime | None] = moments.ends or [None] * len(moments.starts)
    if durations and moments.has_length:
        ends = [start + duration for start, duration in zip(moments.starts, durations, strict=True)]
    entries = [
        Entry(first.table.place(row), label, start, end)
        for row, label, start, end in zip(first.body, axis.labels, moments.starts, ends, strict=True)
    ]
    doubt = moments.doubt
    is_within_a_day = all(NO_DATE <= start.replace(tzinfo=None) <= NO_DATE + DAY for start in moments.starts)
    if is_within_a_day and moments.has_length and not axis.dates:
        entries = _past_midnight(entries)
        if len(set(moments.starts)) < len(moments.starts):
            doubt = f"{axis.name} has no dates and starts again, so its rows are read as successive days"
    timeline = arrange(entries)
    if moments.has_length:
        return replace(timeline, doubt=doubt or timeline.doubt)
    if durations:
        return Timeline(timeline.order, [durations[position] / HOUR for position in timeline.order])
    return Timeline(timeline.order, None, doubt)


def _durations(column: TimeColumn) -> list[timedelta]:
    durations = elapsed(column.numbers, column.unit or HOUR)
    for row, duration in zip(column.body, durations, strict=True):
        if duration <= timedelta():
            raise InputError(f"{column.table.place(row, column.index)}: a period must last a second or more")
    return durations


def _days(axis: TimeAxis, order: DateOrder) -> list[date]:
    if not axis.dates:
        return [NO_DATE.date()] * len(axis.columns[0].body)
    column = axis.dates[0]
    if not column.has_dates:
        return dates_from_parts(axis.dates)
    stamps = _timestamps(column, [start for start, _ in column.ranges], order)
    return [stamp.day or NO_DATE.date() for stamp in stamps]


def _clock_times(clock: TimeColumn, end_column: TimeColumn | None, days: Sequence[date], order: DateOrder) -> Moments:
    """Return the start of each row's period, and its end if the table gives ends."""
    stamps = _timestamps(clock, [start for start, _ in clock.ranges], order)
    end_texts = end_column.texts if end_column else [end for _, end in clock.ranges]
    end_stamps = _timestamps(end_column or clock, end_texts, order) if any(end_texts) else []
    if end_stamps and not any(stamp.zone for stamp in stamps) and all(stamp.zone for stamp in end_stamps):
        stamps = [replace(stamp, zone=end.zone) for stamp, end in zip(stamps, end_stamps, strict=True)]
    if not all(stamp.zone for stamp in (*stamps, *end_stamps)):
        _check_no_offsets(clock, stamps)
        # Some exports name the zone only in the hour that comes twice.
        stamps = [replace(stamp, zone=None) for stamp in stamps]
        end_stamps = [replace(stamp, zone=None) for stamp in end_stamps]
    starts = [stamp.on(day) for stamp, day in zip(stamps, days, strict=True)]
    if not end_stamps:
        return Moments(starts)
    ends = [_end(start, stamp) for start, stamp in zip(starts, end_stamps, strict=True)]
    if all(stamp.clock is None for stamp in end_stamps):
        return _between_dates(starts, ends)
    return Moments(starts, ends)


def _between_dates(starts: Sequence[datetime], ends: Sequence[datetime]) -> Moments:
    """An end that is a date alone is the period's last day, unless another period starts on it."""
    is_one_day = any(start == end for start, end in zip(starts, ends, strict=True))
    if not is_one_day and not set(starts).isdisjoint(ends):
        return Moments(starts, ends)
    doubt = ""
    if len(starts) == 1 and not is_one_day:
        doubt = "the period is taken to include its last day; give its end a time of day to remove the doubt"
    return Moments(starts, [end + DAY for end in ends], doubt=doubt)


def _end(start: datetime, stamp: Timestamp) -> datetime:
    end = stamp.on(start.date())
    if end.minute % _FIVE_MINUTES == _FIVE_MINUTES - 1 and start.minute % _FIVE_MINUTES == 0:
        # A period that is written as 00:00 - 00:14, or to 00:14:59, lasts until 00:15.
        end = end.replace(second=0) + timedelta(minutes=1)
    if stamp.day is None and end <= start:
        return end + DAY
    if stamp.clock is not None and end.tzinfo is None and -HOUR < end - start <= timedelta():
        return end + HOUR  # the clocks went back, as in 02:45 - 02:00
    return end


def _past_midnight(entries: list[Entry]) -> list[Entry]:
    """Give times of day their days, if they run evenly through midnight, forwards or backwards."""
    steps = {(later.start - earlier.start) % DAY for earlier, later in pairwise(entries)}
    if len(steps) != 1 or all(earlier.start < later.start for earlier, later in pairwise(entries)):
        return entries
    step = steps.pop()
    if step > DAY / 2:
        step -= DAY
    moved = []
    for position, entry in enumerate(entries):
        shift = entries[0].start + position * step - entry.start
        moved.append(replace(entry, start=entry.start + shift, end=entry.end and entry.end + shift))
    return moved


class _UnreadableError(InputError):
    """A cell is no timestamp in the order of day and month that is being tried."""

    def __init__(self, column: TimeColumn, row: TableRow, text: str) -> None:
        found = f"'{text[:40]}' is not a time like the others" if text else "the time is missing"
        super().__init__(f"{column.table.place(row, column.index)}: {found}; {_ISO}, or remove the row")
        self.line = row.line


def _timestamps(column: TimeColumn, texts: Sequence[str], order: DateOrder) -> list[Timestamp]:
    stamps = []
    for row, text in zip(column.body, texts, strict=True):
        stamp = parse_timestamp(text, order)
        if stamp is None:
            raise _UnreadableError(column, row, text)
        stamps.append(stamp)
    return stamps


def _check_no_offsets(column: TimeColumn, stamps: Sequence[Timestamp]) -> None:
    if any(stamp.has_offset or stamp.zone == UTC for stamp in stamps):
        for row, stamp in zip(column.body, stamps, strict=True):
            if stamp.zone is None:
                raise InputError(
                    f"{column.table.place(row, column.index)}: this time has no zone, and others have one; "
                    "give every time its zone"
                )


def _told_apart(columns: Sequence[TimeColumn], axis: TimeAxis) -> str:
    """Name the column of labels that shows the table to hold several series, if there is one."""
    for column in columns:
        labels = dict.fromkeys(str(row[column.index]) for row in column.body)
        if column not in axis.columns and len(labels) > 1 and not column.samples and not any(map(is_number, labels)):
            return f". The rows differ in {column.name} ({notes.some_of(list(labels))}), as if they were several series"
    return ""


def _check_successive_days(table: CellTable, columns: Sequence[TimeColumn], axis: TimeAxis) -> None:
    """Times of day that start again are the next day, unless a column shows that they are another series."""
    if not any(_OF_DAYS.search(column.heading) for column in columns) and _told_apart(columns, axis):
        raise InputError(
            f"{table.source}: the times in {axis.name} come twice; keep one row for each period, or add their dates"
            + _told_apart(columns, axis)
        )


def _warn_of_no_times(table: CellTable, body: Sequence[TableRow], columns: Sequence[TimeColumn]) -> None:
    """Warn of each sign that the rows may not be successive periods."""
    kept = "so the rows are read in the file's order, as one hour each"
    for column in columns:
        is_headed = column.role is not None and (column.heading != "" or column.index == 0)
        cells = {str(row[column.index]) for row in body}
        if is_headed and column.numbers:
            if any(later != earlier + 1 for earlier, later in pairwise(column.numbers)):
                notes.warn(f"{table.source}: {column.name} does not count up by one, but is no time, {kept}")
        elif len(cells) > 1 and (is_headed or all(map(_LIKE_A_TIME.search, cells))):
            notes.warn(f"{table.source}: {column.name} is not understood as times, {kept}; {_ISO}")
    spacing = [later.line - earlier.line for earlier, later in pairwise(body)]
    if not columns and len(set(spacing)) > 1:
        after = body[spacing.index(max(spacing)) + 1]
        notes.warn(f"{table.place(after)}: the empty line before it is passed over; if a value is missing, add it")
