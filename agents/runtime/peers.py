"""An agent process's data sockets: frames out to its neighbours, and validated messages in."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Mapping

import msgspec
import zmq

from saddlenet.agents.algorithms.inbox import EPOCH_STAMPS
from saddlenet.agents.runtime.disclosure import Owner
from saddlenet.agents.runtime.link_meter import LinkMeter, Signal, takes_no_time
from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Node, Posting
from saddlenet.broker.events import EventQueue
from saddlenet.broker.protocol import wire
from saddlenet.broker.protocol.messages import LinkReport
from saddlenet.broker.protocol.wire import VERSION
from saddlenet.broker.transport import Socket, Transport, send

_MAX_BATCH_BYTES = wire.MAX_FRAME_BYTES // 4  # a larger frame with several messages is split in two
_MOST_EARLY = 256  # the most frames that are kept for an attempt that has not begun here
_SIGNALS = (float, int)  # a frame with one of these types in place of its entries is a ping or an echo
_QUIET_MS = 2000.0  # a neighbour that lives sends something about once a second


class Peers:
    """Carries messages between the agents of one process and their neighbours: in memory, directly or by the broker."""

    def __init__(
        self,
        run: int,
        transport: Transport,
        relay: Callable[[bytes], None],
        clock: Callable[[], float],
        owner: Owner | None,
    ) -> None:
        self._run, self._transport, self._relay, self._clock = run, transport, relay, clock
        self._owner = owner
        self._pack = msgspec.msgpack.Encoder(enc_hook=wire.python_number).encode
        self._endpoints: dict[int, str | None] = {}
        self._sockets: dict[tuple[str, str | None], Socket] = {}
        """The sockets are keyed by endpoint and key, since another agent may come to listen at the same address."""
        self.link_meter = LinkMeter(
            self._send_signal, lambda node, peer: peer in self.nodes and takes_no_time(node, peer)
        )
        self.nodes: dict[int, Node] = {}
        self.ready: dict[int, Node] = {}
        """The nodes that have something to do, such as a message that has come since they last advanced."""
        self._latest: tuple[float, dict[str, float]] = -1.0, {}
        """This cache holds a time, and when each endpoint's process had last been heard at that time."""
        self._early: deque[tuple[bytes, str | None]] = deque(maxlen=_MOST_EARLY)
        """Frames from neighbours that got the orders for the next attempt first."""
        self.begin(0, {}, {}, 0.0)

    def begin(self, attempt: int, nodes: dict[int, Node], seats: dict[int, int], now: float) -> None:
        """Begin an attempt with these nodes. `seats` maps an agent's position to its seat, where the two differ."""
        self._attempt, self.nodes, self.ready = attempt, nodes, dict(nodes)
        self._seats = seats
        self._routes: dict[int, Socket] = {}
        self.link_meter.begin(nodes, seats, now)
        self.held: EventQueue[tuple[Node, float, Posting]] = EventQueue()
        self.forgotten: set[tuple[int, int]] = set()
        """Each pair is a hosted agent, and a neighbour that has asked it for messages that it no longer has."""
        for node in nodes.values():
            if isinstance(node, LockStepNode) and node.links.keys() <= nodes.keys():
                node.keep_little()
        for _ in range(len(self._early)):
            data, key = self._early.popleft()
            self.accept(data, now, key)

    def rewired(self, now: float) -> None:
        self.link_meter.begin(self.nodes, self._seats, now)

    def locate(self, endpoints: Mapping[int, str | None]) -> None:
        """Set where each neighbour listens, keyed by its seat.

        One whose endpoint is None is reached through the broker.
        """
        if endpoints != self._endpoints:
            self._endpoints = dict(endpoints)
            self._routes = {}
            for address in self._sockets.keys() - {(at, self._key(seat)) for seat, at in endpoints.items()}:
                self._sockets.pop(address).close()

    def _key(self, seat: int) -> str | None:
        return self._transport.keys.agents.get(seat) if self._transport.keys else None

    def reports(self, index: int, now: float) -> tuple[LinkReport, ...]:
        def reconnections(peer: int) -> int:
            return max(self._transport.handshakes[self._key(self._seats.get(peer, peer)) or "none"] - 1, 0)

        return self.link_meter.reports(index, now, reconnections)

    def post(self, node: Node, now: float) -> None:
        """Send what the node has put out, or hold it until its release time."""
        postings, node.outgoing = node.outgoing, []
        if node.timed:
            for posting in postings:
                self.held.add(posting[1], (node, node.sent_at, posting))
        elif len(self.nodes) == 1 and len(postings) <= len(node.links):  # the usual case: nothing to put together
            for receiver, _, ack, entry in postings:
                body = entry and (entry[0], entry[1], entry[2], node.layouts[receiver].encode(entry[3]))
                self._write(node, receiver, ack, [body] if body else [], now)
        else:
            self._send(node, postings, now, now)

    def release(self, now: float) -> None:
        """Send the held messages whose delay has passed.

        A frame's timestamp is when its messages were made, so that ages and round trips include the waiting.
        """
        due: dict[tuple[Node, int, float], list[Posting]] = {}
        while self.held.next_time <= now:
            node, since, posting = self.held.pop()[1]
            due.setdefault((node, posting[0], since), []).append(posting)
            if posting[3] is not None:
                node.traffic.held(now - since)
        for (node, _, since), postings in due.items():
            self._send(node, postings, now, since)

    def _send(self, node: Node, postings: list[Posting], now: float, since: float) -> None:
        """Deliver the postings, in memory if the receiver is in this process.

        Messages for one receiver share a frame.
        """
        batches: dict[int, tuple[int, list[wire.Entry]]] = {}
        for receiver, _, ack, entry in postings:
            if receiver in self.nodes:
                if self.nodes[receiver].receive(node.index, ack, entry, since, now):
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
            self._write(node, receiver, ack, entries, since)

    def _write(self, node: Node, receiver: int, ack: int, entries: list[wire.Entry] | None, now: float) -> None:
        data = self._pack((VERSION, self._run, self._attempt, node.index, receiver, now, ack, entries))
        if entries:
            if len(data) > _MAX_BATCH_BYTES and len(entries) > 1:
                for half in (entries[: len(entries) // 2], entries[len(entries) // 2 :]):
                    self._write(node, receiver, ack, half, now)
                return
            node.traffic.bytes += len(data)
            self.link_meter.gauges[node.index][receiver].written = now
        sock = self._routes.get(receiver)
        if not (send(sock, data) if sock is not None else self._find_way(receiver, data)):
            node.traffic.dropped += len(entries or ())

    def _find_way(self, receiver: int, data: bytes) -> bool:
        """Send a frame through the broker or a socket, which is opened if need be. Returns whether it is on its way."""
        seat = self._seats.get(receiver, receiver)
        if seat not in self._endpoints:  # it has yet to join
            return False
        if (endpoint := self._endpoints[seat]) is None:
            if self._owner is not None:
                data = self._pack(
                    (*wire.decode_frame(data, self._run)[:5], 0.0, 0, [(0, 0, 0, self._owner.seal(seat, data))])
                )
            self._relay(data)
            return True
        address = endpoint, self._key(seat)
        if address not in self._sockets:
            self._sockets[address] = self._transport.dial(zmq.PUSH, *address)
        self._routes[receiver] = self._sockets[address]
        return send(self._routes[receiver], data)

    def _send_signal(self, signal: Signal, wait: float) -> None:
        self._release_signal(signal, self._attempt, self._clock() + wait if wait > 0 else -math.inf)

    def _release_signal(self, signal: Signal, attempt: int, due: float) -> None:
        if (wait := due - self._clock()) > 0:  # also after a timer, which may fire up to a millisecond early
            asyncio.get_running_loop().call_later(max(wait, 1.0) / 1000, self._release_signal, signal, attempt, due)
            return
        if attempt != self._attempt or not self.nodes:
            return
        if signal.receiver in self.nodes:
            self.link_meter.take(signal, self._clock())
            return
        header = VERSION, self._run, attempt, signal.sender, signal.receiver, signal.sent, signal.steps
        self._find_way(signal.receiver, self._pack((*header, True if signal.echo is None else signal.echo)))

    def ask_again(self, node: Node, sender: int, now: float) -> None:
        """Ask a sender to repeat its messages, from the stamp that the node wants."""
        if sender in self.nodes:
            self._repeat(self.nodes[sender], node.index, node.wanted_stamp, now)
        else:
            self._write(node, sender, node.wanted_stamp, None, now)

    def accept_relayed(self, data: bytes, now: float) -> None:
        """Accept a frame that came through the broker.

        In a federation the true frame is sealed, as the one body of an outer frame.
        """
        if self._owner is not None:
            try:
                sender, *_, entries = wire.decode_frame(data, self._run)[3:]
                data = self._owner.unseal(sender, entries[0][3] if isinstance(entries, tuple) and entries else b"")
            except wire.WireError:
                data = b""  # and so it is counted
        self.accept(data, now)

    def accept(self, data: bytes, now: float, key: str | None = None) -> None:
        """Hand a frame's messages to their node, or drop it whole and count it. `key` is the connection's."""
        try:
            _, _, attempt, sender, receiver, sent, ack, entries = wire.decode_frame(data, self._run)
            if attempt != self._attempt:
                if attempt > self._attempt:
                    self._early.append((data, key))
                return
            node = self.nodes[receiver]
            if key is not None and key != self._key(self._seats.get(sender, sender)):
                raise wire.WireError("speaking under another's name")
            gauge = self.link_meter.gauges[receiver][sender]
            if entries is None:
                self._repeat(node, sender, ack, now)
                return
            if isinstance(entries, _SIGNALS):
                self.link_meter.take(Signal(sender, receiver, sent, ack, None if entries is True else entries), now)
                return
            decode, messages = node.incoming[sender].decode, []
            for stamp, clock, delay, body in entries:
                messages.append((stamp, clock, delay, decode(body)))
        except (wire.WireError, KeyError):
            for node in list(self.nodes.values())[:1]:
                node.traffic.rejected += 1
            return
        if messages:
            self.link_meter.hear(gauge, node, sender, sent, messages[-1][0] % EPOCH_STAMPS, now)
        for entry in messages or (None,):
            if node.receive(sender, ack, entry, sent, now):
                self.ready[receiver] = node

    def _repeat(self, node: Node, receiver: int, stamp: int, now: float) -> None:
        if receiver not in node.links or stamp < 0:
            raise wire.WireError("a request for messages that were never sent")
        if not node.repeat(receiver, stamp, now):
            self.forgotten.add((node.index, receiver))
        postings, node.outgoing = node.outgoing, []
        self._send(node, postings, now, now)

    def silent(self, node: Node, now: float) -> list[int]:
        """Return the neighbours that the node misses, apart from those that are only slow.

        A neighbour is only slow if its process is this one, or is still heard.
        """
        gauges = self.link_meter.gauges[node.index]
        missed = [j for j in node.silent(now) if j in gauges]
        return [
            j for j in missed if not node.carries(j) or now - self._heard_process(j, gauges[j].heard, now) > _QUIET_MS
        ]

    def _heard_process(self, peer: int, heard: float, now: float) -> float:
        if peer in self.nodes:
            return now
        if self._latest[0] != now:
            self._latest = now, {}
            for gauges in self.link_meter.gauges.values():
                for j, gauge in gauges.items():
                    if endpoint := self._endpoints.get(self._seats.get(j, j)):
                        self._latest[1][endpoint] = max(self._latest[1].get(endpoint, 0.0), gauge.heard)
        return self._latest[1].get(self._endpoints.get(self._seats.get(peer, peer)) or "", heard)
