"""Applies the network's effects to an algorithm: bad data, noise and compression, and the steps that it sits out."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.algorithms.base import Outbox
from saddlenet.agents.algorithms.inbox import Inbox, converted, inbox_of
from saddlenet.agents.chance import Purpose, stream
from saddlenet.broker.links.network import Event
from saddlenet.broker.protocol.compression import CompressedLayout
from saddlenet.broker.protocol.layouts import Layout, Message

Step = Callable[[int, Inbox], Outbox]


def with_noise(step: Step, agent: Agent, rereads: bool) -> Step:
    """Wrap a step so that noise is added to the messages that it reads.

    If steps read a message more than once (`rereads`), its noise is drawn by its stamp, so that it cannot be averaged
    away.
    """
    deviation = agent.effects.noise

    def noisy(message: Message, random: np.random.Generator) -> Message:
        if type(message) is tuple:
            return tuple(noisy(part, random) for part in message)
        return message + deviation * random.standard_normal(np.shape(message) or None)

    def noisy_by_stamp(sender: int, stamp: int, message: Message) -> Message:
        link = agent.index * agent.count + sender
        return noisy(message, stream(agent.seed, Purpose.HELD_NOISE, link, stamp))

    def noisy_step(t: int, inbox: Inbox) -> Outbox:
        seen = converted(inbox, {}, noisy_by_stamp)
        if rereads:
            seen.update({sender: latest.message for sender in inbox if (latest := seen.latest(sender))})
        else:
            random = stream(agent.seed, Purpose.NOISE, agent.index, t)
            seen.update({sender: noisy(inbox[sender], random) for sender in sorted(inbox)})
        return step(t, seen)

    return noisy_step


class BadData:
    """Falsifies the messages that an agent sends during its `bad_data` events. The agent itself does not notice."""

    def __init__(self, step: Step, events: Sequence[Event], last: Outbox) -> None:
        self._step = step
        self._events = events
        self.last = last
        """The latest messages as they were sent, which a stuck agent repeats."""

    def step(self, t: int, inbox: Inbox) -> Outbox:
        return self.falsified(self._step(t, inbox), inbox._held.clock + 1, inbox._held.now_ms)

    def falsified(self, outbox: Outbox, clock: int, now: float) -> Outbox:
        """Return the messages as the events that are active at this clock and time alter them."""
        for event in self._events:
            if not event.active(clock, now):
                continue
            if not event.stuck:
                outbox = _distorted(outbox, event)
            elif self.last is not NOTHING_YET:
                outbox = self.last
        self.last = outbox
        return outbox


NOTHING_YET = object()
"""This marker stands for the last messages of an agent that has sent none."""


def _distorted(outbox: Outbox, event: Event) -> Outbox:
    if outbox is None:
        return None
    if isinstance(outbox, dict):
        return {receiver: _distorted(message, event) for receiver, message in outbox.items()}
    if isinstance(outbox, tuple):
        return tuple(_distorted(part, event) for part in outbox)
    return event.scale * outbox + event.add


class Compressor:
    """Compresses what a step sends, and expands what it reads.

    A message for all neighbours is compressed once, so that they all get the same.
    """

    def __init__(
        self, step: Step, agent: Agent, outgoing: Mapping[int, Layout], incoming: Mapping[int, Layout]
    ) -> None:
        self._step = step
        self._agent = agent
        self._outgoing = {j: layout for j, layout in outgoing.items() if isinstance(layout, CompressedLayout)}
        self._incoming = {j: layout for j, layout in incoming.items() if isinstance(layout, CompressedLayout)}

    def step(self, t: int, inbox: Inbox) -> Outbox:
        messages = {j: self._incoming[j].expand(body) for j, body in inbox.items()}
        return self.compress(t + 1, self._step(t, converted(inbox, messages, self._expand)))

    def _expand(self, sender: int, stamp: int, body: bytes) -> Message:
        return self._incoming[sender].expand(body)

    def compress(self, stamp: int, outbox: Outbox) -> Outbox:
        random = stream(self._agent.seed, Purpose.COMPRESSION, self._agent.index, stamp)
        if isinstance(outbox, dict):
            return {j: layout.compress(outbox[j], random) for j, layout in self._outgoing.items()}
        return next(iter(self._outgoing.values())).compress(outbox, random) if self._outgoing else b""


class ActivationFilter:
    """Lets an agent sit out steps. Its state then stands still, and what has arrived waits for its next step."""

    def __init__(self, step: Step, agent: Agent, outbox: Outbox) -> None:
        self._step = step
        self._agent = agent
        self._unread: dict[int, Message] = {}
        self.outbox = outbox
        """The messages of the latest step that the agent really made."""
        self.sat_out = False

    def step(self, t: int, inbox: Inbox) -> Outbox:
        self._unread.update(inbox)
        self.sat_out = self._agent.next_turn(t) != t
        if not self.sat_out:
            unread, self._unread = self._unread, {}
            self.outbox = self._step(t, inbox_of(unread, inbox._held))
        return self.outbox
