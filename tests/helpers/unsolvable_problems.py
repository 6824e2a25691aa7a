"""Seeded problems that are infeasible or unbounded by construction, in the form of hard_problems.py.

An infeasible one misses by 1e-6 to 1 times the size of its data. Most leave x free to run off along a ray, where the
miss looks small beside x. The cost of an unbounded one falls along a ray, at 1e-6 to 1 times its other slopes.
`Holder.best` is here only a point that the data are built around.
"""

import numpy as np
from hard_problems import Holder, Problem

_NO_LIMIT = (np.inf, np.inf, 1e6, 1e9)  # the ways in which people write that there is no upper bound


def _margin(rng):
    return 10 ** rng.uniform(-6, 0)


def _holder(best, slope, bends=0.0, **keys):
    """Its cost has this slope at `best`, and this curvature in each entry."""
    return Holder(best, np.diag(np.sqrt(bends + 0 * best)), slope=slope, **keys)


def _arcs(rng):
    """The node count, and the arcs' tails and heads. The first arcs form a ring through all nodes."""
    nodes = rng.integers(3, 8)
    chords = rng.integers(0, nodes + 1)
    tails = np.append(np.arange(nodes), rng.integers(nodes, size=chords))
    strides = np.append(np.ones(nodes, dtype=int), rng.integers(1, nodes, size=chords))
    return nodes, tails, (tails + strides) % nodes


def _arc_costs(rng, count):
    """Slopes and curvatures. A third of the networks have no cost at all, and a third have linear costs."""
    kind = rng.integers(3)
    priced = (rng.random(count) < 0.7) * (kind > 0)
    return rng.uniform(0.1, 2, count) * priced, rng.uniform(0, 0.05, count) * priced * (kind > 1)


def _network(nodes, tails, heads, flows, capacities, slopes, bends):
    """Each node is a row, and an agent that decides the flows on the arcs that leave it."""
    incidence = np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]
    holders = []
    for node in range(nodes):
        own = tails == node
        box = {"lower": np.zeros(own.sum()), "upper": capacities[own]}
        holders.append(_holder(flows[own], slopes[own], bends[own], coupling=incidence[:, own], **box))
    return Problem(holders, [None] * nodes, np.zeros(nodes))


def unbalanced_flow(rng):
    """A flow network whose supplies do not add up to its demands."""
    nodes, tails, heads = _arcs(rng)
    flows = rng.uniform(0, 2, len(tails)) * rng.integers(2)
    capacities = np.full(len(tails), rng.choice(_NO_LIMIT))
    problem = _network(nodes, tails, heads, flows, capacities, *_arc_costs(rng, len(tails)))
    problem.misses[rng.integers(nodes)] = rng.choice([-1, 1]) * _margin(rng)
    return problem


def narrow_cut(rng):
    """A flow network in which node 0 supplies more than its arcs can carry. Flow can circle among the other nodes."""
    nodes, tails, heads = _arcs(rng)
    tails = np.append(tails, nodes - 1)
    heads = np.append(heads, 1)
    flows = rng.uniform(0.5, 2, len(tails)) * (heads != 0)
    capacities = np.where(tails == 0, flows, rng.choice(_NO_LIMIT))
    problem = _network(nodes, tails, heads, flows, capacities, *_arc_costs(rng, len(tails)))
    problem.misses[[0, rng.integers(1, nodes)]] = _margin(rng) * np.array([1, -1])
    return problem


def short_supply(rng):
    """A dispatch whose demand exceeds all its capacity. All costs are strongly convex, so most methods take it."""
    holders = []
    for capacity in rng.uniform(0.5, 3, (rng.integers(2, 7), 1)):
        bend = rng.uniform(0.1, 1)
        box = {"lower": np.zeros(1), "upper": capacity}
        holders.append(_holder(capacity, 2 * bend * capacity + rng.uniform(0, 2), bend, coupling=-np.eye(1), **box))
    return Problem(holders, [0.0 if rng.random() < 0.5 else None], -_margin(rng))


