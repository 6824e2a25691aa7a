"""The agent's half of a verifier. It alone decides what the broker learns of an agent's cost, set and state."""

import math
import sys
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from saddlenet.agents.algorithms.adaptation import Adaptive
from saddlenet.agents.algorithms.base import Algorithm, Estimate
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.problem import Part
from saddlenet.agents.runtime.area_evidence import AreaEvidence
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.check_responder import CheckResponder
from saddlenet.agents.runtime.convexity_watch import ConvexityWatch
from saddlenet.agents.runtime.evidence import Evidence
from saddlenet.broker.links.traffic import Counts, Traffic
from saddlenet.broker.protocol.messages import Failed, Sample
from saddlenet.broker.protocol.questions import (
    Answer,
    Appraise,
    Conclude,
    Conclusion,
    MaskedSumRequest,
    Numbers,
    Probe,
    Question,
    Unanswered,
)


class Disclosure(Protocol):
    """Makes everything that leaves an agent for the broker, apart from its counts of steps and messages."""

    def sample(self, algorithm: Algorithm, steps: int, clock: int, counts: Counts) -> Sample | None:
        """Return a sample of the algorithm's state, or None if the broker is to have no samples."""

    def answer(self, question: Question, algorithm: Algorithm, traffic: Traffic) -> Answer: ...


class Owner(Protocol):
    """One owner's side of a federation, which an agent process has beside its bundle."""

    def tuned(self, totals: Numbers) -> Bundle:
        """Return the agent's bundle, with default parameters that suit these sums over all owners."""

    def answer(self, question: MaskedSumRequest, estimate: Estimate | None) -> Answer:
        """Return the owner's masked terms of a sum. `estimate` is None before the algorithm has started."""

    def seal(self, neighbour: int, frame: bytes) -> bytes: ...

    def unseal(self, neighbour: int, sealed: bytes) -> bytes: ...


class OpenDisclosure:
    """Tells a trusted broker the agent's state, and what its cost looks like near that state."""

    def __init__(self, bundle: Bundle) -> None:
        agent = self._agent = bundle.agent
        self._convexity = ConvexityWatch(agent.cost, agent.feasible)
        self._evidence = Evidence(bundle, self._convexity) if agent.area is None else AreaEvidence(agent.area)
        self._responder = CheckResponder(
            bundle.original or Part(agent.cost, agent.feasible, agent.coupling), self._convexity
        )

    def sample(self, algorithm: Algorithm, steps: int, clock: int, counts: Counts) -> Sample:
        return self._evidence.sample(algorithm.estimate(), steps, clock, counts)

    def answer(self, question: Question, algorithm: Algorithm, traffic: Traffic) -> Answer:
        if isinstance(question, Conclude):
            return self._conclusion(question, algorithm, traffic)
        if not isinstance(question, Probe | Appraise):
            return Unanswered("it is not part of a federation")
        try:
            if isinstance(question, Probe):
                return self._responder.probe(question)
            appraisal = self._responder.appraise(question)
            if question.x is None and isinstance(algorithm, Adaptive):
                return replace(appraisal, feedback=algorithm.feedback())
            return appraisal
        except (LocalSolveError, np.linalg.LinAlgError, OverflowError) as error:  # the question may be a wild one
            return Unanswered(str(error))

    def _conclusion(self, question: Conclude, algorithm: Algorithm, traffic: Traffic) -> Conclusion:
        public = _public_conclusion(algorithm, traffic)
        return replace(
            public,
            objective=self._evidence.objective(question.x),
            least=self._responder.least(question.prices) if self._agent.area is None else -math.inf,
            outputs=self._evidence.outputs(question),
            warnings=public.warnings + self._convexity.warnings(self._agent.name),
            flights=traffic.flights,
        )


class MaskedDisclosure:
    """Gives a federation's broker masked terms of sums and nothing else. No sample is ever made."""

    def __init__(self, owner: Owner) -> None:
        self._owner = owner

    def sample(self, algorithm: Algorithm, steps: int, clock: int, counts: Counts) -> None:
        return None

    def answer(self, question: Question, algorithm: Algorithm, traffic: Traffic) -> Answer:
        if not isinstance(question, MaskedSumRequest):
            return Unanswered("an agent of a federation gives only masked sums")
        answer = self._owner.answer(question, algorithm.estimate())
        return _public_conclusion(algorithm, traffic) if question.topic == "conclude" else answer

    def failure(self, failed: Failed) -> Failed:
        """Print an algorithm's error here, and return a report without its text, which may hold the agent's numbers."""
        print(f"error: {failed.error.strip()}", file=sys.stderr)
        return Failed("the cause is printed on its own host")


def _public_conclusion(algorithm: Algorithm, traffic: Traffic) -> Conclusion:
    """Return a conclusion that reveals nothing of the agent's cost or its decision."""
    return Conclusion(
        objective=0.0,
        least=0.0,
        outputs=[],
        warnings=[str(warning) for warning in algorithm.warnings()],
        rejected=traffic.rejected,
        step_delays=dict(traffic.step_delays),
        ms_delays=dict(traffic.ms_delays),
        ages=dict(traffic.ages),
        overruns=traffic.overruns,
    )
