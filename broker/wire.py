"""The wire format. A data frame is a msgpack array, and a control message (`messages.py`) a msgpack map.

    frame = [version, run, attempt, sender, receiver, sent_ms, ack, entries]
    entry = [stamp, clock, delay, body]

`body` is one message, laid out as in `layouts.py`. An empty list of entries only keeps
pace; nil in its place asks for everything from stamp `ack` again. Two more kinds measure the link, and have the
sender's step count as `ack`: true asks for an echo, and a float is the echo of the frame that was sent at that time.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import msgpack
import msgspec
import numpy as np

from saddlenet.broker.messages import Control

VERSION = 3
MAX_FRAME_BYTES = 4 * 2**20
_MAX_INTEGER = 2**62

Entry = tuple[int, int, int, Any]
"""The last item is the encoded body on the wire, and the message itself inside a process."""
Frame = tuple[int, int, int, int, int, float, int, Sequence[Entry] | float | None]

pack: Callable[[object], bytes] = msgpack.packb
_unpack = msgpack.unpackb


class WireError(ValueError):
    """Bytes that are not a valid frame or message."""


def is_control(data: bytes) -> bool:
    return bool(data) and (0x80 <= data[0] <= 0x8F or data[0] == 0xDE)


def decode_frame(data: bytes, run: int) -> Frame:
    if len(data) > MAX_FRAME_BYTES:
        raise WireError("oversized frame")
    try:
        frame: Frame = _unpack(data, use_list=False)
        version, its_run, attempt, sender, receiver, sent, ack, entries = frame
        valid = type(version) is type(attempt) is type(sender) is type(receiver) is type(ack) is int
        if not (valid and version == VERSION and its_run == run and type(sent) is float and math.isfinite(sent)):
            raise WireError("a bad header, or another run's frame")
        if type(entries) is not tuple:
            if entries is None or entries is True or (type(entries) is float and math.isfinite(entries)):
                return frame
            raise WireError("bad entries")
        for stamp, clock, delay, body in entries:
            valid = type(stamp) is type(clock) is type(delay) is int and type(body) is bytes
            if not (valid and 0 <= stamp | clock | delay < _MAX_INTEGER):
                raise WireError("a bad entry")
    except (ValueError, TypeError) as error:
        raise WireError(str(error)) from None
    return frame


class _Envelope(msgspec.Struct, frozen=True):
    version: int
    run: int
    message: Control


def _python_number(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"a message cannot hold a {type(value).__name__}")


def encode_typed(message: object) -> bytes:
    """A typed message as msgpack."""
    return msgspec.msgpack.encode(message, enc_hook=_python_number)


_decode_envelope = msgspec.msgpack.Decoder(_Envelope).decode


def encode_control(run: int, message: Control) -> bytes:
    return encode_typed(_Envelope(VERSION, run, message))


def decode_control(data: bytes, run: int) -> Control:
    """The message, with every field of its declared type."""
    if len(data) > 4 * MAX_FRAME_BYTES:
        raise WireError("oversized message")
    try:
        envelope = _decode_envelope(data)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise WireError(str(error)) from None
    if envelope.version != VERSION or envelope.run != run:
        raise WireError("another run's or another version's message")
    return envelope.message


def integer_size(value: int) -> int:
    """Bytes that msgpack takes for a whole number that is not negative."""
    return 1 if value < 128 else 2 if value < 256 else 3 if value < 65536 else 5 if value < 2**32 else 9


def fixed_frame_size(sender: int, receiver: int, body_bytes: int) -> int:
    """The size of a one-message frame, but for its ack, stamp, clock and delay. A run's id takes nine bytes."""
    body_header = 2 if body_bytes < 256 else 3 if body_bytes < 65536 else 5
    return 23 + integer_size(sender) + integer_size(receiver) + body_header + body_bytes


def frame_size(fixed: int, ack: int, entry: Entry) -> int:
    return fixed + integer_size(ack) + integer_size(entry[0]) + integer_size(entry[1]) + integer_size(entry[2])
