"""Collects what the agents measure of their links, and notices outages. Agents are seats, and times are in ms."""

from collections import Counter, deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from saddlenet.broker.messages import LinkReport
from saddlenet.monitoring.news import LinkState, MeasuredLink

Pair = tuple[int, int]
_QUANTILES = 50
_MOST_OUTAGES = 100  # kept for each link
_NAMED = 6


@dataclass
class _Log:
    round_trips: Counter[float] = field(default_factory=Counter)
    staleness: Counter[float] = field(default_factory=Counter)
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=5))
    recent_staleness: deque[float] = field(default_factory=lambda: deque(maxlen=16))
    opening: float | None = None
    longest_silence: float = 0.0
    reconnections: int = 0
    outages: deque[tuple[float, float | None]] = field(default_factory=lambda: deque(maxlen=_MOST_OUTAGES))

    @property
    def out(self) -> bool:
        return bool(self.outages) and self.outages[-1][1] is None


class LinkLog:
    def __init__(self) -> None:
        self._links: set[Pair] = set()
        self._logs: dict[Pair, _Log] = {}
        self._failed: list[Pair] = []
        self._mended: list[Pair] = []
        self._changed_at = 0.0

    def follow(self, links: Collection[Pair], now: float) -> None:
        """The graph's links from now on."""
        self._links = set(links)
        for pair, log in self._logs.items():
            if log.out and pair not in self._links:
                log.outages[-1] = log.outages[-1][0], now

    def take(self, agent: int, peer: int, report: LinkReport, outage_after: float, now: float) -> None:
        """The sender measures round trips, and the receiver silences."""
        if (agent, peer) in self._links:
            log = self._logs.setdefault((agent, peer), _Log())
            log.opening = report.opening
            log.round_trips.update(float(f"{trip:.3g}") for trip in report.round_trips)  # a bounded histogram
            log.staleness.update(float(f"{steps:.3g}") for steps in report.staleness)
            log.recent.extend(report.round_trips)
            log.recent_staleness.extend(report.staleness)
        if (peer, agent) in self._links:
            log = self._logs.setdefault((peer, agent), _Log())
            log.longest_silence = max(log.longest_silence, report.longest_silence)
            log.reconnections = max(log.reconnections, report.reconnections)
            if (report.silence > outage_after) != log.out:
                if not (self._failed or self._mended):
                    self._changed_at = now
                since = max(now - report.silence, 0.0)
                (self._mended if log.out else self._failed).append((peer, agent))
                log.outages.append((log.outages.pop()[0], since) if log.out else (since, None))

    def events(self, names: Mapping[int, str], down: Collection[int], now: float) -> Iterator[tuple[str, str, float]]:
        """Kind, message and time. Links that fail together, as their agents report in turn, make one event."""
        if now - self._changed_at < 600 or not (self._failed or self._mended):
            return
        failed = [pair for pair in self._failed if pair[0] not in down]  # a death has its own event
        mended, self._failed, self._mended = self._mended, [], []
        if failed:
            since = min(self._logs[pair].outages[-1][0] for pair in failed)
            yield "outage", f"nothing arrives on {_listed(failed, names)}", since
        ended = [(since, until) for pair in mended for since, until in list(self._logs[pair].outages)[-1:] if until]
        if ended:
            longest = max(until - since for since, until in ended)
            message = f"messages arrive again on {_listed(mended, names)}, after {longest / 1000:.1f} s"
            yield "recovery", message, max(until for _, until in ended)

    def staleness(self) -> float:
        """The recent delay of a typical link, in steps."""
        recent = [np.mean(log.recent_staleness) for log in self._current().values() if len(log.recent_staleness) > 3]
        return float(np.mean(recent)) if recent else 0.0

    def _current(self) -> dict[Pair, _Log]:
        return {pair: log for pair, log in self._logs.items() if pair in self._links}

    def states(self) -> list[LinkState]:
        return [
            LinkState(*pair, median(log.recent) if log.recent else log.opening, log.out)
            for pair, log in self._current().items()
        ]

    def measured(self, names: Mapping[int, str]) -> list[MeasuredLink]:
        return [_summary(names[i], names[j], log) for (i, j), log in sorted(self._current().items())]


def _summary(sender: str, receiver: str, log: _Log) -> MeasuredLink:
    trips = log.round_trips or Counter([] if log.opening is None else [round(log.opening, 3)])
    count = min(trips.total(), _QUANTILES)
    middle, high, longest = _quantiles(trips, [0.5, 0.99, 1.0]) or (0.0, 0.0, 0.0)
    usual, stalest = _quantiles(log.staleness, [0.5, 1.0]) or (0.0, 0.0)
    return MeasuredLink(
        sender=sender,
        receiver=receiver,
        round_trip=(middle, high, longest) if trips else None,
        quantiles=_quantiles(trips, [(k + 0.5) / count for k in range(count)]),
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
