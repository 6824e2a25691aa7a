"""From a scenario's `network` section to a `Network`."""

import math
from dataclasses import replace
from typing import Any

from saddlenet.agents.graph import Edge, Graph
from saddlenet.broker.network import Delay, Event, LinkProfile, Loss, Network
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.graphs import Names
from saddlenet.scenarios.numbers import number
from saddlenet.scenarios.schema import (
    BurstSection,
    DelaySection,
    EventSection,
    ImpairmentSection,
    LinkSection,
    NetworkSection,
    exactly_one,
    validated,
)

_DISTRIBUTIONS = ("constant", "uniform", "normal", "lognormal", "exponential", "trace")


def build_network(section: NetworkSection, graph: Graph, names: Names) -> Network:
    default = _profile(section, LinkProfile(), section, ("network",))
    links = graph.links() if section.links else []
    overrides: dict[Edge, LinkProfile] = {}
    for k, entry in enumerate(section.links):
        for link in _selected(entry, links, names, ("network", "links", k)):
            overrides[link] = _profile(entry, overrides.get(link, default), section, ("network", "links", k))
    events = tuple(_event(entry, names, ("network", "events", k)) for k, entry in enumerate(section.events))
    slow = {names.find(name, ("network", "slow", name)): factor for name, factor in section.slow.items()}
    return Network(default, overrides, events, slow, section.step_ms)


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


def _delay(section: DelaySection, bound: float | None, inherited: float | None, at: KeyPath) -> Delay:
    kind = exactly_one(section, _DISTRIBUTIONS, at)
    given = getattr(section, kind)
    values = tuple(given) if isinstance(given, list | tuple) else (given,)
    if kind == "uniform" and values[0] > values[1]:
        raise Mistake((*at, kind), "write [shortest, longest], in that order")
    if section.unit == "steps" and kind in ("constant", "uniform") and any(value % 1 for value in values):
        raise Mistake((*at, kind), "a delay in steps is a whole number; for real time, add `unit: ms`")
    if kind in ("constant", "uniform", "trace"):
        longest = max(values)
        if kind != "trace" and bound is not None and longest > bound:
            raise Mistake(at, f"reaches {longest:g}, above max_delay {bound:g}; raise or remove max_delay")
        bound = longest if bound is None else min(bound, longest)
    elif bound is None and (bound := inherited) is None:
        raise Mistake(at, f"a {kind} delay has no bound of its own; add `max_delay` beside `delay`")
    return Delay(kind, values, section.unit, float(round(bound)) if section.unit == "steps" else bound)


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


def _event(entry: EventSection, names: Names, at: KeyPath) -> Event:
    kind, until = exactly_one(entry, ("partition", "crash", "delay"), at), entry.until or math.inf
    if until <= entry.at:
        raise Mistake((*at, "until"), f"must be later than `at`, which is {entry.at:g}")
    if kind != "delay" and (entry.agents is not None or entry.max_delay is not None):
        raise Mistake(at, "`agents` and `max_delay` belong to a delay spike; remove them")
    listed = entry.partition or ([[entry.crash]] if entry.crash is not None else [entry.agents] if entry.agents else [])
    groups = tuple(tuple(names.find(name, at) for name in group) for group in listed)
    if sum(map(len, groups)) != len({agent for group in groups for agent in group}):
        raise Mistake(at, "an agent is listed twice; keep it on one side")
    if entry.delay is None:
        return Event(kind, entry.at, until, entry.unit, groups)
    return Event(
        "spike", entry.at, until, entry.unit, groups, _delay(entry.delay, entry.max_delay, None, (*at, "delay"))
    )
