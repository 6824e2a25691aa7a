"""Seeded, ill-conditioned problems whose one optimum is known by construction, and that can be written in any units.

The optimum and its prices are drawn first. Each cost then gets the linear part that makes them optimal.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Holder:
    """Its cost is  |root (x - best)|² + the sum of weight · atom(matrix @ x + offset) + linear · x."""

    best: np.ndarray
    root: np.ndarray
    terms: list = field(default_factory=list)
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    limits: list = field(default_factory=list)
    """Normals of half-spaces, each with its slack at the optimum."""
    coupling: np.ndarray | None = None
    slope: np.ndarray | float = 0.0
    """What the gradient of its cost is to be at the optimum."""
    balls: list = field(default_factory=list)
    """Balls that x must lie in, each as its centre and its radius."""


@dataclass
class Problem:
    holders: list
    slacks: list | None = None
    """Of the coupling rows at the optimum, None for an equality. Without them, the decision is shared."""
    misses: np.ndarray | float = 0.0
    """What is added to the rows' right-hand sides, in a problem that is to be infeasible."""


_SLOPES = {
    "-log": lambda u: -1 / u,
    "exp": np.exp,
    "logistic": lambda u: 1 / (1 + np.exp(-u)),
    "pos": lambda u: (1 + np.sign(u)) / 2,
    "abs": np.sign,
}


def written(problem, seed=None, decades=6, shift=0.0):
    """The scenario and its optimum. With a seed, y = unit · (x + origin), and the rows and costs are rescaled too."""
    rng = np.random.default_rng([seed or 0, 2])

    def factors(*shape):
        return 10 ** rng.uniform(-decades, decades, shape) if seed is not None else np.ones(shape)

    shared = problem.slacks is None
    worth, row_units = float(factors()), factors(len(problem.slacks or ()))
    agents, optimum = {}, []
    targets = np.zeros(len(row_units))
    for k, holder in enumerate(problem.holders):
        if k == 0 or not shared:
            unit = factors(len(holder.best))
            origin = shift * rng.uniform(-1, 1, len(unit))
            optimum.append(unit * (holder.best + origin))
        agents[f"a{k}"] = agent = _agent(holder, unit, origin, worth)
        if not shared:
            lines = holder.coupling * row_units[:, None] / unit
            agent |= {"size": len(unit), "coupling": {f"r{j}": a.tolist() for j, a in enumerate(lines) if a.any()}}
            targets += lines @ optimum[-1]
    if shared:
        return {"shared": {"size": len(unit)}, "agents": agents}, optimum[0]
    targets += problem.misses * row_units
    rows = {
        f"r{j}": {"equals": targets[j]} if slack is None else {"at_most": targets[j] + slack * row_units[j]}
        for j, slack in enumerate(problem.slacks)
    }
    return {"coupling": rows, "agents": agents}, np.concatenate(optimum)


def units_of(problem, seed):
    """The factor that `written` puts on each entry."""
    return written(problem, seed)[1] / written(problem)[1]


def _agent(holder, unit, origin, worth):
    best = holder.best
    linear = holder.slope + 0 * best
    data, cost = {}, []
    if holder.root.any():
        root = worth**0.5 * holder.root
        cost.append({"least_squares": {"matrix": root / unit, "target": root @ (best + origin)}})
    for k, (atom, weight, matrix, offset) in enumerate(holder.terms):
        slope = (weight * _SLOPES[atom](matrix @ best + offset)) @ matrix
        linear = (linear - slope) * (np.abs(linear - slope) > 1e-13 * np.abs(slope))
        data |= {f"w{k}": worth * weight, f"A{k}": matrix / unit, f"b{k}": offset - matrix @ origin}
        cost.append(f"{'-' * (atom[0] == '-')}sum(w{k} * {atom.lstrip('-')}(A{k} @ x + b{k}))")
    agent = {"data": data, "cost": [*cost, {"linear": worth * linear / unit}]}
    if holder.lower is not None:
        sides = unit * (holder.lower + origin), unit * (holder.upper + origin)
        agent["bounds"] = [[value if np.isfinite(value) else None for value in side] for side in sides]
    if holder.limits:
        agent["constraints"] = [
            {"matrix": [normal / unit], "at_most": normal @ (best + origin) + slack} for normal, slack in holder.limits
        ]
    for k, (centre, radius) in enumerate(holder.balls):
        data |= {f"B{k}": np.diag(1 / unit), f"c{k}": centre + origin}
        agent.setdefault("constraints", []).append(f"norm2(B{k} @ x - c{k}) <= {float(radius)!r}")
    return agent


