"""Starts the agent processes on the nodes of a Ray cluster. Ray only places them: their data flows over ZeroMQ."""

import logging
import os
import signal
import socket
import sys
import threading
from typing import Any

import msgspec

import saddlenet
from saddlenet.broker.errors import InputError
from saddlenet.broker.hosts import split_address
from saddlenet.broker.protocol.wire import encode_typed
from saddlenet.broker.transport import run_loop
from saddlenet.engines.launch_messages import StartAgents
from saddlenet.engines.roles import agent_process

_START_ONE = "start one with `ray start --head`, or set RAY_ADDRESS to the HOST:PORT of its head"
_SURVEY_SECONDS = 120.0


class _AgentActor:
    """An actor has a worker process to itself."""

    def run(self, start: bytes) -> None:
        run_loop(agent_process(msgspec.msgpack.decode(start, type=StartAgents)).run())


class RayLauncher:
    def __init__(self) -> None:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        try:
            import ray
        except ImportError:
            raise InputError("--launcher ray needs Ray; install it with: pip install 'saddlenet[ray]'") from None
        self._ray: Any = ray
        self._running: dict[object, tuple[int, object]] = {}
        """The pending call -> its slot and its actor."""
        self._attached_here = not ray.is_initialized()
        if self._attached_here:
            self._attach()
        try:
            self.host: str = ray.util.get_node_ip_address()
            self._nodes = self._survey()
        except BaseException:
            self.close()
            raise
        self._actor = ray.remote(_AgentActor)

    def start(self, slot: int, start: StartAgents) -> None:
        actor = self._actor.options(**self._placed(self._nodes[slot % len(self._nodes)])).remote()
        self._running[actor.run.remote(encode_typed(start))] = slot, actor

    def deaths(self) -> list[int]:
        ended = (
            self._ray.wait(list(self._running), num_returns=len(self._running), timeout=0)[0] if self._running else []
        )
        slots = []
        for call in ended:
            slot, actor = self._running.pop(call)
            try:
                self._ray.get(call)
                continue  # the broker sent it home, and the outcome is on its way
            except self._ray.exceptions.RayTaskError as error:
                print(error, file=sys.stderr)
            except self._ray.exceptions.RayError:
                pass  # its process or its node is gone
            finally:
                self._ray.kill(actor)
            slots.append(slot)
        return slots

    def close(self) -> None:
        while self._running:
            self._ray.kill(self._running.popitem()[1][1])
        if self._attached_here:
            self._ray.shutdown()

    def _attach(self) -> None:
        address = os.environ.get("RAY_ADDRESS") or "auto"
        if address == "local" or "://" in address:
            raise InputError(f"RAY_ADDRESS={address}: run saddlenet on a node of the cluster; {_START_ONE}")
        if address != "auto":
            try:  # Ray would keep trying for minutes
                socket.create_connection(split_address(address), timeout=10).close()
            except OSError as error:
                raise InputError(f"no Ray cluster answers at {address} ({error}); {_START_ONE}") from None
        on_terminate = signal.getsignal(signal.SIGTERM)
        try:
            self._ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, RuntimeError, ValueError) as error:
            raise InputError(f"cannot join a Ray cluster ({str(error).strip()}); {_START_ONE}") from None
        finally:
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)  # Ray's own handler would lose the result so far

    def _placed(self, node: str) -> dict[str, object]:
        """Agents mostly wait, and all must run at once, so they reserve no CPU. If the node is gone, any will do."""
        strategy = self._ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node, soft=True)
        return {"num_cpus": 0, "scheduling_strategy": strategy}

    def _survey(self) -> list[str]:
        """The nodes that take work, once each has shown that it has this release."""

        def installed() -> str:  # nested, so that Ray sends the code itself to a node that lacks saddlenet
            try:
                import saddlenet as theirs
            except ImportError:
                return "no saddlenet"
            return f"saddlenet {theirs.__version__}"

        alive = [node for node in self._ray.nodes() if node["Alive"]]
        nodes = [node for node in alive if node["Resources"].get("CPU")] or alive
        ask = self._ray.remote(installed)
        for node, call in [(node, ask.options(**self._placed(node["NodeID"])).remote()) for node in nodes]:
            where = f"the Ray node {node['NodeManagerAddress']}"
            try:
                found = self._ray.get(call, timeout=_SURVEY_SECONDS)
            except self._ray.exceptions.RayError as error:
                raise InputError(f"{where} does not run tasks ({error}); see `ray status`") from None
            if found != f"saddlenet {saddlenet.__version__}":
                raise InputError(f"{where} has {found}; install saddlenet {saddlenet.__version__} on every node")
        return [node["NodeID"] for node in nodes]
