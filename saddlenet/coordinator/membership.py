"""Which agents take part in the present stage, and what each has yet to be told of a change.

The broker names an agent by its seat, which never changes. An attempt names it by its position in the scenario.
"""

from msgspec.structs import replace

from saddlenet.broker.protocol.messages import Assignment, ProblemUpdate
from saddlenet.broker.server import Roster
from saddlenet.planning.stage import Stage

CRASH_MS = 1000.0
"""How long an agent stays down after a crash that a change asks for."""


class Membership:
    """Converts between seats and positions, and repeats a change to each agent until it has shown that it has it."""

    def __init__(self, stage: Stage) -> None:
        self.names: dict[int, str] = {}
        """The name of every agent that has ever taken part, keyed by its seat."""
        self._renewals: dict[int, ProblemUpdate] = {}
        self._unrenewed: set[int] = set()
        self.to_crash: set[int] = set()
        self.enter(stage)

    def enter(self, stage: Stage) -> None:
        self.seats = seats = stage.seats
        self.positions = {seat: position for position, seat in enumerate(seats)}
        names = dict(zip(seats, stage.spec.names, strict=True))
        neighbours = {seats[agent]: [seats[j] for j in others] for agent, others in stage.spec.graph.neighbours.items()}
        self.roster = Roster(seats, names, neighbours, changed=stage.number > 0)
        self.names |= names
        if stage.crash is not None:
            self.to_crash.add(stage.crash)
        self.to_crash &= self.positions.keys()
        if stage.renewals is not None:
            self.renew(stage.renewals)

    def renew(self, renewals: dict[int, ProblemUpdate]) -> None:
        """Set each seat's problem update. It is repeated until that agent is heard in the new attempt."""
        self._renewals = renewals
        self._unrenewed = set(self.seats)

    def heard_in_this_attempt(self, seat: int) -> None:
        self._unrenewed.discard(seat)

    def lost(self, seat: int) -> None:
        """Note that an agent has died. Its next process starts from its first bundle, and so needs the update again."""
        self.to_crash.discard(seat)
        self._unrenewed.add(seat)

    def with_changes(self, seat: int, assignment: Assignment) -> Assignment:
        """Return the assignment with any problem update or crash that this agent has yet to be told of."""
        if seat in self._unrenewed:
            assignment = replace(assignment, renewal=self._renewals.get(seat))
        if seat in self.to_crash:
            assignment = replace(assignment, crash_ms=CRASH_MS)
        return assignment