def _sizes(rng, large, most_entries=30):
    """How many agents, and how many entries."""
    return (rng.integers(10, 51), rng.integers(5, most_entries + 1)) if large else rng.integers(2, 7, 2)


def _mixing(rng, size, decades):
    """A matrix whose square has a condition number of up to 10^decades."""
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    return left * np.logspace(0, -rng.uniform(0, decades) / 2, size) @ right


def _shared(rng, holders):
    """Gives the agents slopes that sum to zero, so that none would choose the optimum alone."""
    pulls = [holder.root.T @ rng.normal(size=len(holder.root)) for holder in holders]
    for holder, pull in zip(holders, pulls, strict=True):
        holder.slope = holder.slope + pull - np.mean(pulls, axis=0)
    return Problem(holders)


def _fitters(rng, large, decades):
    count, size = _sizes(rng, large)
    mixing, best = _mixing(rng, size, decades), rng.normal(size=size)
    samples = -(-2 * size // count) + rng.integers(0, 6)
    return [Holder(best, rng.normal(size=(samples, size)) @ mixing) for _ in range(count)], mixing


def fit(rng, large):
    """Least squares with correlated columns. An agent may have fewer samples than there are entries."""
    return _shared(rng, _fitters(rng, large, 10)[0])


def fenced_fit(rng, large):
    """The same within private half-spaces, some of which bind."""
    holders, mixing = _fitters(rng, large, 8)
    for k, holder in enumerate(holders):
        normal = rng.normal(size=len(mixing)) @ (mixing if rng.random() < 0.7 else np.eye(len(mixing)))
        binds = k < len(mixing) / 2
        holder.limits.append((normal, 0.0 if binds else rng.uniform(0.1, 1) * np.linalg.norm(normal)))
        holder.slope = -binds * rng.uniform(0.2, 2) * normal
    return _shared(rng, holders)


def _sampled(rng, large, atom, decades, ridge):
    holders, mixing = _fitters(rng, large, decades)
    size = len(mixing)
    kinks = rng.integers(0, size) if atom in ("pos", "abs") else 0
    for k, holder in enumerate(holders):
        matrix = rng.normal(size=(3 * len(holder.root), size)) @ mixing
        level = rng.normal(0, 1 if atom == "exp" else 3, len(matrix))
        level[: len(range(k, kinks, len(holders)))] = 0.0
        holder.terms.append((atom, np.ones(len(matrix)), matrix, level - matrix @ holder.best))
        holder.root = holder.root * ridge
        holder.slope = rng.normal(size=len(matrix)) @ matrix / 4
    mean = np.mean([holder.slope for holder in holders], axis=0)
    for holder in holders:
        holder.slope = holder.slope - mean
    return Problem(holders)


def smooth_fit(rng, large):
    """Logistic or exponential losses, with a weak ridge."""
    return _sampled(rng, large, str(rng.choice(["logistic", "exp"])), 10, 10 ** rng.uniform(-2, -0.5))


def kinked_fit(rng, large):
    """Hinge or absolute losses, with some samples at their kink."""
    return _sampled(rng, large, str(rng.choice(["pos", "abs"])), 8, 10 ** rng.uniform(-1.5, 0))


def _coupled(rng, holders, count, closeness=None, boxed=0.7, sparse=False):
    """Adds rows, prices and boxes. The first agent is in every row, and at no bound."""
    kinds = rng.choice(["equal", "binding", "slack"], count, p=[0.5, 0.35, 0.15])
    prices = np.where(kinds == "equal", rng.normal(size=count), rng.uniform(0.3, 2, count) * (kinds == "binding"))
    for k, holder in enumerate(holders):
        size = len(holder.best)
        holder.coupling = rng.normal(size=(count, size))
        if closeness is not None:
            holder.coupling[1:] = holder.coupling[0] + closeness * holder.coupling[1:]
        elif sparse and k:
            holder.coupling *= (rng.random(count) < 0.6)[:, None]
        holder.slope = -prices @ holder.coupling
        if rng.random() < boxed:
            held = (rng.random(size) < 0.3) * (k >= count)
            holder.lower = holder.best - rng.uniform(0.2, 3, size) * ~held
            holder.upper = holder.best + rng.uniform(0.2, 3, size)
            holder.slope = holder.slope + held * rng.uniform(0.2, 2, size)
    return Problem(holders, [{"equal": None, "binding": 0.0, "slack": rng.uniform(0.2, 1)}[kind] for kind in kinds])


def _owners(rng, large, decades):
    count, largest = _sizes(rng, large)
    sizes = rng.integers(1, largest + 1, count + 1)
    return [Holder(rng.normal(size=size), _mixing(rng, size, decades) * 10 ** rng.uniform(-0.5, 0.5)) for size in sizes]


def close_rows(rng, large):
    """Coupling rows that are nearly dependent."""
    holders = _owners(rng, large, 1)
    return _coupled(rng, holders, rng.integers(2, min(len(holders), 5)), closeness=10 ** rng.uniform(-5, -1))


def soft_agents(rng, large):
    """Coupled costs, each nearly flat in some direction."""
    holders = _owners(rng, large, 8)
    return _coupled(rng, holders, rng.integers(1, min(len(holders), 5)), sparse=True)


def exponentials(rng, large):
    """Coupled exponential costs, whose slopes differ widely."""
    holders = _owners(rng, large, 0)
    for holder in holders:
        gains = rng.uniform(0.5, 4, len(holder.best)) * rng.choice([-1, 1], len(holder.best))
        holder.terms.append(("exp", 10 ** rng.uniform(-1, 1, len(gains)), np.diag(gains), -gains * holder.best))
        holder.root = 0 * holder.root
    return _coupled(rng, holders, rng.integers(1, min(len(holders), 4)), boxed=1.0, sparse=True)


def log_utilities(rng, large):
    """Rates over links, with weights and rates that range over three decades."""
    count, links = _sizes(rng, large)
    prices = 10 ** rng.uniform(-1, 1, links) * (rng.random(links) < 0.7)
    prices[0] = prices[0] or 1.0
    routes = rng.random((count, links)) < min(3 / links, 0.5)
    routes[np.arange(count), rng.choice(np.flatnonzero(prices), count)] = True
    routes[rng.integers(count, size=links), np.arange(links)] = True
    rates = 10 ** rng.uniform(-1, 1, count)
    holders = []
    for rate, route in zip(rates, routes * 1.0, strict=True):
        term = ("-log", np.array([rate * route @ prices]), np.ones((1, 1)), np.zeros(1))
        box = np.zeros(1), np.full(1, np.inf)
        holders.append(Holder(np.array([rate]), np.zeros((1, 1)), [term], *box, [], route[:, None], -route @ prices))
    loads = rates @ routes
    return Problem(
        holders, [0.0 if price else load * rng.uniform(0.1, 1) for price, load in zip(prices, loads, strict=True)]
    )


FAMILIES = (fit, fenced_fit, smooth_fit, kinked_fit, close_rows, soft_agents, exponentials, log_utilities)


def hard_problem(seed, large=False):
    """The families take turns. A large one has up to 50 agents and 30 entries each."""
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed), large)