def contradictory_rows(rng):
    """Dense rows, of which a sum with positive weights reads 0 <= a negative number."""
    count = rng.integers(2, 5)
    weights = rng.uniform(0.3, 2, count - 1)
    curved = rng.integers(2)
    holders = []
    for size in rng.integers(1, 4, count + rng.integers(1, 3)):
        rows = rng.normal(size=(count - 1, size))
        holder = _holder(rng.uniform(0.5, 2, size), 0.0, curved * rng.uniform(0.1, 1, size))
        holder.coupling = np.vstack([rows, -weights @ rows])
        holder.lower = np.zeros(size)
        holder.upper = np.full(size, np.inf)
        holders.append(holder)
    slacks = [0.0 if rng.random() < 0.5 else None for _ in range(count)]
    return Problem(holders, slacks, -_margin(rng) * np.eye(count)[-1])


def disjoint_sets(rng):
    """A shared decision, of which two agents' half-spaces or balls have no point in common."""
    size = rng.integers(2, 5)
    best = rng.normal(size=size)
    normal = rng.normal(size=size)
    normal /= np.linalg.norm(normal)
    curved = rng.random() < 0.5
    holders = [_holder(best, curved * rng.normal(size=size), curved * 1.0) for _ in range(rng.integers(2, 5))]
    gap = _margin(rng)
    if rng.random() < 0.5:
        holders[0].limits.append((normal, 0.0))
    else:
        holders[0].balls.append((best - normal, 1.0))
    if rng.random() < 0.5:
        holders[-1].limits.append((-normal, -gap))
    else:
        holders[-1].balls.append((best + (1 + gap) * normal, 1.0))
    return Problem(holders)


def negative_cycle(rng):
    """A feasible flow network with no capacities, in which flow around the ring earns money."""
    nodes, tails, heads = _arcs(rng)
    slopes, bends = _arc_costs(rng, len(tails))
    bends[:nodes] = 0.0
    slopes[0] = -slopes[1:nodes].sum() - _margin(rng)
    return _network(nodes, tails, heads, rng.uniform(0, 2, len(tails)), np.full(len(tails), np.inf), slopes, bends)


def sloping_valley(rng):
    """A shared least-squares fit that leaves one direction free, with a linear cost that falls along it."""
    size = rng.integers(2, 6)
    ray, *others = np.linalg.qr(rng.normal(size=(size, size)))[0]
    best = rng.normal(size=size)
    holders = [Holder(best, rng.normal(size=(size, size - 1)) @ others) for _ in range(rng.integers(2, 6))]
    for holder in holders:
        holder.slope = rng.normal(size=size - 1) @ others
    holders[0].slope = holders[0].slope - _margin(rng) * ray
    return Problem(holders)


def arbitrage(rng):
    """A market with two traders who have no limits, and of whom one sells for less than the other pays."""
    price = rng.uniform(0.5, 2)
    holders = []
    for sign, slope in ((1, price), (-1, -price - _margin(rng))):
        box = {"lower": np.zeros(1), "upper": np.full(1, np.inf)}
        holders.append(_holder(np.ones(1), slope, coupling=sign * np.eye(1), **box))
    for best in rng.uniform(0.5, 3, (rng.integers(1, 5), 1)):
        box = {"lower": np.zeros(1), "upper": 2 * best}
        holders.append(_holder(best, rng.uniform(0.5, 2), rng.uniform(0.1, 1), coupling=np.eye(1), **box))
    return Problem(holders, [None])


def free_rate(rng):
    """Rates with logarithmic utilities on one link. One agent has a second rate, which uses no link."""
    holders = []
    for size in [2] + [1] * rng.integers(1, 5):
        weights = rng.uniform(0.5, 2, size)
        weights[1:] *= _margin(rng)
        holder = _holder(np.ones(size), -weights, coupling=np.eye(size)[:1])
        holder.terms.append(("-log", weights, np.eye(size), np.zeros(size)))
        holder.lower = np.zeros(size)
        holder.upper = np.full(size, np.inf)
        holders.append(holder)
    return Problem(holders, [0.0])


INFEASIBLE = (unbalanced_flow, narrow_cut, short_supply, contradictory_rows, disjoint_sets)
UNBOUNDED = (negative_cycle, sloping_valley, arbitrage, free_rate)
FAMILIES = INFEASIBLE + UNBOUNDED


def unsolvable_problem(seed):
    """The families take turns."""
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
