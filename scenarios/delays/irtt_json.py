"""Delays from the JSON that `irtt client -o` writes. Its times are in nanoseconds."""

import json
from itertools import cycle
from typing import Any

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.delays.measurements import Measurements, Series, in_ms

_DIRECTIONS = ("send", "receive")
_LOST_ON = {"true_up": "send", "true_down": "receive"}


def is_irtt(text: str) -> bool:
    return text.lstrip().startswith("{") and ('"round_trips"' in text or '"system_info"' in text)


def read_irtt(text: str, name: str, column: str | None) -> Measurements:
    """Both one-way delays if the file has them, and else its round trips. `column` chooses one of the three."""
    if column not in (None, "rtt", *_DIRECTIONS):
        raise InputError(f"{name}: irtt has no column '{column}'; {suggest(str(column), ('rtt', *_DIRECTIONS))}")
    try:
        return _read(json.loads(text).get("round_trips") or [], name, column)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}:{error.lineno}: not valid JSON: {error.msg}; check that it was saved whole") from None
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{name}: each of irtt's `round_trips` needs a `delay` with an `rtt`, or is `lost`") from None


def _read(trips: list[dict[str, Any]], name: str, column: str | None) -> Measurements:
    answered = [trip["delay"] for trip in trips if not _is_lost(trip)]
    if not answered:
        raise InputError(f"{name}: irtt recorded no round trip that was answered; measure again")
    obstacle = _against_one_way(answered)
    if obstacle and column in _DIRECTIONS:
        raise InputError(f"{name}: {obstacle}; use `column: rtt`")
    if obstacle and column is None:
        notes.warn(f"{name}: {obstacle}, so its round trips were halved")
    if obstacle or column == "rtt":
        delays = [None if _is_lost(trip) else in_ms(trip["delay"]["rtt"], "ns") for trip in trips]
        return Measurements("irtt's column 'rtt'", [Series(delays)], "ns", round_trip=True)
    directions = [column] if column else _DIRECTIONS
    delays = [delay for direction in directions for delay in _one_way(trips, direction, answered[0][direction])]
    part = "irtt's column " + " and then ".join(f"'{direction}'" for direction in directions)
    return Measurements(part, [Series(delays)], "ns", round_trip=False)


def _is_lost(trip: dict[str, Any]) -> bool:
    return str(trip.get("lost", False)).lower() != "false"


def _against_one_way(delays: list[dict[str, float]]) -> str:
    """Why the one-way delays cannot be used, if so."""
    if not all(direction in delay for delay in delays for direction in _DIRECTIONS):
        return "irtt measured no one-way delays"
    if any(delay[direction] < 0 for delay in delays for direction in _DIRECTIONS):
        return "some one-way delays are negative, as the two clocks disagreed"
    return ""


def _one_way(trips: list[dict[str, Any]], direction: str, latest: float) -> list[float | None]:
    """A packet lost in the other direction has no time, and keeps its place with the `latest` delay before it."""
    in_turn = cycle(_DIRECTIONS)  # for the losses whose direction irtt could not tell
    delays: list[float | None] = []
    for trip in trips:
        lost_on = None
        if _is_lost(trip):
            lost_on = _LOST_ON.get(trip["lost"]) or next(in_turn)
        else:
            latest = trip["delay"][direction]
        delays.append(None if lost_on == direction else in_ms(latest, "ns"))
    return delays
