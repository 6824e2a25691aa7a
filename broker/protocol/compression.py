"""Compressed message bodies. Each part of a message, a float or an array, is compressed by itself.

    quantize         a scale of two bytes, then `amount` bits for each number
    top_k, random_k  the places of the numbers that are kept, then those numbers as doubles

A part of no more than k numbers goes as it is.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from saddlenet.broker.links.effects import Compression
from saddlenet.broker.protocol.layouts import Layout, Message
from saddlenet.broker.protocol.wire import WireError

Numbers = NDArray[np.float64]
_SCALES_PER_OCTAVE = 16  # so that a scale is at most 4.4% above the largest number
_LARGEST_SCALE = 1000 * _SCALES_PER_OCTAVE
_ALL_ZERO = -_LARGEST_SCALE - 1


class _Coder(ABC):
    """Packs one part of a message into a fixed number of bytes, and unpacks it again."""

    size: int
    """The length of the packed part, in bytes."""

    @abstractmethod
    def pack(self, numbers: Numbers, random: Generator) -> bytes: ...

    @abstractmethod
    def unpack(self, body: bytes) -> Numbers: ...


class _Whole(_Coder):
    def __init__(self, count: int) -> None:
        self.size = 8 * count

    def pack(self, numbers: Numbers, random: Generator) -> bytes:
        return numbers.astype("<f8").tobytes()

    def unpack(self, body: bytes) -> Numbers:
        return np.frombuffer(body, "<f8")


class _Quantizer(_Coder):
    """Rounds each number to one of evenly spaced levels from -scale to scale, at random so that it is unbiased."""

    def __init__(self, count: int, bits: int) -> None:
        self._count = count
        self._shifts = np.arange(bits)
        self._top = max(2**bits - 2, 1)  # one code stays unused, so that zero is a level
        self.size = 2 + -(-count * bits // 8)

    def pack(self, numbers: Numbers, random: Generator) -> bytes:
        largest = float(np.abs(numbers).max())
        if not largest < 2.0**1000:
            raise OverflowError
        exponent = max(math.ceil(_SCALES_PER_OCTAVE * math.log2(largest)), _ALL_ZERO) if largest else _ALL_ZERO
        levels = (numbers / 2.0 ** (exponent / _SCALES_PER_OCTAVE) + 1) * (self._top / 2)
        codes = np.clip((levels + random.random(self._count)).astype(np.int64), 0, self._top)
        bits = (codes[:, None] >> self._shifts & 1).astype(np.uint8)
        return exponent.to_bytes(2, "little", signed=True) + np.packbits(bits).tobytes()

    def unpack(self, body: bytes) -> Numbers:
        exponent = int.from_bytes(body[:2], "little", signed=True)
        if exponent > _LARGEST_SCALE:
            raise WireError("a scale that is out of range")
        bits = np.unpackbits(np.frombuffer(body, np.uint8, offset=2), count=self._count * len(self._shifts))
        codes = bits.reshape(self._count, -1) @ 2.0**self._shifts
        scale = 0.0 if exponent <= _ALL_ZERO else 2.0 ** (exponent / _SCALES_PER_OCTAVE)
        return np.asarray((codes * 2 / self._top - 1) * scale)


class _Sparsifier(_Coder):
    """Keeps the largest numbers or random ones, unchanged. The others arrive as zero."""

    def __init__(self, count: int, kept: int, largest: bool) -> None:
        self._count = count
        self._kept = kept
        self._largest = largest
        self._place = np.min_scalar_type(count - 1).newbyteorder("<")
        self.size = kept * (self._place.itemsize + 8)

    def pack(self, numbers: Numbers, random: Generator) -> bytes:
        ranks = -np.abs(numbers) if self._largest else random.random(self._count)
        places = np.argsort(ranks, kind="stable")[: self._kept]
        return bytes(places.astype(self._place).tobytes() + numbers[places].astype("<f8").tobytes())

    def unpack(self, body: bytes) -> Numbers:
        places = np.frombuffer(body, self._place, self._kept)
        if places.max() >= self._count:
            raise WireError("a place beyond the end of the message")
        numbers = np.zeros(self._count)
        numbers[places] = np.frombuffer(body, "<f8", offset=places.nbytes)
        return numbers


def _coder(compression: Compression, count: int) -> _Coder:
    if compression.kind == "quantize" and count:
        return _Quantizer(count, compression.amount)
    if compression.amount >= count:
        return _Whole(count)
    return _Sparsifier(count, compression.amount, compression.kind == "top_k")


class CompressedLayout(Layout):
    """The layout of a compressed message.

    From the sending algorithm to the receiving one, such a message is kept as its packed bytes. `compress` makes those,
    and `expand` reads them.
    """

    def __init__(self, example: Message, compression: Compression) -> None:
        super().__init__(example)
        parts = (example,) if self._bare else example
        self._coders = [_coder(compression, np.size(part)) for part in parts]
        self._floats = [not isinstance(part, np.ndarray) for part in parts]
        self._counts = list(map(np.size, parts))
        self.size = sum(coder.size for coder in self._coders)

    def compress(self, message: Message, random: Generator) -> bytes:
        parts = [np.array(part, dtype=float, ndmin=1) for part in ((message,) if self._bare else message)]
        if list(map(len, parts)) != self._counts:
            raise ValueError("a message must keep the shape of the first one")
        return b"".join([coder.pack(part, random) for coder, part in zip(self._coders, parts, strict=True)])

    def expand(self, body: bytes) -> Message:
        parts = []
        start = 0
        for coder, is_float in zip(self._coders, self._floats, strict=True):
            numbers = coder.unpack(body[start : (start := start + coder.size)])
            parts.append(numbers.item() if is_float else numbers)
        return parts[0] if self._bare else tuple(parts)

    def encode(self, message: Message) -> bytes:
        return bytes(message)

    def decode(self, body: bytes) -> Message:
        """Return `body` still compressed. Raises WireError unless it expands to finite numbers of the right shape."""
        if len(body) != self.size:
            raise WireError("a message of the wrong shape")
        message = self.expand(body)
        if not all(np.isfinite(part).all() for part in ((message,) if self._bare else message)):
            raise WireError("a number that is not finite")
        return body
