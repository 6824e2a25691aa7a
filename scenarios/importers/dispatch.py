"""Economic dispatch: one agent for each generator, together meeting the demand of every period."""

import math
from collections.abc import Sequence
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.importers.generator import Generator, Polynomial, bound, weighted_sum


def dispatch_scenario(generators: Sequence[Generator], demand: Sequence[float], source: Path) -> dict[str, object]:
    check_capacity(generators, demand, str(source))
    periods = len(demand)
    rows = ["balance"] if periods == 1 else [f"balance{period + 1}" for period in range(periods)]
    served = f"{demand[0]:.10g} MW" if periods == 1 else f"{periods} periods"
    return {
        "description": f"Economic dispatch of {len(generators)} generators for {served}, from {source.name}. "
        "The price is minus the multiplier of the balance.",
        "coupling": {row: {"equals": bound(load)} for row, load in zip(rows, demand, strict=True)},
        "agents": {generator.name: _agent(generator, rows) for generator in generators},
    }


def check_capacity(generators: Sequence[Generator], demand: Sequence[float], place: str) -> None:
    lowest, highest = sum(unit.pmin for unit in generators), sum(unit.pmax for unit in generators)
    for period, load in enumerate(demand, start=1):
        slack = 1e-9 * max(1.0, abs(load))
        if not lowest - slack <= load <= highest + slack:
            when = f" in period {period}" if len(demand) > 1 else ""
            raise InputError(
                f"{place}: infeasible: the demand{when} is {load:.10g} MW, but the generators in service give "
                f"{lowest:.10g} to {highest:.10g} MW; correct the demand or their limits"
            )


def _agent(generator: Generator, rows: list[str]) -> dict[str, object]:
    periods = len(rows)
    agent: dict[str, object] = {"size": periods} if periods > 1 else {}
    agent["cost"] = _cost(generator, periods)
    agent["bounds"] = [bound(generator.pmin), bound(generator.pmax)]
    if ramps := _ramps(generator, periods):
        agent["constraints"] = ramps
    agent["coupling"] = {row: {period: 1} if periods > 1 else 1 for period, row in enumerate(rows)}
    return agent


def _cost(generator: Generator, periods: int) -> str | list[str]:
    cost = generator.cost
    if periods == 1:
        return cost.formula("x")
    if isinstance(cost, Polynomial) and len(cost.coefficients) <= 3:
        constant, linear, quadratic = (*cost.coefficients, 0.0, 0.0, 0.0)[:3]
        return weighted_sum([(quadratic, "sum_squares(x)"), (linear, "sum(x)"), (constant * periods, "")])
    return [cost.formula(f"x[{period}]") for period in range(periods)]


def _ramps(generator: Generator, periods: int) -> list[str]:
    up, down = generator.ramp_up, generator.ramp_down
    if math.isinf(up) and math.isinf(down):
        return []
    steps = [between(-down, f"x[{period}] - x[{period - 1}]", up) for period in range(1, periods)]
    if generator.initial is not None:
        steps.insert(0, between(generator.initial - down, "x[0]" if periods > 1 else "x", generator.initial + up))
    return steps


def between(low: float, formula: str, high: float) -> str:
    """The constraint low <= formula <= high, without an infinite side."""
    if math.isinf(high):
        return f"{formula} >= {low + 0:.15g}"
    return f"{formula} <= {high:.15g}" if math.isinf(low) else f"{low + 0:.15g} <= {formula} <= {high:.15g}"
