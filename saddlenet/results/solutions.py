"""The answers of a changing run: one for its start, and one for each change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.status import Status
from saddlenet.results.labels import Labels


@dataclass(slots=True)
class Solution:
    """Kept compact, since a live run may gather many thousands."""

    change: str | None
    at_steps: int
    at_seconds: float
    labels: Labels
    started_again: bool = False
    status: str | None = None
    """None while the agents are at work on it."""
    message: str = ""
    steps: int = 0
    seconds: float = 0.0
    x: Array | None = None
    multipliers: Array | None = None
    objective: float | None = None
    error: float | None = None

    @property
    def settled(self) -> bool:
        return self.status == Status.CONVERGED

    def shown(self) -> dict[str, object]:
        return {
            "change": self.change,
            "at_steps": self.at_steps,
            "at_seconds": self.at_seconds,
            "started_again": self.started_again,
            "settled": self.settled,
            "steps": self.steps,
            "seconds": self.seconds,
            "x": {} if self.x is None else self.labels.split(self.x),
            "multipliers": {} if self.multipliers is None else self.labels.priced(self.multipliers),
            "objective": self.objective,
            "error": self.error,
        }


def solutions_table(solutions: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows, from a result's `solutions`."""
    rows = [
        [
            f"{entry['at_steps']:,}",
            f"{entry['at_seconds']:.2f}",
            "yes" if entry["settled"] else "no",
            f"{entry['steps']:,}",
            f"{entry['seconds']:.2f}",
            "-" if entry["error"] is None else f"{entry['error']:.1e}",
            (entry["change"] or "(the start)") + " (started again)" * entry["started_again"],
        ]
        for entry in solutions
    ]
    return ["at step", "at second", "settled", "steps", "seconds", "error", "change"], rows
