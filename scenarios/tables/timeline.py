"""Puts a series' rows in the order of their times, finds the length of each period, and refuses gaps and repeats."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import MAXYEAR, UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from saddlenet.broker.errors import InputError

HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
_MINUTE = timedelta(minutes=1)
_JITTER = timedelta(seconds=5)  # by which a logger, or a spreadsheet's day number with four decimals, misses the minute
_SHORTEST_MONTH = timedelta(days=28)
_MONTHS_IN_A_YEAR = 12
# One place for each of the common rules of daylight saving.
_CLOCK_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago"),
)


class RepeatError(InputError):
    """Two rows have the same time."""


@dataclass(frozen=True)
class Entry:
    """The time of one row. Either all of a series' times have a zone, or none has."""

    place: str
    label: str
    """The time as the file writes it."""
    start: datetime
    end: datetime | None = None


@dataclass(frozen=True)
class Timeline:
    order: list[int]
    """The positions of the rows, the earliest first."""
    hours: list[float] | None
    """The length of each period, in that order. None if the times do not tell."""
    doubt: str = ""
    """What had to be assumed, for a warning."""


def arrange(entries: Sequence[Entry]) -> Timeline:
    """Order the rows. Their times must be evenly spaced, unless each has an end at which the next one starts."""
    entries = _without_jitter(entries)
    order = sorted(range(len(entries)), key=lambda k: entries[k].start)
    ordered = [entries[k] for k in order]
    if len(entries) == 1 and entries[0].end is None:
        return Timeline(order, None)
    doubt = ""
    lengths = _calendar_lengths(ordered)
    if lengths is None:
        step = _usual_length(ordered)
        across_change = _across_clock_change(entries, step)
        if across_change is not None:
            return across_change
        lengths = [entry.end - entry.start if entry.end else step for entry in ordered]
        _check_unbroken(ordered, lengths)
        if ordered[0].end is None and DAY % step and step % DAY:
            doubt = f"the times are {step / HOUR:.4g} h apart, which is an odd length for a period; are rows missing?"
    return Timeline(order, [length / HOUR for length in lengths], doubt)


def _nearest_minute(moment: datetime) -> datetime:
    return (moment + _MINUTE / 2).replace(second=0, microsecond=0)


def _without_jitter(entries: Sequence[Entry]) -> Sequence[Entry]:
    rounded = [replace(entry, start=_nearest_minute(entry.start)) for entry in entries]
    is_near = all(abs(new.start - old.start) <= _JITTER for new, old in zip(rounded, entries, strict=True))
    stay_apart = len({entry.start for entry in rounded}) == len({entry.start for entry in entries})
    return rounded if is_near and stay_apart else entries


def _usual_length(ordered: Sequence[Entry]) -> timedelta:
    """Return the most common length of a period. Of several that are as common, return the shortest."""
    lengths = [entry.end - entry.start for entry in ordered if entry.end]
    if not lengths:
        lengths = [later.start - earlier.start for earlier, later in pairwise(ordered) if later.start > earlier.start]
    return Counter(sorted(lengths) or [HOUR]).most_common(1)[0][0]


def _calendar_lengths(ordered: Sequence[Entry]) -> list[timedelta] | None:
    """Return the lengths of successive days or months, which are not all alike. None for any other series."""
    starts = [entry.start for entry in ordered]
    if ordered[0].end or len({start.time() for start in starts}) > 1:
        return None
    lengths = [later - earlier for earlier, later in pairwise(starts)]
    if all(later.date() - earlier.date() == DAY for earlier, later in pairwise(starts)):
        return [*lengths, DAY]
    if all((start + DAY).day == 1 for start in starts):  # months that are named by their last day
        starts = [start.replace(day=1) for start in starts]
    months = [_MONTHS_IN_A_YEAR * start.year + start.month - 1 for start in starts]
    steps = {later - earlier for earlier, later in pairwise(months)}
    days = {start.day for start in starts}
    if len(steps) > 1 or steps == {0} or len(days) > 1 or max(days) > _SHORTEST_MONTH.days:
        return None
    year, month = divmod(months[-1] + steps.pop(), _MONTHS_IN_A_YEAR)
    if year > MAXYEAR:
        raise OverflowError
    starts.append(starts[-1].replace(year=year, month=month + 1))
    return [later - earlier for earlier, later in pairwise(starts)]


def _across_clock_change(entries: Sequence[Entry], step: timedelta) -> Timeline | None:
    """Read uneven times without a zone as local time, if some country's daylight saving makes them even."""
    clocks = [entry.start for entry in entries]
    if clocks[0].tzinfo or step > HOUR or _is_even(sorted(clocks), step):
        return None
    if any(entry.end and entry.end - entry.start not in (step, step + HOUR) for entry in entries):
        return None
    for name in _CLOCK_RULES:
        with suppress(ZoneInfoNotFoundError):  # Windows has no table of zones, unless tzdata is installed
            zone = ZoneInfo(name)
            for shift in (timedelta(), step):  # a time may name the start of its period, or the end
                moments = _in_utc([clock - shift for clock in clocks], zone)
                if moments and _is_even(sorted(moments), step):
                    order = sorted(range(len(moments)), key=moments.__getitem__)
                    doubt = (
                        f"the times skip or repeat an hour when daylight saving does in {name}, so they are read as "
                        "local time, with no period missing or doubled. Give them in UTC to remove the doubt"
                    )
                    return Timeline(order, [step / HOUR] * len(order), doubt)
    return None


def _in_utc(clocks: Sequence[datetime], zone: ZoneInfo) -> list[datetime] | None:
    """Convert local times. A time that comes twice is summer time first. None if the zone skips one of them."""
    if clocks[0] > clocks[-1]:
        backwards = _in_utc(clocks[::-1], zone)
        return backwards and backwards[::-1]
    moments = []
    seen = set()
    for clock in clocks:
        moment = clock.replace(tzinfo=zone, fold=int(clock in seen)).astimezone(UTC)
        if moment.astimezone(zone).replace(tzinfo=None) != clock:
            return None
        seen.add(clock)
        moments.append(moment)
    return moments


def _is_even(moments: Sequence[datetime], step: timedelta) -> bool:
    return all(later - earlier == step for earlier, later in pairwise(moments))


def _check_unbroken(ordered: Sequence[Entry], lengths: Sequence[timedelta]) -> None:
    for earlier, later in pairwise(ordered):
        if later.start == earlier.start:
            raise RepeatError(f"{later.place}: the time '{later.label}' comes twice; keep one row for each period")
    for entry, length in zip(ordered, lengths, strict=True):
        if length <= timedelta():
            raise InputError(f"{entry.place}: the period '{entry.label}' does not end after it starts; correct it")
    for (earlier, later), length in zip(pairwise(ordered), lengths, strict=False):
        if later.start > earlier.start + length:
            fix = "add the missing rows"
            if earlier.end is None:
                fix += ", or, if the periods differ in length, give each a `start` and an `end`"
            raise InputError(f"{later.place}: there is a gap between '{earlier.label}' and '{later.label}'; {fix}")
        if later.start < earlier.start + length:
            raise InputError(
                f"{later.place}: '{later.label}' falls within the period of '{earlier.label}'; "
                "correct it, or give each period its own `start` and `end`"
            )
