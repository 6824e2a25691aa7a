"""The two kinds of process, as a launcher or a command starts them."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

from saddlenet.agents.runtime.bundle import bundle_from_plain
from saddlenet.agents.runtime.process import AgentProcess, Contact
from saddlenet.broker.plain import from_plain
from saddlenet.broker.security import Keys
from saddlenet.broker.server import Broker
from saddlenet.monitoring.monitor import Monitor, RunSpec


def agent_process(orders: dict[str, Any]) -> AgentProcess:
    """`orders` holds plain `bundles` and a plain `contact`."""
    return AgentProcess(list(map(bundle_from_plain, orders["bundles"])), from_plain(orders["contact"], (Contact, Keys)))


class BrokerRole:
    """A broker with its monitor. Create it inside the running loop."""

    def __init__(self, spec: RunSpec, run: int, keys: Keys | None, bind: str, emit: Callable[[str, Any], None]) -> None:
        self._emit, self._assembled = emit, 0.0
        self._monitor = Monitor(spec, self._relay)
        neighbours = list(spec.graph.neighbours.values())
        self.broker = Broker(run, spec.names, neighbours, self._monitor, keys, bind)

    async def serve(self, join_timeout: float, see_off: float = 0.0) -> dict[str, Any]:
        """Returns the monitor's outcome, after waiting up to `see_off` seconds for dead agents to call again."""
        deadline = cache(lambda: time.monotonic() + see_off)

        def expecting() -> bool:
            return time.monotonic() < deadline() and any(
                self.broker.placement[agent].admitted for agent in self._monitor.liveness.down
            )

        await self.broker.serve(join_timeout, self._announce, expecting)
        if not self._assembled:
            self._place()  # of those that did arrive
        return self._monitor.outcome() | {"rejected": self.broker.rejected, "assembled": self._assembled}

    def interrupt(self) -> None:
        self._monitor.end("interrupted", "interrupted", self.broker.now)

    def _announce(self) -> None:
        self._assembled = self._assembled or time.monotonic()
        self._place()

    def _place(self) -> None:
        self._emit("placement", [[agent, host.pid, host.name] for agent, host in self.broker.placement.items()])

    def _relay(self, kind: str, body: Any) -> None:
        self._emit(kind, body)
        if kind == "event" and body["kind"] == "restart":
            self._announce()
