"""Runs cells. A worker saves nothing and hands back plain data, so it may be on any machine and die at any time."""

import os
import queue
import socket
import sys
import threading

from msgspec import Struct
from msgspec.msgpack import Decoder

import saddlenet
from saddlenet.agents.runtime import user_code
from saddlenet.broker.errors import InputError
from saddlenet.broker.status import Status
from saddlenet.engines.channel import Channel
from saddlenet.results.result import json_ready


class Order(Struct, frozen=True):
    """What a worker needs to make one run."""

    scenario: dict[str, object]
    algorithm: str
    engine: str
    seed: int
    shipped: bytes = b""
    """The algorithm's class in serialized form, if the caller gave a class and not a name."""


class Finished(Struct, frozen=True, tag=True):
    """A worker's reply for a run that has a result."""

    result: dict[str, object]
    trace: dict[str, object]


class NoResult(Struct, frozen=True, tag=True):
    """A worker's reply for a run that was `refused`, or that `failed` without a result."""

    status: Status
    message: str


Reply = Finished | NoResult


def run_cell(order: Order) -> Reply:
    """Make the ordered run. An error is returned as a `NoResult`, and not raised."""
    try:
        algorithm = user_code.receive(order.shipped) if order.shipped else order.algorithm
        assert isinstance(algorithm, str | type)
        result = saddlenet.run(order.scenario, algorithm=algorithm, engine=order.engine, seed=order.seed)
    except InputError as error:
        return NoResult(Status.REFUSED, str(error))
    except Exception as error:
        return NoResult(Status.FAILED, f"{type(error).__name__}: {error}")
    return Finished(result.to_dict(), json_ready(result.trace))


def main() -> None:
    """Run a worker process: answer the orders on the inherited socket until that socket closes."""
    channel = Channel(socket.socket(fileno=int(sys.argv[1])), Decoder(Order))
    orders = queue.SimpleQueue[Order]()

    def listen() -> None:
        while (messages := channel.read()) is not None:
            for order in messages:
                orders.put(order)
        os._exit(0)  # the comparison's process has closed the socket or died

    threading.Thread(target=listen, daemon=True).start()
    while True:
        channel.send(run_cell(orders.get()))
