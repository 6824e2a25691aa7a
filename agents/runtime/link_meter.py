"""Measures each link from the timestamps of its frames. No I/O, and no two clocks need to agree. Times are in ms.

A receiver sends a few of the timestamps back, and the sender sets them against its own clock. A link that carries
nothing is sent a ping. The quickest recent round trip shows how the two clocks differ, which splits every other one
into the way there and the way back. Pings and echoes wait as injected messages do, but have random draws of their own.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

from saddlenet.agents.runtime.node import Node
from saddlenet.broker.links.link import Link
from saddlenet.broker.links.network import LOST, LinkProfile, Loss, Network
from saddlenet.broker.links.traffic import Traffic
from saddlenet.broker.protocol.messages import LinkReport, Trip

_ECHO_GAP_MS = 250.0  # the intended time between two echoes on a link
_SMALL = 10  # in a network of more agents, which may share one machine's cores, measuring is rarer in proportion
_FRAMES_PER_ECHO = 6  # there are at least this many frames for each echo, and the arrival of about this many is timed
_LONGEST_GAP_MS = 900.0  # the longest time between two pings, and between two reports
_STALL_MS = 1500.0  # after such a gap between beats, this process was too busy to listen, so the silence was its own
_OUTAGE_MS = 3000.0  # a silence this long is an outage, on a network with no injected delay


def outage_after(network: Network) -> float:
    """Return the time in ms after which a silence on a link counts as an outage."""
    return _OUTAGE_MS + 2 * network.bound("ms")


@dataclass(frozen=True, slots=True)
class Signal:
    """A ping or an echo. In an echo, `echo` is the timestamp of the frame or ping that it answers."""

    sender: int
    receiver: int
    sent: float
    steps: int
    """The step count of the agent that measures."""
    echo: float | None = None


@dataclass(slots=True)
class Gauge:
    """Holds one agent's measurements of its link to one neighbour."""

    heard: float
    reached: bool = False
    longest_silence: float = 0.0
    frames: int = 0
    """The number of data frames that have arrived since the last beat."""
    every: float = 1.0
    """One frame in so many is echoed. Choosing them by the clock would favour those that are held up."""
    countdown: float = 0.0
    stride: int = 1
    """The arrival of one frame in so many is timed."""
    written: float = -math.inf
    """The time at which a frame or a ping was last sent to the neighbour."""
    valid_from: float = -math.inf
    opening: float | None = None
    trips: list[Trip] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)
    """For each timed frame, this has its arrival time minus its timestamp."""
    recent: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=16))
    """The latest round trips, each with how far the neighbour's clock is ahead if both ways took equally long."""
    link: Link | None = None
    """The delay and faults that are injected into signals to the neighbour, or None if there are none."""


