"""Who is alive and who can reach whom, as far as the broker can tell. Times are in ms."""

import math
from collections.abc import Sequence

from saddlenet.agents.graph import describe_sides, sides
from saddlenet.broker.links.network import Event
from saddlenet.planning.spec import RunSpec

MAX_RESTARTS = 5
"""The most restarts of one agent, not counting scheduled crashes. A live run goes past it, but with pauses."""
_UNHEARD_MS = 2000.0  # an agent that is not heard for this long, plus 10 ms for each agent of the run, is absent
_RESTART_PAUSE_MS = 1000.0  # a live run never gives an agent up, and this keeps it from spinning
_PERMANENT_MS = 2000.0  # a fault that will never end is watched this long, so that the trace shows its effect


class Liveness:
    """Follows heartbeats, deaths and partitions."""

    def __init__(self, spec: RunSpec) -> None:
        self._names, self._links, self._waits = spec.names, spec.graph.links(), spec.waits
        self.follow(spec)
        self.lives = [(0, 0)] * len(spec.names)
        """Each agent's epoch, and the step clock that it starts from."""
        self.down: dict[int, float] = {}
        """This maps each agent that is down to the earliest time at which it may return."""
        self.endpoints: dict[int, str] = {}
        """The address at which neighbours dial each agent."""
        self._ever_heard: set[int] = set()
        """The agents that have ever received anything from a neighbour."""
        self._downtimes: dict[int, float] = {}
        self._restarts = [0] * len(spec.names)
        self._next_check = 0.0
        self.begin_again(0.0)

    def follow(self, spec: RunSpec) -> None:
        """Take the network and the patience of a new stage."""
        self._network = spec.settings.network
        self._live = spec.live
        self._may_heal = spec.live or spec.next_change is not None
        self._patience = math.inf if spec.live else 1000 * spec.patience
        self._silent: dict[int, Sequence[int]] = {}
        self._troubled_since: float | None = None

    def inherit(self, earlier: "Liveness", positions: Sequence[int | None], now: float) -> None:
        """Take over the restarts and deaths of the earlier attempt.

        `positions` has each agent's position in that attempt. A new agent has None, and counts as down until it calls.
        """
        self.begin_again(now)
        for agent, then in enumerate(positions):
            self.lives[agent] = (-1 if then is None else earlier.lives[then][0], 0)
            if then is not None:
                self._restarts[agent] = earlier._restarts[then]
            if then is None or then in earlier.down:
                self.down[agent] = now if then is None else earlier.down[then]

    def begin_again(self, now: float) -> None:
        count = len(self._names)
        self.steps, self._clocks, self._heard = [0] * count, [0] * count, [now] * count
        self.halted: set[int] = set()
        self._silent = {}
        self._moved = now
        self._troubled_since = None

    def hear(self, agent: int, steps: int, clock: int, silent: Sequence[int] | None, now: float) -> None:
        """Note an agent's progress.

        `silent` lists the neighbours that it misses, and None leaves that list as it was.
        """
        if steps > self.steps[agent]:
            self._moved = now
        self.steps[agent], self._clocks[agent], self._heard[agent] = steps, clock, now
        if silent:
            self._silent[agent] = [range(len(self._names))[j] for j in silent]
        elif silent is not None:
            self._silent.pop(agent, None)

    @property
    def clock(self) -> int:
        return max(self._clocks)

    def all_heard(self, now: float) -> None:
        self._heard = [now] * len(self._names)

    def expect_crash(self, agent: int, downtime: float) -> None:
        self._downtimes[agent] = downtime

    def lose(self, agent: int, now: float) -> bool:
        """Mark the agent as down, and return whether it may be restarted."""
        self._restarts[agent] += agent not in self._downtimes
        self.down[agent] = now + self._downtimes.pop(agent, 0.0)
        if self._live and self._restarts[agent] > MAX_RESTARTS:
            self.down[agent] += _RESTART_PAUSE_MS
        return self._live or self._restarts[agent] <= MAX_RESTARTS

    def readmit(self, agent: int, now: float) -> bool:
        """Let an agent that is down return with its next epoch. Returns False if it is too early for that."""
        if now < self.down[agent]:
            return False
        del self.down[agent]
        # Not past a later crash of its own, which would then never happen.
        later = [e.at - 1 for e in self._network.crashes(agent) if e.unit == "steps" and e.at > self._clocks[agent]]
        self.lives[agent] = self.lives[agent][0] + 1, int(min([max(self._clocks), *later]))
        self.hear(agent, 0, self.lives[agent][1], (), now)
        return True

    def absent(self, now: float) -> set[int]:
        """Return the agents that are down, have halted, or have not been heard for too long."""
        unheard = {k for k, heard in enumerate(self._heard) if now - heard > _UNHEARD_MS + 10 * len(self._names)}
        return self.down.keys() | self.halted | unheard

    def whole(self, now: float) -> bool:
        """Whether everyone is alive, and in touch with everyone else."""
        return not self.absent(now) and len(self._sides(self._partitions(now), observed=True)) == 1

    @property
    def severed(self) -> bool:
        """Whether a link is cut with no end in sight."""
        lasting = [event for event in self._partitions(math.inf) if event.until == math.inf]
        return any(event.touches(*link) for event in lasting for link in self._links)

    def _partitions(self, now: float) -> list[Event]:
        """Return the partitions that are in force on any agent's clock."""
        clocks = [clock for k, clock in enumerate(self._clocks) if k not in self.down] or [0]
        first, last = min(clocks), max(clocks)
        return [
            event
            for event in self._network.events
            if event.kind == "partition"
            and (event.at <= last and first < event.until if event.unit == "steps" else event.active(0, now))
        ]

    def _sides(self, partitions: Sequence[Event], observed: bool) -> list[list[int]]:
        everyone, silent = range(len(self._names)), self._silent if observed else {}
        if not partitions and not silent:
            return [list(everyone)]
        cut = {(sender, agent) for agent, senders in silent.items() for sender in senders}
        return sides(
            everyone,
            [link for link in self._links if link not in cut and not any(e.touches(*link) for e in partitions)],
        )

    def trouble(self, now: float) -> str:
        """Return what stands in the way of the run just now, as a sentence to add to a message."""
        return f". Just now {problem}" if (problem := self.problem(now)) else ""

    def problem(self, now: float) -> str:
        """Describe what stands in the way of the run just now, or return an empty string if nothing does."""
        return (self._problem(now) or ("",))[0]

    def _problem(self, now: float) -> tuple[str, float] | None:
        """Return a description of the present problem and how many ms to put up with it, or None if there is none."""
        for agent, back_at in self.down.items():
            if back_at == math.inf:
                return f"agent '{self._names[agent]}' has crashed for good", _PERMANENT_MS
        partitions = self._partitions(now)
        lasting = self._sides([event for event in partitions if event.until == math.inf], observed=False)
        if len(lasting) > 1 and not self._may_heal:
            return f"the network is split for good into {describe_sides(lasting, self._names)}", _PERMANENT_MS
        healing = any(event.until < math.inf or self._may_heal for event in partitions)
        healing |= any(at > now for at in self.down.values())
        patience = math.inf if healing else self._patience
        if gone := sorted(self.absent(now)):
            return f"nothing is heard from {describe_sides([gone], self._names)}", patience
        groups = self._sides(partitions, observed=not self._waits)
        if len(groups) > 1:
            return f"the network is split into {describe_sides(groups, self._names)}{self._unreached()}", patience
        if self._waits and self._silent and now - self._moved > _UNHEARD_MS:
            agent = min(self._silent, key=self.steps.__getitem__)
            return (
                f"'{self._names[agent]}' waits in vain for {describe_sides([self._silent[agent]], self._names)}"
                + self._unreached(),
                patience,
            )
        if cut := [event.groups for event in partitions if event.one_link]:
            ends = " and ".join(describe_sides([side], self._names) for side in cut[0])
            return f"the link between {ends} is cut", math.inf
        return None

    def reached(self, agent: int) -> None:
        self._ever_heard.add(agent)

    def _unreached(self) -> str:
        deaf = [agent for agent in sorted(self._silent) if agent not in self._ever_heard and agent in self.endpoints]
        if not deaf:
            return ""
        places = ", ".join(f"'{self._names[agent]}' at {self.endpoints[agent]}" for agent in deaf[:5])
        return (
            f". Nothing has ever reached {places}: if a host blocks inbound connections, open that port "
            "(--bind and --advertise choose it), or start its agent with --relay"
        )

    def hopeless(self, now: float) -> str | None:
        """Return why the run cannot finish, once a problem has lasted too long, and None until then."""
        if now < self._next_check:
            return None
        self._next_check, problem = now + 250, self._problem(now)
        if problem is None or problem[1] == math.inf:
            self._troubled_since = None
        elif self._troubled_since is None:
            self._troubled_since = now
        elif now - self._troubled_since > problem[1]:
            waited = (
                f" (for {problem[1] / 1000:g} s; `stop.patience` sets how long)" if problem[1] == self._patience else ""
            )
            return problem[0] + waited
        return None
