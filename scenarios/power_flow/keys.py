"""A grid to and from the `grid` section of a scenario. Any value may be a list, with an entry for each period."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.numbers import number
from saddlenet.scenarios.power_flow.generator import FREE, Cost, Generator, PiecewiseLinear, Polynomial, polynomial
from saddlenet.scenarios.power_flow.grid import Branch, Bus, DcLine, Grid
from saddlenet.scenarios.schema import GridSection

_REQUIRED: Any = object()
_INF = math.inf


@dataclass(frozen=True)
class _Key:
    name: str
    default: Any = _REQUIRED
    kind: str = "number"
    """Or `angle`, in degrees; or `bus`, `area` or `cost`."""
    attribute: str = ""
    """Where it is not the name."""
    at_least: float = -_INF
    only_ac: bool = False


_ENDS = (_Key("from", kind="bus", attribute="start"), _Key("to", kind="bus", attribute="end"))
_KEYS = {
    "buses": (
        _Key("area", kind="area"),
        _Key("demand", 0.0),
        _Key("shunt", 0.0),
        _Key("angle", None, "angle", "fixed_angle"),
        _Key("reactive_demand", 0.0, only_ac=True),
        _Key("reactive_shunt", 0.0, only_ac=True),
        _Key("vmin", 0.9, at_least=0.0, only_ac=True),
        _Key("vmax", 1.1, only_ac=True),
        _Key("base_kv", 0.0, at_least=0.0),
    ),
    "generators": (
        _Key("bus", kind="bus"),
        _Key("cost", FREE, "cost"),
        _Key("pmin", -_INF),
        _Key("pmax", _INF),
        _Key("ramp_up", _INF, at_least=0.0),
        _Key("ramp_down", _INF, at_least=0.0),
        _Key("initial", None),
        _Key("qmin", -_INF, only_ac=True),
        _Key("qmax", _INF, only_ac=True),
        _Key("reactive_cost", FREE, "cost", only_ac=True),
    ),
    "branches": (
        *_ENDS,
        _Key("r", 0.0, attribute="resistance"),
        _Key("x", attribute="reactance"),
        _Key("b", 0.0, attribute="charging", only_ac=True),
        _Key("rating", _INF, at_least=0.0),
        _Key("tap", 1.0),
        _Key("shift", 0.0, "angle"),
        _Key("angle_min", -_INF, "angle"),
        _Key("angle_max", _INF, "angle"),
    ),
    "dc_lines": (
        *_ENDS,
        _Key("pmin", -_INF),
        _Key("pmax", _INF),
        _Key("fixed_loss", 0.0),
        _Key("loss_rate", 0.0),
        _Key("price", 0.0),
        _Key("qmin_from", -_INF, only_ac=True),
        _Key("qmax_from", _INF, only_ac=True),
        _Key("qmin_to", -_INF, only_ac=True),
        _Key("qmax_to", _INF, only_ac=True),
    ),
}
_RANGES = {
    table: [(key.name, key.name.replace("min", "max")) for key in keys if "min" in key.name]
    for table, keys in _KEYS.items()
}


def grid_tables(periods: Sequence[Grid], area_of: Mapping[int, str], ac: bool) -> dict[str, object]:
    """Write the periods' lengths and the four tables. Every period has the same buses, generators and lines."""
    names = {bus.number: bus.name for bus in periods[0].buses}
    writers: dict[str, Callable[[Any], object]] = {
        "number": _rounded,
        "angle": lambda angle: _rounded(math.degrees(angle)),
        "bus": names.__getitem__,
        "cost": _cost_keys,
    }

    def entry(over_time: Sequence[Any], keys: Sequence[_Key]) -> Iterator[tuple[str, object]]:
        for key in keys:
            values = [getattr(item, key.attribute or key.name) for item in over_time]
            if key.kind == "area":
                yield key.name, area_of[over_time[0].number]
            elif values.count(values[0]) < len(values):
                yield key.name, list(map(writers[key.kind], values))
            elif values[0] != key.default:
                yield key.name, writers[key.kind](values[0])

    tables: dict[str, object] = {}
    hours = [_rounded(grid.hours) for grid in periods]
    if len(set(hours)) > 1:
        tables["hours"] = hours
    elif hours[0] != 1:
        tables["hours"] = hours[0]
    for table, keys in _KEYS.items():
        used = [key for key in keys if ac or not key.only_ac]
        items = zip(*(getattr(grid, table) for grid in periods), strict=True)
        if entries := {over_time[0].name: dict(entry(over_time, used)) for over_time in items}:
            tables[table] = entries
    return tables


def _rounded(value: float | None) -> float | None:
    return float(f"{value:.15g}") if value is not None and math.isfinite(value) else None


def _cost_keys(cost: Cost) -> dict[str, object]:
    if isinstance(cost, Polynomial):
        return {"polynomial": list(map(_rounded, cost.coefficients))}
    return {"segments": [list(map(_rounded, (*line.coefficients, 0.0)[:2])) for line in cost.segments]}


