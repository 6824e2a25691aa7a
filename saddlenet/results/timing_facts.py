"""What a result says of its timing: where the messages went, how old they were, and what the runtime shielded."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from saddlenet.broker.links.timing import Late, Pace
from saddlenet.broker.links.traffic import Counts, Flight
from saddlenet.broker.protocol.questions import Conclusion
from saddlenet.coordinator.events import MeasuredLink
from saddlenet.planning.spec import RunSpec

SLOW_LINK_MS = 10.0
"""Agents that take turns on one machine's cores are rarely this late, so a longer delay is the network's own."""
_NOTABLE_OVERRUNS = 0.05  # of the steps


def deliveries(counts: Counts) -> dict[str, int]:
    """Splits the copies that were sent and not dropped into `delivered` and `in_flight`."""
    under_way = max(counts.messages + counts.duplicated - counts.dropped, 0)
    # Each agent counts up to its own last sample, so a receiver may have counted a message that its sender has not.
    delivered = min(counts.delivered, under_way)
    return {"delivered": delivered, "in_flight": under_way - delivered}


def timing_facts(
    spec: RunSpec, counts: Counts, conclusions: Sequence[Conclusion], links: Sequence[MeasuredLink]
) -> dict[str, object]:
    """The entries of a result's `network` that are about timing."""
    ages: Counter[int] = Counter()
    for conclusion in conclusions:
        ages.update(conclusion.ages)
    flights = [flight for conclusion in conclusions for flight in conclusion.flights]
    timing = spec.timing
    can_be_late = timing.late == Late.WAIT or timing.follows_the_time
    return deliveries(counts) | {
        "timing": {"late": str(timing.late) if can_be_late else None, "pace": str(timing.pace)},
        "shielded": _shielding(spec, counts, links),
        "ages": [[age, count] for age, count in sorted(ages.items()) if count],
        "overruns": sum(conclusion.overruns for conclusion in conclusions),
        "first_messages": _first_messages(spec, flights),
    }


def _shielding(spec: RunSpec, counts: Counts, links: Sequence[MeasuredLink]) -> str | None:
    """What the runtime did to protect the method from the network, and how to turn that off."""
    slow_links = spec.settings.network.bound("ms") > 0 or any(
        link.quantiles and link.quantiles[0] > SLOW_LINK_MS for link in links
    )
    done = []
    if spec.timing.late == Late.WAIT:
        if counts.waits or (slow_links and not spec.lag):
            done.append("waited for late messages")
        if counts.retransmitted:
            done.append("sent lost messages again")
        effect = "so the network cost time, and did not change the iterates"
        remedy = "--set timing.late=stale turns that off"
        if spec.needs_every_message:
            remedy = "this method cannot do without that"
    elif spec.timing.pace == Pace.ADAPTIVE:
        if slow_links or counts.withheld:
            done.append("slowed the agents to the pace of their links")
        if counts.withheld:
            done.append(f"withheld {counts.withheld:,} messages")
        effect = "so the method did not feel the whole delay"
        remedy = "--set timing.pace=periodic turns that off"
    if not done:
        return None
    return f"the runtime {' and '.join(done)}, {effect}; {remedy}"


def _first_messages(spec: RunSpec, flights: Sequence[Flight]) -> dict[str, object]:
    """On the step clock if the delays are logical, since no real time passes then."""
    network = spec.settings.network
    in_steps = network.bound("steps") > 0 and not network.bound("ms")
    rows = []
    for flight in sorted(flights, key=lambda flight: flight[:3]):
        times = (flight.sent_clock, flight.arrived_clock) if in_steps else (flight.sent_ms, flight.arrived_ms)
        rounded = [None if time is None else round(time, 3) for time in times]
        rows.append([spec.names[flight.sender], spec.names[flight.receiver], flight.stamp, flight.fate, *rounded])
    return {"unit": "steps" if in_steps else "ms", "messages": rows}


def overrun_warning(spec: RunSpec, conclusions: Sequence[Conclusion], steps: int) -> list[str]:
    """`steps` are those of all agents together."""
    overruns = sum(conclusion.overruns for conclusion in conclusions)
    if overruns <= _NOTABLE_OVERRUNS * steps:
        return []
    return [
        f"{min(overruns / max(steps, 1), 1):.0%} of the steps began more than a period late, as the processes could "
        f"not keep a period of {spec.settings.network.step_ms:g} ms. That changes the ages of the messages; raise "
        "network.step_ms, or use --engine sim"
    ]


def describe_timing(network: Mapping[str, Any]) -> str:
    """One line on the timing and the ages of a result. Empty if every message was read at once."""
    ages = network.get("ages", [])
    timing = network.get("timing")
    if not ages or timing is None or (ages[-1][0] == 0 and timing["pace"] == Pace.ADAPTIVE):
        return ""
    mean = sum(age * count for age, count in ages) / sum(count for _, count in ages)
    read = f"the messages read were {mean:.3g} steps old on average, and at most {ages[-1][0]:,}"
    return f"{timing_in_words(timing)}; {read}"


def timing_in_words(timing: Mapping[str, str | None]) -> str:
    return ", ".join(f"{key}: {value}" for key, value in timing.items() if value)


def describe_fates(network: Mapping[str, Any]) -> list[str]:
    """The counts of a result that are not zero, in words. Results of earlier releases lack some."""
    names = (
        "delivered",
        "dropped",
        "in_flight",
        "withheld",
        "duplicated",
        "retransmitted",
        "rejected",
        "late",
        "waits",
    )
    return [f"{network[name]:,} {name.replace('_', ' ')}" for name in names if network.get(name)]
