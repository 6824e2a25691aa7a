"""A network whose delays come from a Python function, and how that is saved without the function."""

from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.broker.links.network import LOST
from saddlenet.scenarios.graphs import Names
from saddlenet.scenarios.scenario import Scenario, parts_of

MOST_WRITTEN_DELAYS = 2_000_000  # about 20 MB of JSON


def written_out(scenario: Scenario, steps: int) -> dict[str, Any]:
    """The scenario's keys, with a delay function replaced by an aligned trace of this many steps for each link.

    Raises InputError if that would be too large, or if the function fails.
    """
    data = scenario.to_dict()
    parts = parts_of(scenario)
    if parts.delay_function is None:
        return data
    network = parts.network
    links = [link for link in parts.graph.links() if network.profile(*link).delay.kind == "function"]
    if len(links) * steps > MOST_WRITTEN_DELAYS:
        raise InputError(
            f"the delay function cannot be saved, as {steps:,} steps on {len(links):,} links are more than "
            f"{MOST_WRITTEN_DELAYS:,} delays; lower max_steps"
        )
    names = Names(parts.problem).all
    entries = []
    for sender, receiver in links:
        delay = network.profile(sender, receiver).delay
        draw = parts.delay_function.on_link(delay, sender, receiver)
        try:
            delays = [draw(stamp) for stamp in range(steps + 1)]
        except Exception as error:
            raise InputError(f"the delay function cannot be saved, as it failed: {error}") from None
        entry: dict[str, Any] = {"from": names[sender], "to": names[receiver]}
        if max(delays) == LOST:
            entry["loss"] = 1
        else:
            trace = [None if value == LOST else value for value in delays]
            entry["delay"] = {"trace": trace, "unit": delay.unit, "aligned": True}
        entries.append(entry)
    section = data["network"]
    # Defaults are tuned for the longest delay that the function may give, so that stays in the scenario.
    section["delay"] = {"uniform": [0, network.default.delay.bound], "unit": network.default.delay.unit}
    section["links"] = [*section.get("links", []), *entries]
    return data
