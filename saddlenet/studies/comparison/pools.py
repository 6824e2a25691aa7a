"""Where cells run: worker processes on this machine, or a Ray cluster. Each yields replies as they finish."""

import selectors
from collections.abc import Generator, Mapping
from contextlib import closing

from msgspec.msgpack import Decoder

from saddlenet.broker.hosts import is_posix
from saddlenet.broker.status import Status
from saddlenet.engines.channel import Channel
from saddlenet.engines.interpreters import start_interpreter
from saddlenet.studies.comparison.worker import NoResult, Order, Reply, run_cell

Orders = Mapping[str, Order]
Replies = Generator[tuple[str, Reply], None, None]

_LOST = NoResult(Status.FAILED, "its worker process died; run the comparison again to retry it")


class _Worker:
    def __init__(self) -> None:
        self._process, sock = start_interpreter("saddlenet.studies.comparison.worker")
        self.channel: Channel[Reply] = Channel(sock, Decoder(Reply))
        self.cell = ""

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self.channel.sock.close()


def run_locally(orders: Orders, jobs: int) -> Replies:
    """Run the orders in up to `jobs` worker processes, and yield each cell's name and reply as it finishes."""
    if not is_posix():  # a socket cannot be handed to a worker here, so the cells run in this process
        yield from ((name, run_cell(order)) for name, order in orders.items())
        return
    waiting, busy, idle = list(reversed(list(orders))), set[_Worker](), list[_Worker]()
    try:
        with selectors.DefaultSelector() as selector:
            while waiting or busy:
                while waiting and len(busy) < jobs:
                    busy.add(worker := idle.pop() if idle else _Worker())
                    worker.cell = waiting.pop()
                    worker.channel.send(orders[worker.cell])
                    selector.register(worker.channel.sock, selectors.EVENT_READ, worker)
                for key, _ in selector.select():
                    worker = key.data
                    if (messages := worker.channel.read()) == []:
                        continue
                    selector.unregister(worker.channel.sock)
                    if messages is None:
                        worker.close()
                    else:
                        idle.append(worker)
                    busy.remove(worker)
                    yield worker.cell, _LOST if messages is None else messages[0]
    finally:
        for worker in (*busy, *idle):
            worker.close()


def run_on_ray(orders: Orders, jobs: int | None) -> Replies:
    """Run the orders as Ray tasks, at most `jobs` at a time if it is given, and yield each name and reply."""
    from saddlenet.engines.ray_launcher import RayLauncher

    with closing(RayLauncher()):  # joins the cluster and checks its nodes; leaving it ends the tasks
        import ray

        task, waiting, running = ray.remote(max_retries=0)(run_cell), list(reversed(list(orders))), dict[object, str]()
        while waiting or running:
            while waiting and len(running) < (jobs or len(orders)):
                cell = waiting.pop()
                running[task.remote(orders[cell])] = cell
            for call in ray.wait(list(running), timeout=1)[0]:
                try:
                    reply = ray.get(call)
                except ray.exceptions.RayError:
                    reply = _LOST
                yield running.pop(call), reply
