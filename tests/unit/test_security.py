"""A keyed run on loopback, and peers that send it what they should not."""

import asyncio
import math
import struct
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
import zmq
from deployment_support import until
from support import OPTIMA, error_against

from saddlenet.agents.runtime.contact import Contact
from saddlenet.agents.runtime.process import AgentProcess
from saddlenet.api import make_job
from saddlenet.broker.protocol import wire
from saddlenet.broker.protocol.layouts import Layout
from saddlenet.broker.security import new_key_pair
from saddlenet.engines.processes import new_keys, new_run_id
from saddlenet.engines.roles import BrokerRole
from saddlenet.results.recorder import Recorder, Setting

UC1, UC2, USER1, USER2, USER3 = range(5)  # uc1's neighbours are uc2 and user1


class Run:
    """The broker and all agents in this loop. They have joined, and start when `finish` is called."""

    def __init__(self):
        self.job, self.id = make_job("electricity-market", {"algorithm": "dual-admm"}), new_run_id()
        self.broker_keys, self.keys = new_keys(self.job, [[k] for k in range(5)])
        self._recorder = Recorder(Setting.of(self.job), "processes")
        self._role = BrokerRole(self.job.spec, self.id, self.broker_keys, "127.0.0.1", self._recorder.take)
        self.broker, self.context = self._role.broker, zmq.Context()
        self.broker.held = True
        self.tasks = [asyncio.ensure_future(self._role.serve(600))]

    def start(self, agent, **changes):
        contact = Contact(self.id, f"tcp://127.0.0.1:{self.broker.port}", self.keys[agent], patience=600)
        self.tasks.append(
            asyncio.ensure_future(AgentProcess([self.job.bundles[agent]], replace(contact, **changes)).run())
        )
        return self.tasks[-1]

    def dial(self, keys, agent=None, listener_key=None):
        """To the broker, or to an agent."""
        sock = self.context.socket(zmq.DEALER if agent is None else zmq.PUSH)
        sock.reconnect_ivl, sock.linger, sock.sndtimeo = -1, 0, 0
        if keys is not None:
            sock.curve_serverkey = (
                listener_key or (self.broker_keys if agent is None else self.keys[agent]).public
            ).encode()
            sock.curve_publickey, sock.curve_secretkey = keys.public.encode(), keys.secret.encode()
        sock.connect(f"tcp://127.0.0.1:{self.broker.port if agent is None else self.broker.placement[agent].port}")
        return sock

    def hello(self, agent, run=None, **changes):
        fields = {"agents": [agent], "pid": 1, "host": "intruder", "port": None, "advertise": None}
        return self.control({"type": "Hello"} | fields | changes, run)

    def control(self, message, run=None):
        """Written out, as the typed encoder would never send most of these."""
        return wire.pack({"version": wire.VERSION, "run": run or self.id, "message": message})

    def frame(self, sender, receiver, number=1e9, run=None, count=1):
        return wire.pack(
            (wire.VERSION, run or self.id, 0, sender, receiver, 0.0, 0, [(10**6, 0, 0, body(number, count))])
        )

    async def finish(self):
        self.broker.release()
        result = self._recorder.result(await self.tasks[0])
        assert result.converged, result.message
        assert error_against(result.x, OPTIMA["electricity-market"]) < 1e-5
        assert [(agent["host"] == "intruder", agent["restarts"]) for agent in result.agents.values()] == [
            (False, 0)
        ] * 5
        return result


def body(number, count):
    return struct.pack("<d", number) * count


@asynccontextmanager
async def assembled(agents=range(5)):
    with np.errstate():  # agents change it for their whole process
        run = Run()
        try:
            for agent in agents:
                run.start(agent)
            await until(lambda: len(run.broker.placement) == len(agents))
            yield run
        finally:
            for task in run.tasks:
                task.cancel()
            await asyncio.gather(*run.tasks, return_exceptions=True)
            run.context.destroy(0)


def stranger(run):
    public, secret = new_key_pair()
    return replace(run.keys[UC1], public=public, secret=secret)


CALLERS = {
    "no key": lambda run: (run.dial(None), run.hello(UC1)),
    "an unknown key": lambda run: (run.dial(stranger(run)), run.hello(UC1)),
    "another deployment's keys": lambda run: (run.dial(stranger(run), None, new_key_pair()[0]), run.hello(UC1)),
    "another agent's name": lambda run: (run.dial(run.keys[UC2]), run.hello(UC1)),
    "its own name and another's": lambda run: (run.dial(run.keys[UC2]), run.hello(UC2, agents=[UC2, UC1])),
    "another run's id": lambda run: (run.dial(run.keys[UC1]), run.hello(UC1, run=run.id + 1)),
}


@pytest.mark.parametrize("caller", CALLERS)
async def test_the_broker_refuses(caller):
    async with assembled() as run:
        sock, hello = CALLERS[caller](run)
        with suppress(zmq.Again):  # refused already
            sock.send(hello)
        await until(lambda: run.broker.rejected)
        assert (await run.finish()).network["rejected"] == 1
        assert not sock.poll(0)


