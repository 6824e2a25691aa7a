"""The driver under `pace: periodic` or `poisson` when nobody waits: steps follow the time, whatever has arrived.

Every message is sent, and none is sent again. The one exception is the first: an agent begins only when it has the
message stamped 0 of each sender, so those are neither delayed nor lost.

The step clock is the time since an origin, in units of `step_ms`. Real processes begin and resume at slightly different
times, so each frame carries its sender's origin, and all agents move to the latest. An agent that is behind its time
makes up the missed steps, and that moves nobody's origin.
"""

import math

from saddlenet.agents.algorithms.base import Algorithm, Outbox
from saddlenet.agents.algorithms.inbox import EPOCH_STAMPS, Arrival
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.node import Incarnation
from saddlenet.agents.runtime.unsynchronized import UnsynchronizedNode
from saddlenet.broker.links.timing import Late
from saddlenet.broker.protocol.messages import Settings
from saddlenet.broker.protocol.wire import Entry

_ROUNDING_MS = 1e-7  # a step comes this much after its time, so that rounding cannot put it before a message due then
# The most that two hosts' times differ. Each has the run's time from one message of the broker.
_CLOCK_ERROR_MS = 1000.0
_TIMER_MS = 1.0  # the resolution of a real timer
_NO_ORIGIN = 0  # a frame's `ack` has this if the sender gives no origin, and otherwise the origin plus one


