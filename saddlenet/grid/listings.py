"""Describes a solved grid in words and short tables, which are the same in a terminal and in a report."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.grid.summary import GridSummary, Period, ranked
from saddlenet.results.result import Result

PRICE_UNIT = "$/MWh"
_DIGITS = {"p.u.": 4, "%": 1, "": 0}
_Column = tuple[str, str, Iterable[float] | Iterable[str]]
"""A column of a table is given as its heading, its unit and its values."""


@dataclass(frozen=True)
class Listing:
    """A table of formatted text, with a heading and a unit for each column."""

    header: Sequence[str]
    units: Sequence[str]
    rows: Sequence[Sequence[str]]


def amount(value: float, unit: str = "MW") -> str:
    """Format a number, or return "-" if it is not finite. The unit only sets the decimals, and is not written."""
    if not math.isfinite(value):
        return "-"
    digits = _DIGITS.get(unit, 2)
    return f"{round(value, digits) + 0.0:,.{digits}f}" if abs(value) < 1e12 else f"{value:.3e}"


def _listing(columns: Sequence[_Column]) -> Listing:
    """Format columns as a table. A column with no known value is left out, unless it is the first."""
    written = [
        (heading, unit, [value if isinstance(value, str) else amount(float(value), unit) for value in values])
        for heading, unit, values in columns
    ]
    kept = written[:1] + [column for column in written[1:] if set(column[2]) != {"-"}]
    header, units, cells = zip(*kept, strict=True)
    return Listing(header, units, list(zip(*cells, strict=True)))


def grid_facts(summary: GridSummary, result: Result) -> dict[str, str]:
    """Return the headline facts by label: totals, ranges of prices, voltages and angles, congestion and the check."""
    period, count = summary.shown, len(summary.periods)
    cost = amount(math.nan if result.objective is None else result.objective)
    facts = {"caution": "" if result.converged else "the run did not converge, so this is only its last state"}
    hours = [period.grid.hours for period in summary.periods]
    is_one_hour = hours == [1.0]
    energy = f"{_totals(summary.periods, hours, 'MWh')}, cost {cost} $"
    if set(hours) != {1.0}:
        energy += f", in {math.fsum(hours):g} h"
    if count == 1 and not is_one_hour:
        facts["the period"] = energy
    if count > 1:
        facts["all periods"] = energy
        facts["shown"] = f"period {period.number} of {count}, which has the widest spread of prices"
    facts["totals"] = _totals([period], [1.0], "MW") + f", cost {cost} $/h" * is_one_hour
    facts["prices"] = _range(period, period.prices, PRICE_UNIT)
    facts["voltages"] = _range(period, period.at_buses("voltages"), "p.u.")
    facts["angles"] = _range(period, period.at_buses("angles"), "degrees")
    facts["congestion"] = _congestion(period)
    found = [
        f"{name} {value:.1e} p.u."
        for name in ("mismatch", "violation")
        if (value := result.check.get(name)) is not None
    ]
    facts["check"] = "largest " + ", ".join(found) if found else ""
    return {name: text for name, text in facts.items() if text}


def _totals(periods: Sequence[Period], weights: Sequence[float], unit: str) -> str:
    totals = {
        "generation": np.dot(weights, [period.generation.sum() for period in periods]),
        "load": np.dot(weights, [period.load.sum() for period in periods]),
    }
    if _has_losses(periods[0]):
        totals["losses"] = np.dot(weights, [period.losses.sum() for period in periods])
    return ", ".join(
        f"{name} {amount(total)} {unit}" if math.isfinite(total) else f"{name} unknown"
        for name, total in totals.items()
    )


def _has_losses(period: Period) -> bool:
    return period.ac or any(link.fixed_loss or link.loss_rate for link in period.grid.dc_lines)


def _range(period: Period, values: Array, unit: str) -> str:
    if not (order := ranked(values)):
        return ""
    low, high = (amount(values[k], unit) for k in (order[0], order[-1]))
    if low == high:
        return f"{low} {unit} at every bus"
    return f"{low} (bus {period.grid.buses[order[0]].name}) to {high} {unit} (bus {period.grid.buses[order[-1]].name})"


def _congestion(period: Period) -> str:
    if count := len(period.congested):
        return f"{count:,} of {len(period.lines):,} lines at a limit"
    loading = period.at_lines("loading")
    if not (order := ranked(loading)):
        return ""
    return f"none; the most loaded line is {period.lines[order[-1]].name}, at {amount(loading[order[-1]], '%')}%"


def areas(period: Period) -> Listing:
    """Return the table of each area's power balance and mean price."""
    balances = period.balances
    losses: list[_Column] = [("losses", "MW", [area.losses for area in balances])]
    return _listing(
        [
            ("area", "", [area.name for area in balances]),
            ("buses", "", [area.buses for area in balances]),
            ("load", "MW", [area.load for area in balances]),
            ("generation", "MW", [area.generation for area in balances]),
            *losses * _has_losses(period),
            ("net export", "MW", [area.export for area in balances]),
            ("mean price", PRICE_UNIT, [area.price for area in balances]),
        ]
    )


