"""The wire format. A data frame is a msgpack array, and a control message (`messages.py`) a msgpack map.

    frame = [version, run, attempt, sender, receiver, sent_ms, ack, entries]
    entry = [stamp, clock, delay, body]

`body` is one message, laid out as in `layouts.py`. An empty list of entries only keeps
pace; nil in its place asks for everything from stamp `ack` again. Two more kinds measure the link, and have the
sender's step count as `ack`: true asks for an echo, and a float is the echo of the frame that was sent at that time.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import msgpack
import msgspec
import numpy as np

from saddlenet.broker.protocol.messages import Control

VERSION = 4
MAX_FRAME_BYTES = 4 * 2**20
_MAX_INTEGER = 2**62

Entry = tuple[int, int, int, Any]
"""The last item is the encoded body on the wire, and the message itself inside a process."""
Frame = tuple[int, int, int, int, int, float, int, Sequence[Entry] | float | None]

pack: Callable[[object], bytes] = msgpack.packb
_Count = Annotated[int, msgspec.Meta(ge=0, lt=_MAX_INTEGER)]
_Finite = Annotated[float, msgspec.Meta(gt=-sys.float_info.max, lt=sys.float_info.max)]
_Entries = tuple[tuple[_Count, _Count, _Count, bytes], ...]
# `int` stands beside each float so that a whole number is seen and refused, and not converted.
_decode_frame = msgspec.msgpack.Decoder(
    tuple[int, int, int, int, int, _Finite | int, int, _Entries | _Finite | int | bool | None]
).decode


class WireError(ValueError):
    """Bytes that are not a valid frame or message."""


def is_control(data: bytes) -> bool:
    """Return whether `data` starts as a msgpack map, and so is a control message and not a data frame."""
    return bool(data) and (0x80 <= data[0] <= 0x8F or data[0] == 0xDE)


def decode_frame(data: bytes, run: int) -> Frame:
    """Return the data frame in `data`. Raises WireError if it is malformed, or of another version or run."""
    if len(data) > MAX_FRAME_BYTES:
        raise WireError("oversized frame")
    try:
        frame: Frame = _decode_frame(data)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise WireError(str(error)) from None
    if frame[0] != VERSION or frame[1] != run or frame[7] is False or int in (type(frame[5]), type(frame[7])):
        raise WireError("a bad header, or another run's frame")
    return frame


class _Envelope(msgspec.Struct, frozen=True):
    version: int
    run: int
    message: Control


def python_number(value: object) -> object:
    """Convert a NumPy scalar to a Python one for the encoder. Any other value raises NotImplementedError."""
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"a message cannot hold a {type(value).__name__}")


def encode_typed(message: object) -> bytes:
    """Encode a typed message as msgpack."""
    return msgspec.msgpack.encode(message, enc_hook=python_number)


_decode_envelope = msgspec.msgpack.Decoder(_Envelope).decode


def encode_control(run: int, message: Control) -> bytes:
    """Encode a control message, together with the protocol's version and the run's id."""
    return encode_typed(_Envelope(VERSION, run, message))


def decode_control(data: bytes, run: int) -> Control:
    """Return the control message in `data`, with every field checked against its declared type.

    Raises WireError if it is malformed, or of another version or run.
    """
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
    """Return how many bytes msgpack takes for a whole number that is not negative."""
    return 1 if value < 128 else 2 if value < 256 else 3 if value < 65536 else 5 if value < 2**32 else 9


def fixed_frame_size(sender: int, receiver: int, body_bytes: int) -> int:
    """Return the bytes of a one-message frame without its ack, stamp, clock and delay. A run's id takes nine bytes."""
    body_header = 2 if body_bytes < 256 else 3 if body_bytes < 65536 else 5
    return 23 + integer_size(sender) + integer_size(receiver) + body_header + body_bytes


def frame_size(fixed: int, ack: int, entry: Entry) -> int:
    """Return the bytes of a whole one-message frame. `fixed` is the result of `fixed_frame_size`."""
    return fixed + integer_size(ack) + integer_size(entry[0]) + integer_size(entry[1]) + integer_size(entry[2])
