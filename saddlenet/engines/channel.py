"""The private line between a launcher and one of its children. Its closing tells either that the other is gone."""

import socket
from typing import Generic, TypeVar

import msgspec

from saddlenet.broker.protocol.wire import encode_typed

Incoming = TypeVar("Incoming")
_LENGTH_BYTES = 8


class Channel(Generic[Incoming]):
    """Each message is msgpack after its length. `decoder` says which types may arrive."""

    def __init__(self, sock: socket.socket, decoder: "msgspec.msgpack.Decoder[Incoming]") -> None:
        self.sock = sock
        self._decode = decoder.decode
        self._buffer = bytearray()

    def send(self, message: object) -> None:
        """To a peer that has died, this sends nothing: the reader finds that out."""
        data = encode_typed(message)
        try:
            self.sock.sendall(len(data).to_bytes(_LENGTH_BYTES) + data)
        except OSError:
            return

    def read(self) -> list[Incoming] | None:
        """The messages that one read completes, or None once the other end is gone."""
        try:
            data = self.sock.recv(2**16)
        except OSError:
            return None
        buffer = self._buffer
        buffer += data
        messages = []
        while len(buffer) >= (end := _LENGTH_BYTES + int.from_bytes(buffer[:_LENGTH_BYTES])):
            messages.append(self._decode(buffer[_LENGTH_BYTES:end]))
            del buffer[:end]
        return messages if data else None

    def first(self) -> Incoming | None:
        """Waits for a message that nothing follows until it is answered."""
        while (messages := self.read()) is not None:
            if messages:
                return messages[0]
        return None
