"""What stands beside an engine while a run is live or changing."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.engines.steering import Steering
from saddlenet.planning.job import Job
from saddlenet.planning.replanning import StagePlan
from saddlenet.results.recorder import Recorder
from saddlenet.scenarios.scenario import Scenario, parts_of


@dataclass(frozen=True)
class Address:
    """Where the dashboard listens. Port 0 is any free one."""

    host: str = "127.0.0.1"
    port: int = 0


def address_of(live: bool, listen: str, port: int) -> Address | None:
    """From the options of a command."""
    if not live and Address(listen, port) != Address():
        raise InputError("--port and --listen are for the dashboard; add --live")
    return Address(listen, port) if live else None


class Session:
    """With `steering` None, nothing in the run changes."""

    def __init__(self, scenario: Scenario, recorder: Recorder) -> None:
        self._scenario = scenario
        self._recorder = recorder
        self.steering: Steering | None = None
        self.url: str | None = None

    def begin(self) -> None:
        """Once the first problem is known to be sound: check the schedule, and say where the dashboard is."""
        if self.steering is not None:
            self.steering.begin(parts_of(self._scenario).origin)
        if self.url is not None:
            self._recorder.notify({"kind": "live", "url": self.url})

    def saved_scenario(self) -> dict[str, Any]:
        """A live run's has its changes as a schedule, and the limits of all its stages together."""
        data = self._scenario.to_dict()
        if self.steering is not None and self.url is not None:
            data["changes"] = self.steering.as_scheduled()
            stop = {key: value for key, value in data.get("stop", {}).items() if key != "timeout"}
            steps = parts_of(self._scenario).stop.max_steps * (1 + len(data["changes"]))
            data["stop"] = stop | {"max_steps": min(steps, 2**31 - 1)}
        return data


@contextmanager
def session_for(
    scenario: Scenario,
    job: Job | None,
    recorder: Recorder,
    stop: threading.Event,
    reference: bool,
    address: Address | None,
    *,
    fixed_seats: bool = False,
) -> Iterator[Session]:
    """`job` is None for a broker that holds no costs, and `address` for a run that is not live."""
    session = Session(scenario, recorder)
    with ExitStack() as stack:
        if (spec := recorder.setting.spec).changing:
            stage_plan = StagePlan.at_start(scenario, spec, job, fixed_seats)
            steering = Steering(stage_plan, parts_of(scenario).changes, recorder, stop, reference)
            session.steering = stack.enter_context(closing(steering))
            if address is not None:
                from saddlenet.live.server import Server  # aiohttp takes a quarter of a second to import

                server = stack.enter_context(closing(Server(recorder, steering, stop, address.host, address.port)))
                session.url = server.url
                server.start()
        yield session
