"""The whole problem. Only set-up and the central reference see this; a running agent gets an `Agent`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add, and_

import numpy as np
from numpy.typing import NDArray

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.agents.grid.area import Area
from saddlenet.broker.plain import added_later


@dataclass(frozen=True, slots=True)
class Output:
    """A named figure for the result: a function of x, or the price of one of the agent's linear rows."""

    table: str
    name: str
    function: Function | None = None
    row: int = 0
    absolute: bool = False
    """Whether it is given without its sign."""
    scale: float = added_later(1.0)
    """Multiplies the price of a row, as when a period's price is given per MWh."""


@dataclass(frozen=True, slots=True)
class Member:
    name: str
    decision: int
    cost: Function
    region: Region
    outputs: tuple[Output, ...] = ()
    row_names: Mapping[int, str] = field(default_factory=dict)
    """Of the linear rows of its region that the scenario has named."""
    area: Area | None = None
    """Of a grid. It then has the cost, the rows and the coupling coefficients, and the dense ones are placeholders."""


@dataclass(frozen=True, slots=True)
class Decision:
    """The x of one agent, of one cluster, or of everyone."""

    name: str
    size: int
    members: tuple[int, ...]
    coupling: dict[int, Array] = field(default_factory=dict)
    """Row -> coefficients."""
    hidden: int = 0
    """How many of its last entries were added to state a nonlinear row. Results leave them out."""


@dataclass(frozen=True, slots=True)
class Row:
    """sum A_i x_i = target, or <= target. An at_least row is stored negated, with sign -1."""

    name: str
    target: float
    inequality: bool
    sign: float = 1.0


@dataclass(frozen=True, slots=True)
class Part:
    """One member's part of a problem, whatever algorithm runs."""

    cost: Function
    region: Region
    coupling: Array
    """One line for each row that it is asked about. A cluster's is split equally among its members."""


@dataclass(frozen=True, eq=False)
class Problem:
    members: tuple[Member, ...]
    decisions: tuple[Decision, ...]
    rows: tuple[Row, ...] = ()
    common: Region | None = None
    """The set that everyone knows, when everyone shares one decision."""
    original: Problem | None = None
    """The coupled problem that this one was lifted from."""

    @property
    def shared(self) -> bool:
        return self.common is not None

    @property
    def areas(self) -> list[Area]:
        """Empty unless it is a grid in sparse form."""
        return [member.area for member in self.members if member.area is not None]

    @property
    def clustered(self) -> bool:
        return not self.shared and len(self.decisions) < len(self.members)

    def cost_of(self, decision: Decision) -> Function:
        return reduce(add, (self.members[k].cost for k in decision.members))

    def region_of(self, decision: Decision) -> Region:
        region = reduce(and_, (self.members[k].region for k in decision.members))
        return region if self.common is None else region & self.common

    def coupling_of(self, member: Member, rows: Sequence[int]) -> Array:
        decision = self.decisions[member.decision]
        if member.area is not None:
            return np.zeros((len(rows), 0))
        coupling = np.zeros((len(rows), decision.size))
        for line, row in enumerate(rows):
            coupling[line] = decision.coupling.get(row, 0.0)
        return coupling / len(decision.members)

    def starts(self) -> list[int]:
        """Where each decision begins when all are stacked, and the total size last."""
        return [0, *np.cumsum([decision.size for decision in self.decisions]).tolist()]

    def visible(self) -> NDArray[np.bool_]:
        """Which entries of the stacked x are the user's own."""
        return np.concatenate([np.arange(d.size) < d.size - d.hidden for d in (self.original or self).decisions])

    def lifted(self, *, publish_sets: bool = False) -> Problem:
        """The shared form: everyone decides all of x, and the coupling rows become the common set.

        `publish_sets` moves the agents' own sets into the common one too.
        """
        starts = self.starts()
        size, matrix = starts[-1], np.zeros((len(self.rows), starts[-1]))
        for start, decision in zip(starts, self.decisions, strict=False):
            for row, coefficients in decision.coupling.items():
                matrix[row, start : start + decision.size] = coefficients
        targets = np.array([row.target for row in self.rows])
        floors = np.array([-np.inf if row.inequality else row.target for row in self.rows])
        common = Region.everywhere(size).with_rows(matrix, floors, targets)
        members = [
            Member(m.name, 0, m.cost.embedded(starts[m.decision], size), m.region.embedded(starts[m.decision], size))
            for m in self.members
        ]
        if publish_sets:
            common = reduce(and_, (member.region for member in members), common)
            members = [replace(member, region=Region.everywhere(size)) for member in members]
        return Problem(tuple(members), (Decision("shared", size, tuple(range(len(members)))),), (), common, self)
