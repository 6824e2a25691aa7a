"""One agent's algorithm, its evidence and the layout of its messages, without any links."""

from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from saddlenet.agents.algorithms.adaptation import Adaptive
from saddlenet.agents.algorithms.base import Algorithm, Outbox
from saddlenet.agents.algorithms.handover import Handover
from saddlenet.agents.algorithms.inbox import Arrival, Held, Inbox, converted
from saddlenet.agents.algorithms.registry import user_traceback
from saddlenet.agents.convex.errors import LocalSolveError, NoLeastValue
from saddlenet.agents.runtime.affected import NOTHING_YET, ActivationFilter, BadData, Compressor, Step, with_noise
from saddlenet.agents.runtime.bundle import Bundle, kept_arrivals
from saddlenet.agents.runtime.checkpoint import Snapshot
from saddlenet.agents.runtime.disclosure import Disclosure, OpenDisclosure
from saddlenet.agents.runtime.mailbox import Mailbox
from saddlenet.agents.runtime.working_agent import ArrayAgent, WorkingAgent
from saddlenet.broker.links.delays import BadDelay
from saddlenet.broker.links.network import Network
from saddlenet.broker.links.timing import Late
from saddlenet.broker.links.traffic import Traffic
from saddlenet.broker.plain import from_plain, to_plain
from saddlenet.broker.protocol.compression import CompressedLayout
from saddlenet.broker.protocol.layouts import Layout, Message, VaryingLayout, describe, undescribe
from saddlenet.broker.protocol.messages import Failed, Overflowed, Reading, Sample, Settings
from saddlenet.broker.protocol.questions import (
    Answer,
    Question,
    Resample,
    Resampled,
)
from saddlenet.broker.protocol.wire import WireError, encode_typed, fixed_frame_size


def failure_of(error: Exception) -> Failed | Overflowed:
    """Return what an agent reports to the broker when its algorithm has raised this error."""
    if isinstance(error, OverflowError | FloatingPointError):
        return Overflowed()
    if isinstance(error, LocalSolveError | BadDelay):
        return Failed(str(error), unbounded=isinstance(error, NoLeastValue))
    return Failed("\n" + user_traceback(error))


