"""Holds one agent's present data, and applies each `ProblemUpdate` to it.

An update contains no code, and leaves out the agent's own data while that is unchanged.
"""

from dataclasses import replace

import msgspec
import numpy as np

from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.agents.algorithms.handover import Handover
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.agents.runtime.bundle import Bundle, Method, bundle_from_plain
from saddlenet.broker.errors import InputError
from saddlenet.broker.plain import to_plain
from saddlenet.broker.protocol.messages import ProblemUpdate
from saddlenet.broker.protocol.wire import encode_typed

ALLOW_CHANGES = "start it with --allow-changes"


def own_data(bundle: Bundle) -> object:
    """Return the agent's private data in a form that can be compared with ==.

    Rows that the agent only passes on are left out, since they are not its own data.
    """
    agent, original = bundle.agent, bundle.original
    lines = agent.coupling[agent.coupling.any(axis=1)]
    return to_plain([agent.cost, agent.region, lines, bundle.outputs, original, agent.area])


def pack_bundle(bundle: Bundle, with_own_data: bool) -> bytes:
    """Encode a bundle for a `ProblemUpdate`. Its method is always left out, and its private data optionally."""
    bundle = replace(bundle, method=Method(""))
    if not with_own_data:
        agent = replace(bundle.agent, cost=Function.zero(0), region=Region.everywhere(0), area=None)
        bundle = replace(bundle, agent=agent, outputs=(), original=None)
    return encode_typed(to_plain(bundle))


class HostedAgent:
    """One hosted agent's bundle, as it was started and as it is now."""

    def __init__(self, bundle: Bundle, renewal: ProblemUpdate | None = None) -> None:
        self._first = self.bundle = bundle
        self.renewal = renewal or ProblemUpdate(b"")
        self._running: tuple[Algorithm, ProblemUpdate] | None = None

    def renew(self, renewal: ProblemUpdate, changeable: bool) -> None:
        """Apply an update to the first bundle. Raises InputError if it alters private data that is not `changeable`."""
        first = bundle = self._first
        if renewal.bundle:
            bundle = replace(bundle_from_plain(msgspec.msgpack.decode(renewal.bundle)), method=first.method)
            if not bundle.agent.size:
                agent = replace(bundle.agent, cost=first.agent.cost, region=first.agent.region, area=first.agent.area)
                bundle = replace(bundle, agent=agent, outputs=first.outputs, original=first.original)
            if not changeable and own_data(bundle) != own_data(first):
                raise InputError(f"it was sent a change to its own data; {ALLOW_CHANGES}")
        if renewal.shifts:
            shifts = np.array([renewal.shifts.get(row, 0.0) for row in bundle.agent.rows])
            bundle = replace(bundle, agent=replace(bundle.agent, share=bundle.agent.share + shifts))
        self.bundle, self.renewal = bundle, msgspec.structs.replace(renewal, bundle=b"")

    def runs(self, algorithm: Algorithm) -> None:
        """Remember the algorithm that now runs, so that a later one can take over its state."""
        self._running = algorithm, self.renewal

    def forget(self) -> None:
        """Forget the running algorithm, as a crash does."""
        self._running = None

    def handover(self) -> Handover[Algorithm]:
        """Return what an algorithm with the present bundle needs to take over from the one that last ran."""
        agent, now = self.bundle.agent, self.renewal
        if self._running is None or self._running[0].agent.size != agent.size:
            return Handover(None, {}, [-1] * len(agent.rows))
        earlier, then = self._running
        positions = {then.seats.get(j, j): j for j in earlier.agent.neighbours}
        neighbours = {j: positions[seat] for j in agent.neighbours if (seat := now.seats.get(j, j)) in positions}
        lines = {then.rows.get(row, row): line for line, row in enumerate(earlier.agent.rows)}
        return Handover(earlier, neighbours, [lines.get(now.rows.get(row, row), -1) for row in agent.rows])
