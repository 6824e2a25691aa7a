"""The part of the tangent model for one decision that needs matrices, and not just a diagonal curvature."""

from typing import NamedTuple

import numpy as np

from saddlenet.agents.convex.arrays import FLAT, Array
from saddlenet.broker.protocol.matrices import unpacked
from saddlenet.broker.protocol.questions import Probed

# A singular value up to this counts as zero when a rank is determined.
RANK = 1e-11


class AgentTangent(NamedTuple):
    """One agent's local model near x: its slope, its curvature and the normals of its active constraints."""

    agent: int
    away: Array
    """The point that the agent answered with, minus x."""
    slope: Array
    curvature: Array
    normals: Array


class Block:
    """The model of one decision that has a curvature matrix, constraint normals or several holders.

    Under a force, the decision moves by `base - root @ root.T @ force`.
    """

    def __init__(self, own: slice, members: list[AgentTangent], coupling: Array, rows: Array) -> None:
        self.own, self.members, self.coupling, self.rows = own, members, coupling, rows
        hessian = sum(member.curvature for member in members)
        assert isinstance(hessian, np.ndarray)
        normals = np.vstack([member.normals for member in members])
        wanted = np.concatenate([member.normals @ member.away for member in members])
        left, gains, right = np.linalg.svd(normals, full_matrices=len(normals) < len(hessian))
        rank = int((gains > RANK).sum())
        self._inverse = (right[:rank].T / gains[:rank]) @ left[:, :rank].T
        held = self._inverse @ wanted
        self.held_directions = right[:rank]
        """The directions that the active constraints fix, as orthonormal rows."""
        self.conflict = normals @ held - wanted
        self._curved, self.flats = _compliance(hessian, right[rank:].T)
        self.root = self._curved
        slope = sum(member.slope + member.curvature @ (held - member.away) for member in members)
        self.slope, self.base = slope, held
        self.hessian = hessian

    @property
    def softest(self) -> float:
        """An estimate of the least curvature that is not zero."""
        return 1 / max(float(np.square(self._curved).sum()), 1e-300)

    def stand_in(self, flat: float) -> None:
        """Use `flat` as the curvature in the directions that have none."""
        self.root = np.hstack([self._curved, self.flats / np.sqrt(flat)])

    def shares(self, move: Array, force: Array, stiffness: float) -> list[Array]:
        """Return each holder's slope after the move, with its constraints' push, minus the mean over the holders."""
        slopes = [member.slope + member.curvature @ (move - member.away) for member in self.members]
        pushes = stiffness * self.conflict - (sum(slopes) + force) @ self._inverse
        parts = np.split(pushes, np.cumsum([len(member.normals) for member in self.members])[:-1])
        slopes = [
            slope + part @ member.normals for slope, part, member in zip(slopes, parts, self.members, strict=True)
        ]
        return list(slopes - np.mean(slopes, axis=0))


def _compliance(hessian: Array, free: Array) -> tuple[Array, Array]:
    """Split the `free` directions into curved and flat ones.

    Return a square root of the inverse curvature along the curved ones, and an orthonormal basis of the flat ones.
    """
    sizes = np.abs(free).T @ np.sqrt(np.abs(hessian.diagonal()))
    curved = sizes > 1e-13 * np.sqrt(np.abs(hessian.diagonal()).max())
    basis = free[:, curved] / sizes[curved]
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    kept = values > FLAT * max(values.max(initial=0.0), 1.0)
    flats = np.linalg.qr(np.hstack([free[:, ~curved], basis @ vectors[:, ~kept]]))[0]
    root = basis @ (vectors[:, kept] / np.sqrt(values[kept]))
    return root - flats @ (flats.T @ root), flats


def matrices_of(answer: Probed, diagonal: Array, pinned: Array, unit: Array) -> tuple[Array, Array]:
    """Return an agent's curvature matrix and its active constraints' normals, of length one, in `unit`s."""
    size = len(unit)
    curvature = (
        np.diag(diagonal) if answer.curvature is None else unpacked(answer.curvature, size) * np.outer(unit, unit)
    )
    normals = np.zeros((0, size)) if answer.normals is None else unpacked(answer.normals, size) * unit
    normals = normals[normals.any(axis=1)]
    return curvature, np.vstack([np.eye(size)[pinned], normals / np.linalg.norm(normals, axis=1)[:, None]])
