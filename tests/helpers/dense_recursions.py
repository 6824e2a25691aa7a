"""The papers' recursions as whole-network matrix updates. Nothing here uses saddlenet."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag


@dataclass
class Market:
    """Scalar decisions with costs a x² + b x on [0, upper], and one coupling row."""

    a: list
    b: list
    upper: list
    clusters: list
    signs: list
    edges: list
    target: float
    inequality: bool


ELECTRICITY = Market(
    [0.0031, 0.0074, 0.0935, 0.0417, 0.1007],
    [8.71, 3.53, -17.17, -12.28, -18.42],
    [150, 150, 91.79, 147.29, 91.41],
    [[0], [1], [2], [3], [4]],
    [1, 1, -1, -1, -1],
    [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)],
    0.0,
    False,
)
COMMODITY = Market(
    [0.1, 0.2, 0.3, 0.2, 0.5, 0.45, 0.55, 0.8, 0.9],
    [-2.1, -2.2, -2, -1.9, -0.2, -0.25, -0.5, -3.3, -4.1],
    [10.5, 5.5, 3.33, 4.75, 0.2, 0.27, 0.45, 2.06, 2.27],
    [[0, 1, 2, 3], [4, 5, 6], [7, 8]],
    [1, 1, 1],
    [*pairwise(range(9)), (0, 3), (0, 8)],
    5.0,
    True,
)


def incidence(edges, agents):
    matrix = np.zeros((len(edges), len(agents)))
    for row, (i, j) in enumerate(edges):
        matrix[row, agents.index(i)], matrix[row, agents.index(j)] = 1, -1
    return matrix


def dual_proximal(market, step, penalty, lag, steps):
    """α is laid out as all μ, all γ, all θ. Returns each agent's x, μ and θ. `step` may be one for each agent."""
    a, b, upper, count = np.array(market.a), np.array(market.b), np.array(market.upper), len(market.a)
    inner = [incidence([e for e in market.edges if set(e) <= set(c)], c) for c in market.clusters]
    columns = [column[None] for q in inner for column in (q.T @ q).T]
    shares = [sign / len(c) for c, sign in zip(market.clusters, market.signs, strict=True) for _ in c]
    w = -np.hstack([np.eye(count), block_diag(*columns), np.diag(shares)])
    agreement = block_diag(*(np.kron(q, np.eye(q.shape[1])) for q in inner))
    z = block_diag(np.zeros((0, count)), agreement, incidence(market.edges, list(range(count))))
    offset = np.concatenate([np.zeros(w.shape[1] - count), np.full(count, market.target / count)])
    own = np.ones(count) * step
    c = np.concatenate([own, np.repeat(own, [column.size for column in columns]), own])

    alphas, omegas = [np.zeros(w.shape[1])], [np.zeros(len(z))]
    for t in range(steps):
        x, old = (w @ alphas[t] - b) / (2 * a), max(t - lag, 0)
        alpha = alphas[t] - c * (w.T @ x + offset + z.T @ omegas[old] + penalty * z.T @ z @ alphas[old])
        alpha[:count] -= own * np.clip(alpha[:count] / own, 0, upper)
        if market.inequality:
            alpha[-count:] = np.maximum(alpha[-count:], 0)
        alphas.append(alpha)
        omegas.append(omegas[old] + penalty * z @ alpha)
    return (w @ alphas[-1] - b) / (2 * a), alphas[-1][:count], alphas[-1][-count:]


def onto_simplex(v, total):
    ordered = np.sort(v)[::-1]
    levels = (np.cumsum(ordered) - total) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels[ordered > levels][-1], 0)


def push_sum(steps):
    """On directed-dispatch. Returns each agent's x."""
    a, b, upper = np.array([0.04, 0.03, 0.035, 0.05]), np.array([2, 3, 4, 3.5]), np.array([60, 90, 70, 50])
    p = np.eye(4)
    for sender, receiver in [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]:
        p[receiver, sender] = 1
    p /= p.sum(axis=0)
    x, y, below, above = np.full((4, 4), 50.0), np.ones(4), np.zeros(4), np.zeros(4)
    for t in range(1, steps + 1):
        length, z, y = 15 / t**0.6, p @ (y[:, None] * x) / (p @ y)[:, None], p @ y
        own = z.diagonal()
        moved = z - length * np.diag((2 * a * own + b - below + above) / y)
        x = np.array([onto_simplex(row, 200) for row in moved])
        below, above = np.maximum(below + length * (10 - own), 0), np.maximum(above + length * (own - upper), 0)
    return x


def metropolis(edges, count):
    degrees, weights = np.bincount(np.ravel(edges), minlength=count), np.zeros((count, count))
    for i, j in edges:
        weights[i, j] = weights[j, i] = 1 / (1 + max(degrees[i], degrees[j]))
    return weights + np.diag(1 - weights.sum(axis=1))


def _primal_dual(weights, x, costs, update, steps):
    duals, last = np.zeros(5), costs(x)
    y = 5 * last
    for k in range(steps):
        mixing = weights[k % len(weights)]
        if k:
            y, last = mixing @ y + 5 * (costs(x) - last), costs(x)
        x, duals = update(mixing @ x, mixing @ duals, 1 / (k + 1))
    return x, duals, y


def dlpds(weights, steps):
    """On network-utility, where the dual bound is never reached. Returns each agent's x, μ and value estimate."""
    lower, upper = np.array([[0.5, 0.55, 0.5, 0.5, 0.525]]).T, np.array([[5.5, 5.25, 6, 5, 5.75]]).T

    def update(x, mu, length):
        slopes = np.diag(-0.5 / np.sqrt(x.diagonal())) + mu[:, None]
        return np.clip(x - length * slopes, lower, upper), np.maximum(mu + length * (x.sum(axis=1) - 5), 0)

    return _primal_dual(weights, lower * np.ones(5), lambda x: -np.sqrt(x.diagonal()), update, steps)


def dppds(weights, steps):
    """On penalty-equality. Returns each agent's x, λ and value estimate."""
    centres = 2.5 * np.array(
        [[2, 1, 2, -1, -2], [1, 2, -1, -2, 2], [2, -1, -2, 2, 1], [-1, -2, 2, 1, 2], [-2, 2, 1, 2, -1]]
    )

    def update(x, lam, length):
        gap = x.sum(axis=1) - 5
        slopes = 0.4 * (x - centres) + (lam * np.sign(gap))[:, None]
        return np.clip(x - length * slopes, -5, 5), lam + length * np.abs(gap)

    return _primal_dual(weights, np.zeros((5, 5)), lambda x: ((x - centres) ** 2).sum(axis=1) / 5, update, steps)
