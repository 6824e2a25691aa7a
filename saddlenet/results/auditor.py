"""What a plug-in adds to the agents' answer, in a launcher that knows the whole problem."""

from collections.abc import Sequence
from typing import Protocol

from saddlenet.agents.problem import Problem
from saddlenet.planning.plugins import Hook, hook_of, plugin_of_scenario
from saddlenet.scenarios.scenario import ScenarioParts

Tables = dict[str, dict[str, float]]
"""A result's outputs, by table and by name."""


class Auditor(Protocol):
    """Checks an answer against the problem's own equations, and completes it."""

    def completed(self, outputs: Tables) -> Tables:
        """Return the outputs, with those that only the whole problem gives."""

    def findings(self, outputs: Tables) -> dict[str, float | None]:
        """Return the figures for the result's `check`."""

    def objection(self, x: Sequence[float], outputs: Tables, objective: float, tolerance: float) -> str | None:
        """Return why this answer cannot be a solution, or None if nothing speaks against it."""

    def explanation(self, seconds: float) -> str | None:
        """Return why a run found no solution, if the cause is found within this time."""

    def files(self, outputs: Tables, converged: bool) -> dict[str, str]:
        """Return the text of further files for the run's folder, by name."""


def auditor_for(parts: ScenarioParts, problem: Problem) -> Auditor | None:
    """Return the auditor of the scenario's plug-in, if it has one. `problem` is the form that the agents solve."""
    plugin = plugin_of_scenario(parts)
    if plugin is None:
        return None
    auditor: Auditor = hook_of(plugin, Hook.AUDITOR)(parts, problem)
    return auditor
