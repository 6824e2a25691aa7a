"""Conic programs, and Clarabel to solve them. It and SciPy are loaded only by an agent that needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt
from typing import Literal, NamedTuple, Protocol

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.errors import LocalSolveError, NoFeasiblePoint, NoLeastValue, OutOfIterations

ConeKind = Literal["zero", "nonnegative", "second_order", "semidefinite", "exponential", "power"]

_ACCURACIES = (1e-10, 1e-8, 1e-7)  # each is tried if the one before is out of reach
_MOST_ITERATIONS = 400


@dataclass(frozen=True, slots=True)
class Cone:
    """z = matrix @ y + offset lies in a cone.

    `second_order`: z[0] >= |z[1:]|.
    `exponential`: z[1] exp(z[0] / z[1]) <= z[2].
    `power`: z[0]^a z[1]^(1 - a) >= |z[2]|, where a is `exponent`.
    `semidefinite`: z is a matrix's upper triangle by columns, with the entries off the diagonal times √2.
    """

    kind: ConeKind
    matrix: Array
    offset: Array
    exponent: float = 0.0


class ConicSolution(NamedTuple):
    y: Array
    prices: list[Array]
    """One vector for each cone, in its dual cone."""
    value: float


class _Solution(Protocol):
    status: object
    x: list[float]
    z: list[float]
    obj_val: float


def solve_conic(hessian: Array, linear: Array, cones: Sequence[Cone]) -> ConicSolution:
    """argmin y'Hy / 2 + linear'y within the cones. A matrix with too few columns, H too, is padded with zeros."""
    from scipy import sparse

    size = len(linear)
    blocks = [sparse.coo_matrix(block) for block in (np.triu(hessian), *(-cone.matrix for cone in cones))]
    for block in blocks:
        block.resize(size if block is blocks[0] else block.shape[0], size)
    matrix = sparse.vstack(blocks[1:], format="csc") if cones else sparse.csc_matrix((0, size))
    offset = np.concatenate([np.zeros(0), *(cone.offset for cone in cones)])
    statuses = []
    for accuracy in _ACCURACIES:
        solution = run_clarabel(blocks[0].tocsc(), linear, matrix, offset, list(map(_for_clarabel, cones)), accuracy)
        statuses.append(status := str(solution.status))
        if status in ("Solved", "AlmostSolved"):
            ends = np.cumsum([len(cone.offset) for cone in cones])
            return ConicSolution(np.array(solution.x), np.split(np.array(solution.z), ends)[:-1], solution.obj_val)
        if status.endswith("Infeasible") and not status.startswith("Almost"):
            break
    if status.endswith("PrimalInfeasible"):
        if not (linear.any() or hessian.any()):
            raise NoFeasiblePoint
        solve_conic(0 * hessian, 0 * linear, cones)  # a huge cost can fake it, so ask again without one
    elif status.endswith("Infeasible"):
        raise NoLeastValue
    if "MaxIterations" in statuses:
        raise OutOfIterations("Clarabel", _MOST_ITERATIONS)
    raise LocalSolveError(f"Clarabel lost its accuracy on its own problem ({status}); rescale that problem's numbers")


def run_clarabel(
    hessian: object, linear: Array, matrix: object, offset: Array, cones: Sequence[object], accuracy: float
) -> _Solution:
    """In Clarabel's own terms. `AlmostSolved` means within 100 times the accuracy."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = _MOST_ITERATIONS
    settings.max_threads = 1
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, name, accuracy)
        setattr(settings, f"reduced_{name}", 100 * accuracy)
    solver = clarabel.DefaultSolver(hessian, linear, matrix, offset, cones, settings)
    solver.set_termination_callback(lambda _: interruption.requested())
    solution: _Solution = solver.solve()
    interruption.check()
    return solution


def _for_clarabel(cone: Cone) -> object:
    import clarabel

    if cone.kind == "exponential":
        return clarabel.ExponentialConeT()
    if cone.kind == "power":
        return clarabel.PowerConeT(cone.exponent)
    if cone.kind == "semidefinite":
        return clarabel.PSDTriangleConeT(side_of(len(cone.offset)))
    kinds = {"zero": clarabel.ZeroConeT, "nonnegative": clarabel.NonnegativeConeT}
    return kinds.get(cone.kind, clarabel.SecondOrderConeT)(len(cone.offset))


def side_of(triangle: int) -> int:
    """Of the matrix whose upper triangle has this many entries."""
    return isqrt(2 * triangle)


def projection_modes(kind: ConeKind, v: Array) -> tuple[Array, Array]:
    """The Jacobian of the projection onto a cone at v: its eigenvalues above zero, and their vectors as rows."""
    if kind == "semidefinite":
        return _semidefinite_modes(v)
    height, norm = v[0], float(np.linalg.norm(v[1:]))
    if norm <= -height:
        return np.zeros(0), np.zeros((0, len(v)))
    if norm <= height:
        return np.ones(len(v)), np.eye(len(v))
    mirror = v[1:] / norm
    vectors = np.zeros((len(v) - 1, len(v)))
    vectors[0] = np.append(1.0, mirror) / np.sqrt(2)
    mirror[0] += np.copysign(1.0, mirror[0])  # a reflection whose other rows are at right angles to v[1:]
    vectors[1:, 1:] = (np.eye(len(mirror)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))[1:]
    return np.append(1.0, np.full(len(v) - 2, (1 + height / norm) / 2)), vectors


def _semidefinite_modes(v: Array) -> tuple[Array, Array]:
    side = side_of(len(v))
    rows, columns = np.tril_indices(side)
    stretch = np.where(rows == columns, 1.0, np.sqrt(2))
    matrix = np.zeros((side, side))
    matrix[rows, columns] = v / stretch
    values, basis = np.linalg.eigh(matrix)
    larger, smaller = rows[kept := values[rows] > 0], columns[kept]
    shares = values[larger] / (values[larger] - np.minimum(values[smaller], 0.0))
    pairs = basis[rows][:, larger] * basis[columns][:, smaller] + basis[rows][:, smaller] * basis[columns][:, larger]
    return shares, (pairs * stretch[:, None] * stretch[kept] / 2).T
