"""Draws the delay of each message on one link, from a distribution, a trace or the user's function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from numbers import Real
from random import Random
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from saddlenet.broker.links.network import LOST, Delay, one_way_loss

Draw = Callable[[int], float]
"""Takes a message's stamp, and returns its delay or `LOST`."""


class BadDelay(ValueError):
    """A user's delay function has returned a value that is not a valid delay for its network."""


@dataclass(frozen=True)
class DelayFunction:
    """A user's function from the sender's name, the receiver's name and the stamp to a delay, or None for a loss."""

    function: object
    """The user's callable. It is a pickle while it travels from a launcher to one of its own processes."""
    names: tuple[str, ...]
    for_pings: bool = False
    """Whether the delays are for pings.

    An error then only loses the ping, and the algorithm's next message reports it.
    """

    def on_link(self, delay: Delay, sender: int, receiver: int) -> Draw:
        """Return the `Draw` of one link. That raises BadDelay if the user's function returns no valid delay."""
        function = self.function
        assert callable(function)
        ends = self.names[sender], self.names[receiver]

        def draw(stamp: int) -> float:
            value = function(*ends, stamp)
            if value is None or value == math.inf:
                return LOST
            if problem := _what_is_wrong(value, delay):
                raise BadDelay(f"the delay function returned {value!r} for {(*ends, stamp)}, {problem}")
            return float(value)

        def draw_or_lose(stamp: int) -> float:
            try:
                return draw(stamp)
            except Exception:
                return LOST

        return draw_or_lose if self.for_pings else draw


def _what_is_wrong(value: object, delay: Delay) -> str:
    if not isinstance(value, Real) or not float(value) >= 0:
        return "which is no delay; return a number from 0 up, or None for a lost message"
    if float(value) > delay.bound:
        return f"which is above network.max_delay; raise that from {delay.bound:g}"
    if delay.unit == "steps" and float(value) % 1:
        return "and a delay in steps is a whole number; for real time, add `unit: ms`"
    return ""


def _is_whole_and_uniform(delay: Delay) -> bool:
    return delay.kind == "uniform" and delay.unit == "steps" and delay.values[-1] <= delay.bound


def sampler(delay: Delay, random: Random) -> Draw:
    """Return a function that draws delays from the distribution or the trace.

    Each delay is cut off at the bound, and is a whole number if it is in steps.
    """
    if _is_whole_and_uniform(delay) and not delay.correlation:
        shortest = int(delay.values[0])
        choices = int(delay.values[-1]) - shortest + 1
        uniform = random.random
        return lambda stamp: shortest + int(choices * uniform())
    if delay.kind == "trace":
        draw = _trace(delay, random)
    elif delay.correlation:
        draw = _correlated(delay, random)
    else:
        draw = _distribution(delay, random)
    bound = delay.bound
    if delay.unit == "steps":
        return lambda stamp: round(min(draw(stamp), bound))
    return lambda stamp: min(draw(stamp), bound)


def _trace(delay: Delay, random: Random) -> Draw:
    length = len(delay.values)
    value_at = _one_way(delay.values, random) if delay.round_trip else delay.values.__getitem__
    if delay.aligned:
        return lambda stamp: value_at(stamp % length)
    places = count(random.randrange(length))
    return lambda stamp: value_at(next(places) % length)


def _one_way(values: Sequence[float], random: Random) -> Callable[[int], float]:
    """Reads a trace in which a loss is that of a round trip, and so only sometimes that of this direction.

    A message that arrives after all is as slow as the last one that was measured.
    """
    round_trip_loss = values.count(LOST) / len(values)

    def value_at(place: int) -> float:
        if values[place] == LOST and random.random() * round_trip_loss < one_way_loss(round_trip_loss):
            return LOST
        while values[place] == LOST:
            place -= 1  # below 0, it goes on from the end of the trace
        return values[place]

    return value_at


def _correlated(delay: Delay, random: Random) -> Draw:
    """Maps a first-order autoregressive normal series to the distribution, which keeps its shape."""
    fresh_share = math.sqrt(1 - delay.correlation**2)
    score = random.gauss(0.0, 1.0)

    def draw(stamp: int) -> float:
        nonlocal score
        score = delay.correlation * score + fresh_share * random.gauss(0.0, 1.0)
        return at_score(delay, score)

    return draw


def at_score(delay: Delay, score: float) -> float:
    """Return the distribution's quantile at the probability of the standard normal value `score`.

    A score of 0 gives the median.
    """
    first = delay.values[0]
    last = delay.values[-1]
    share = min(NormalDist().cdf(score), math.nextafter(1.0, 0.0))
    if delay.kind == "normal":
        return max(first + last * score, 0.0)
    if delay.kind == "lognormal":
        return first * math.exp(last * score)
    if delay.kind == "exponential":
        return -first * math.log1p(-share)
    if delay.kind == "samples":
        return delay.values[int(share * len(delay.values))]
    if _is_whole_and_uniform(delay):
        return first + int(share * (last - first + 1))
    return first + share * (last - first)


def _distribution(delay: Delay, random: Random) -> Draw:
    first = delay.values[0]
    last = delay.values[-1]
    draws: dict[str, Draw] = {
        "constant": lambda stamp: first,
        "uniform": lambda stamp: random.uniform(first, last),
        "normal": lambda stamp: max(random.gauss(first, last), 0.0),
        "lognormal": lambda stamp: first * random.lognormvariate(0.0, last),
        "exponential": lambda stamp: first * random.expovariate(1.0),
        "samples": lambda stamp: random.choice(delay.values),
        # Set-up estimates the delays without calling the user's function, from its range alone.
        "function": lambda stamp: random.uniform(first, last),
    }
    return draws[delay.kind]


def draw_many(delay: Delay, draw: Draw, random: Random, stamps: range) -> Sequence[float] | NDArray[np.float64]:
    """Return the delays that `draw` gives for these stamps.

    The most common distribution, uniform in whole steps, is drawn without a Python call for each stamp.
    """
    if delay.correlation or not _is_whole_and_uniform(delay):
        return [draw(stamp) for stamp in stamps]
    shares = np.fromiter(iter(random.random, None), np.float64, len(stamps))
    return int(delay.values[0]) + np.floor(int(delay.values[-1] - delay.values[0] + 1) * shares)