def congested_lines(period: Period) -> Listing:
    """Return the table of the lines that are at a limit, with the highest shadow price first."""
    congested = period.congested
    chosen = [line.line for line in congested]
    limits: list[_Column] = [("limit", "", [line.limit for line in congested])]
    return _listing(
        [
            ("congested line", "", [period.lines[k].name for k in chosen]),
            *_flows(period, chosen),
            ("rating", _rating_unit(period), [line.rating for line in congested]),
            ("loading", "%", [line.loading for line in congested]),
            ("shadow price", f"$/{_rating_unit(period)}h", [line.shadow_price for line in congested]),
            *limits * any(line.limit != "rating" for line in congested),
        ]
    )


def _rating_unit(period: Period) -> str:
    return "MVA" if period.ac else "MW"


def _flows(period: Period, chosen: Sequence[int]) -> list[_Column]:
    sides = ([period.area_names[area] for area in pair] for pair in period.area_of[period.ends[list(chosen)]])
    return [
        ("area", "", [start if start == end else f"{start} to {end}" for start, end in sides]),
        ("flow", "MW", period.at_lines("flows")[list(chosen)]),
        ("reactive", "MVAr", period.at_lines("reactive_flows")[list(chosen)]),
    ]


def lines(period: Period) -> Listing:
    """Return the table of every line's flow, rating and loading."""
    ratings = [branch.rating or math.nan for branch in period.grid.branches] + [math.nan] * len(period.grid.dc_lines)
    losses: list[_Column] = [("losses", "MW", period.losses)]
    return _listing(
        [
            ("line", "", [line.name for line in period.lines]),
            *_flows(period, range(len(period.lines))),
            *losses * _has_losses(period),
            ("rating", _rating_unit(period), ratings),
            ("loading", "%", period.at_lines("loading")),
        ]
    )


def extreme_prices(period: Period, each: int) -> Listing:
    """Return the table of the `each` highest and the `each` lowest bus prices, in descending order."""
    order = ranked(period.prices)[::-1]
    chosen = order if len(order) <= 2 * each else order[:each] + order[-each:]
    return _listing([*_bus_names(period, chosen), *_prices(period, chosen)])


def _bus_names(period: Period, chosen: Sequence[int]) -> list[_Column]:
    return [
        ("bus", "", [period.grid.buses[k].name for k in chosen]),
        ("area", "", [period.area_names[period.area_of[k]] for k in chosen]),
    ]


def _prices(period: Period, chosen: Sequence[int]) -> list[_Column]:
    tables = {"price": "prices", "energy": "energy_prices", "congestion": "congestion_prices", "loss": "loss_prices"}
    return [(heading, PRICE_UNIT, period.at_buses(table)[list(chosen)]) for heading, table in tables.items()]


def buses(period: Period) -> Listing:
    """Return the table of every bus's load, voltage, angle and prices."""
    every = range(len(period.grid.buses))
    reactive: list[_Column] = [("reactive", "MVAr", [bus.reactive_demand for bus in period.grid.buses])]
    return _listing(
        [
            *_bus_names(period, every),
            ("load", "MW", period.load),
            *reactive * period.ac,
            ("voltage", "p.u.", period.at_buses("voltages")),
            ("angle", "degrees", period.at_buses("angles")),
            *_prices(period, every),
            ("reactive price", "$/MVArh", period.at_buses("reactive_prices")),
        ]
    )


def generators(period: Period) -> Listing:
    """Return the table of every generator's output and its limits on active power."""
    units = period.grid.generators
    return _listing(
        [
            ("generator", "", [unit.name for unit in units]),
            ("bus", "", [period.grid.buses[unit.bus].name for unit in units]),
            ("output", "MW", period.at_generators("dispatch")),
            ("min", "MW", [unit.pmin for unit in units]),
            ("max", "MW", [unit.pmax for unit in units]),
            ("reactive", "MVAr", period.at_generators("reactive_dispatch")),
        ]
    )


def periods(summary: GridSummary) -> Listing:
    """Return the table of each period's load, generation, range of prices and number of congested lines."""
    every = summary.periods
    lengths: list[_Column] = []
    if any(period.grid.hours != 1 for period in every):
        lengths.append(("length", "h", [f"{period.grid.hours:.4g}" for period in every]))
    return _listing(
        [
            ("period", "", [str(period.number) for period in every]),
            *lengths,
            ("load", "MW", [period.load.sum() for period in every]),
            ("generation", "MW", [period.generation.sum() for period in every]),
            ("lowest price", PRICE_UNIT, [np.fmin.reduce(period.prices) for period in every]),
            ("highest price", PRICE_UNIT, [np.fmax.reduce(period.prices) for period in every]),
            ("congested lines", "", [len(period.congested) for period in every]),
        ]
    )
