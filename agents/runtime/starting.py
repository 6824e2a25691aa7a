"""Starts an agent's driver as the broker's instructions say, under any engine."""

from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.agents.runtime.checkpoint import Snapshot
from saddlenet.agents.runtime.disclosure import Disclosure
from saddlenet.agents.runtime.free_running import FreeNode
from saddlenet.agents.runtime.hosted_agent import HostedAgent
from saddlenet.agents.runtime.lock_step import LockStepNode
from saddlenet.agents.runtime.node import Incarnation, Node
from saddlenet.agents.runtime.paced import PacedNode
from saddlenet.broker.links.timing import Late, Timing
from saddlenet.broker.protocol.messages import Assignment, Instructions


def start_node(
    hosted: HostedAgent,
    instructions: Instructions,
    assignment: Assignment,
    now: float,
    virtual: bool,
    snapshot: Snapshot | None = None,
    cls: type[Algorithm] | None = None,
    disclosure: Disclosure | None = None,
) -> Node:
    """Create and start the driver that the run's timing calls for.

    `virtual` says that time is simulated. `cls` is the bundle's algorithm, if that has been loaded already.
    """
    bundle = hosted.bundle
    handover = hosted.handover() if instructions.warm and snapshot is None else None
    incarnation = Incarnation(
        instructions.backoff, assignment.epoch, assignment.clock, now, handover, snapshot, disclosure
    )
    driver = _driver_for(instructions.settings.timing.resolved(bundle.waits))
    node = driver(bundle, cls or bundle.method.load(), instructions.settings, incarnation, virtual)
    hosted.runs(node.algorithm)
    node.begin(now)
    return node


def _driver_for(timing: Timing) -> type[Node]:
    if timing.late == Late.WAIT:
        return LockStepNode
    return PacedNode if timing.follows_the_time else FreeNode


def has_lost_its_state(node: Node, instructions: Instructions) -> bool:
    """Return whether a restarted agent needed a checkpoint and had none.

    An agent that waits needs none if the attempt began from nothing, since it can make its steps again.
    """
    needs_it = node.saves_every_step or (isinstance(node, LockStepNode) and instructions.warm)
    return needs_it and not node.restored
