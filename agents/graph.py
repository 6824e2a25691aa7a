"""Who may send to whom. Everything here takes time linear in the number of edges."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

Edge = tuple[int, int]
Adjacency = Mapping[int, Sequence[int]]


@dataclass(frozen=True)
class Graph:
    count: int
    phases: tuple[tuple[Edge, ...], ...]
    """The edges in force at step t are phases[t % len(phases)]. An undirected edge stands once."""
    directed: bool = False
    rule: str = "metropolis"
    """How mixing weights follow from the degrees, unless they are given."""
    weights: tuple[tuple[tuple[int, int, float], ...], ...] = ()
    """For each phase: receiver, sender and weight, an agent's own included."""

    @property
    def varying(self) -> bool:
        return len(self.phases) > 1

    def links(self, phase: int | None = None) -> list[Edge]:
        """(sender, receiver) pairs of one phase, or of all."""
        edges = {edge for edges in (self.phases if phase is None else [self.phases[phase]]) for edge in edges}
        return sorted(edges if self.directed else edges | {(j, i) for i, j in edges})

    @cached_property
    def neighbours(self) -> dict[int, list[int]]:
        """Those an agent ever sends to or hears from."""
        links = self.links()
        return adjacency(range(self.count), sorted({*links, *((j, i) for i, j in links)}))

    def unbalanced(self) -> tuple[int, int] | None:
        """A phase, and an agent that sends on more links than it hears on in it."""
        for phase in range(len(self.phases) if self.directed else 0):
            links = self.links(phase)
            for agent in Counter(i for i, _ in links) - Counter(j for _, j in links):
                return phase, agent
        return None

    def weights_sum_to_one(self, axis: int) -> bool:
        """Of given weights: over each receiver's senders (0), or over each sender's receivers (1)."""
        for entries in self.weights:
            sums = [0.0] * self.count
            for entry in entries:
                sums[int(entry[axis])] += entry[2]
            if any(abs(total - 1) > 1e-9 for total in sums):
                return False
        return True

    def within(self, agents: Iterable[int]) -> dict[int, list[int]]:
        inside = dict.fromkeys(agents)
        return {i: [j for j in self.neighbours[i] if j in inside] for i in inside}


def adjacency(agents: Iterable[int], links: Iterable[Edge]) -> dict[int, list[int]]:
    result: dict[int, list[int]] = {agent: [] for agent in agents}
    for sender, receiver in links:
        result[sender].append(receiver)
    return result


def search(neighbours: Adjacency, start: int) -> dict[int, int]:
    """Everything reachable from `start`, nearest first, each with the agent it was reached from."""
    parents, queue = {start: start}, [start]
    for agent in queue:
        for other in neighbours[agent]:
            if other not in parents:
                parents[other] = agent
                queue.append(other)
    return parents


def sides(agents: Iterable[int], links: Sequence[Edge]) -> list[list[int]]:
    """One group if everyone reaches everyone along the links; otherwise groups that cannot all do so."""
    agents = list(agents)
    forward, backward = adjacency(agents, links), adjacency(agents, [(j, i) for i, j in links])
    groups: list[list[int]] = []
    placed: set[int] = set()
    for agent in agents:
        if agent not in placed and len(groups) < 10:
            groups.append(sorted(search(forward, agent).keys() & search(backward, agent).keys()))
            placed.update(groups[-1])
    rest = [agent for agent in agents if agent not in placed]
    return [*groups, rest] if rest else groups


def describe_sides(groups: Sequence[Sequence[int]], names: Sequence[str]) -> str:
    def side(group: Sequence[int]) -> str:
        more = f", and {len(group) - 8} more" if len(group) > 8 else ""
        return "[" + ", ".join(names[k] for k in group[:8]) + more + "]"

    return " | ".join(map(side, groups))
