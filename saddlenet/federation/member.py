"""One owner's side of a federation: its terms of the masked sums, and its own answer."""

from dataclasses import replace

import numpy as np

from saddlenet.agents.algorithms.base import Estimate, FederationTotals, Unfit
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.algorithms.common.summary import LINEAR_SHARE
from saddlenet.agents.convex.arrays import Array, as_array, dense
from saddlenet.agents.convex.domain import Domain
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.solvers.tangent import Prober, Tangent
from saddlenet.agents.problem import Part, Problem
from saddlenet.agents.runtime.bundle import Bundle
from saddlenet.agents.runtime.evidence import Evidence
from saddlenet.broker.errors import InputError
from saddlenet.broker.protocol.masking import LARGEST, Secrets
from saddlenet.broker.protocol.questions import (
    Answer,
    Conclude,
    Masked,
    MaskedSumRequest,
    Numbers,
    RowAndEdgePrices,
    Unanswered,
)
from saddlenet.broker.security import Keys
from saddlenet.federation.files import Federation
from saddlenet.federation.sums import Response, Responses, ScaleSums, Survey, read_totals
from saddlenet.results.own_answer import OwnAnswer
from saddlenet.scenarios.scenario import Scenario, parts_of

_SOFTENING = 10.0  # a pull this much softer has a tenth of the force near an optimum, well below the half that counts
_LEAST_SLOPE = 1e-8  # relative to an entry's other forces; the accuracy of Clarabel, which may have found the answer
_LEAST_MOVE = 1e-8  # relative to the entry, for the same reason


