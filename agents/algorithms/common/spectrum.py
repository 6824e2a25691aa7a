"""The ends of a graph Laplacian's spectrum, in time linear in the number of edges."""

import numpy as np

from saddlenet.agents.graph import Adjacency, search

_LANCZOS_STEPS = 64


def laplacian_range(neighbours: Adjacency) -> tuple[float, float]:
    """The algebraic connectivity and the largest eigenvalue.

    Both are exact for up to 64 agents. Beyond that the first is an estimate, and the second an upper bound.
    """
    position = {agent: k for k, agent in enumerate(neighbours)}
    edges = np.array([(position[i], position[j]) for i in neighbours for j in neighbours[i]], dtype=int)
    if not len(edges):
        return 1.0, 1.0
    count, (heads, tails) = len(position), edges.T
    degrees = np.bincount(heads, minlength=count)

    # Rank by distance from a far corner is close to the slowest mode; the noise brings in every other.
    corner = list(search(neighbours, next(iter(neighbours))))[-1]
    vector = np.sin(np.arange(1, count + 1) ** 2.0) * 1e-3
    reached = [position[agent] for agent in search(neighbours, corner)]
    vector[reached] += np.cos(np.linspace(0, np.pi, len(reached)))
    basis, diagonal, beside = np.zeros((_LANCZOS_STEPS + 1, count)), [], []
    basis[0] = count**-0.5
    for step in range(1, min(count - 1, _LANCZOS_STEPS) + 1):
        for _ in range(2):
            vector = vector - (basis[:step] @ vector) @ basis[:step]
        norm = float(np.linalg.norm(vector))
        if norm < 1e-9:
            break
        basis[step] = vector / norm
        vector = degrees * basis[step] - np.bincount(heads, basis[step][tails], count)
        diagonal.append(float(vector @ basis[step]))
        beside.append(norm)
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))
    largest = values[-1] if count <= _LANCZOS_STEPS else (degrees[heads] + degrees[tails]).max()
    return max(float(values[0]), 1e-12), float(largest)
