"""ZeroMQ sockets on an asyncio loop. Reading through `add_reader` is over twice as fast as `zmq.asyncio`."""

import asyncio
import socket
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import TypeVar

import zmq
from zmq.utils import z85

from saddlenet.broker.errors import InputError
from saddlenet.broker.hosts import is_loopback, split_address
from saddlenet.broker.protocol.wire import MAX_FRAME_BYTES
from saddlenet.broker.security import Keys

Socket = zmq.Socket[bytes]
Outcome = TypeVar("Outcome")

_EVENTS, _POLLIN, _NOBLOCK = zmq.EVENTS, int(zmq.POLLIN), int(zmq.NOBLOCK)
_BATCH = 256  # at most this many messages are read before the loop's other work gets a turn
_raw_send = zmq.backend.Socket.send


def run_loop(main: Coroutine[object, None, Outcome]) -> Outcome:
    """Run `main` to its end and return its result, on uvloop if that is installed and otherwise on asyncio's loop."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)


def send(sock: Socket, data: bytes) -> bool:
    """Send `data` without blocking. Return False if it was not sent because the peer's queue is full."""
    try:
        _raw_send(sock, data, _NOBLOCK)
    except zmq.Again:
        return False
    return True


class Transport:
    """Owns the ZeroMQ sockets of one process. Create it inside the running loop, and after any fork."""

    def __init__(self, keys: Keys | None, sockets: int) -> None:
        self.keys = keys
        self.refused = 0
        self.handshakes: Counter[str] = Counter()
        """How often each public key has connected."""
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, sockets + 64)
        self._loop = asyncio.get_running_loop()
        self._watched: list[int] = []
        self._monitored: list[Socket] = []
        if keys is not None:
            self._serve_allow_list(keys)

    def listen(self, kind: int, host: str, port: int) -> tuple[Socket, int]:
        """Bind a socket of ZeroMQ type `kind`, and return it with its port. Port 0 asks for any free port.

        Without keys, only a loopback address is allowed.
        """
        if self.keys is None and not is_loopback(host):
            raise InputError(f"cannot listen on {host} without keys; `saddlenet deploy` writes bundles that have them")
        sock = self._socket(kind)
        if kind == zmq.ROUTER:
            sock.set(zmq.ROUTER_HANDOVER, 1)  # without this, a peer that reconnects is ignored
            sock.set(zmq.SNDHWM, 100_000)  # a ROUTER drops silently at its high-water mark
        sock.set(zmq.BACKLOG, 1024)
        if self.keys is not None:
            sock.set(zmq.CURVE_SERVER, 1)
            sock.set(zmq.CURVE_SECRETKEY, self.keys.secret.encode())
            self._count_refusals(sock)
        try:
            sock.bind(f"tcp://{socket.gethostbyname(host)}:{port or '*'}")  # bind takes no DNS name
        except (OSError, zmq.ZMQError) as error:
            raise InputError(f"cannot listen on {host}:{port}: {error}; choose another address with --bind") from None
        return sock, split_address(sock.get_string(zmq.LAST_ENDPOINT))[1]

    def dial(self, kind: int, endpoint: str, peer_key: str | None, identity: bytes = b"") -> Socket:
        """Return a socket of ZeroMQ type `kind` that connects to `endpoint`, encrypted if both sides have keys."""
        sock = self._socket(kind)
        if identity:
            sock.set(zmq.IDENTITY, identity)
        if self.keys is not None and peer_key is not None:
            sock.set(zmq.CURVE_SERVERKEY, peer_key.encode())
            sock.set(zmq.CURVE_PUBLICKEY, self.keys.public.encode())
            sock.set(zmq.CURVE_SECRETKEY, self.keys.secret.encode())
            sock.set(zmq.HEARTBEAT_IVL, 1000)  # across real networks a dead connection can look open for hours
            sock.set(zmq.HEARTBEAT_TIMEOUT, 5000)
        sock.set(zmq.CONNECT_TIMEOUT, 3000)
        sock.connect(endpoint)
        return sock

    def watch(self, sock: Socket, read_one: Callable[[], object], then: Callable[[], None] | None = None) -> "Drain":
        """Call `read_one` for each message that arrives on `sock`, and `then` after each batch of messages."""
        sock.set(zmq.RCVTIMEO, 0)  # so that the first read needs no check before it, which costs more than the read
        drain = Drain(self._loop, sock, read_one, then)
        descriptor = sock.get(zmq.FD)
        assert isinstance(descriptor, int)
        self._loop.add_reader(descriptor, drain)
        self._watched.append(descriptor)
        self._loop.call_soon(drain)
        return drain

    def close(self, linger_ms: int = 0) -> None:
        """Close all sockets. Messages that are still queued have up to `linger_ms` to leave."""
        for descriptor in self._watched:
            self._loop.remove_reader(descriptor)
        self._watched.clear()
        while self._monitored:
            self._monitored.pop().disable_monitor()  # an event with no reader would block ZeroMQ's thread for ever
        self._context.destroy(linger_ms)

    def _socket(self, kind: int) -> Socket:
        sock = self._context.socket(kind)
        sock.set(zmq.LINGER, 0)
        sock.set(zmq.MAXMSGSIZE, 8 * MAX_FRAME_BYTES)  # past this ZeroMQ cuts the connection before buffering
        return sock

    def _serve_allow_list(self, keys: Keys) -> None:
        sock = self._socket(zmq.REP)
        sock.bind("inproc://zeromq.zap.01")

        def answer() -> None:
            reply = _answer_zap(sock.recv_multipart(), keys)
            self.handshakes[reply[4].decode()] += 1
            sock.send_multipart(reply)

        self.watch(sock, answer)

    def on_refusal(self, sock: Socket, action: Callable[[], None]) -> None:
        """Call `action` whenever the listener that `sock` connects to rejects this process's key."""
        events = sock.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        self._monitored.append(sock)
        self.watch(events, events.recv_multipart, action)

    def _count_refusals(self, sock: Socket) -> None:
        """Count the failed handshakes on `sock` in `refused`.

        The allow-list cannot count them all: a peer with no key, or with the wrong key for us, fails before it is
        asked.
        """
        failed = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        events = sock.get_monitor_socket(failed | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)  # or the peer hangs up first
        self._monitored.append(sock)

        def count() -> None:
            events.recv_multipart()
            self.refused += 1

        self.watch(events, count)


