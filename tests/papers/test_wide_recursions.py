"""The papers' recursions with vectors, several rows, kinks and active projections, against whole-network updates."""

import numpy as np
import pytest
from dense_recursions import incidence, metropolis
from scipy.linalg import block_diag

import saddlenet

COUNT, SIZE = 4, 2
NAMES = [f"a{k}" for k in range(COUNT)]
EDGES = [(0, 1), (1, 2), (2, 3), (0, 2)]
RANDOM = np.random.default_rng(7)
ROOTS = RANDOM.normal(size=(COUNT, 3, SIZE))
CENTRES = 3 * RANDOM.normal(size=(COUNT, 3))
HESSIANS = 2 * ROOTS.transpose(0, 2, 1) @ ROOTS
SLOPES = -2 * np.einsum("kij,ki->kj", ROOTS, CENTRES)
KINK = 0.4
CHOSEN = np.array([[0.5, 0.2, 0.3, 0], [0.2, 0.7, 0.1, 0], [0.3, 0.1, 0.2, 0.4], [0, 0, 0.4, 0.6]])


def agent(k, **keys):
    return {"data": {"R": ROOTS[k], "c": CENTRES[k]}, "cost": f"sum_squares(R @ x - c) + {KINK}*sum(abs(x))", **keys}


def graph(edges=EDGES, **keys):
    return {"edges": [[NAMES[i], NAMES[j]] for i, j in edges], **keys}


def subgradients(x):
    return np.einsum("kij,kj->ki", HESSIANS, x) + SLOPES + KINK * np.sign(x)


def costs(x):
    return ((np.einsum("kij,kj->ki", ROOTS, x) - CENTRES) ** 2).sum(axis=1) + KINK * np.abs(x).sum(axis=1)


def run(scenario, steps, engine="sim"):
    return saddlenet.run(scenario, engine=engine, tolerance=0, max_steps=steps, reference=False)


def state(result, name):
    return np.array([own[name] for own in result.state.values()])


