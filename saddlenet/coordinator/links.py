"""Collects what the agents measure of their links, and notices outages. Agents are seats, and times are in ms."""

from collections import Counter, deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from saddlenet.broker.protocol.messages import LinkReport, Trip
from saddlenet.coordinator.events import LinkState, MeasuredLink

Pair = tuple[int, int]
_QUANTILES = 50  # the most quantiles of the delay that a link's summary has
_MOST_OUTAGES = 100  # kept for each link
_NAMED = 6  # the most links that one message names
_TOGETHER_MS = 800.0  # links that fail or recover within this time make one event


@dataclass
class _Log:
    round_trips: Counter[float] = field(default_factory=Counter)
    staleness: Counter[float] = field(default_factory=Counter)
    there: Counter[float] = field(default_factory=Counter)
    back: Counter[float] = field(default_factory=Counter)
    recent: deque[Trip] = field(default_factory=lambda: deque(maxlen=16))
    announced: bool = False
    """Whether the link's outage has been announced to the user."""
    opening: float | None = None
    longest_silence: float = 0.0
    reconnections: int = 0
    outages: deque[tuple[float, float | None]] = field(default_factory=lambda: deque(maxlen=_MOST_OUTAGES))

    @property
    def out(self) -> bool:
        return bool(self.outages) and self.outages[-1][1] is None


class LinkLog:
    """Keeps the delays and outages of each directed link, from the agents' reports."""

    def __init__(self) -> None:
        self._links: set[Pair] = set()
        self._logs: dict[Pair, _Log] = {}
        self._failed: list[Pair] = []
        self._mended: list[Pair] = []
        self._changed_at = 0.0

    def follow(self, links: Collection[Pair], now: float) -> None:
        """Set the links that the graph has from now on. An outage of a link that is gone ends now."""
        self._links = set(links)
        for pair, log in self._logs.items():
            if log.out and pair not in self._links:
                log.outages[-1] = log.outages[-1][0], now

    def take(self, agent: int, peer: int, report: LinkReport, outage_after: float, now: float) -> None:
        """Add an agent's report on one neighbour.

        A link's sender measures its round trips, and its receiver its silences.
        """
        if (agent, peer) in self._links:
            log = self._logs.setdefault((agent, peer), _Log())
            log.opening = report.opening
            for trip in report.trips:
                log.round_trips[_rounded(trip.there + trip.back)] += 1
                log.there[_rounded(trip.there)] += 1
                log.back[_rounded(trip.back)] += 1
                log.staleness[_rounded(trip.staleness)] += 1
                log.recent.append(trip)
        if (peer, agent) in self._links:
            log = self._logs.setdefault((peer, agent), _Log())
            log.there.update(map(_rounded, report.arrivals))
            log.longest_silence = max(log.longest_silence, report.longest_silence)
            log.reconnections = max(log.reconnections, report.reconnections)
            if (report.silence > outage_after) != log.out:
                if not (self._failed or self._mended):
                    self._changed_at = now
                since = report.heard
                (self._mended if log.out else self._failed).append((peer, agent))
                log.outages.append((log.outages.pop()[0], since) if log.out else (since, None))

    def events(self, names: Mapping[int, str], down: Collection[int], now: float) -> Iterator[tuple[str, str, float]]:
        """Yield the kind, message and time of each new outage or recovery.

        Links that fail together make one event, although their agents report in turn.
        """
        if now - self._changed_at < _TOGETHER_MS or not (self._failed or self._mended):
            return
        # A death has its own event. An agent that was cut off from the broker too tells its side only afterwards.
        failed = [(i, j) for i, j in self._failed if i not in down and not self._logs.get((j, i), _Log()).announced]
        for pair in failed:
            self._logs[pair].announced = True
        mended, self._failed, self._mended = self._mended, [], []
        if failed:
            since = min(self._logs[pair].outages[-1][0] for pair in failed)
            yield "outage", f"nothing arrives on {_listed(failed, names)}", since
        ended = [(since, until) for pair in mended for since, until in list(self._logs[pair].outages)[-1:] if until]
        told = [pair for pair in mended if self._logs[pair].announced]
        for pair in told:
            self._logs[pair].announced = False
        if ended and told:
            longest = max(until - since for since, until in ended)
            message = f"messages arrive again on {_listed(mended, names)}, after {longest / 1000:.1f} s"
            yield "recovery", message, max(until for _, until in ended)

    def staleness(self) -> float:
        """The recent delay of a typical link, in steps."""
        recent = [np.mean([t.staleness for t in log.recent]) for log in self._current().values() if len(log.recent) > 3]
        return float(np.mean(recent)) if recent else 0.0

    def _current(self) -> dict[Pair, _Log]:
        return {pair: log for pair, log in self._logs.items() if pair in self._links}

    def states(self) -> list[LinkState]:
        return [
            LinkState(*pair, _lately(log.recent) if log.recent else log.opening, log.out)
            for pair, log in self._current().items()
        ]

    def measured(self, names: Mapping[int, str]) -> list[MeasuredLink]:
        logs = self._current()
        return [_summary(names[i], names[j], log, logs.get((j, i), _Log())) for (i, j), log in sorted(logs.items())]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")  # three digits keep a histogram bounded


def _lately(trips: deque[Trip]) -> float:
    latest = list(trips)[-5:]
    return median(trip.there for trip in latest) + median(trip.back for trip in latest)


def _summary(sender: str, receiver: str, log: _Log, reverse: _Log) -> MeasuredLink:
    trips = log.round_trips or Counter([] if log.opening is None else [round(log.opening, 3)])
    there = log.there or Counter({trip / 2: 1 for trip in trips})
    count = min(there.total(), _QUANTILES)
    high, longest = _quantiles(trips, [0.99, 1.0]) or (0.0, 0.0)
    # TCP holds a link up after each loss. Each way is free most of the time, even where both at once are not.
    middle = min(round(sum(_quantiles(there, [0.5]) + _quantiles(reverse.there or log.back or there, [0.5])), 3), high)
    usual, stalest = _quantiles(log.staleness, [0.5, 1.0]) or (0.0, 0.0)
    return MeasuredLink(
        sender=sender,
        receiver=receiver,
        round_trip=(middle, high, longest) if trips else None,
        quantiles=_quantiles(there, [(k + 0.5) / count for k in range(count)]),
        staleness=(usual, stalest) if log.staleness else None,
        longest_silence=round(log.longest_silence, 1),
        reconnections=log.reconnections,
        outages=list(log.outages),
    )


def _quantiles(histogram: Counter[float], shares: list[float]) -> list[float]:
    if not histogram:
        return []
    values = sorted(histogram)
    reached = np.cumsum([histogram[value] for value in values])
    return [values[k] for k in np.searchsorted(reached, np.array(shares) * reached[-1])]


def _listed(links: list[Pair], names: Mapping[int, str]) -> str:
    pairs = set(links)
    shown = [
        f"{names[i]} {'<->' if (j, i) in pairs else '->'} {names[j]}"
        for i, j in sorted(pairs)
        if i < j or (j, i) not in pairs
    ]
    return ", ".join(shown[:_NAMED]) + (f" and {len(shown) - _NAMED} more links" if len(shown) > _NAMED else "")
