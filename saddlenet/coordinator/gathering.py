"""Gathers the agents' samples into sets with one from each."""

from collections.abc import Collection

from saddlenet.broker.protocol.messages import Sample


class Gathering:
    """Collects samples into sets with one from each agent.

    In lock-step a set has the samples of one step. Otherwise it is complete when every agent has sent a new one.
    """

    def __init__(self, count: int, waits: bool) -> None:
        self._count = count
        self._waits = waits
        self._pending: dict[int, dict[int, Sample]] = {}
        self._completed_step = -1
        self.latest: dict[int, Sample] = {}

    def add(self, agent: int, sample: Sample, down: Collection[int]) -> list[Sample] | None:
        """Add a sample, and return the set that it completes, if any.

        An agent that is down counts with its last sample.
        """
        self.latest[agent] = sample
        if self._waits and sample.step <= self._completed_step:
            return None
        key = sample.step if self._waits else 0
        gathered = self._pending.setdefault(key, {})
        gathered[agent] = sample
        everyone = range(self._count)
        if len(gathered) < self._count - len(down) or not all(k in gathered or k in down for k in everyone):
            return None
        self._pending = {step: rest for step, rest in self._pending.items() if step > key}
        self._completed_step = key
        return [gathered.get(k) or self.latest[k] for k in everyone] if len(self.latest) == self._count else None

    def drop(self, agent: int) -> None:
        """Forget a dead agent's part in the unfinished sets."""
        for gathered in self._pending.values():
            gathered.pop(agent, None)

    def drop_all(self) -> None:
        self._pending.clear()