@pytest.mark.parametrize(("algorithm", "lag", "engine"), [("cdpg", 0, "sim"), ("asyn-ddpg", 3, "processes")])
def test_dual_proximal_with_a_start_and_an_unequal_split(algorithm, lag, engine):
    """Two clusters of two, an equality and an inequality."""
    rows = np.array([[[1, 2], [1, -1]], [[-1, 0.5], [2, 1]]])  # by cluster
    targets, shares, start, step, penalty = (
        np.array([0.5, -1.0]),
        np.array([0.1, 0.0, 0.6, 0.3]),
        [-1.5, 2.0],
        0.02,
        0.7,
    )
    parameters = {"step": step, "penalty": penalty, "shares": 10 * shares, "start_multipliers": {"e": -1.5, "i": 2}}
    scenario = {
        "coupling": {"e": {"equals": targets[0]}, "i": {"at_most": targets[1]}},
        "clusters": {f"c{c}": {"size": SIZE, "coupling": {"e": rows[c, 0], "i": rows[c, 1]}} for c in range(2)},
        "agents": {name: agent(k, cluster=f"c{k // 2}", bounds=[-0.8, 0.9]) for k, name in enumerate(NAMES)},
        "graph": graph(),
        "algorithm": {"name": algorithm, **parameters, **({"delay_bound": 1} if lag else {})},
    }
    columns = [np.kron(column[None], np.eye(SIZE)) for column in ([[1, -1], [-1, 1]] * 2 * np.ones((4, 2)))]
    w = np.hstack([np.eye(COUNT * SIZE), block_diag(*columns), block_diag(*(rows[k // 2].T / 2 for k in range(COUNT)))])
    inner = np.kron(incidence([(0, 1), (2, 3)], [*range(COUNT)]), np.eye(2 * SIZE))
    z = block_diag(np.zeros((0, COUNT * SIZE)), inner, np.kron(incidence(EDGES, [*range(COUNT)]), np.eye(2)))
    mu, theta = slice(COUNT * SIZE), slice(-2 * COUNT, None)
    offset, first = np.zeros((2, w.shape[1]))
    offset[theta], first[theta] = np.outer(shares, targets).ravel(), np.tile(start, COUNT)

    def x_at(alpha):
        return np.linalg.solve(block_diag(*HESSIANS), -w @ alpha - SLOPES.ravel())

    alphas, omegas, clipped = [first], [np.zeros(len(z))], False
    for t in range(80):
        old = max(t - lag, 0)
        alpha = alphas[t] - step * (offset - w.T @ x_at(alphas[t]) + z.T @ (omegas[old] + penalty * z @ alphas[old]))
        v = alpha[mu] / step
        alpha[mu] -= step * np.clip(np.sign(v) * np.maximum(np.abs(v) - KINK / step, 0), -0.8, 0.9)
        alpha[theta][1::2] = np.maximum(alpha[theta][1::2], 0)
        clipped |= (np.abs(alpha[mu]) > KINK + 1e-9).any()
        alphas.append(alpha)
        omegas.append(omegas[old] + penalty * z @ alpha)
    result = run(scenario, 80, engine)
    assert clipped
    np.testing.assert_allclose(state(result, "mu").ravel(), alphas[-1][mu], atol=1e-9)
    np.testing.assert_allclose(list(result.multipliers.values()), alphas[-1][theta].reshape(-1, 2).mean(0), atol=1e-9)
    np.testing.assert_allclose(list(result.x.values()), x_at(alphas[-1]).reshape(2, 2, SIZE).mean(1), atol=1e-9)


def inequalities(x):
    """x0 + 2 x1 <= 0.2 and ‖x‖² <= 0.5, with their normals."""
    normals = np.stack([np.broadcast_to([1.0, 2.0], x.shape), 2 * x], axis=1)
    return np.c_[x @ [1, 2] - 0.2, (x**2).sum(axis=1) - 0.5], normals


INEQUALITIES = ["x[0] + 2*x[1] <= 0.2", "sum_squares(x) <= 0.5"]


def test_dlpds_projects_its_multipliers_with_chosen_weights_and_own_steps():
    steps, offsets, uppers = np.array([0.05, 0.1, 0.07, 0.05]), np.array([0, 3, 1, 0]), np.array([1, 1.5, 0.8, 2])
    scenario = {
        "shared": {"size": SIZE, "constraints": INEQUALITIES},
        "agents": {name: agent(k, bounds=[-1, uppers[k]]) for k, name in enumerate(NAMES)},
        "graph": graph(weights=CHOSEN),
        "algorithm": {"name": "dlpds", "step": steps, "offset": offsets, "decay": 0.8, "start_multipliers": [3e4, 4e4]},
    }
    result = run(scenario, 40)
    bound = state(result, "dual_bound").max()
    assert bound < 5e4  # so that the projection acts
    x, mu = np.zeros((COUNT, SIZE)), np.tile([3e4, 4e4], (COUNT, 1))
    for t in range(40):
        v, prices, length = CHOSEN @ x, CHOSEN @ mu, (steps / (t + 1 + offsets) ** 0.8)[:, None]
        excess, normals = inequalities(v)
        x = np.clip(v - length * (subgradients(v) + np.einsum("kr,krj->kj", prices, normals)), -1, uppers[:, None])
        mu = np.maximum(prices + length * excess, 0)
        if t >= COUNT - 1:
            mu *= np.minimum(1, bound / np.linalg.norm(mu, axis=1))[:, None]
    np.testing.assert_allclose(state(result, "mu"), mu, rtol=1e-9)
    np.testing.assert_allclose(result.x["shared"], x.mean(axis=0), atol=1e-9)
    assert "unequal steps" in result.warnings[0]


@pytest.mark.parametrize(
    ("rule", "weights"),
    [
        ("metropolis", metropolis(EDGES, COUNT)),
        ("lazy-metropolis", (np.eye(COUNT) + metropolis(EDGES, COUNT)) / 2),
        ("max-degree", np.eye(COUNT) - (lambda q: q.T @ q)(incidence(EDGES, [*range(COUNT)])) / 4),
    ],
)
def test_dppds_with_inequalities_and_an_equality(rule, weights):
    scenario = {
        "shared": {"size": SIZE, "bounds": [-1, 1], "constraints": [*INEQUALITIES, "x[0] - x[1] == 0.1"]},
        "agents": {name: agent(k) for k, name in enumerate(NAMES)},
        "graph": graph(weights=rule),
        "algorithm": {"name": "dppds", "step": 0.3, "decay": 0.8, "start": [0.9, 0.7], "start_multipliers": 0.2},
    }
    x, duals = np.tile([0.9, 0.7], (COUNT, 1)), np.full((COUNT, 3), 0.2)
    last = costs(x)
    y = COUNT * last
    for t in range(60):
        if t:
            y, last = weights @ y + COUNT * (costs(x) - last), costs(x)
        v, prices, length = weights @ x, weights @ duals, 0.3 / (t + 1) ** 0.8
        (excess, normals), gap = inequalities(v), v @ [1, -1] - 0.1
        push = np.einsum("kr,krj->kj", prices[:, :2] * (excess > 0), normals)
        x = np.clip(v - length * (subgradients(v) + push + np.outer(prices[:, 2] * np.sign(gap), [1, -1])), -1, 1)
        duals = prices + length * np.c_[np.maximum(excess, 0), np.abs(gap)]
    result = run(scenario, 60)
    assert duals.min() > 0.2
    np.testing.assert_allclose(np.c_[state(result, "mu"), state(result, "optimal_value")], np.c_[duals, y], atol=1e-9)
    np.testing.assert_allclose(result.x["shared"], x.mean(axis=0), atol=1e-9)


def test_push_sum_with_private_curved_constraints_and_chosen_weights():
    weights = np.array([[0.5, 0, 0, 0.9], [0.2, 0.6, 0, 0], [0.3, 0.4, 0.25, 0], [0, 0, 0.75, 0.1]])
    scenario = {
        "shared": {"size": SIZE, "bounds": [-1, 1]},
        "agents": {name: agent(k, constraints=INEQUALITIES) for k, name in enumerate(NAMES)},
        "graph": graph([*EDGES, (3, 0)], directed=True, weights=weights),
        "algorithm": {"name": "push-sum", "step": 0.2, "decay": 0.6, "start": 0.6, "start_multipliers": 0.5},
    }
    x, y, mu = np.full((COUNT, SIZE), 0.6), np.ones(COUNT), np.full((COUNT, 2), 0.5)
    for t in range(1, 61):
        length, z, y = 0.2 / t**0.6, weights @ (y[:, None] * x) / (weights @ y)[:, None], weights @ y
        excess, normals = inequalities(z)
        x = np.clip(z - length * (subgradients(z) + np.einsum("kr,krj->kj", mu, normals)) / y[:, None], -1, 1)
        mu = np.maximum(mu + length * excess, 0)
    result = run(scenario, 60)
    np.testing.assert_allclose(state(result, "mu"), mu, atol=1e-9)
    np.testing.assert_allclose(result.x["shared"], x.mean(axis=0), atol=1e-9)
    with pytest.raises(saddlenet.InputError, match="dlpds needs doubly stochastic weights"):
        saddlenet.run(scenario, algorithm="dlpds")


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ("metropolos", "did you mean 'metropolis'"),
        (CHOSEN[:3], "a row for each of the 4 agents"),
        (np.full((4, 4), 0.25), "'a0' gives to 'a3'; there is no such link"),
        (np.eye(4), "it must be above 0"),
        (CHOSEN * 0.9, "the column of 'a0' sums to 0.9"),
    ],
)
def test_bad_weights_are_explained(weights, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.Scenario(
            shared={"size": 2}, agents={n: agent(k) for k, n in enumerate(NAMES)}, graph=graph(weights=weights)
        )