def _answer_zap(request: list[bytes], keys: Keys) -> list[bytes]:
    """Return the reply to one authentication request (ZAP, ZeroMQ RFC 27).

    The peer's key becomes the User-Id of all that it sends.
    """
    version, sequence, mechanism = request[0], request[1], request[5]
    key: bytes = z85.encode(request[6]) if mechanism == b"CURVE" else b""
    if key.decode() in keys.agents.values():
        return [version, sequence, b"200", b"OK", key, b""]
    return [version, sequence, b"400", b"not on the allow-list", b"", b""]


class Drain:
    """Reads a socket until it is empty. `zmq.FD` is edge-triggered, so call `soon` after sending on it too."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        sock: Socket,
        read_one: Callable[[], object],
        then: Callable[[], None] | None,
    ) -> None:
        self._loop, self._sock, self._read_one, self._then = loop, sock, read_one, then
        self._queued = False

    def __call__(self) -> None:
        self._queued = False
        sock, count = self._sock, 0
        try:
            while count == 0 or sock.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                if count == _BATCH:
                    self.soon()
                    break
                self._read_one()
                count += 1
        except zmq.ZMQError as error:  # nothing was there after all, or the socket has been closed since
            if error.errno not in (zmq.EAGAIN, zmq.ENOTSOCK):
                raise
        if count and self._then is not None:
            self._then()

    def soon(self) -> None:
        """Schedule a read of the socket on the loop, unless one is already scheduled."""
        if not self._queued:
            self._queued = True
            self._loop.call_soon(self)
