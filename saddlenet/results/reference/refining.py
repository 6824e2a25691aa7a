"""Takes a library's solution to rounding, by Newton steps on the original data; and looks for a second optimum."""

from dataclasses import replace

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.problem import Part
from saddlenet.agents.runtime.check_responder import CheckResponder
from saddlenet.broker.questions import Answer, Probe, Question, Unanswered
from saddlenet.planning.spec import outline_of
from saddlenet.results.reference.whole import Whole
from saddlenet.verification.convex.check import Search, search
from saddlenet.verification.convex.stacking import Stacking
from saddlenet.verification.convex.tangent_model import State

ACCURACY = 1e-8
_APART = 1e-5  # of the size of x: a second optimum nearer than this changes no error that is reported


class Refiner:
    """Treats each decision as one agent, whoever holds it."""

    def __init__(self, whole: Whole) -> None:
        self._whole = whole
        decisions = whole.problem.decisions
        rows = [sorted(decision.coupling) for decision in decisions]
        self._stacking = Stacking(replace(outline_of(whole.problem), decisions=range(len(decisions)), rows=rows))
        self._witnesses = [
            CheckResponder(Part(cost, region, np.reshape([decision.coupling[row] for row in own], (-1, decision.size))))
            for (_, cost), region, decision, own in zip(whole.costs, whole.regions, decisions, rows, strict=True)
        ]

    def yardstick(self, x: Array) -> Array:
        return self._stacking.yardstick(x)

    def refine(self, x: Array, multipliers: Array, tries: int = 3) -> Search:
        multipliers = np.where(self._stacking.inequality, np.maximum(multipliers, 0.0), multipliers)
        found = Search(State(x, multipliers, np.zeros(len(x))), False, np.zeros(len(x)))
        for _ in range(tries):
            if (found := self._search(found.state)).settled or found.model is None:
                break
        return found

    def _search(self, start: State) -> Search:
        whole = self._whole
        unit = self.yardstick(start.x)
        inside = np.minimum(start.x - whole.lower, whole.upper - start.x) > 1e-6 * unit
        slopes = np.abs(whole.evaluate(start.x)[1]) * inside  # a penalty cost at its bound sets no price
        prices = abs(whole.coupling.matrix).T @ np.abs(start.multipliers)
        gentle = 0.01 * whole.scales.gentlest * float((unit / whole.scales.frame.unit).max())
        dialogue = search(start, self._stacking, unit, max(float(((slopes + prices) * unit).max()), gentle), ACCURACY)
        try:
            questions = next(dialogue)
            while True:
                questions = dialogue.send(list(map(_answer, self._witnesses, questions)))
        except StopIteration as end:
            found: Search = end.value
            return found

    def is_isolated(self, found: Search) -> bool:
        """Whether curvature or a priced constraint resists every move."""
        assert found.model is not None
        return not (found.model.flat_direction(found.state.multipliers, 0) * self._stacking.visible).any()

    def second_optimum(self, found: Search) -> Array | None:
        assert found.model is not None
        whole, visible = self._whole, self._stacking.visible
        x, multipliers = found.state.x, found.state.multipliers
        unit = self.yardstick(x)
        cost, slope = whole.evaluate(x)
        for seed, length in enumerate((1e-2, -1e-3, 1e-4)):
            direction = found.model.flat_direction(multipliers, seed // 2)
            direction *= length / np.abs(direction * visible / unit).max()
            other = self.refine(x + direction, multipliers, 1)
            apart = np.abs(other.state.x - x) * visible
            if not other.settled or (apart / unit).max() < max(_APART, 100 * found.noise.max()):
                continue
            rounding = 1e-13 * (abs(cost) + np.abs(slope) @ np.abs(x)) + 1e-9 * np.abs(slope) @ apart
            rounding += 1e-13 * whole.scales.slope * float(np.median(whole.scales.width))
            if abs(whole.evaluate(other.state.x)[0] - cost) <= rounding and whole.violation(other.state.x) < 1e-9:
                return other.state.x
        return None


def _answer(responder: CheckResponder, question: Question) -> Answer:
    assert isinstance(question, Probe)
    interruption.check()
    try:
        return responder.probe(question)
    except (LocalSolveError, np.linalg.LinAlgError, OverflowError) as error:
        return Unanswered(str(error))
