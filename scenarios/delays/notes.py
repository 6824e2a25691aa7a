"""Says what was read from a file of delays. The lines are made from the network's keys, so they follow every change."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, median

from saddlenet.broker.links.delays import at_score
from saddlenet.broker.links.network import LOST, Delay, LinkProfile, one_way_loss
from saddlenet.scenarios import notes
from saddlenet.scenarios.schema import DelaySection


def describe(section: DelaySection, profile: LinkProfile) -> None:
    """For a delay that came from a file, and the profile that was built with it."""
    if not section.source:
        return
    delay = profile.delay
    if delay.kind == "trace":
        found = _traces(section, [delay])
    else:
        found = f"{_distribution(delay)} one way"
        if section.round_trip:
            found = f"round trips, halved: {found}"
    _say(section, [found, *_effects(section, [profile])])


def describe_pairs(table: DelaySection, used: Mapping[int, LinkProfile], links: int) -> None:
    """`used` has the profile of each entry of the table that one of the `links` has."""
    if not table.source or not used:
        return
    profiles = list(used.values())
    extent = f"{len(used):,} of its {notes.counted(len(table.pairs or ()), 'pair')} on {notes.counted(links, 'link')}"
    traces = [profile.delay for profile in profiles if profile.delay.kind == "trace"]
    medians = [median(_arrived(profile.delay)) for profile in profiles]
    found = [f"{extent} (each direction counts)"]
    if traces:
        found.append(_traces(table, traces))
    elif table.round_trip:
        found.append("round trips, halved")
    found.append(f"the links' medians are {min(medians):.4g} to {max(medians):.4g} {table.unit} one way")
    _say(table, [*found, *_effects(table, profiles)])


def warn_of_gaps(table: DelaySection, links: Sequence[tuple[str, str]]) -> None:
    """These links are not in the table of pairs."""
    edges = list(dict.fromkeys(" - ".join(sorted(link)) for link in links))
    with notes.about(notes.DERIVED):
        notes.warn(
            f"{table.file_name} has no delay for {notes.some_of(edges)}, "
            "so these links have none; add them to it, or give them a delay under `network.links`"
        )


def warn_of_rounding(section: DelaySection) -> None:
    """Some of these delays in steps are no whole numbers."""
    halved = ", once halved," if section.round_trip else ""
    with notes.about(notes.DERIVED):
        notes.warn(
            f"{section.file_name} has delays in steps that{halved} are not whole, so they are rounded; "
            "if they are real times, add `unit: ms` under `delay`"
        )


def _say(section: DelaySection, parts: list[str]) -> None:
    with notes.about(notes.DERIVED):
        notes.understood(f"delays from {section.source}: " + "; ".join(parts))


def _arrived(delay: Delay) -> list[float]:
    return [value for value in delay.values if value != LOST]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _traces(section: DelaySection, traces: list[Delay]) -> str:
    arrived = [value for delay in traces for value in _arrived(delay)]
    count = sum(len(delay.values) for delay in traces)
    lost = count - len(arrived)
    losses = f"{lost:,} lost ({_percent(lost / count)})" if lost else "none lost"
    middle = median(arrived)
    if not section.round_trip:
        return f"{notes.counted(count, 'one-way delay')}, median {middle:.4g} {section.unit}, {losses}"
    one_way = f"a median of {middle:.4g} {section.unit}"
    if lost:
        one_way += f" and a loss of {_percent(one_way_loss(lost / count))}"
    measured = f"{notes.counted(count, 'round trip')}, median {2 * middle:.4g} {section.unit}, {losses}"
    return f"{measured}; halved to {one_way} each way"


def _distribution(delay: Delay) -> str:
    first = delay.values[0]
    last = delay.values[-1]
    if first == last and delay.kind != "normal":
        return f"a constant {first:.4g} {delay.unit}"
    shape = f"{first:.4g} to {last:.4g} {delay.unit}"
    if delay.kind == "normal":
        shape = f"normal with a deviation of {last:.4g} {delay.unit}"
    elif delay.kind != "samples":
        shape = f"{delay.kind}, {shape}"
    if delay.correlation:
        shape += f", correlation {delay.correlation:g}"
    return f"{shape}, median {at_score(delay, 0.0):.4g} {delay.unit}"


def _effects(section: DelaySection, profiles: list[LinkProfile]) -> list[str]:
    """What else befalls a message on these links, whether the file or the user said so."""
    first = profiles[0]
    effects = []
    loss = fmean(profile.loss.rate for profile in profiles)
    if any(profile.delay.kind != "trace" for profile in profiles):
        effects.append(f"a loss of {_percent(loss)} each way" if loss else "no loss")
    elif loss:
        effects.append(f"a further loss of {_percent(loss)} each way")
    if first.duplicate:
        effects.append(f"{_percent(first.duplicate)} duplicates")
    if first.bandwidth < math.inf:
        effects.append(f"{first.bandwidth:,.0f} bytes a second")
    measured = [profile.delay for profile in profiles if profile.delay.kind in ("trace", "samples")]
    rounding = 0.5 if section.unit == "steps" else 0.0
    cut_off = [delay.bound for delay in measured if max(delay.values) > delay.bound + rounding]
    if cut_off:
        effects.append(f"cut off at max_delay, {cut_off[0]:g} {section.unit}")
    return effects
