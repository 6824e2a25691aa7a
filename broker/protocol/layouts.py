"""How an algorithm's message becomes the body of a frame: as little-endian doubles."""

import struct
from typing import Any

import msgpack
import numpy as np

from saddlenet.broker.protocol.wire import WireError

Message = Any
"""A float, a 1-D array, or a tuple of those."""


class Layout:
    """The shape that every message on one link has: a float, an array, or a tuple of those."""

    __slots__ = ("_bare", "_pieces", "_struct", "size")

    def __init__(self, example: Message) -> None:
        self._bare = not isinstance(example, tuple)
        self._pieces: list[int | slice] = []
        count = 0
        for part in (example,) if self._bare else example:
            if isinstance(part, np.ndarray) and part.ndim == 1:
                self._pieces.append(slice(count, count + len(part)))
                count += len(part)
            elif isinstance(part, int | float):
                self._pieces.append(count)
                count += 1
            else:
                raise TypeError(f"a message is a float, a 1-D array or a tuple of those, not {type(part).__name__}")
        floats_only = all(type(piece) is int for piece in self._pieces)
        self._struct = struct.Struct(f"<{count}d") if floats_only else None
        self.size = 8 * count

    def encode(self, message: Message) -> bytes:
        """Return the message's numbers as little-endian doubles."""
        if self._struct is not None:
            return self._struct.pack(message) if self._bare else self._struct.pack(*message)
        body = b"".join([_bytes_of(part) for part in ((message,) if self._bare else message)])
        if len(body) != self.size:
            raise ValueError("a message must keep the shape of the first one, unless the class sets `varying_messages`")
        return body

    def decode(self, body: bytes) -> Message:
        """Return the message in `body`. Raises WireError if its length is wrong or a number is not finite."""
        if len(body) != self.size:
            raise WireError("a message of the wrong shape")
        if self._struct is not None:
            parts = self._struct.unpack(body)
            check = sum(parts)
        else:
            numbers = np.frombuffer(body, "<f8")
            parts = tuple([numbers.item(piece) if type(piece) is int else numbers[piece] for piece in self._pieces])
            check = sum(numbers.tolist()) if self.size <= 512 else float(numbers.sum())
        if check - check != 0:
            raise WireError("a number that is not finite")
        return parts[0] if self._bare else parts


_pack_double = struct.Struct("<d").pack


def _bytes_of(part: Message) -> bytes:
    return part.astype("<f8", copy=False).tobytes() if type(part) is np.ndarray else _pack_double(part)


class VaryingLayout(Layout):
    """The layout of messages whose shape may vary. `describe` has made each into bytes that state their own shape."""

    def __init__(self) -> None:
        self.size = 0

    def encode(self, message: Message) -> bytes:
        return bytes(message)

    def decode(self, body: bytes) -> Message:
        undescribe(body)  # so that a bad one is dropped with its frame
        return body


def describe(message: Message | None) -> bytes:
    """Pack a message of any shape into bytes that state that shape.

    In msgpack, a float becomes a number, an array becomes bytes and a tuple becomes a list. None gives no bytes.
    """
    if message is None:
        return b""
    Layout(message)  # raises TypeError if this is not a valid message

    def packed(part: Message) -> bytes | float:
        return _bytes_of(part) if isinstance(part, np.ndarray) else float(part)

    body: bytes = msgpack.packb(list(map(packed, message)) if isinstance(message, tuple) else packed(message))
    return body


def undescribe(body: bytes) -> Message | None:
    """Return the message that `describe` packed. Raises WireError if `body` is not such a message."""

    def unpacked(part: object) -> Message:
        value = np.frombuffer(part, "<f8") if isinstance(part, bytes) else part
        if not isinstance(value, float | np.ndarray) or not np.isfinite(value).all():
            raise WireError("a part that is not made of finite numbers")
        return value

    if not body:
        return None
    try:
        parts = msgpack.unpackb(body)
        return tuple(map(unpacked, parts)) if isinstance(parts, list) else unpacked(parts)
    except (ValueError, TypeError) as error:
        raise WireError(str(error)) from None
