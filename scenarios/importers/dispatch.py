"""Economic dispatch: one agent for each generator, together meeting the demand of every period."""

import math
from collections.abc import Sequence
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.power_flow.generator import Cost, Generator, Polynomial, bound, weighted_sum


def dispatch_scenario(
    by_period: Sequence[Sequence[Generator]],
    demand: Sequence[float],
    hours: Sequence[float],
    source: Path,
    unit: str = "MW",
) -> dict[str, object]:
    """`by_period` has the same generators for each period, whose limits and costs may differ.

    A period's cost and its balance are both multiplied by its `hours`, so a multiplier is a price per unit of energy.
    """
    periods, generators = len(demand), by_period[0]
    for period, (units, load) in enumerate(zip(by_period, demand, strict=True), start=1):
        check_capacity(units, load, str(source), f" in period {period}" * (periods > 1), unit)
    describe_supply(generators, demand, hours, unit)
    rows = ["balance"] if periods == 1 else [f"balance{period + 1}" for period in range(periods)]
    served = f"{demand[0]:.10g} {unit}" if periods == 1 else f"{periods} periods"
    return {
        "description": f"Economic dispatch of {len(generators)} generators for {served}, from {source.name}. "
        "The price is minus the multiplier of the balance.",
        "coupling": {row: {"equals": bound(load)} for row, load in zip(rows, _energies(demand, hours), strict=True)},
        "agents": {over_time[0].name: _agent(over_time, rows, hours) for over_time in zip(*by_period, strict=True)},
    }


def _energies(demand: Sequence[float], hours: Sequence[float]) -> list[float]:
    return [power * length for power, length in zip(demand, hours, strict=True)]


def describe_supply(
    generators: Sequence[Generator], demand: Sequence[float], hours: Sequence[float], unit: str = "MW"
) -> None:
    lowest, highest = sum(one.pmin for one in generators), sum(one.pmax for one in generators)
    ramped = sum(min(one.ramp_up, one.ramp_down) < math.inf for one in generators)
    notes.understood(
        f"{len(generators):,} generators in service give {lowest:.10g} to {highest:.10g} {unit}"
        + f"; {ramped:,} have ramp limits" * bool(ramped)
    )
    length = ""
    if min(hours) < max(hours):
        length = f" of {min(hours):.4g} to {max(hours):.4g} h"
    elif hours[0] != 1:
        length = f" of {hours[0]:.4g} h"
    if len(demand) == 1:
        notes.understood(f"1 period{length}, with a total demand of {demand[0]:.10g} {unit}")
    else:
        span = f"{min(demand):.10g} to {max(demand):.10g} {unit}"
        total = f"{math.fsum(_energies(demand, hours)):.10g}" + f" {unit}h" * bool(length)
        notes.understood(f"{len(demand):,} periods{length}, with a demand of {span}, and {total} in total")


def check_capacity(generators: Sequence[Generator], load: float, place: str, when: str = "", unit: str = "MW") -> None:
    lowest, highest = sum(one.pmin for one in generators), sum(one.pmax for one in generators)
    slack = 1e-9 * max(1.0, abs(load))
    if not lowest - slack <= load <= highest + slack:
        raise InputError(
            f"{place}: infeasible: the demand{when} is {load:.10g} {unit}, but the generators in service give "
            f"{lowest:.10g} to {highest:.10g} {unit}; correct the demand or their limits"
        )


def _agent(over_time: Sequence[Generator], rows: list[str], hours: Sequence[float]) -> dict[str, object]:
    periods = len(rows)
    agent: dict[str, object] = {"size": periods} if periods > 1 else {}
    agent["cost"] = _cost([generator.cost.times(length) for generator, length in zip(over_time, hours, strict=True)])
    limits = zip(*((bound(generator.pmin), bound(generator.pmax)) for generator in over_time), strict=True)
    agent["bounds"] = [side[0] if len(set(side)) == 1 else list(side) for side in limits]
    if ramps := _ramps(over_time):
        agent["constraints"] = ramps
    weights = [1 if length == 1 else length for length in hours]  # written as 1, and not 1.0
    agent["coupling"] = {row: {k: weights[k]} if periods > 1 else weights[k] for k, row in enumerate(rows)}
    return agent


def _cost(costs: Sequence[Cost]) -> str | list[str]:
    cost = costs[0]
    if len(costs) == 1:
        return cost.formula("x")
    if isinstance(cost, Polynomial) and len(cost.coefficients) <= 3 and len(set(costs)) == 1:
        constant, linear, quadratic = (*cost.coefficients, 0.0, 0.0, 0.0)[:3]
        return weighted_sum([(quadratic, "sum_squares(x)"), (linear, "sum(x)"), (constant * len(costs), "")])
    return [cost.formula(f"x[{period}]") for period, cost in enumerate(costs)]


def _ramps(over_time: Sequence[Generator]) -> list[str]:
    steps = []
    for period, unit in enumerate(over_time):
        if math.isinf(unit.ramp_up) and math.isinf(unit.ramp_down):
            continue
        if period > 0:
            steps.append(between(-unit.ramp_down, f"x[{period}] - x[{period - 1}]", unit.ramp_up))
        elif unit.initial is not None:
            first = "x[0]" if len(over_time) > 1 else "x"
            steps.append(between(unit.initial - unit.ramp_down, first, unit.initial + unit.ramp_up))
    return steps


def between(low: float, formula: str, high: float) -> str:
    """The constraint low <= formula <= high, without an infinite side."""
    if math.isinf(high):
        return f"{formula} >= {low + 0:.15g}"
    return f"{formula} <= {high:.15g}" if math.isinf(low) else f"{low + 0:.15g} <= {formula} <= {high:.15g}"
