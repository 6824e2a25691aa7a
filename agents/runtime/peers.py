"""An agent process's data sockets: frames out to its neighbours, and validated messages in."""

from collections import deque
from collections.abc import Callable, Mapping

import msgpack
import zmq

from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Node, Posting
from saddlenet.broker import wire
from saddlenet.broker.events import EventQueue
from saddlenet.broker.transport import Socket, Transport, send
from saddlenet.broker.wire import VERSION

_MAX_BATCH_BYTES = wire.MAX_FRAME_BYTES // 4


class Peers:
    def __init__(self, run: int, transport: Transport, relay: Callable[[bytes], None]) -> None:
        self._run, self._transport, self._relay = run, transport, relay
        self._pack = msgpack.Packer().pack
        self._endpoints: dict[int, str | None] = {}
        self._sockets: dict[str, Socket] = {}
        self.nodes: dict[int, Node] = {}
        self.ready: dict[int, Node] = {}
        """Those that have received something since they last advanced."""
        self.begin(0, {})

    def begin(self, attempt: int, nodes: dict[int, Node]) -> None:
        self._attempt, self.nodes, self.ready = attempt, nodes, dict(nodes)
        self.held: EventQueue[tuple[Node, float, Posting]] = EventQueue()
        # What a waiting neighbour may still ask for again, should a connection break with frames in it.
        self._sent: dict[int, dict[int, deque[wire.Entry]]] = {
            index: {receiver: deque(maxlen=2 * node.history.capacity) for receiver in node.links}
            for index, node in nodes.items()
            if isinstance(node, LockStepNode)
        }

    def locate(self, endpoints: Mapping[int, str | None]) -> None:
        """No endpoint means: through the broker."""
        self._endpoints = dict(endpoints)
        for endpoint in self._sockets.keys() - self._endpoints.values():
            self._sockets.pop(endpoint).close()

    def post(self, node: Node, now: float) -> None:
        """Send what the node has put out, or hold it until its release time."""
        postings, node.outgoing = node.outgoing, []
        if node.timed:
            for posting in postings:
                self.held.add(posting[1], (node, node.sent_at, posting))
        else:
            self._send(node, postings, now)

    def release(self, now: float) -> None:
        due: dict[Node, list[Posting]] = {}
        while self.held.next_time <= now:
            node, since, posting = self.held.pop()[1]
            due.setdefault(node, []).append(posting)
            if posting[3] is not None:
                node.traffic.held(now - since)
        for node, postings in due.items():
            self._send(node, postings, now)

    def _send(self, node: Node, postings: list[Posting], now: float) -> None:
        """Messages for one receiver share a frame."""
        batches: dict[int, tuple[int, list[wire.Entry]]] = {}
        for receiver, _, ack, entry in postings:
            if receiver in self.nodes:
                if self.nodes[receiver].receive(node.index, ack, entry, now):
                    self.ready[receiver] = self.nodes[receiver]
                if entry is not None:
                    node.traffic.bytes += wire.frame_size(node.frame_size(receiver, entry[3]), ack, entry)
                continue
            entries = batches[receiver][1] if receiver in batches else []
            batches[receiver] = ack, entries
            if entry is not None:
                stamp, clock, delay, message = entry
                entries.append((stamp, clock, delay, node.layouts[receiver].encode(message)))
        for receiver, (ack, entries) in batches.items():
            if self._sent:
                self._sent[node.index][receiver].extend(entries)
            self._write(node, receiver, ack, entries, now)

    def _write(self, node: Node, receiver: int, ack: int, entries: list[wire.Entry] | None, now: float) -> None:
        data = self._pack((VERSION, self._run, self._attempt, node.index, receiver, now, ack, entries))
        if entries:
            if len(data) > _MAX_BATCH_BYTES and len(entries) > 1:
                for half in (entries[: len(entries) // 2], entries[len(entries) // 2 :]):
                    self._write(node, receiver, ack, half, now)
                return
            node.traffic.bytes += len(data)
        endpoint = self._endpoints[receiver]
        if endpoint is None:
            self._relay(data)
        elif not send(self._sockets.get(endpoint) or self._dial(endpoint, receiver), data):
            node.traffic.dropped += len(entries or ())

    def _dial(self, endpoint: str, receiver: int) -> Socket:
        keys = self._transport.keys
        self._sockets[endpoint] = self._transport.dial(zmq.PUSH, endpoint, keys.agents[receiver] if keys else None)
        return self._sockets[endpoint]

    def ask_again(self, node: LockStepNode, sender: int, now: float) -> None:
        if sender not in self.nodes:
            self._write(node, sender, node.history.oldest, None, now)

    def accept(self, data: bytes, now: float, key: str | None = None) -> None:
        """Hand a frame's messages to their node, or drop it whole and count it. `key` is the connection's."""
        try:
            _, _, attempt, sender, receiver, _, ack, entries = wire.decode_frame(data, self._run)
            node = self.nodes[receiver]
            if key is not None and (keys := self._transport.keys) is not None and not keys.may_speak_as(key, sender):
                raise wire.WireError("speaking under another's name")
            if attempt != self._attempt:
                return
            if entries is None:
                self._repeat(node, sender, ack, now)
                return
            decode, messages = node.incoming[sender].decode, []
            for stamp, clock, delay, body in entries:
                messages.append((stamp, clock, delay, decode(body)))
        except (wire.WireError, KeyError):
            for node in list(self.nodes.values())[:1]:
                node.traffic.rejected += 1
            return
        for entry in messages or (None,):
            if node.receive(sender, ack, entry, now):
                self.ready[receiver] = node

    def _repeat(self, node: Node, receiver: int, stamp: int, now: float) -> None:
        if entries := [entry for entry in self._sent[node.index][receiver] if entry[0] >= stamp]:
            node.traffic.messages += len(entries)
            node.traffic.retransmitted += len(entries)
            self._write(node, receiver, 0, entries, now)