def read_grid(section: GridSection, agents: Sequence[str]) -> list[Grid]:
    """One for each period. A bus has its position as its number, and its agent's position as its area."""
    places = {"bus": {name: k for k, name in enumerate(section.buses)}, "area": {n: k for k, n in enumerate(agents)}}
    tables: dict[str, list[Sequence[Any]]] = {}
    for table in _KEYS:
        entries = getattr(section, table).items()
        tables[table] = [
            _over_time(table, name, position, entry, section.periods, places)
            for position, (name, entry) in enumerate(entries)
        ]
    return [
        Grid(
            Path("grid"),
            section.base_mva,
            **{table: [item[period % len(item)] for item in items] for table, items in tables.items()},
            hours=hours,
        )
        for period, hours in enumerate(_hours_by_period(section))
    ]


def _hours_by_period(section: GridSection) -> list[float]:
    if not isinstance(section.hours, list):
        return [section.hours] * section.periods
    if len(section.hours) != section.periods:
        raise Mistake(
            ("grid", "hours"),
            f"has {len(section.hours)} values, and `periods` is {section.periods}; "
            "give one value, or a list with one for each period",
        )
    return section.hours


def _over_time(
    table: str,
    name: str,
    position: int,
    entry: Mapping[str, object],
    periods: int,
    places: Mapping[str, dict[str, int]],
) -> list[object]:
    """Just one, if it never changes."""
    at, keys = ("grid", table, name), _KEYS[table]
    for unknown in entry.keys() - {key.name for key in keys}:
        raise Mistake((*at, unknown), f"unknown key '{unknown}'; {suggest(unknown, [key.name for key in keys])}")
    series = [key for key, value in entry.items() if isinstance(value, list)]
    for key in series:
        if key in ("area", "bus", "from", "to", "angle"):
            raise Mistake((*at, key), "is the same in all periods; give one value")
        if len(entry[key]) != periods:  # type: ignore[arg-type]
            raise Mistake((*at, key), f"give one value, or a list with one for each of the {periods} periods")
    items = []
    for period in range(periods if series else 1):
        now = {**entry, **{key: entry[key][period] for key in series}}  # type: ignore[index]
        values = {key.attribute or key.name: _value(now.get(key.name), key, at, places) for key in keys}
        for low, high in _RANGES[table]:
            if values[low] > values[high]:
                raise Mistake((*at, low), f"is above {high}; correct one or the other")
        items.append(_item(table, name, position, values, at))
    return items


def _value(given: object, key: _Key, at: KeyPath, places: Mapping[str, dict[str, int]]) -> Any:
    if given is None:
        if key.default is _REQUIRED:
            raise Mistake((*at, key.name), "this key is required")
        return key.default
    at = (*at, key.name)
    if key.kind == "cost":
        return _cost(given, at)
    if (known := places.get(key.kind)) is not None:
        if str(given) not in known:
            what = "bus" if key.kind == "bus" else "agent"
            raise Mistake(at, f"there is no {what} '{given}'; {suggest(str(given), known)}")
        return known[str(given)]
    value = number(given, at, key.default if key.default in (_INF, -_INF) else None)
    if value < key.at_least:
        raise Mistake(at, f"must be at least {key.at_least:g}, not {value:g}")
    return math.radians(value) if key.kind == "angle" else value


def _cost(given: object, at: KeyPath) -> Cost:
    match given:
        case {"polynomial": list(coefficients), **rest} if not rest:
            return Polynomial(tuple(number(value, (*at, "polynomial", k)) for k, value in enumerate(coefficients)))
        case {"segments": [_, *_] as lines, **rest} if not rest and all(type(s) is list and len(s) == 2 for s in lines):
            pairs = (tuple(number(value, (*at, "segments", k)) for value in line) for k, line in enumerate(lines))
            return PiecewiseLinear(tuple(map(Polynomial, pairs)))
    raise Mistake(at, "write {polynomial: [c0, c1, c2]}, or {segments: [[c0, c1], ...]} for the largest of those lines")


def _item(table: str, name: str, position: int, values: dict[str, Any], at: KeyPath) -> object:
    if table == "buses":
        return Bus(position, name, **values)
    if table == "dc_lines":
        return DcLine(name, **values)
    if table == "branches":
        if values["start"] == values["end"] or not values["tap"]:
            raise Mistake(
                at, "has a tap of 0; write 1" if not values["tap"] else "joins a bus to itself; correct one end"
            )
        return Branch(f"grid.branches.{name}", name, **values)
    for key, low, high in (("cost", "pmin", "pmax"), ("reactive_cost", "qmin", "qmax")):
        if isinstance(cost := values[key], Polynomial):
            try:
                values[key] = polynomial(cost.coefficients, values[low], values[high], "")
            except InputError as error:
                raise Mistake((*at, key), str(error).removeprefix(": ")) from None
    return Generator(name, **values)
