"""The two kinds of process, as a launcher or a command starts them."""

import time
from collections.abc import Callable
from functools import cache

from msgspec.structs import replace

from saddlenet.agents.runtime.bundle import receive_bundle
from saddlenet.agents.runtime.process import AgentProcess
from saddlenet.broker.security import Keys
from saddlenet.broker.server import Broker, Editions
from saddlenet.coordinator.coordinator import Coordinator, VerifierFactory
from saddlenet.coordinator.events import CoordinatorEvent, Outcome, Placed, RunEvent
from saddlenet.engines.launch_messages import StartAgents
from saddlenet.planning.spec import RunSpec
from saddlenet.planning.stage import Stage
from saddlenet.verification.choosing import verifier_for


def agent_process(start: StartAgents) -> AgentProcess:
    """Only for what a launcher has sent to its own process: the bundles may hold pickles."""
    return AgentProcess(list(map(receive_bundle, start.bundles)), start.contact, start.seats)


class BrokerRole:
    """A broker with the coordinator of its run. Create it inside the running loop."""

    def __init__(
        self,
        spec: RunSpec,
        run: int,
        keys: Keys | None,
        bind: str,
        emit: Callable[[CoordinatorEvent], None],
        editions: Editions | None = None,
        verifier: VerifierFactory = verifier_for,
    ) -> None:
        self._emit, self._assembled = emit, 0.0
        self._keys = keys
        self._coordinator = Coordinator(spec, self._relay, verifier)
        self.broker = Broker(run, self._coordinator, keys, bind, editions)

    async def serve(self, join_timeout: float, see_off: float = 0.0) -> Outcome:
        """Returns the outcome, after waiting up to `see_off` seconds for dead agents to call again."""
        deadline = cache(lambda: time.monotonic() + see_off)

        def expecting() -> bool:
            hosts = (self.broker.placement.get(seat) for seat in self._coordinator.down)
            return time.monotonic() < deadline() and any(host and host.admitted for host in hosts)

        await self.broker.serve(join_timeout, self._announce, expecting)
        if not self._assembled:
            self._place()  # of those that did arrive
        return replace(self._coordinator.outcome(), rejected=self.broker.rejected, assembled=self._assembled)

    def interrupt(self) -> None:
        self._coordinator.stop(self.broker.now)

    def suspend(self) -> None:
        """End, and leave the agents to the next broker."""
        self._coordinator.suspend(self.broker.now)
        self.broker.suspended = True

    @property
    def session(self) -> int:
        return self._coordinator.session

    def enter(self, stage: Stage) -> None:
        """Make a change. Only once the run has started."""
        if self._keys is not None:
            self._keys.agents.update(stage.keys)
        self._coordinator.enter(stage, self.broker.now)
        self.broker.take_roster()

    def _announce(self) -> None:
        self._assembled = self._assembled or time.monotonic()
        self._place()

    def _place(self) -> None:
        self._emit(Placed({agent: (host.pid, host.name) for agent, host in self.broker.placement.items()}))

    def _relay(self, news: CoordinatorEvent) -> None:
        self._emit(news)
        if isinstance(news, RunEvent) and news.kind in ("restart", "join"):
            self._announce()