class FederatedOwner:
    """The `Owner` of one agent in a federation. It answers the broker with masked terms of sums.

    `scenario` has this agent's true data, and placeholders for all others.
    """

    def __init__(self, federation: Federation, name: str, scenario: Scenario, keys: Keys) -> None:
        self._federation = federation
        self._scenario = scenario
        self._index = index = list(federation.keys).index(name)
        problem = parts_of(scenario).problem
        member = problem.members[index]
        self._rows = problem.rows
        self._part = Part(member.cost, member.region, problem.coupling_of(member, range(len(problem.rows))))
        self._visible = member.cost.size - problem.decisions[index].hidden
        self._scales = scales_of(_alone(problem, index))
        self._stiffness = self._scales.stiffness(LINEAR_SHARE)
        self._cls = federation.job().cls
        try:
            self._cls.summarize(self._part, self._stiffness)
        except Unfit as reason:
            raise InputError(f"{parts_of(scenario).origin.name}: the federation's algorithm {reason}") from None
        self.bundle = federation.job(scenario).bundles[index]
        secrets = Secrets(index, keys, self.bundle.agent.neighbours)
        self._mask, self.seal, self.unseal = secrets.mask, secrets.seal, secrets.unseal
        self._answered: tuple[MaskedSumRequest | None, Answer] = None, Unanswered("")
        self._held: Array | None = None
        self._prices = np.zeros(len(problem.rows))
        self._last_answer = np.zeros(member.cost.size)
        self._pulls: dict[float, Array] = {}
        """For each softness, the force with which the pull held each entry of the latest answer."""
        self._nonces: set[int] = set()
        self._probers: dict[float, Prober] = {}

    def tuned(self, totals: Numbers) -> Bundle:
        """Return the agent's bundle with its parameters tuned from the federation's `totals`, and keep it."""
        scales, responses = read_totals(totals, len(self._rows))
        self._take_prices(scales.price)
        known = FederationTotals(responses.summary, 2 * scales.flat_entries > scales.entries)
        bundle = self._federation.job(self._scenario, known).bundles[self._index]
        self.bundle = replace(bundle, stiffness=self._stiffness, unit=None)  # the placeholders' scales are arbitrary
        return self.bundle

    def _take_prices(self, typical: Array) -> None:
        """Set the stiffness from the rows' typical prices.

        A flat cost counts as curved by a share of what those prices make it worth.
        """
        slope = (typical[:, None] * np.abs(self._part.coupling)).max(axis=0)
        slope = np.where(slope > 0, slope, self._scales.slope)
        self._stiffness = np.maximum(self._scales.curvature, LINEAR_SHARE * slope / self._scales.width)
        self._probers = {}

    def answer(self, question: MaskedSumRequest, estimate: Estimate | None) -> Answer:
        """Return this agent's masked terms of the sum that `question` asks for.

        The same mask on two answers would give their difference away, so a nonce is answered only one way.
        """
        if question.topic != "conclude" and question.nonce in self._nonces:
            return self._answered[1] if question == self._answered[0] else Unanswered("that nonce has been used")
        self._nonces.add(question.nonce)
        self._answered = question, Masked(self._mask(self._terms(question, estimate), question.nonce))
        return self._answered[1]

    def _terms(self, question: MaskedSumRequest, estimate: Estimate | None) -> list[float]:
        given = np.array(question.given)
        numbers: list[float] = []
        with np.errstate(all="ignore"):
            if question.topic == "scales":
                numbers = self._own_scales().numbers()
            elif question.topic == "responses":
                numbers = self._responses(given).numbers()
            elif question.topic == "survey" and estimate is not None:
                numbers = _sound(self._survey(estimate).numbers())
            elif question.topic == "respond":
                numbers = _sound(self._respond(given[2:], given[0], given[1]).numbers())
            elif question.topic == "conclude":
                self._prices = given
        return numbers

    def _own_scales(self) -> ScaleSums:
        scales, coupling = self._scales, np.abs(self._part.coupling)
        coefficient = coupling.max(axis=1)
        slope = np.maximum(np.abs(self._part.cost.evaluate(scales.point)[1]), scales.curvature * scales.width / 4)
        price = (coupling @ slope) / np.where(coefficient > 0, np.square(coupling).sum(axis=1), 1.0)
        return ScaleSums(
            holders=coefficient > 0,
            log_coefficient=_rounded_log(coefficient),
            priced=price > 0,
            log_price=_rounded_log(price),
            entries=float(self._visible),
            flat_entries=float((scales.curvature[: self._visible] <= 0).sum()),
            log_width=float(_rounded_log(scales.width[: self._visible]).sum()),
        )

    def _responses(self, typical_prices: Array) -> Responses:
        self._take_prices(typical_prices)
        exact = self._part.coupling**2 @ (1 / self._stiffness), self._cls.summarize(self._part, self._stiffness)
        return Responses(*(np.exp2(_rounded_log(values**2) / 2) * (values > 0) for values in exact))

    def _survey(self, estimate: Estimate) -> Survey:
        x = self._held = as_array(estimate.x)
        prices = self._prices = as_array(estimate.multipliers)
        shown = x[: self._visible]
        objective = self._part.cost.evaluate(x)[0]
        return Survey(0.0, self._part.coupling @ x, prices, prices**2, float(shown @ shown), objective)

    def _respond(self, prices: Array, softness: float, unit: float) -> Response:
        """Return this agent's terms of the response to `prices`.

        A slight pull towards the held estimate makes the answer unique where the cost is flat.
        """
        part, held, rows = self._part, self._held, len(self._rows)
        troubled = Response(1.0, np.zeros(rows), np.zeros((rows, rows)), 0.0, 0.0, 0.0)
        if held is None:
            return troubled
        metric = softness * self._stiffness
        try:
            if softness not in self._probers:
                self._probers[softness] = Prober(part.cost, part.region, metric)
            tangent = self._probers[softness](prices @ part.coupling - metric * held)
            sensitivity = _sensitivity(tangent, metric, part.coupling)
        except (LocalSolveError, np.linalg.LinAlgError, OverflowError):
            return troubled
        if part.cost.terms and Domain(part.cost).excludes(tangent.point):
            return troubled
        size = max(unit, float(np.abs(held[: self._visible]).max()))
        distance, move = (
            np.abs(tangent.point - other)[: self._visible].max() / size for other in (held, self._last_answer)
        )
        self._last_answer = tangent.point
        self._pulls[softness] = metric * np.abs(tangent.point - held)
        hanging = float(self._hangs_on_the_pull(softness, prices, tangent.point))
        return Response(0.0, part.coupling @ tangent.point, sensitivity, distance**2, move**2, hanging)

    def _hangs_on_the_pull(self, softness: float, prices: Array, answer: Array) -> bool:
        """Return whether only the pull holds some entry of the answer, which then tells nothing of the optimum.

        Near an optimum the pull's force falls with the softness. On a ray it stays equal to the slope along that ray.
        This shows a ray among small entries, whose moves look like none beside the largest entry of x.
        """
        stiffer = [other for other in self._pulls if other >= _SOFTENING * softness]
        if not stiffer:
            return False
        force = self._pulls[softness]
        persists = force > self._pulls[min(stiffer)] / 2
        other_forces = np.abs(self._part.cost.evaluate(answer)[1]) + np.abs(prices) @ np.abs(self._part.coupling)
        other_forces += self._scales.curvature * np.abs(answer)
        move = force / (softness * self._stiffness)
        is_real = (force > _LEAST_SLOPE * other_forces) & (move > _LEAST_MOVE * np.abs(answer))
        return bool((persists & is_real).any())

    def own_answer(self) -> OwnAnswer | None:
        """Return this owner's results at the estimate that the verdict is about, or None if none was surveyed."""
        if self._held is None:
            return None
        prices = self._prices.tolist()
        question = Conclude(self._held.tolist(), prices, [0.0] * len(self._held), RowAndEdgePrices(prices, []))
        evidence = Evidence(self.bundle)
        multipliers = {row.name: row.sign * price + 0.0 for row, price in zip(self._rows, prices, strict=True)}
        return OwnAnswer(
            question.x[: self._visible], multipliers, evidence.objective(question.x), evidence.outputs(question)
        )


