"""DC-OPF in CVXPY, with every kind of MATPOWER cost and both susceptances. It shares no code with the package."""

import re
from collections import Counter

import cvxpy as cp
import numpy as np
from grid_cases import cost_of, table
from scipy import sparse


def central_dc_opf(path, susceptance="pglib"):
    """The cost, the prices by bus, and the flows and ratings in the order of the branch table."""
    text = path.read_text(encoding="latin-1")
    bus, gen, branch, gencost = (table(text, name) for name in ("bus", "gen", "branch", "gencost"))
    base = float(re.search(r"mpc.baseMVA\s*=\s*([\d.]+)", text)[1])
    gencost, gen, branch = gencost[: len(gen)][gen[:, 7] > 0], gen[gen[:, 7] > 0], branch[branch[:, 10] > 0]
    position = {number: k for k, number in enumerate(bus[:, 0])}

    def at(numbers):
        return sparse.eye(len(bus), format="csr")[[position[number] for number in numbers]]

    incidence = at(branch[:, 0]) - at(branch[:, 1])
    r, x, rating, tap, shift = branch[:, [2, 3, 5, 8, 9]].T
    power, angle = cp.Variable(len(gen)), cp.Variable(len(bus))
    if susceptance == "pglib":
        flow = cp.multiply(base * x / (r**2 + x**2), incidence @ angle)
    else:
        flow = cp.multiply(base / (x * np.where(tap == 0, 1, tap)), incidence @ angle - np.radians(shift))
    balance = at(gen[:, 0]).T @ power - incidence.T @ flow == bus[:, 2] + bus[:, 4]
    rating = np.where(rating > 0, rating, 1e5)
    low, high = np.radians(branch[:, 11:13].T)
    limits = [power >= gen[:, 9], power <= gen[:, 8], cp.abs(flow) <= rating, angle[0] == 0]
    limits += [incidence @ angle >= low, incidence @ angle <= high]
    cost = sum(cost_of(row, power[k], cp.maximum) for k, row in enumerate(gencost))
    problem = cp.Problem(cp.Minimize(cost), [balance, *limits])
    problem.solve(cp.HIGHS)
    prices = {f"{number:.0f}": -price for number, price in zip(bus[:, 0], balance.dual_value, strict=True)}
    names, seen = [], Counter()
    for start, end, status in table(text, "branch")[:, [0, 1, 10]]:
        seen[name := f"{start:.0f}-{end:.0f}"] += 1
        names += [name + (f"#{seen[name]}" if seen[name] > 1 else "")] if status else []
    return problem.value, prices, dict(zip(names, flow.value, strict=True)), dict(zip(names, rating, strict=True))
