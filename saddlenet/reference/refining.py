"""Refines a library's solution by Newton steps on the original data, and looks for a second optimum.

The steps are those of the verdict's own search. So nothing found here is trusted until `confirm` has checked it.
"""

from dataclasses import replace

import numpy as np

from saddlenet.agents.convex import interruption
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.problem import Part
from saddlenet.agents.runtime.check_responder import CheckResponder
from saddlenet.broker.protocol.questions import Answer, Probe, Question, Unanswered
from saddlenet.planning.spec import outline_of
from saddlenet.reference.stacked_problem import StackedProblem
from saddlenet.verification.convex.check import Search, search
from saddlenet.verification.convex.stacking import Stacking
from saddlenet.verification.convex.tangent_model import State

_ACCURACY = 1e-8  # relative to x: a hundredth of what a confirmed reference claims
_TRIES = 3  # a search has a limited number of rounds, so a distant start may need several
_LEAST_STIFFNESS = 0.01  # of the gentlest cost's slope: keeps the stiffness above zero where all slopes vanish

# Where to look for a second optimum: the seed of a flat direction, and a step along it, relative to x. The steps
# shrink and change side, because the set of optima may be short or may end at x.
_TRIAL_STEPS = ((0, 1e-2), (0, -1e-3), (1, 1e-4))
_APART = 1e-5  # of the size of x: a second optimum nearer than this changes no error that is reported
_NOISE_MARGIN = 100.0  # a second optimum must be this many times further away than rounding could put it
_COST_ROUNDING = 1e-13  # of the sizes of a cost's parts: costs that differ by less are equal
_TIED_SLOPES = 1e-9  # of the slope: a way between two points that is this level counts as flat
_STRICTLY_FEASIBLE = 1e-9  # the largest violation of a second optimum, so that it cannot buy its cost with one


class Refiner:
    """Runs the verdict's search on a stacked problem. Each decision acts as one agent, whoever holds it."""

    def __init__(self, stacked: StackedProblem) -> None:
        self._stacked = stacked
        decisions = stacked.problem.decisions
        rows = [sorted(decision.coupling) for decision in decisions]
        self._stacking = Stacking(replace(outline_of(stacked.problem), decisions=range(len(decisions)), rows=rows))
        self._responders = []
        for (_, cost), region, decision, own_rows in zip(stacked.costs, stacked.regions, decisions, rows, strict=True):
            coupling = np.reshape([decision.coupling[row] for row in own_rows], (-1, decision.size))
            self._responders.append(CheckResponder(Part(cost, region, coupling)))

    def refine(self, x: Array, multipliers: Array, tries: int = _TRIES) -> Search:
        """Search for the optimum from x, starting again up to `tries` times, and return where the search ended."""
        multipliers = np.where(self._stacking.inequality, np.maximum(multipliers, 0.0), multipliers)
        found = Search(State(x, multipliers, np.zeros(len(x))), False, np.zeros(len(x)))
        for _ in range(tries):
            found = self._search(found.state)
            if found.settled or found.model is None:
                break
        return found

    def _search(self, start: State) -> Search:
        unit = self._stacking.yardstick(start.x)
        dialogue = search(start, self._stacking, unit, self._stiffness(start, unit), _ACCURACY)
        try:
            questions = next(dialogue)
            while True:
                answers = list(map(_answer, self._responders, questions))
                questions = dialogue.send(answers)
        except StopIteration as end:
            found: Search = end.value
            return found

    def _stiffness(self, state: State, unit: Array) -> float:
        """Return a typical curvature for the search: the most that slopes and prices change the cost over one unit."""
        stacked = self._stacked
        # A penalty cost at its bound sets no price.
        slopes = np.abs(stacked.evaluate(state.x)[1]) * stacked.off_bounds(state.x, unit)
        prices = abs(stacked.coupling.matrix).T @ np.abs(state.multipliers)
        least = _LEAST_STIFFNESS * stacked.scales.gentlest * float((unit / stacked.scales.frame.unit).max())
        return max(float(((slopes + prices) * unit).max()), least)

    def is_isolated(self, found: Search) -> bool:
        """Tell whether curvature or a priced constraint resists every move away from the point found."""
        assert found.model is not None
        direction = found.model.flat_direction(found.state.multipliers, 0)
        return not (direction * self._stacking.visible).any()

    def second_optimum(self, found: Search) -> Array | None:
        """Return another feasible point of the same cost, or None if a few steps along flat directions find none."""
        assert found.model is not None
        visible = self._stacking.visible
        x = found.state.x
        multipliers = found.state.multipliers
        unit = self._stacking.yardstick(x)
        least_distance = max(_APART, _NOISE_MARGIN * found.noise.max())
        for seed, length in _TRIAL_STEPS:
            direction = found.model.flat_direction(multipliers, seed)
            direction *= length / np.abs(direction * visible / unit).max()
            other = self.refine(x + direction, multipliers, tries=1)
            apart = np.abs(other.state.x - x) * visible
            if not other.settled or (apart / unit).max() < least_distance:
                continue
            feasible = self._stacked.violation(other.state.x) < _STRICTLY_FEASIBLE
            if feasible and self._costs_the_same(x, other.state.x, apart):
                return other.state.x
        return None

    def _costs_the_same(self, x: Array, other: Array, apart: Array) -> bool:
        stacked = self._stacked
        cost, slope = stacked.evaluate(x)
        doubt = _COST_ROUNDING * (abs(cost) + np.abs(slope) @ np.abs(x)) + _TIED_SLOPES * np.abs(slope) @ apart
        doubt += _COST_ROUNDING * stacked.scales.slope * float(np.median(stacked.scales.width))
        return bool(abs(stacked.evaluate(other)[0] - cost) <= doubt)


def _answer(responder: CheckResponder, question: Question) -> Answer:
    assert isinstance(question, Probe)
    interruption.check()
    try:
        return responder.probe(question)
    except (LocalSolveError, np.linalg.LinAlgError, OverflowError) as error:
        return Unanswered(str(error))