async def test_the_same_hello_with_the_right_key_is_answered():
    async with assembled([]) as run:
        sock = run.dial(run.keys[UC1])
        sock.send(run.hello(UC1))
        await until(lambda: sock.poll(0))
        assert (run.broker.placement[UC1].name, run.broker.rejected) == ("intruder", 0)


async def test_the_broker_drops_and_counts_what_a_member_should_not_send():
    async with assembled([UC1, USER1, USER2, USER3]) as run:
        sock = run.dial(run.keys[UC2])

        def report(agent, finding):
            return run.control({"type": "Reports", "reports": [[agent, 0, finding]]})

        progress = {"type": "Progress", "steps": 0, "clock": 0}
        too_long = [0, 0, [1.0, 2.0], [0.0], [0.0], [0.0], [0.0], 0.0, 0.0, [0] * 7, {}]

        before_joining = [run.hello(UC2, port=2**16), run.hello(UC2, pid=math.inf), run.hello(UC2, advertise="a;b")]
        after_joining = [
            b"",
            b"\xc1 not msgpack",
            run.frame(UC2, UC1, count=wire.MAX_FRAME_BYTES // 8),
            run.frame(USER1, UC1),
            run.frame(UC2, USER3),
            run.frame(UC2, UC1, run=run.id + 1),
            report(UC1, {"type": "Failed", "error": "said in another's name"}),
            report(UC2, progress | {"samples": [[1, 2, 3]]}),
            report(UC2, progress | {"samples": [too_long]}),
            run.control({"type": "Bye", "status": "converged", "message": "only the broker says so"}),
            report(UC2, progress | {"steps": math.inf}),
            report(UC2, None),
        ]
        for data in (*before_joining, run.hello(UC2), *after_joining):
            sock.send(data)
        sock.send_multipart([b"two", b"parts"])
        bad = len(before_joining) + len(after_joining) + 1
        await until(lambda: run.broker.rejected == bad)
        run.start(UC2)
        await until(lambda: run.broker.placement[UC2].name != "intruder")
        assert (await run.finish()).network["rejected"] == bad


async def delivered(run):
    """Waits until the callers' sockets have sent everything, or have been refused."""
    await asyncio.to_thread(run.context.destroy, 60_000)


async def test_an_agent_drops_and_counts_bad_frames():
    async with assembled() as run:
        cls, bundle = run.job.cls, run.job.bundles[UC2]
        first = cls(bundle.agent, bundle.parameters).start()
        count = Layout(first[UC1] if isinstance(first, dict) else first).size // 8
        bad = [
            b"",
            b"\xc1 not msgpack",
            run.frame(UC2, UC1, count=count)[:-1],
            run.frame(UC2, UC1, count=count + 1),
            run.frame(UC2, UC1, count=wire.MAX_FRAME_BYTES // 8),
            run.frame(UC2, UC1, math.nan, count=count),
            run.frame(UC2, UC1, math.inf, count=count),
            run.frame(USER1, UC1, count=count),
            run.frame(UC2, USER1, count=count),
            run.frame(UC2, UC1, run=run.id + 1, count=count),
        ]
        sock = run.dial(run.keys[UC2], UC1)
        for data in bad:
            sock.send(data)
        await delivered(run)
        assert (await run.finish()).network["rejected"] == len(bad)


@pytest.mark.parametrize(
    "keys", [lambda run: None, stranger, lambda run: run.keys[USER3]], ids=["none", "unknown", "far"]
)
async def test_an_agent_admits_only_its_neighbours_keys(keys):
    async with assembled() as run:
        sock = run.dial(keys(run), UC1)
        events = sock.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        await until(lambda: events.poll(0))
        sock.disable_monitor()
        assert (await run.finish()).network["rejected"] == 1


async def test_a_huge_frame_costs_only_its_senders_connection():
    async with assembled() as run:
        sock = run.dial(run.keys[UC2], UC1)
        events = sock.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        sock.send(bytes(8 * wire.MAX_FRAME_BYTES + 1))
        await until(lambda: events.poll(0))
        sock.disable_monitor()
        await run.finish()


async def test_a_second_process_with_an_agents_bundle_displaces_the_first():
    async with assembled() as run:
        run.start(UC1)
        assert await run.tasks[1 + UC1] == ("failed", "another process has taken over this agent")
        await run.finish()


async def test_only_the_agent_with_another_deployments_bundle_is_named_as_absent():
    async with assembled([UC1, UC2, USER1, USER2]) as run:
        run.start(USER3, keys=new_keys(run.job, [[USER3], [UC1, UC2, USER1, USER2]])[1][0])
        await until(lambda: run.broker.rejected)
        message = run.broker._absentees(9)
        assert "within 9 s: 'user3'. " in message and "from one set" in message
