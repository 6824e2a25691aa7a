"""The names that a result is written with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from saddlenet.agents.convex.arrays import Array

if TYPE_CHECKING:
    from saddlenet.planning.job import Job


@dataclass(frozen=True)
class Labels:
    scenario: str
    decisions: Sequence[tuple[str, int]]
    """Name and size, without hidden entries."""
    rows: Sequence[tuple[str, float]]
    """Name and sign."""
    parameters: dict[str, object]
    warnings: Sequence[str] = ()
    """About the scenario."""
    reading: Sequence[str] = ()
    """How its files were understood."""

    @classmethod
    def of(cls, job: Job) -> Labels:
        problem = job.problem
        decisions = [(decision.name, decision.size - decision.hidden) for decision in problem.decisions]
        rows = [(row.name, row.sign) for row in problem.rows]
        return cls(job.scenario.name, decisions, rows, job.parameters, job.warnings, job.parts.notes.reading)

    def public(self) -> Labels:
        """For a broker. Tables of step sizes stay out, because an agent's own can be the very curvature of its cost."""
        common = {name: value for name, value in self.parameters.items() if not isinstance(value, dict)}
        return replace(self, parameters=common, warnings=(), reading=())

    def entries(self) -> list[tuple[str, int]]:
        """The name and the index of each entry of x."""
        return [(name, k) for name, size in self.decisions for k in range(size)]

    def split(self, stacked: Sequence[float] | Array) -> dict[str, Array]:
        parts = np.split(np.array(stacked, dtype=float), np.cumsum([size for _, size in self.decisions])[:-1])
        return {name: part for (name, _), part in zip(self.decisions, parts, strict=bool(self.decisions))}

    def unknown(self) -> dict[str, Array]:
        """The x of a run that ended before every agent had one."""
        return {name: np.full(size, np.nan) for name, size in self.decisions}

    def priced(self, multipliers: Sequence[float] | Array) -> dict[str, float]:
        return {name: sign * float(value) + 0.0 for (name, sign), value in zip(self.rows, multipliers, strict=False)}