class PacedNode(UnsynchronizedNode):
    """Runs an agent that steps at periodic or Poisson times, whatever has arrived."""

    def __init__(
        self, bundle: Bundle, cls: type[Algorithm], settings: Settings, incarnation: Incarnation, virtual: bool
    ) -> None:
        super().__init__(bundle, cls, settings, incarnation, virtual)
        self._method_waits = bundle.waits
        self._lag = bundle.lag
        self._position = float(self.clock)
        """The time of the next step since the origin, in units of `step_ms`."""
        self._sample_at = 0.0
        self._usable: dict[int, Arrival] = dict(self.mailbox.latest)
        """The newest usable message of each sender."""
        self._unread: set[int] = set()
        self._lacking = self.incoming.keys() - self.mailbox.latest.keys()
        """The senders whose first message has yet to come."""
        self._created = incarnation.now
        rejoining = self.restored or self.clock > 0
        self._listens_until = incarnation.now + self._silence if rejoining else -math.inf
        """Until this time a rejoining agent takes the first origin that it hears, since the others have gone on.

        It sends no origin of its own meanwhile.
        """
        self.resume(incarnation.now)
        self._plan_sample()

    def rewire(self, settings: Settings, now: float) -> None:
        super().rewire(settings, now)
        self.resume(now)
        self._sample_at = settings.first_step
        self._plan_sample()

    def _plan_sample(self) -> None:
        """Set when the next sample is due.

        Samples follow the time too, so that those of fast and slow agents show the same moment.
        """
        settings = self.settings
        slow = settings.network.slow
        fastest = min(slow.values()) if len(slow) == self.agent.count else 1.0
        end = settings.max_steps * fastest
        while self._sample_at <= self._position and self._sample_at < end:
            self._sample_at = min(self._sample_at + settings.sample_gap_at(int(self._sample_at)), end)

    def resume(self, now: float) -> None:
        self._origin = self._origin_for(now)

    def begin(self, now: float) -> None:
        if not self.restored:
            self.sent.append(self.first)
            for receiver in self.links:
                self._send_first(receiver, now)
        self.take_sample()

    def _send_first(self, receiver: int, now: float) -> None:
        message = self.first[receiver] if isinstance(self.first, dict) else self.first
        self.sent_at = now
        self.traffic.messages += 1
        self.outgoing.append((receiver, now, _NO_ORIGIN, (self._base, self._incarnation.clock, 0, message)))

    def awaited(self, now: float, for_ms: float) -> list[int]:
        return sorted(self._lacking) if now - self._created >= for_ms else []

    def repeat(self, receiver: int, stamp: int, now: float, at_once: bool = False) -> bool:
        """Send the first message again. No other is ever repeated."""
        self.traffic.retransmitted += 1
        self._send_first(receiver, now)
        return True

    def receive(self, sender: int, ack: int, entry: Entry | None, sent_ms: float, now: float) -> bool:
        self._heard[sender] = now
        if entry is None or self.steps >= self.settings.max_steps:
            return False
        stamp, clock, delay, message = entry
        self._count_arrival(sender, entry, sent_ms, now)
        is_first = stamp % EPOCH_STAMPS == 0
        usable_from = 0 if is_first else clock + max(delay, self._lag)
        self._delayed.add(usable_from, (sender, (stamp, clock, sent_ms, message)))
        completes = is_first and self._lacking == {sender}
        if is_first:
            self._lacking.discard(sender)
        if completes:
            self._origin = max(self._origin, self._origin_for(now))
        rejoins = ack != _NO_ORIGIN and self._follow_origin(ack - 1, clock, sent_ms, now)
        return completes or rejoins

    def _origin_for(self, now: float) -> float:
        """The origin at which the next step would be due now. Real frames carry it in whole ms."""
        origin = now - self._position * self.settings.network.step_ms
        return origin if self._virtual else math.ceil(origin)

    def _follow_origin(self, origin: int, clock: int, sent_ms: float, now: float) -> bool:
        """Take a neighbour's origin into account. Returns whether the next step may have come nearer."""
        step_ms = self.settings.network.step_ms
        if origin + (clock - 1) * step_ms > sent_ms + _CLOCK_ERROR_MS:  # it is from before a change of `step_ms`
            return False
        if now >= self._listens_until:
            self._origin = max(self._origin, origin)
            return False
        self._listens_until = -math.inf
        self._origin = origin
        self._position = max(self._position, math.ceil((now - origin) / step_ms))
        return True

    def advance(self, now: float) -> float:
        if self._lacking or self.steps >= self.settings.max_steps:
            return math.inf
        step_ms = self.settings.network.step_ms
        due = self._origin + self._position * step_ms
        if now < due + _ROUNDING_MS:
            return due + _ROUNDING_MS
        self.clock = math.floor(self._position)
        if self._crashes and self._crash_due(now):
            return math.inf
        if not self._virtual and now - due > step_ms * self._slowness + _TIMER_MS:
            self.traffic.overruns += 1
        self._step(due if self._virtual else now)
        # Even if the next step is overdue, the engine first gets a turn to deliver what has come.
        return max(self._origin + self._position * step_ms, now) + _ROUNDING_MS

    def _step(self, now: float) -> None:
        # A method that waits counts on a `t` that never skips, for its step sizes and for the graph of each step.
        outbox = self._update_with(self.steps if self._method_waits else self.clock, self._to_read(), now)
        self.clock += 1
        self._position += self._next_duration()
        # A method that waits reads an idle neighbour's old message at that neighbour's next turn.
        if self._method_waits or self.activation_filter is None or not self.activation_filter.sat_out:
            self._send(outbox, now + self.settings.network.step_ms if self._virtual else now)
        if self._position >= self._sample_at or self.steps == self.settings.max_steps:
            self.take_sample()
            self._plan_sample()

    def _to_read(self) -> dict[int, Arrival]:
        news = self._take_usable()
        self._usable.update(news)
        self._unread.update(news)
        wanted = max(self.steps - self._lag, 0)
        senders = self.agent.phase(wanted).senders if self._method_waits else self.incoming
        # Under a lag, the first message is the one that the first steps want, and so it is not late.
        rereads = self.timing.late == Late.STALE or (self._method_waits and wanted == 0)
        arrivals = {j: self._usable[j] for j in senders if j in self._usable and (rereads or j in self._unread)}
        self._unread.difference_update(arrivals)
        return arrivals

    def _send(self, outbox: Outbox, now: float) -> None:
        self.sent_at = now
        self.sent.append(outbox)
        origin = _NO_ORIGIN if now < self._listens_until else max(math.floor(self._origin) + 1, _NO_ORIGIN)
        for receiver in self.agent.phase(self.steps).receivers:
            if receiver not in self.links:
                continue
            message = outbox[receiver] if isinstance(outbox, dict) else outbox
            # In a method that waits, an empty message is news too: the one before it is no longer to be read.
            if self._method_waits or not self.varying or message:
                self._post(receiver, origin, self.clock, message, now)
