"""Masks the agents' numbers, so that the broker learns their sum but none of its terms.

A number becomes a whole multiple of 2^-256, modulo 2^640. Each agent adds a mask for each neighbour, which that
neighbour subtracts, so the masks vanish from the sum over all agents and from no smaller one. Two neighbours make their
masks from their own keys, without a message.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence

from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey
from nacl.secret import SecretBox
from zmq.utils import z85

from saddlenet.broker.protocol.wire import WireError
from saddlenet.broker.security import Keys

LARGEST = 2.0**360
_BYTES = 80
_MODULUS = 2 ** (8 * _BYTES)
_FRACTION_BITS = 256


class Secrets:
    """Holds the secret keys that one agent shares with each of its neighbours, and that nobody else has."""

    def __init__(self, index: int, keys: Keys, neighbours: Sequence[int]) -> None:
        own = PrivateKey(z85.decode(keys.secret))
        shared = {j: Box(own, PublicKey(z85.decode(keys.agents[j]))).shared_key() for j in neighbours}
        self._index = index
        self._seeds = _derived(shared, b"masks")
        self._boxes = {j: SecretBox(key) for j, key in _derived(shared, b"relay").items()}

    def mask(self, numbers: Sequence[float], nonce: int) -> bytes:
        """Return `numbers` with this agent's masks for `nonce` added.

        Each number must be finite, and below `LARGEST` in size.
        """
        terms = [int(math.ldexp(number, _FRACTION_BITS)) for number in numbers]
        for neighbour, seed in self._seeds.items():
            masks = _split(hashlib.shake_256(seed + str(nonce).encode()).digest(_BYTES * len(terms)))
            sign = 1 if self._index < neighbour else -1
            terms = [term + sign * mask for term, mask in zip(terms, masks, strict=True)]
        return b"".join((term % _MODULUS).to_bytes(_BYTES) for term in terms)

    def seal(self, neighbour: int, frame: bytes) -> bytes:
        """Encrypt a frame that goes to `neighbour` through the broker, so that the broker cannot read it."""
        return bytes(self._boxes[neighbour].encrypt(frame))

    def unseal(self, neighbour: int, sealed: bytes) -> bytes:
        """Decrypt a relayed frame. Raises WireError if `neighbour` did not seal it."""
        try:
            return self._boxes[neighbour].decrypt(sealed)
        except (CryptoError, KeyError):
            raise WireError("a relayed frame that its sender did not seal") from None


def unmask(answers: Sequence[bytes]) -> list[float]:
    """Return the sums of all agents' masked numbers. Raises ValueError unless all answers are equally long."""
    totals = (sum(terms) % _MODULUS for terms in zip(*map(_split, answers), strict=True))
    return [(total - _MODULUS * (2 * total >= _MODULUS)) / 2**_FRACTION_BITS for total in totals]


def _derived(shared: Mapping[int, bytes], purpose: bytes) -> dict[int, bytes]:
    return {j: hashlib.blake2b(b"saddlenet " + purpose, key=key, digest_size=32).digest() for j, key in shared.items()}


def _split(data: bytes) -> list[int]:
    return [int.from_bytes(data[start : start + _BYTES]) for start in range(0, len(data), _BYTES)]
