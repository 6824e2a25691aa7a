"""The public part of a scenario: all but the agents' costs, sets and coefficients. It has the key `public: true`."""

from collections.abc import Mapping
from typing import Any

from saddlenet.scenarios.scenario import Scenario


def stand_in(public: Mapping[str, Any]) -> Scenario:
    """A scenario with the same names, rows, graph and network, and with nothing to solve."""
    data = {key: value for key, value in public.items() if key != "public"}
    coupling = {"coupling": dict.fromkeys(data.get("coupling", {}), 1)}
    data["agents"] = {
        name: {"cluster": agent["cluster"]} if "cluster" in agent else {} if "shared" in data else coupling
        for name, agent in data["agents"].items()
    }
    data["clusters"] = dict.fromkeys(data.get("clusters", {}), coupling)
    return Scenario(data)
