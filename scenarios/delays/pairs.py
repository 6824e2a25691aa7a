"""Finds each link's entry in a table of delays between agents, regions or hosts."""

from collections.abc import Mapping, Sequence

from saddlenet.agents.graph import Edge
from saddlenet.broker.errors import suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.schema import DelaySection

_REGIONS = ("network", "regions")


def pairs_on_links(
    table: DelaySection, regions: Mapping[str, str], links: Sequence[Edge], agents: Sequence[str]
) -> dict[Edge, int]:
    """Link -> its place in `table.pairs`. A direction that is not listed takes the entry of the opposite one."""
    entries: dict[tuple[str | None, str], int] = {}
    for k, pair in enumerate(table.pairs or ()):
        if entries.setdefault((pair.sender, pair.to), k) != k:
            raise Mistake(("network", "delay", "pairs", k), "repeats an earlier pair; keep one of them")
    known = list(dict.fromkeys(name for ends in entries for name in ends if name is not None))
    places = [regions[agent] if regions.get(agent) in known else agent for agent in agents]
    of_hosts = all(sender is None for sender, _ in entries)
    one_path = len({frozenset(ends) for ends in entries}) == 1
    if set(places).isdisjoint(known) and (of_hosts or one_path) and not (regions and len(entries) > 1):
        return _in_turn(table, known, links, len(entries), warn=not one_path)
    if set(places).isdisjoint(known) or places != list(agents):
        _check_regions(table, regions, known, agents, every_agent=not of_hosts)
    chosen = {}
    for sender, receiver in links:
        start = places[sender]
        end = places[receiver]
        listed = [ends for ends in ((start, end), (end, start), (None, end), (None, start)) if ends in entries]
        if listed:
            chosen[sender, receiver] = entries[listed[0]]
    if links and not chosen:
        raise Mistake(("network", "delay"), "none of its pairs is a link of the graph, which `saddlenet check` lists")
    return chosen


def _in_turn(table: DelaySection, known: list[str], links: Sequence[Edge], count: int, warn: bool) -> dict[Edge, int]:
    """For measurements that were not made between the agents. Both directions of a link share an entry."""
    if warn:
        with notes.about(notes.DERIVED):
            notes.warn(
                f"{table.file_name}: none of the hosts {notes.some_of(known)} is an agent, so the "
                "links take their delays in turn; give each agent its host in `network.regions`, or choose one `host`"
            )
    edges = sorted({tuple(sorted(link)) for link in links})
    turns = {edge: k % count for k, edge in enumerate(edges)}
    return {link: turns[tuple(sorted(link))] for link in links}


def _check_regions(
    table: DelaySection, regions: Mapping[str, str], known: list[str], agents: Sequence[str], every_agent: bool
) -> None:
    """Names in `regions` that are no agent's are allowed: agents may join and leave during a run."""
    source = table.file_name
    for agent in agents:
        if agent in regions and regions[agent] not in known:
            raise Mistake((*_REGIONS, agent), f"{source} has no '{regions[agent]}'; {suggest(regions[agent], known)}")
    missing = [agent for agent in agents if agent not in regions and agent not in known]
    if missing and every_agent:
        raise Mistake(
            _REGIONS,
            f"{source} has delays between {notes.some_of(known)}; say in which of these to find "
            f"{notes.some_of(missing)}, as in `regions: {{{missing[0]}: {known[0]}}}` under `network`",
        )
