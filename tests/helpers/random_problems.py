"""Seeded random problems and fault schedules. Each problem is also written out for CVXPY, apart from saddlenet."""

import cvxpy as cp
import numpy as np


def random_problem(seed, *, shared=False, clusters=True, curved_sets=False, flat=False, most_decisions=6, largest=3):
    """A feasible scenario and its optimum: vectors, several rows, clusters, l1 terms, any scale.

    Costs are strongly convex; or, if `flat`, piecewise linear on a box.
    """
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-3, 3)
    sizes = rng.integers(1, largest + 1, 1 if shared else rng.integers(2, most_decisions + 1))
    inside = [rng.uniform(-2, 2, size) for size in sizes]
    variables = [cp.Variable(size) for size in sizes]
    scenario, cost, constraints = {"agents": {}}, 0, []

    owners = []
    for k, (size, x, point) in enumerate(zip(sizes, variables, inside, strict=True)):
        members = rng.integers(3, 7) if shared else rng.integers(2, 4) if clusters and rng.random() < 0.3 else 1
        for m in range(members):
            agent, own_cost, own_constraints = _random_agent(rng, x, point, scale, curved_sets, flat)
            cost, constraints = cost + own_cost, constraints + own_constraints
            scenario["agents"][f"a{k}-{m}"] = agent | ({"cluster": f"c{k}"} if members > 1 and not shared else {})
        owner = scenario["agents"][f"a{k}-0"]
        if members > 1:
            owner = (
                scenario.setdefault("shared", {})
                if shared
                else scenario.setdefault("clusters", {}).setdefault(f"c{k}", {})
            )
        owner["size"] = int(size)
        owners.append(owner)

    for row in range(1 if shared else min(rng.integers(1, 4), sum(sizes) - 1)):
        kind, total, target = rng.choice(["equals", "at_most", "at_least"]), 0, 0.0
        for k in np.union1d(rng.choice(len(sizes), 1), np.flatnonzero(rng.random(len(sizes)) < 0.8)):
            coefficients = rng.choice([-1, 1], sizes[k]) * rng.uniform(0.5, 2, sizes[k])
            total, target = total + coefficients @ variables[k], target + float(coefficients @ inside[k])
            if shared:
                owners[k]["constraints"] = [{"matrix": [coefficients.tolist()], str(kind): target}]
            else:
                owners[k].setdefault("coupling", {})[f"r{row}"] = coefficients.tolist()
        if not shared:
            scenario.setdefault("coupling", {})[f"r{row}"] = {str(kind): target}
        constraints.append({"equals": total == target, "at_most": total <= target, "at_least": total >= target}[kind])

    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return scenario, np.concatenate([x.value for x in variables])


def _random_agent(rng, x, point, scale, curved_sets, flat):
    """CVXPY gets the cost unscaled, which has the same optimum."""
    size = len(point)
    root = rng.normal(size=(size, size)) * (rng.random() < 0.5)
    quadratic, linear = root @ root.T / size + np.diag(rng.uniform(0.3, 2, size)), rng.normal(0, 4, size)
    quadratic = quadratic * (not flat)
    parts = [{"quadratic": (scale * quadratic).tolist(), "linear": (scale * linear).tolist()}]
    agent, cost, constraints = {"cost": parts}, cp.quad_form(x, quadratic) + linear @ x, []
    if rng.random() < 0.4:
        weight = rng.uniform(0.2, 3)
        parts.append(f"{scale * weight!r}*norm1(x)")
        cost += weight * cp.norm1(x)
    if rng.random() < 0.7 or flat:
        lower, upper = point - rng.uniform(0.2, 3, size), point + rng.uniform(0.2, 3, size)
        agent["bounds"] = [lower.tolist(), upper.tolist()]
        constraints += [x >= lower, x <= upper]
    if size > 1 and rng.random() < 0.2:
        limit = float(point.sum() + rng.uniform(0.2, 1))
        agent["constraints"] = [f"sum(x) <= {limit!r}"]
        constraints.append(cp.sum(x) <= limit)
    if curved_sets:
        parts.append(f"{scale!r}*({rng.choice(['sum(exp(0.5*x))', 'norm2(x - 1)'])})")
        cost += cp.sum(cp.exp(0.5 * x)) if "exp" in parts[-1] else cp.norm2(x - 1)
        radius = float(np.linalg.norm(point) + rng.uniform(0.2, 1))
        agent.setdefault("constraints", []).append(f"norm2(x) <= {radius!r}")
        constraints.append(cp.norm2(x) <= radius)
    return agent, cost, constraints


def random_faults(seed, names):
    """A network section, and whether all its faults end."""
    rng = np.random.default_rng([seed, 1])
    unit = str(rng.choice(["steps", "ms"]))
    longest = int(rng.integers(1, 12 if unit == "steps" else 40))
    delay = [
        {"constant": longest},
        {"uniform": [0, longest]},
        {"normal": [longest / 2, longest / 4]},
        {"lognormal": [longest / 3, 0.8]},
        {"exponential": longest / 3},
        {"trace": rng.integers(0, longest + 1, 17).tolist()},
    ][rng.integers(6)]
    network = {
        "delay": delay | {"unit": unit},
        "max_delay": longest,
        "loss": [0.0, rng.uniform(0, 0.4), {"rate": rng.uniform(0, 0.3), "burst": rng.uniform(1, 8)}][rng.integers(3)],
        "duplicate": float(rng.choice([0, 0.1])),
        "reorder": bool(rng.integers(2)),
        "events": [],
    }
    if rng.random() < 0.15:
        network["bandwidth"] = rng.uniform(5_000, 50_000)
    if rng.random() < 0.2:
        network["slow"] = {str(rng.choice(names)): rng.uniform(2, 6)}
    for _ in range(rng.integers(0, 4)):
        start = int(rng.integers(1, 40))
        event = {"at": start, "unit": str(rng.choice(["steps", "ms"]))}
        if rng.random() > 0.05:
            event["until"] = start + int(rng.integers(10, 600))
        side = rng.choice(names, rng.integers(1, len(names)), replace=False).tolist()
        fault = [{"partition": [side]}, {"crash": side[0]}, {"delay": {"constant": 3 * longest, "unit": unit}}]
        network["events"].append(event | fault[rng.integers(3)])
    return network, all("until" in event or "delay" in event for event in network["events"])
