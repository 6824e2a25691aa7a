"""The network that a run measured, as a profile."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.results.result import Result

_HEADER = """\
# A measured network. Each link plays a sample of its delays in a loop.
# TCP sends a lost packet again, so the network's loss is here as the longer delays.
# To tune for this network while running on it, add `inject: false`.
"""


def profile_text(result: Result) -> str:
    """YAML. Names are written as JSON strings, so that any name stays text."""
    try:
        links = [link for link in result.network.get("links", []) if link["delay_quantiles_ms"]]
        if links:
            return _HEADER + "\n".join(_lines(result.scenario, links)) + "\n"
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{result.folder}: the saved run is damaged ({error!r}); run it again") from None
    raise InputError(f"{result.folder}: this run measured no link; run it again, with a process for each agent")


def _lines(name: str, links: Sequence[Mapping[str, Any]]) -> list[str]:
    typical = median(link["rtt_ms"]["median"] for link in links) / 2
    lines = [
        f"description: {json.dumps(f'Measured in a run of {name}, about {typical:.3g} ms')}",
        f"delay: {{constant: {typical:.4g}, unit: ms}}  # for any link that is not listed",
        "links:",
    ]
    for link in links:
        trace = sorted(map(float, link["delay_quantiles_ms"]), reverse=True)  # as in a stall: the first waits longest
        entry = {
            "from": link["from"],
            "to": link["to"],
            "delay": {"trace": trace, "unit": "ms", "every": round(median(trace) / 2, 3)},
        }
        lines.append(f"  - {json.dumps(entry)}")
    if outages := _outages(links):
        lines += ["events:", *(f"  - {json.dumps(event)}" for event in outages)]
    return lines


def _outages(links: Sequence[Mapping[str, Any]]) -> list[dict[str, object]]:
    """One cut for each edge and span of time. An outage that outlasted the run has no end."""
    spans: dict[tuple[str, ...], list[tuple[float, float]]] = defaultdict(list)
    for link in links:
        pair = tuple(sorted((link["from"], link["to"])))
        spans[pair] += [(since, math.inf if until is None else until) for since, until in link["outages_ms"]]
    events: list[dict[str, Any]] = []
    for pair, outages in spans.items():
        last: dict[str, Any] = {"until": -1}
        for since, until in sorted(outages):
            if since > last["until"]:
                events.append(last := {"at": since, "until": until, "unit": "ms", "cut": list(pair)})
            last["until"] = max(until, last["until"])
    return [{key: value for key, value in event.items() if value != math.inf} for event in events]
