"""What a run returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.status import Status

RUN_FORMAT = 1


@dataclass(eq=False)
class Result:
    """The fields are those of `--json`, with arrays in `x`. See docs/results.md."""

    status: str
    message: str
    scenario: str
    algorithm: str
    engine: str
    parameters: dict[str, Any]
    seed: int
    tolerance: float
    steps: int
    x: dict[str, Array]
    multipliers: dict[str, float]
    objective: float | None
    residuals: dict[str, float]
    reference: dict[str, Any] | None
    network: dict[str, Any]
    agents: dict[str, dict[str, Any]]
    seconds: dict[str, float]
    optimal_value: float | None = None
    outputs: dict[str, dict[str, float]] = field(default_factory=dict)
    state: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    events: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    trace: dict[str, Array] = field(default_factory=dict, repr=False)
    """Columns with one entry for each sample of the run."""
    folder: str | None = None
    """Where it was saved, if it was."""
    lower_bound: float | None = None
    """The dual value at the returned prices, where it is finite."""
    check: dict[str, float | None] = field(default_factory=dict)
    """The `distance` from the optimum and the duality `gap`, if the returned state was checked."""
    solutions: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """Of a live or changing run: one entry for its start, and one for each change."""
    work: dict[str, int] = field(default_factory=dict)
    """Of all agents: `gradients`, local `solves`, and the `samples` of data that the gradients read."""
    reading: list[str] = field(default_factory=list)
    """How an imported file was understood."""
    iterations: int | None = None
    """Of interior-point, which takes several steps for one."""

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    def to_dict(self) -> dict[str, Any]:
        """Everything but the trace, as strict JSON data."""
        saved = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "trace"}
        return {key: json_ready(value) for key, value in {"format": RUN_FORMAT, **saved}.items()}

    def __repr__(self) -> str:
        return f"<Result {self.status}: {self.algorithm} on '{self.scenario}', {self.steps:,} steps>"


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, carrying the run so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def json_ready(value: object) -> Any:
    """Arrays become lists, and numbers that are not finite become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
