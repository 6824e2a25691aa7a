"""What one experiment adds to its paper's page."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from saddlenet.agents.convex.arrays import Array
from saddlenet.report.canvas import Plate
from saddlenet.studies.reproduce.history import History


class ComparedValue(NamedTuple):
    """One table row: a quantity as the paper prints it, as the central solution has it, and as our run got it."""

    quantity: str
    printed: str
    true: str
    obtained: str


@dataclass(frozen=True)
class Findings:
    """The results of one experiment: its run, and the notes, table rows and figures for the paper's page."""

    history: History
    notes: list[str]
    lines: list[ComparedValue]
    plates: list[Plate]
    curves: dict[str, Array] = field(default_factory=dict)
    """Named series with a value for each of the history's steps. They are saved as the columns of a CSV file."""


def listed(values: Iterable[float]) -> str:
    """Return the numbers as text with commas between them, rounded to five decimals and six digits at most."""
    return ", ".join(f"{round(value, 5) + 0.0:.6g}" for value in values)