class LinkMeter:
    """Measures the links of the agents of one process.

    `send` delivers a signal after a given number of ms. A link for which `idle` returns True is not measured.
    """

    def __init__(self, send: Callable[[Signal, float], None], idle: Callable[[Node, int], bool]) -> None:
        self._send = send
        self._idle = idle
        self._nodes: Mapping[int, Node] = {}
        self._by_seats: dict[tuple[int, int], Gauge] = {}
        self.gauges: dict[int, dict[int, Gauge]] = {}
        self._began = 0.0
        self._reported = -math.inf
        self._beaten = math.inf

    def begin(self, nodes: Mapping[int, Node], seats: Mapping[int, int], now: float) -> None:
        """Start to measure the links of these nodes.

        Call it again after a change. `seats` maps an agent's position to its seat, where the two differ.
        """
        earlier, self._by_seats = self._by_seats, {}
        self._nodes = nodes
        self._began = now
        self.gauges = {index: {} for index in nodes}
        for index, node in nodes.items():
            for peer in node.agent.neighbours:
                if not self._idle(node, peer):
                    pair = seats.get(index, index), seats.get(peer, peer)
                    gauge = self.gauges[index][peer] = self._by_seats[pair] = earlier.get(pair) or Gauge(now)
                    gauge.link = _for_signals(node, peer)
                    gauge.recent.clear()  # the network or the neighbour's clock may be another now
                    gauge.countdown, gauge.every, gauge.written = 0.0, 1.0, -math.inf
            self._follow(node)

    def hear(self, gauge: Gauge, node: Node, peer: int, sent: float, steps: int, now: float) -> None:
        """Note that a data frame has arrived, and echo it if an echo is due."""
        if now - gauge.heard > gauge.longest_silence:
            gauge.longest_silence = now - gauge.heard
        gauge.heard = now
        gauge.reached = True
        gauge.frames += 1
        if gauge.frames % gauge.stride == 0 and gauge.recent:
            gauge.arrivals.append(now - sent)
        gauge.countdown -= 1
        if gauge.countdown <= 0:
            if gauge.every < _FRAMES_PER_ECHO or now - self._began < _ECHO_GAP_MS:  # until the rate is known
                gauge.every *= 1.5
            gauge.countdown = gauge.every
            self._signal(gauge, node, Signal(node.index, peer, now, steps, sent))

    def take(self, signal: Signal, now: float) -> None:
        """Answer a ping with an echo, or record the round trip that an echo completes."""
        gauge = self.gauges.get(signal.receiver, {}).get(signal.sender)
        if gauge is None or (node := self._nodes.get(signal.receiver)) is None:
            return
        gauge.longest_silence = max(gauge.longest_silence, now - gauge.heard)
        gauge.heard = now
        gauge.reached = True
        if signal.echo is None:
            self._signal(gauge, node, Signal(node.index, signal.sender, now, signal.steps, signal.sent))
            return
        trip = min(max(now - signal.echo, 0.0), 1e12)
        if gauge.opening is None or trip > outage_after(node.settings.network):  # its frame waited for a connection
            gauge.valid_from = now
        if gauge.opening is None:
            gauge.opening = trip
        if signal.echo >= gauge.valid_from:
            gauge.recent.append((trip, signal.sent - signal.echo - trip / 2))
            there = min(max(signal.sent - signal.echo - min(gauge.recent)[1], 0.0), trip)
            staleness = max(min(node.steps - signal.steps, node.steps) / 2 - 1, 0.0)
            gauge.trips.append(Trip(there, trip - there, staleness))

    def beat(self, now: float, forgive_stalls: bool = True) -> None:
        """Update how often frames are echoed, and ping the links that carry nothing. Call it a few times a second."""
        passed = now - self._beaten
        self._beaten = now
        for index, node in self._nodes.items():
            for peer, gauge in self.gauges[index].items():
                if forgive_stalls and passed > _STALL_MS:
                    gauge.heard = min(gauge.heard + passed, now)
                if passed > 0:
                    gauge.every = max((gauge.every + gauge.frames * _gap(node) / passed) / 2, _FRAMES_PER_ECHO)
                    gauge.stride = round(gauge.every / _FRAMES_PER_ECHO)
                    gauge.countdown = min(gauge.countdown, gauge.every)
                gauge.frames = 0
                if peer in node.links and now - gauge.written >= 0.9 * min(_gap(node), _LONGEST_GAP_MS):
                    gauge.written = now
                    self._signal(gauge, node, Signal(index, peer, now, node.steps))
            self._follow(node)

    def reports_due(self, now: float) -> bool:
        """Return whether it is time to report on the links. If so, the next interval starts now."""
        gap = min([_LONGEST_GAP_MS, *map(_gap, islice(self._nodes.values(), 1))])
        if due := now - self._reported >= 0.9 * gap:
            self._reported = now
        return due

    def _follow(self, node: Node) -> None:
        node.follow_latency({peer: min(g.recent)[0] / 2 for peer, g in self.gauges[node.index].items() if g.recent})

    def _signal(self, gauge: Gauge, node: Node, signal: Signal) -> None:
        if gauge.link is None:
            self._send(signal, 0.0)
        for _, release in gauge.link.send(node.clock, signal.sent, 0, node.steps) if gauge.link else ():
            self._send(signal, release - signal.sent)

    def reports(
        self, index: int, now: float, reconnections: Callable[[int], int] = lambda peer: 0
    ) -> tuple[LinkReport, ...]:
        """Return a report on each link of this agent, and forget the round trips and arrivals in those reports."""
        reports = []
        for peer, g in self.gauges.get(index, {}).items():
            silence = max(now - g.heard, 0.0)
            ahead = min(g.recent)[1] if g.recent else math.inf
            usable = outage_after(self._nodes[index].settings.network)  # longer ones waited for a connection
            arrivals = [max(delay, 0.0) for late in g.arrivals if (delay := late + ahead) < usable]
            longest = max(g.longest_silence, silence)
            reports.append(
                LinkReport(
                    peer,
                    g.trips,
                    arrivals,
                    g.opening,
                    max(g.heard, 0.0),
                    silence,
                    longest,
                    reconnections(peer),
                    g.reached,
                )
            )
            g.trips, g.arrivals = [], []
        return tuple(reports)


def _gap(node: Node) -> float:
    return _ECHO_GAP_MS * max(node.agent.count / _SMALL, 1.0)


def _for_signals(node: Node, peer: int) -> Link | None:
    """Return a model of the link's delay and faults for pings and echoes, or None if it has none.

    Partial loss is left out, since at the low rate of signals a burst of it would pass for an outage.
    """
    network = node.settings.network
    profile = network.profile(node.index, peer)
    delay = profile.delay
    if delay.kind == "trace" and not delay.aligned:
        delay = replace(delay, values=tuple(value for value in delay.values if value != LOST), round_trip=False)
    quiet = LinkProfile(delay, Loss(float(profile.loss.rate >= 1)), reorder=True)
    network = replace(network, default=quiet, overrides={})
    function = node.delay_function and replace(node.delay_function, for_pings=True)
    link = Link(network, node.index, peer, -1 - node.settings.seed, Traffic(), function)
    return None if link.perfect else link


def takes_no_time(node: Node, peer: int) -> bool:
    """Whether there is nothing to measure between two agents of one process."""
    network = node.settings.network
    there, back = network.profile(node.index, peer), network.profile(peer, node.index)
    faulty = any(event.touches(node.index, peer) for event in network.events)
    return not (faulty or any(p.delay.unit == "ms" or p.loss.rate >= 1 for p in (there, back)))
