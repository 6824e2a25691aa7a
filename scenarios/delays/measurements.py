"""What the readers of measured delays return, and the units of time that they share."""

from collections.abc import Mapping
from dataclasses import dataclass

MOST_PACKETS = 5_000_000  # as many as a table may have cells
MS_IN = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millis millisec millisecs millisecond milliseconds мс",
    "us": "us μs usec μsec usecs micros microsec microsecs microsecond microseconds",
    "ns": "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
    "steps": "step steps",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_DECIMALS = 9  # of a ms: finer than any clock, and coarse enough to drop the rounding error of a conversion


@dataclass(frozen=True)
class Series:
    """The delays of one path. None is a lost packet."""

    delays: list[float | None]
    sender: str | None = None
    receiver: str | None = None
    loss: float | None = None
    """A rate of loss that the file gives apart from the delays."""
    in_order: bool = True
    """If not, the delays only stand for a distribution."""


@dataclass(frozen=True)
class Measurements:
    part: str
    """What was read, in words for the user, such as "column 'rtt'"."""
    series: list[Series]
    unit: str | None
    """The unit that the file names, if any. Delays in a unit of time have been converted to ms."""
    round_trip: bool | None
    """None if the file does not say."""


def unit_named(word: str) -> str | None:
    """A key of MS_IN, or "steps"."""
    return _UNITS.get(word.casefold())  # which also turns the micro sign into the Greek letter


def in_ms(value: float, unit: str) -> float:
    """A number of steps stays as it is."""
    return round(value * MS_IN[unit], _DECIMALS) if unit not in ("ms", "steps") else value


def in_sequence(delays: Mapping[int, float | None], first: int) -> list[float | None]:
    """Delays in the order of their sequence numbers. A number that is missing is a lost packet."""
    return [delays.get(number) for number in range(first, max(delays, default=first - 1) + 1)]