def _alone(problem: Problem, index: int) -> Problem:
    """Return a problem of this agent alone, with twice an equal share of each row that it is in.

    It serves only to suggest how large x is.
    """
    member, decision = problem.members[index], problem.decisions[index]
    rows = [
        replace(problem.rows[row], target=2 * problem.rows[row].target / len(problem.members))
        for row in decision.coupling
    ]
    alone = replace(decision, members=(0,), coupling=dict(enumerate(decision.coupling.values())))
    return Problem((replace(member, decision=0),), (alone,), tuple(rows))


def _rounded_log(values: Array) -> Array:
    return np.round(np.log2(np.where(values > 0, values, 1.0)))


def _sound(numbers: list[float]) -> list[float]:
    """Return `numbers` if they can be masked and summed. Otherwise return a 1 followed by zeros.

    The first number of such a sum is a flag for that failure.
    """
    return numbers if all(abs(number) < LARGEST for number in numbers) else [1.0] + [0.0] * (len(numbers) - 1)


def _sensitivity(tangent: Tangent, metric: Array, coupling: Array) -> Array:
    """Return the sensitivity A H⁻¹ Aᵀ, restricted to the directions in which no constraint holds the point."""
    free = ~tangent.pinned
    hessian = (dense(tangent.curvature) + np.diag(metric))[np.ix_(free, free)]
    scale = 1 / np.sqrt(hessian.diagonal())
    directions = np.diag(scale)
    if (normals := tangent.normals[:, free] * scale).any():
        normals = normals[normals.any(axis=1)]
        _, gains, right = np.linalg.svd(normals / np.linalg.norm(normals, axis=1)[:, None])
        directions = directions @ right[int((gains > 1e-12).sum()) :].T
    reach = coupling[:, free] @ directions
    return np.asarray(reach @ np.linalg.solve(directions.T @ hessian @ directions, reach.T))
