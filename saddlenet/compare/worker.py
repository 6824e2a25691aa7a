"""Runs cells. A worker saves nothing and hands back plain data, so it may be on any machine and die at any time."""

import os
import queue
import socket
import sys
import threading
from typing import Any

from msgspec.msgpack import Decoder

import saddlenet
from saddlenet.broker.errors import InputError
from saddlenet.engines.channel import Channel
from saddlenet.results.result import json_ready

Reply = dict[str, Any]
"""A `result` and its `trace`; or a `status` of `refused` or `failed`, and a `message`."""


def run_cell(order: dict[str, Any]) -> Reply:
    try:
        result = saddlenet.run(
            order["scenario"], algorithm=order["algorithm"], engine=order["engine"], seed=order["seed"]
        )
    except InputError as error:
        return {"status": "refused", "message": str(error)}
    except (Exception, saddlenet.Interrupted) as error:
        return {"status": "failed", "message": f"{type(error).__name__}: {error}"}
    return {"result": result.to_dict(), "trace": json_ready(result.trace)}


def main() -> None:
    channel, orders = Channel(socket.socket(fileno=int(sys.argv[1])), Decoder()), queue.SimpleQueue[dict[str, Any]]()

    def listen() -> None:
        while (messages := channel.read()) is not None:
            for order in messages:
                orders.put(order)
        os._exit(0)  # the comparison is gone, however it went

    threading.Thread(target=listen, daemon=True).start()
    while True:
        channel.send(run_cell(orders.get()))
