"""An outcome that the agents are being asked to confirm, with their costs at the returned point. Times are in ms."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from saddlenet.broker.messages import Sample
from saddlenet.broker.questions import Conclusion, Question
from saddlenet.monitoring.liveness import Liveness
from saddlenet.monitoring.news import AgentOutcome

_INQUIRY_MS = 3000.0
_LONGEST_INQUIRY_MS = 60_000.0  # for agents that are still heard: on a busy machine their answers queue behind reports

Lives = Sequence[tuple[int, int]]


@dataclass
class Ending:
    status: str
    message: str
    since: float
    awaited: set[int]
    questions: list[Question]
    conclusions: dict[int, Conclusion] = field(default_factory=dict)
    resampling: bool = False
    """Whether the agents are first being asked for their present state, which is then the one to be returned."""

    def is_overdue(self, liveness: Liveness, now: float) -> bool:
        waited = now - self.since
        return waited > _INQUIRY_MS and bool(self.awaited & liveness.absent(now) or waited > _LONGEST_INQUIRY_MS)

    def needs(self, agent: int) -> bool:
        """Only `converged` cannot stand without everyone's answer."""
        return self.status == "converged" and agent not in self.conclusions

    def agents(self, lives: Lives, samples: Sequence[Sample], sampled_lives: Lives) -> tuple[AgentOutcome, ...]:
        """`samples` are those of the returned point, if there is one."""
        agents = [AgentOutcome(restarts=epoch) for epoch, _ in lives]
        for k, (sample, (epoch, _)) in enumerate(zip(samples, sampled_lives, strict=True)):
            agents[k] = AgentOutcome(agents[k].restarts, sample.step, epoch, sample.extras, self.conclusions.get(k))
        return tuple(agents)
