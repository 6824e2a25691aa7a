"""Puts the network's effects between an algorithm and its links."""

from collections.abc import Callable, Mapping

import numpy as np

from saddlenet.agents.agent import Agent
from saddlenet.agents.algorithms.base import Inbox, Outbox
from saddlenet.agents.chance import Purpose, stream
from saddlenet.broker.compression import CompressedLayout
from saddlenet.broker.layouts import Layout, Message

Step = Callable[[int, Inbox], Outbox]


def with_noise(step: Step, agent: Agent) -> Step:
    deviation = agent.effects.noise

    def noisy(message: Message, random: np.random.Generator) -> Message:
        if type(message) is tuple:
            return tuple(noisy(part, random) for part in message)
        return message + deviation * random.standard_normal(np.shape(message) or None)

    def noisy_step(t: int, inbox: Inbox) -> Outbox:
        random = stream(agent.seed, Purpose.NOISE, agent.index, t)
        return step(t, {sender: noisy(inbox[sender], random) for sender in sorted(inbox)})

    return noisy_step


class Compressor:
    """A message for all neighbours is compressed once, so that they all get the same."""

    def __init__(
        self, step: Step, agent: Agent, outgoing: Mapping[int, Layout], incoming: Mapping[int, Layout]
    ) -> None:
        self._step = step
        self._agent = agent
        self._outgoing = {j: layout for j, layout in outgoing.items() if isinstance(layout, CompressedLayout)}
        self._incoming = {j: layout for j, layout in incoming.items() if isinstance(layout, CompressedLayout)}

    def step(self, t: int, inbox: Inbox) -> Outbox:
        return self.compress(t + 1, self._step(t, {j: self._incoming[j].expand(body) for j, body in inbox.items()}))

    def compress(self, stamp: int, outbox: Outbox) -> Outbox:
        random = stream(self._agent.seed, Purpose.COMPRESSION, self._agent.index, stamp)
        if type(outbox) is dict:
            return {j: layout.compress(outbox[j], random) for j, layout in self._outgoing.items()}
        return next(iter(self._outgoing.values())).compress(outbox, random) if self._outgoing else b""


class Sitter:
    """Lets an agent sit out steps. Its state then stands still, and what has arrived waits for its next step."""

    def __init__(self, step: Step, agent: Agent, outbox: Outbox) -> None:
        self._step = step
        self._agent = agent
        self._unread: dict[int, Message] = {}
        self.outbox = outbox
        """The latest."""
        self.sat_out = False

    def step(self, t: int, inbox: Inbox) -> Outbox:
        self._unread.update(inbox)
        self.sat_out = self._agent.next_turn(t) != t
        if not self.sat_out:
            unread, self._unread = self._unread, {}
            self.outbox = self._step(t, unread)
        return self.outbox
