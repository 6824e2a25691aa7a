"""Distributed optimization on real networks. The names in `__all__` are the public API; see docs/api.md."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from saddlenet.agents.agent import Agent
    from saddlenet.agents.algorithms.base import Algorithm, Estimate
    from saddlenet.agents.algorithms.common.summary import Summary
    from saddlenet.agents.algorithms.inbox import Inbox
    from saddlenet.api import run, run_async
    from saddlenet.broker.errors import InputError
    from saddlenet.live.control import Control
    from saddlenet.results.result import Interrupted, Result
    from saddlenet.results.run_folder import load_run
    from saddlenet.scenarios.scenario import Scenario, load
    from saddlenet.scenarios.splitting import split_data
    from saddlenet.studies.comparing import compare

__version__ = "0.1.0"
__all__ = [
    "Agent",
    "Algorithm",
    "Control",
    "Estimate",
    "Inbox",
    "InputError",
    "Interrupted",
    "Result",
    "Scenario",
    "Summary",
    "compare",
    "load",
    "load_run",
    "run",
    "run_async",
    "split_data",
]

# Imported on first use, so that an agent process loads only what it runs.
_HOMES = {
    "agents.agent": ("Agent",),
    "agents.algorithms.base": ("Algorithm", "Estimate"),
    "agents.algorithms.common.summary": ("Summary",),
    "agents.algorithms.inbox": ("Inbox",),
    "api": ("run", "run_async"),
    "broker.errors": ("InputError",),
    "studies.comparing": ("compare",),
    "scenarios.splitting": ("split_data",),
    "live.control": ("Control",),
    "results.result": ("Interrupted", "Result"),
    "results.run_folder": ("load_run",),
    "scenarios.scenario": ("Scenario", "load"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
