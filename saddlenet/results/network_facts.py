"""The `network` field of a result: what was injected, and apart from that, what was measured."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from saddlenet.agents.algorithms.common.checks import is_number
from saddlenet.broker.links.traffic import WORK, Counts
from saddlenet.broker.protocol.questions import Conclusion
from saddlenet.coordinator.events import MeasuredLink, Outcome
from saddlenet.planning.spec import RunSpec
from saddlenet.results.timing_facts import SLOW_LINK_MS, timing_facts


def network_facts(
    spec: RunSpec, counts: Counts, conclusions: Sequence[Conclusion], outcome: Outcome, delay_bound: object
) -> dict[str, object]:
    """`delay_bound` is the algorithm's, if it has one."""
    model = spec.settings.network
    in_steps: Counter[float] = Counter()
    in_ms: Counter[float] = Counter()
    for conclusion in conclusions:
        in_steps.update(conclusion.step_delays)
        in_ms.update(conclusion.ms_delays)
    histograms = {"steps": in_steps, "ms": in_ms}
    unit = "ms" if model.bound("ms") or (in_ms and not model.bound("steps")) else "steps"
    allowed = delay_bound if is_number(delay_bound) else spec.lag
    late = 0
    if allowed is not None:
        late += sum(count for delay, count in in_steps.items() if delay > allowed)
        late += sum(count for delay, count in in_ms.items() if delay > allowed * model.step_ms)
    return {name: count for name, count in counts._asdict().items() if name not in WORK} | {
        "rejected": outcome.rejected + max(counts.rejected, sum(conclusion.rejected for conclusion in conclusions)),
        "late": min(late, counts.messages),  # the histograms go on beyond the last sample
        "max_delay": max(histograms[unit], default=0),
        "delay_unit": unit,
        "delay_bound": model.bound(unit),
        "delays": {name: list(map(list, sorted(counts.items()))) for name, counts in histograms.items()},
        "links": list(map(_link, outcome.links)),
        **timing_facts(spec, counts, conclusions, outcome.links),
    }


def _link(link: MeasuredLink) -> dict[str, object]:
    return {
        "from": link.sender,
        "to": link.receiver,
        "rtt_ms": dict(zip(("median", "p99", "max"), link.round_trip or (None,) * 3, strict=True)),
        "longest_silence_ms": link.longest_silence,
        "reconnections": link.reconnections,
        "staleness_steps": dict(zip(("median", "max"), link.staleness or (None,) * 2, strict=True)),
        "outages_ms": [[round(since), None if until is None else round(until)] for since, until in link.outages],
        "delay_quantiles_ms": link.quantiles,
    }


def staleness_warning(links: Sequence[MeasuredLink], delay_bound: object, waited: bool) -> list[str]:
    """On one machine, agents that take turns on the cores run ahead too. Only a link that takes time is the cause."""
    if not is_number(delay_bound):
        return []
    stale = [
        (link.staleness[0], link.round_trip[0], link.sender, link.receiver)
        for link in links
        if link.staleness and link.round_trip and link.staleness[0] > delay_bound and link.quantiles[0] > SLOW_LINK_MS
    ]
    if not stale:
        return []
    steps, trip, sender, receiver = max(stale)
    effect = "The agents waited for them, which costs time but not accuracy" if waited else "The agents did not wait"
    return [
        f"messages from '{sender}' to '{receiver}' arrive about {steps:g} steps old (round trip {trip:g} ms), beyond "
        f"the delay_bound of {delay_bound:g}. {effect}"
    ]


def describe_links(links: Sequence[Mapping[str, Any]]) -> str:
    """One line on the `links` of a result. Empty if nothing was measured."""
    trips = [link["rtt_ms"] for link in links if link["rtt_ms"]["median"] is not None]
    if not trips:
        return ""
    parts = [f"round trip {median(t['median'] for t in trips):.3g} ms, at most {max(t['max'] for t in trips):,g} ms"]
    if any(link["outages_ms"] for link in links):
        parts.append(f"silent for up to {max(link['longest_silence_ms'] for link in links) / 1000:.1f} s")
    if count := sum(link["reconnections"] for link in links):
        parts.append(f"{count:,} reconnection{'s' * (count > 1)}")
    return "; ".join(parts) + " (measured)"
