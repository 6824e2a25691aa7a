"""A market in CVXPY, against which imported networks are judged. It shares no code with the package."""

import math
from collections import defaultdict

import cvxpy as cp
import numpy as np
import pytest

import saddlenet

EXTRA_MW = 0.01


class Market:
    """Every quantity is a vector with an entry for each period."""

    def __init__(self, hours=(1.0,)):
        self.hours = np.array(hours, dtype=float)
        self.injections = defaultdict(list)
        self.demand = defaultdict(float)
        self.limits = []
        self.hourly_cost = 0

    def variable(self, low=None, high=None):
        variable = cp.Variable(len(self.hours))
        if low is not None:
            self.limits.append(variable >= low)
        if high is not None:
            self.limits.append(variable <= high)
        return variable

    def branch(self, start, end, rating=None):
        flow = self.variable(None if rating is None else -rating, rating)
        self.injections[start].append(-flow)
        self.injections[end].append(flow)
        return flow

    def solve(self, extra=None):
        """The cost, and the prices by bus and period. `extra` is a bus, a period and MW of further demand."""
        balances = {}
        for bus in dict.fromkeys([*self.injections, *self.demand]):
            demand = self.demand[bus] + np.zeros(len(self.hours))
            if extra and extra[0] == bus:
                demand[extra[1]] += extra[2]
            balances[bus] = sum(self.injections[bus], self.variable(0, 0)) == demand
        problem = cp.Problem(cp.Minimize(self.hours @ self.hourly_cost), [*balances.values(), *self.limits])
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-10)
        if "infeasible" in problem.status:
            return math.inf, {}
        return problem.value, {bus: -balance.dual_value / self.hours for bus, balance in balances.items()}


def reported_prices(result, buses, periods):
    """By bus and period. A network of one bus is a dispatch, whose price is minus a multiplier."""
    if "prices" not in result.outputs:
        rows = ["balance"] if periods == 1 else [f"balance{period + 1}" for period in range(periods)]
        return {(buses[0], period): -result.multipliers[row] for period, row in enumerate(rows)}
    suffixes = [""] if periods == 1 else [f" @{period + 1}" for period in range(periods)]
    prices = result.outputs["prices"]
    names = {(bus, period): f"{bus}{suffix}" for bus in buses for period, suffix in enumerate(suffixes)}
    return {key: prices[name] for key, name in names.items() if name in prices}


def compare(path, market, obstacles, **options):
    """Return "refused", "infeasible" or "equal", or fail. `obstacles` are words that a refusal must have."""
    if obstacles:
        with pytest.raises(saddlenet.InputError) as refusal:
            saddlenet.load(path)
        assert [words for words in obstacles if words not in str(refusal.value)] == [], str(refusal.value)
        return "refused"
    cost, prices = market.solve()
    try:
        result = saddlenet.run(path, engine="sim", **options)
    except saddlenet.InputError as error:
        assert cost == math.inf, error
        assert "infeasible" in str(error) or "no output lies between" in str(error)
        return "infeasible"
    if cost == math.inf:
        assert not result.converged
        return "infeasible"
    assert result.converged, result.status
    assert result.objective == pytest.approx(cost, rel=1e-5, abs=0.01)
    reported = reported_prices(result, list(prices), len(market.hours))
    assert reported
    for (bus, period), price in reported.items():
        if price != pytest.approx(prices[bus][period], abs=0.01):
            # At a kink of the cost, any slope between those on its two sides is a price.
            energy = EXTRA_MW * market.hours[period]
            below = (cost - market.solve((bus, period, -EXTRA_MW))[0]) / energy
            above = (market.solve((bus, period, EXTRA_MW))[0] - cost) / energy
            assert below - 0.01 <= price <= above + 0.01, (bus, period)
    return "equal"
