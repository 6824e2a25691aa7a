"""From a scenario's `network` section to a `Network`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from saddlenet.agents.graph import Edge, Graph
from saddlenet.broker.links.effects import Compression, Effects
from saddlenet.broker.links.network import LOST, Delay, Event, LinkProfile, Loss, Network, one_way_loss
from saddlenet.scenarios.delays import notes as delay_notes
from saddlenet.scenarios.delays.pairs import pairs_on_links
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.graphs import Names
from saddlenet.scenarios.numbers import number
from saddlenet.scenarios.schema import (
    DELAY_KINDS,
    BurstSection,
    DelaySection,
    EventSection,
    ImpairmentSection,
    LinkSection,
    NetworkSection,
    PairSection,
    exactly_one,
    validated,
)

_RANDOM_KINDS = ("uniform", "normal", "lognormal", "exponential", "samples")


def build_network(section: NetworkSection, graph: Graph, names: Names) -> Network:
    table = section.delay if section.delay is not None and section.delay.pairs else None
    links = graph.links() if section.links or table else []
    overrides: dict[Edge, LinkProfile] = {}
    if table is None:
        default = _profile(section, LinkProfile(), section, ("network",))
        if section.delay is not None:
            delay_notes.describe(section.delay, default)
    else:
        undelayed = LinkProfile(Delay(unit=table.unit))
        default = _profile(section.model_copy(update={"delay": None}), undelayed, section, ("network",))
        overrides = _from_pairs(table, section, default, links, names)
    without_delay = set(links) - overrides.keys()
    for k, entry in enumerate(section.links):
        at = ("network", "links", k)
        selected = _selected(entry, links, names, at)
        for link in selected:
            overrides[link] = _profile(entry, overrides.get(link, default), section, at)
        if entry.delay is not None:
            without_delay.difference_update(selected)
            delay_notes.describe(entry.delay, overrides[selected[0]])
    if table is not None and without_delay:
        delay_notes.warn_of_gaps(table, [(names.all[i], names.all[j]) for i, j in sorted(without_delay)])
    events = tuple(build_event(entry, graph, names, ("network", "events", k)) for k, entry in enumerate(section.events))
    slow = {names.find(name, ("network", "slow", name)): factor for name, factor in section.slow.items()}
    return Network(default, overrides, events, slow, section.step_ms, section.inject, _effects(section, graph))


def _from_pairs(
    table: DelaySection, whole: NetworkSection, default: LinkProfile, links: list[Edge], names: Names
) -> dict[Edge, LinkProfile]:
    """The profile of each link that the table of pairs has delays for."""
    at = ("network", "delay")
    exactly_one(table, DELAY_KINDS, at)
    pairs = table.pairs or []
    chosen = pairs_on_links(table, whole.regions, links, names.all)
    profiles = {
        k: _of_pair(pairs[k], table, whole.max_delay, default, (*at, "pairs", k)) for k in sorted(set(chosen.values()))
    }
    delay_notes.describe_pairs(table, profiles, len(chosen))
    return {link: profiles[k] for link, k in chosen.items()}


def _of_pair(
    pair: PairSection, table: DelaySection, bound: float | None, base: LinkProfile, at: KeyPath
) -> LinkProfile:
    exactly_one(pair, ("trace", "samples"), at)
    own = table.model_copy(update={"pairs": None, "trace": pair.trace, "samples": pair.samples})
    profile = replace(base, delay=_delay(own, bound, None, at))
    if pair.loss is None:
        return profile
    return replace(profile, loss=Loss(one_way_loss(pair.loss) if table.round_trip else pair.loss))


def _effects(section: NetworkSection, graph: Graph) -> Effects:
    compression = None
    if section.compression is not None:
        kind = exactly_one(section.compression, ("quantize", "top_k", "random_k"), ("network", "compression"))
        compression = Compression(kind, getattr(section.compression, kind))
    effects = Effects(compression, section.noise, section.activation, section.availability)
    if graph.weights and effects.link_chance < 1:
        raise Mistake(("graph", "weights"), "a matrix cannot follow links that come and go at random; name a rule")
    return effects


def _profile(entry: ImpairmentSection, base: LinkProfile, whole: NetworkSection, at: KeyPath) -> LinkProfile:
    changes: dict[str, Any] = entry.model_dump(include={"duplicate", "reorder", "bandwidth"}, exclude_none=True)
    if entry.delay is not None:
        same_unit = whole.delay is None or whole.delay.unit == entry.delay.unit
        changes["delay"] = _delay(entry.delay, entry.max_delay, whole.max_delay if same_unit else None, (*at, "delay"))
    elif entry.max_delay is not None:
        changes["delay"] = replace(base.delay, bound=min(base.delay.bound, entry.max_delay))
    if entry.loss is not None:
        changes["loss"] = _loss(entry.loss, (*at, "loss"))
    return replace(base, **changes)


def _kind_of(section: DelaySection, at: KeyPath) -> str:
    """Which kind of delay the section gives. Its other keys must suit that kind."""
    kind = exactly_one(section, DELAY_KINDS, at)
    if kind == "pairs":
        raise Mistake(at, "has delays for several links or hosts; give it as network.delay, or choose one `host`")
    if section.aligned and kind != "trace":
        raise Mistake((*at, "aligned"), "is for a `trace`; remove it")
    if section.every and (section.aligned or kind == "function"):
        raise Mistake((*at, "every"), "would hold a delay beyond the step that it is given for; remove it")
    if section.correlation and kind not in _RANDOM_KINDS:
        raise Mistake((*at, "correlation"), f"is for a random delay, which a `{kind}` is not; remove it")
    if section.round_trip and kind == "function":
        raise Mistake((*at, "round_trip"), "a function gives the delay of one direction; remove this key")
    return kind


def _one_way_values(section: DelaySection, kind: str) -> tuple[float, ...]:
    given = getattr(section, kind)
    listed = given if isinstance(given, list | tuple) else [given]
    directions = 2 if section.round_trip else 1
    values = [LOST if value is None else value / directions for value in listed]
    if kind == "lognormal":  # its sigma has no unit
        values[-1] = listed[-1]
    return tuple(sorted(values) if kind == "samples" else values)


def _delay(section: DelaySection, bound: float | None, inherited: float | None, at: KeyPath) -> Delay:
    kind = _kind_of(section, at)
    if kind == "function":
        return _function_delay(section, bound, at)
    values = _one_way_values(section, kind)
    if max(values) == LOST:
        raise Mistake((*at, kind), "every message of it is lost; give some delays, or write `loss: 1`")
    if kind == "uniform" and values[0] > values[1]:
        raise Mistake((*at, kind), "write [shortest, longest], in that order")
    if section.unit == "steps" and any(value % 1 for value in values):
        if kind in ("constant", "uniform"):
            raise Mistake((*at, kind), "a delay in steps is a whole number; for real time, add `unit: ms`")
        if kind in ("trace", "samples"):
            delay_notes.warn_of_rounding(section)
    if section.every and section.unit == "steps":
        raise Mistake((*at, "every"), "is for a delay in real time; add `unit: ms`, or remove it")
    if kind in ("constant", "uniform", "trace", "samples"):
        longest = max(values)
        if kind in ("constant", "uniform") and bound is not None and longest > bound:
            raise Mistake(at, f"reaches {longest:g}, above max_delay {bound:g}; raise or remove max_delay")
        bound = longest if bound is None else min(bound, longest)
    elif bound is None and (bound := inherited) is None:
        raise Mistake(at, f"a {kind} delay has no bound of its own; add `max_delay` beside `delay`")
    if section.unit == "steps":
        bound = float(round(bound))
    lost_round_trips = section.round_trip and LOST in values
    return Delay(
        kind, values, section.unit, bound, section.every, section.aligned, section.correlation, lost_round_trips
    )


def _function_delay(section: DelaySection, bound: float | None, at: KeyPath) -> Delay:
    if not callable(section.function):
        raise Mistake((*at, "function"), "a file never runs code; pass a function from Python, or give a `trace`")
    if at != ("network", "delay"):
        raise Mistake(at, "a function gets the sender and the receiver, so give it once, as network.delay")
    if bound is None:
        raise Mistake(at, "a function has no bound of its own; add `max_delay` beside `delay`")
    if section.unit == "steps":
        bound = float(math.floor(bound))
    return Delay("function", (0.0, bound), section.unit, bound)


def _loss(value: object, at: KeyPath) -> Loss:
    if not isinstance(value, dict):
        if not 0 <= (rate := number(value, at)) <= 1:
            raise Mistake(at, f"must be between 0 and 1, not {rate:g}; write 10% as 0.1")
        return Loss(rate)
    section = validated(BurstSection, value, at)
    if section.model_fields_set == {"rate", "burst"} and section.rate is not None and section.burst is not None:
        enter = section.rate / (1 - section.rate) / section.burst
        if enter > 1:
            raise Mistake(at, f"a rate of {section.rate:g} needs bursts of at least {enter * section.burst:.3g}")
        return Loss(0.0, 1.0, enter, 1 / section.burst)
    if section.good_to_bad is None or section.bad_to_good is None or section.model_fields_set & {"rate", "burst"}:
        raise Mistake(at, "bursty loss is {rate, burst}, or {good_to_bad, bad_to_good} with optional `good` and `bad`")
    return Loss(section.good, section.bad, section.good_to_bad, section.bad_to_good)


def _selected(entry: LinkSection, links: list[Edge], names: Names, at: KeyPath) -> list[Edge]:
    if (entry.between is None) == (entry.sender is None and entry.to is None):
        raise Mistake(at, "name the link with `between: [a, b]`, or with `from` and `to` (either or both)")
    if entry.between is not None:
        ends = {names.find(name, (*at, "between")) for name in entry.between}
        chosen = [link for link in links if set(link) == ends]
    else:
        sender, receiver = (None if name is None else names.find(name, at) for name in (entry.sender, entry.to))
        chosen = [(i, j) for i, j in links if sender in (None, i) and receiver in (None, j)]
    if not chosen:
        raise Mistake(at, "the graph has no such link; `saddlenet check` lists its edges")
    return chosen


def build_event(entry: EventSection, graph: Graph, names: Names, at: KeyPath) -> Event:
    kind = exactly_one(entry, ("partition", "cut", "crash", "delay", "bad_data"), at)
    until = entry.until or math.inf
    if until <= entry.at:
        raise Mistake((*at, "until"), f"must be later than `at`, which is {entry.at:g}")
    if kind != "delay" and (entry.agents is not None or entry.max_delay is not None):
        raise Mistake(at, "`agents` and `max_delay` belong to a delay spike; remove them")
    if entry.bad_data is not None:
        return _bad_data(entry, until, names.find(entry.bad_data, at), at)
    if entry.add is not None or entry.scale is not None or entry.stuck:
        raise Mistake(at, "`add`, `scale` and `stuck` belong to `bad_data`; remove them")
    if entry.delay is not None and None in (entry.delay.trace or ()):
        raise Mistake((*at, "delay"), "a delay spike loses no messages; remove the lost ones from its trace")
    listed = entry.partition or ([[entry.crash]] if entry.crash is not None else [entry.agents] if entry.agents else [])
    listed = [[name] for name in entry.cut] if entry.cut else listed
    groups = tuple(tuple(names.find(name, at) for name in group) for group in listed)
    if sum(map(len, groups)) != len({agent for group in groups for agent in group}):
        raise Mistake(at, "an agent is listed twice; keep it on one side")
    if entry.cut:
        if groups[1][0] not in graph.neighbours[groups[0][0]]:
            raise Mistake(at, f"the graph has no link between '{entry.cut[0]}' and '{entry.cut[1]}'")
        return Event("partition", entry.at, until, entry.unit, groups, one_link=True)
    if entry.delay is None:
        return Event(kind, entry.at, until, entry.unit, groups)
    delay = _delay(entry.delay, entry.max_delay, None, (*at, "delay"))
    delay_notes.describe(entry.delay, LinkProfile(delay))
    return Event("spike", entry.at, until, entry.unit, groups, delay)


def _bad_data(entry: EventSection, until: float, agent: int, at: KeyPath) -> Event:
    distorts = entry.add is not None or entry.scale is not None
    if distorts == bool(entry.stuck):
        raise Mistake(at, "say what is wrong with the data: `add`, `scale` or both, or else `stuck: true`")
    scale = 1.0 if entry.scale is None else entry.scale
    return Event(
        "bad_data", entry.at, until, entry.unit, ((agent,),), add=entry.add or 0.0, scale=scale, stuck=not distorts
    )


def network_keys(network: Network, names: Sequence[str]) -> dict[str, Any]:
    """The reverse of `build_network`."""
    plain = _profile_keys(LinkProfile())
    default = _profile_keys(network.default)
    keys = {key: value for key, value in default.items() if value != plain[key]}
    links = []
    for (sender, receiver), profile in network.overrides.items():
        own = _profile_keys(profile)
        differing = {key for key, value in own.items() if value != default[key] and value is not None}
        differing |= {"delay", "max_delay"} if differing & {"delay", "max_delay"} else set()
        links.append(
            {"from": names[sender], "to": names[receiver]} | {key: own[key] for key in own if key in differing}
        )
    effects = network.effects
    more = {
        "compression": effects.compression and {effects.compression.kind: effects.compression.amount},
        "noise": effects.noise,
        "activation": effects.activation < 1 and effects.activation,
        "availability": effects.availability < 1 and effects.availability,
        "links": links,
        "events": [_event_keys(event, names) for event in network.events],
        "slow": {names[agent]: factor for agent, factor in network.slow.items()},
        "step_ms": network.step_ms != 1 and network.step_ms,
    }
    return keys | {key: value for key, value in more.items() if value} | ({} if network.inject else {"inject": False})


def _delay_keys(delay: Delay) -> dict[str, Any]:
    directions = 2 if delay.round_trip else 1
    listed = [None if value == LOST else value * directions for value in delay.values]
    values = listed[0] if delay.kind in ("constant", "exponential") else listed
    options = {
        "every": delay.every,
        "aligned": delay.aligned,
        "correlation": delay.correlation,
        "round_trip": delay.round_trip,
    }
    cut_off = delay.kind not in ("constant", "uniform") or delay.bound >= max(delay.values)
    return {
        "delay": {delay.kind: values, "unit": delay.unit} | {key: value for key, value in options.items() if value},
        "max_delay": delay.bound if cut_off else None,
    }


def _profile_keys(profile: LinkProfile) -> dict[str, Any]:
    loss = profile.loss
    bursts = {"good_to_bad": loss.enter, "bad_to_good": loss.leave, "good": loss.good, "bad": loss.bad}
    return _delay_keys(profile.delay) | {
        "loss": bursts if loss.enter else loss.good,
        "duplicate": profile.duplicate,
        "reorder": profile.reorder,
        "bandwidth": profile.bandwidth if profile.bandwidth < math.inf else None,
    }


def _event_keys(event: Event, names: Sequence[str]) -> dict[str, Any]:
    groups = [[names[agent] for agent in group] for group in event.groups]
    keys: dict[str, Any] = {"at": event.at, "unit": event.unit} | (
        {"until": event.until} if event.until < math.inf else {}
    )
    if event.kind == "spike":
        return keys | _delay_keys(event.delay) | ({"agents": groups[0]} if groups else {})
    if event.kind == "bad_data":
        how = {"stuck": True} if event.stuck else {"add": event.add, "scale": event.scale}
        return keys | {"bad_data": groups[0][0]} | how
    if event.kind == "crash":
        return keys | {"crash": groups[0][0]}
    return keys | ({"cut": groups[0] + groups[1]} if event.one_link else {"partition": groups})
