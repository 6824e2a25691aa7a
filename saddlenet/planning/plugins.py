"""Finds the code that a special kind of problem adds to a run, so that generic code does not import it.

A plug-in is a folder of `saddlenet` with the name of the scenario key that states such a problem. It has one function
for each `Hook`. Each is imported when it is first needed, so other runs start no later for it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import Enum
from importlib import import_module
from typing import TYPE_CHECKING, Any

from saddlenet.agents.problem import Problem
from saddlenet.planning.spec import GridOutline, RunSpec

if TYPE_CHECKING:  # a broker's process reads no scenario, and starts sooner without that code
    from saddlenet.scenarios.scenario import ScenarioParts

_GRID = "grid"


class Hook(Enum):
    """The module and the name of each function. The file that calls one describes what it returns."""

    VERIFIER = "verifier", "verifier_for"  # verification/choosing.py
    REFERENCE = "reference", "solve_centrally"  # reference/finding.py
    AUDITOR = "auditor", "auditor_for"  # results/auditor.py
    PRESENTATION = "presentation", "presentation_for"  # report/presentation.py


def hook_of(plugin: str, hook: Hook) -> Callable[..., Any]:
    """Import and return one function of a plug-in."""
    module, name = hook.value
    function: Callable[..., Any] = getattr(import_module(f"saddlenet.{plugin}.{module}"), name)
    return function


def plugin_of_keys(keys: Mapping[str, object]) -> str | None:
    """Return the plug-in that a scenario with these keys needs, if any."""
    return _GRID if keys.get(_GRID) else None


def plugin_of_scenario(parts: ScenarioParts) -> str | None:
    """Return the plug-in that audits and shows this scenario's answer, if any."""
    return _GRID if parts.grid else None


def plugin_of_problem(problem: Problem) -> str | None:
    """Return the plug-in that solves this problem centrally, if the generic solvers cannot."""
    return _GRID if problem.areas else None


def plugin_of_run(spec: RunSpec) -> str | None:
    """Return the plug-in that verifies this run, if any."""
    if isinstance(spec.outline, GridOutline) or spec.outline.power is not None:
        return _GRID
    return None
