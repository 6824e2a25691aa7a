"""What one experiment adds to its paper's page."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from saddlenet.agents.convex.arrays import Array
from saddlenet.report.canvas import Plate
from saddlenet.studies.reproduce.history import History


class ComparedValue(NamedTuple):
    """Of the table that sets values side by side."""

    quantity: str
    printed: str
    true: str
    obtained: str


@dataclass(frozen=True)
class Findings:
    history: History
    notes: list[str]
    lines: list[ComparedValue]
    plates: list[Plate]
    curves: dict[str, Array] = field(default_factory=dict)
    """Columns beside the history's steps, saved as a table."""


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{round(value, 5) + 0.0:.6g}" for value in values)