class Core:
    """Starts and holds one agent's algorithm. Drivers call `step`, and read the first messages from `first`."""

    step: Step
    first: Outbox
    _update: Step
    _bad_data: BadData | None

    def __init__(
        self,
        bundle: Bundle,
        cls: type[Algorithm],
        settings: Settings,
        backoff: int = 0,
        handover: Handover[Algorithm] | None = None,
        clock: int = 0,
        now: float = 0.0,
        disclosure: Disclosure | None = None,
    ) -> None:
        """Start the algorithm. Without a `disclosure`, the agent gives its samples to the broker openly."""
        self.disclosure = disclosure or OpenDisclosure(bundle)
        self.agent = bundle.agent
        self.index = bundle.agent.index
        self.traffic = Traffic()
        self.samples: list[Sample] = []
        """The samples that have yet to be reported to the broker."""
        self.steps = 0
        self.clock = clock
        self.timing = settings.timing.resolved(bundle.waits)
        self.mailbox = Mailbox(kept_arrivals(cls))
        self.mailbox.now_ms = now
        self.adjustment: list[float] = []
        self.backlogs: dict[int, float] = {}
        self._receivers = sorted({j for phase in self.agent.phases for j in phase.receivers})
        self._start(bundle, cls, backoff, handover, settings.network)
        self.layouts = self._outgoing_layouts(bundle.waits)
        self.frame_sizes = {j: fixed_frame_size(self.index, j, layout.size) for j, layout in self.layouts.items()}
        any_layout = VaryingLayout() if self.varying else next(iter(self.layouts.values()), None)
        receivers = set(self._receivers)
        self.incoming: dict[int, Layout] = {
            j: layout
            for phase in self.agent.phases
            for j in phase.senders
            if (layout := self.layouts.get(j) if j in receivers else any_layout) is not None
        }
        self.activation_filter: ActivationFilter | None = None
        self._add_effects()

    def _add_effects(self) -> None:
        effects = self.agent.effects
        self._is_plain = not (self.varying or effects.compression is not None or effects.activation < 1)
        if self._is_plain:
            self.step = self._update
        elif self.varying:
            self.step = self._varying_step
        else:
            self.step = self._fixed_step
        if effects.compression is not None:
            compressor = Compressor(self.step, self.agent, self.layouts, self.incoming)
            self.step = compressor.step
            self.first = compressor.compress(0, self.first)
        if effects.activation < 1:
            self.activation_filter = ActivationFilter(self.step, self.agent, self.first)
            self.step = self.activation_filter.step

    def _follow_bad_data(self, network: Network) -> None:
        """Falsify the algorithm's messages as this network's events say."""
        events = network.bad_data(self.index)
        last = NOTHING_YET if self._bad_data is None else self._bad_data.last
        self._bad_data = BadData(self._honest_update, events, last) if events else None
        self._update = self._honest_update if self._bad_data is None else self._bad_data.step

    def follow_network(self, network: Network) -> None:
        """Go on after a change of the network's events."""
        self._follow_bad_data(network)
        if self._is_plain:
            self.step = self._update

    def hold(self, held: Held) -> None:
        """Let the algorithm read past messages from `held`. It replaces the mailbox where no driver fills that."""
        self.held = self.algorithm._runtime_held = held

    def _start(
        self,
        bundle: Bundle,
        cls: type[Algorithm],
        backoff: int,
        handover: Handover[Algorithm] | None,
        network: Network,
    ) -> None:
        agent = (ArrayAgent if cls.plain_arrays else WorkingAgent)(bundle.agent, self.traffic)
        parameters = bundle.parameters | {"backoff": backoff} if backoff else bundle.parameters
        self.algorithm = cls(agent, parameters)
        self.varying = cls.varying_messages
        self.hold(self.mailbox)
        self.algorithm._runtime_lag = bundle.lag
        self._honest_update: Step = self.algorithm.step
        if agent.effects.noise:
            self._honest_update = with_noise(self.algorithm.step, agent, rereads=self.timing.late == Late.STALE)
        self._bad_data = None
        self._follow_bad_data(network)
        first = self.algorithm.start()
        if handover is not None:
            first = self.algorithm.take_over(handover)
        if self._bad_data is not None:
            first = self._bad_data.falsified(first, self.clock, self.mailbox.now_ms)
        self.first = self._described(first) if self.varying else first

    def _outgoing_layouts(self, waits: bool) -> dict[int, Layout]:
        if not isinstance(self.first, dict) or self.varying:
            return dict.fromkeys(self._receivers, VaryingLayout() if self.varying else self._layout_of(self.first))
        if waits and set(self._receivers) - self.first.keys():
            raise ValueError(
                "start() must return a message for every neighbour, in a method that waits, "
                "unless the class sets `varying_messages`"
            )
        return {j: self._layout_of(self.first[j]) for j in self._receivers if j in self.first}

    def _layout_of(self, message: Message) -> Layout:
        compression = self.agent.effects.compression
        return Layout(message) if compression is None else CompressedLayout(message, compression)

    def _fixed_step(self, t: int, inbox: Inbox) -> Outbox:
        return self._update(t, inbox)

    def _varying_step(self, t: int, inbox: Inbox) -> Outbox:
        try:
            messages = {sender: undescribe(body) for sender, body in inbox.items() if body}
        except WireError:  # from an agent in this process: a frame with such numbers is dropped before this
            raise OverflowError from None
        return self._described(self._update(t, converted(inbox, messages, _undescribed)))

    def _described(self, outbox: Outbox) -> dict[int, bytes]:
        """Encode one message for each receiver.

        A neighbour that is left out gets no bytes, which tells it not to wait.
        """
        if not isinstance(outbox, dict):
            return dict.fromkeys(self._receivers, describe(outbox))
        if strangers := outbox.keys() - {*self.agent.neighbours}:
            raise ValueError(f"a message is addressed to {strangers.pop()!r}, which is not a neighbour's index")
        return {j: describe(outbox.get(j)) for j in self._receivers}

    def frame_size(self, receiver: int, message: Message) -> int:
        """Return the bytes in a frame with only this message, not counting its ack, stamp, clock and delay."""
        return fixed_frame_size(self.index, receiver, len(message)) if self.varying else self.frame_sizes[receiver]

    def snapshot_with(self, sent: Iterable[Outbox]) -> Snapshot | None:
        """Return a snapshot of the agent and these sent messages, or None if the algorithm cannot save its state."""
        try:
            state = self.algorithm.save_state()
            packed = b"" if state is None else encode_typed(to_plain(state))
        except (NotImplementedError, TypeError):  # more than plain data
            return None
        if not packed:
            return None
        falsified = b""
        if self._bad_data is not None and self._bad_data.last is not NOTHING_YET:
            falsified = encode_typed(to_plain([self._bad_data.last]))
        held = list(self._held_readings())
        return Snapshot(self.steps, self.clock, packed, self._encoded(sent), self.traffic.batches, held, falsified)

    def _held_readings(self) -> Iterator[Reading]:
        for sender in self.incoming:
            newest = self.held.newest(sender)
            arrivals = self.held.arrivals(sender)
            if newest is not None and all(arrival[0] != newest[0] for arrival in arrivals):
                yield self.reading(sender, newest, is_newest=True)  # the later ones push it out of the history again
            for arrival in arrivals:
                yield self.reading(sender, arrival, newest is not None and arrival[0] == newest[0])

    def reading(self, sender: int, arrival: Arrival, is_newest: bool) -> Reading:
        """Convert a held message to the form that can be saved."""
        stamp, clock, sent_ms, message = arrival
        return Reading(sender, stamp, self.incoming[sender].encode(message), clock, sent_ms, is_newest)

    def _encoded(self, sent: Iterable[Outbox]) -> list[bytes | dict[int, bytes]]:
        if self.varying:  # those are bytes already
            return list(sent)
        layouts = self.layouts.items()
        for_all = next(iter(self.layouts.values())).encode if layouts else lambda _: b""
        return [
            {j: layout.encode(outbox[j]) for j, layout in layouts if j in outbox}
            if isinstance(outbox, dict)
            else for_all(outbox)
            for outbox in sent
        ]

    def restore(self, snapshot: Snapshot) -> list[Outbox]:
        """Put the agent back in the snapshot's state, and return the messages that it had sent."""
        self.algorithm.restore_state(from_plain(msgspec.msgpack.decode(snapshot.state), dict))
        self.steps = snapshot.steps
        self.clock = max(self.clock, snapshot.clock)
        self.traffic.batches = snapshot.batches
        for held in snapshot.held:
            message = self.incoming[held.sender].decode(held.body)
            self.mailbox.add(held.sender, (held.stamp, held.clock, held.sent_ms, message), held.is_newest)
        if self._bad_data is not None and snapshot.falsified:
            (self._bad_data.last,) = from_plain(msgspec.msgpack.decode(snapshot.falsified), tuple)
        outboxes = [
            {
                j: layout.decode(sent if isinstance(sent, bytes) else sent[j])
                for j, layout in self.layouts.items()
                if isinstance(sent, bytes) or j in sent
            }
            for sent in snapshot.sent
        ]
        if self.activation_filter is not None and outboxes:
            self.activation_filter.outbox = outboxes[-1]
        return outboxes

    def adjust(self, adjustment: list[float]) -> None:
        """Pass a new adjustment from the coordinator to the algorithm, if that is adaptive."""
        if adjustment and adjustment != self.adjustment and isinstance(self.algorithm, Adaptive):
            self.adjustment = adjustment
            self.algorithm.adjust(adjustment)

    def damp(self, backlogs: dict[int, float]) -> None:
        """Tell an adaptive algorithm how many messages are in transit from each late neighbour, if that has changed."""
        if backlogs != self.backlogs and isinstance(self.algorithm, Adaptive):
            self.backlogs = backlogs
            self.algorithm.damp(backlogs)

    def sample(self) -> Sample | None:
        """Return a sample of the present state, or None if the broker is to have no samples."""
        return self.disclosure.sample(self.algorithm, self.steps, self.clock, self.traffic.counters())

    def take_sample(self) -> None:
        """Make a sample, and keep it for the next report."""
        sample = self.sample()
        if sample is not None:
            self.samples.append(sample)

    def answer(self, question: Question) -> Answer:
        if isinstance(question, Resample):
            self.take_sample()
            return Resampled()
        return self.disclosure.answer(question, self.algorithm, self.traffic)

    def has_overflowed(self) -> bool:
        """Whether any number of the algorithm's estimate is not finite."""
        estimate = self.algorithm.estimate()
        values = [estimate.x, estimate.multipliers, *estimate.extras.values()]
        return not all(np.isfinite(value).all() for value in values if value is not None)


def _undescribed(sender: int, stamp: int, body: bytes) -> Message:
    return undescribe(body)
