"""Set-up: from a scenario and an algorithm to one bundle for each agent and a spec for the broker."""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from saddlenet.agents.agent import Agent, Phase
from saddlenet.agents.algorithms import registry
from saddlenet.agents.algorithms.base import Algorithm, Plan, Setup, Unfit
from saddlenet.agents.convex.curvature import least_curvature
from saddlenet.agents.graph import Graph, adjacency
from saddlenet.agents.problem import Problem
from saddlenet.agents.runtime.bundle import Bundle, Method, Settings
from saddlenet.agents.runtime.evidence import power_of_two_below
from saddlenet.agents.tuning.parameters import is_number
from saddlenet.agents.tuning.scales import scales_of
from saddlenet.broker.errors import InputError, suggest
from saddlenet.monitoring.monitor import RunSpec
from saddlenet.monitoring.residuals import Outline
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.scenario import Scenario, ScenarioParts, parts_of
from saddlenet.scenarios.schema import StopSection
from saddlenet.scenarios.text import read_text

MAX_LIFTED_SIZE = 1000

AlgorithmChoice = str | type[Algorithm] | None


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    method: Method
    cls: type[Algorithm]
    bundles: list[Bundle]
    spec: RunSpec
    parameters: dict[str, Any]
    """As the result shows them."""

    @property
    def parts(self) -> ScenarioParts:
        return parts_of(self.scenario)


def find_method(choice: str | type[Algorithm]) -> tuple[Method, type[Algorithm]]:
    """A built-in name, `file.py:Class`, or a class."""
    if isinstance(choice, type) and issubclass(choice, Algorithm):
        method = Method(choice.__name__, given=choice)
    elif not isinstance(choice, str):
        raise InputError(f"the algorithm must be a name or a subclass of saddlenet.Algorithm, not {choice!r}")
    elif ".py:" in choice:
        path, name = choice.rsplit(":", 1)
        method = Method(name, str(Path(path).absolute()), read_text(Path(path)))
    elif choice.endswith(".py"):
        raise InputError(f"name the class too, as in {choice}:MyMethod")
    else:
        method = Method(choice)
    cls = method.load()
    if missing := sorted(cls.__abstractmethods__):
        raise InputError(f"{method.name} must define {' and '.join(missing)}")
    for name, known in (("form", ("shared", "coupled", "any")), ("graphs", ("fixed", "undirected", "balanced", "any"))):
        if (value := getattr(cls, name)) not in known:
            raise InputError(f"{method.name}.{name} cannot be {value!r}; {suggest(str(value), known)}")
    return method, cls


def prepare(scenario: Scenario, choice: AlgorithmChoice = None, *, record: bool = False) -> Job:
    """`choice` replaces the scenario's algorithm by name only: the parameters are the scenario's."""
    given = dict(parts_of(scenario).algorithm)
    named = str(given.pop("name", None) or default_algorithm(scenario))
    try:
        if choice is None and named not in registry.BUILT_IN:
            own = ". A scenario never runs code: pass your own with --algorithm FILE.py:CLASS" * (".py" in named)
            raise Mistake(("algorithm",), f"unknown algorithm '{named}'; {suggest(named, registry.BUILT_IN)}{own}")
        method, cls = find_method(choice or named)
        _check_parameters(cls, method.name, given)
        problem, plan = _plan(scenario, cls, cls.defaults | given)
    except Mistake as mistake:
        raise parts_of(scenario).origin.error(mistake) from None
    except Unfit as reason:
        others = [name for name, why in fitting(scenario).items() if why is None]
        advice = f"Use {', '.join(others)}" if others else "No built-in algorithm fits; see `saddlenet check`"
        raise InputError(f"{parts_of(scenario).origin.name}: {method.name} {reason}. {advice}") from None

    stop, count = parts_of(scenario).stop, len(problem.members)
    tolerance = cls.tolerance if stop.tolerance is None else stop.tolerance
    gap = stop.check_every or (5 if count <= 100 else 25)
    settings = Settings(
        parts_of(scenario).network,
        parts_of(scenario).seed,
        stop.max_steps,
        tolerance == 0,
        gap,
        record and not plan.waits,
    )
    bundles = _bundles(problem, parts_of(scenario).graph, method, plan)
    spec = RunSpec(
        [member.name for member in problem.members],
        parts_of(scenario).graph,
        _outline(problem, bundles),
        settings,
        method.name,
        tolerance,
        stop.timeout or math.inf,
        stop.patience,
        plan.waits,
        cls.rejoins,
        plan.backs_off,
        plan.risky,
        plan.rebalances,
    )
    shown = {name: value for name, value in (plan.parameters | plan.shown).items() if value is not None}
    return Job(scenario, method, cls, bundles, spec, shown)


def default_algorithm(scenario: Scenario) -> str:
    return "push-sum" if parts_of(scenario).graph.directed else "dual-admm"


def fitting(scenario: Scenario) -> dict[str, str | None]:
    """Every built-in algorithm, with why it cannot solve this scenario, or None if it can."""
    reasons: dict[str, str | None] = {}
    for name in registry.BUILT_IN:
        cls = registry.built_in(name)
        try:
            _plan(scenario, cls, dict(cls.defaults))
            reasons[name] = None
        except Unfit as reason:
            reasons[name] = str(reason)
    return reasons


def _check_parameters(cls: type[Algorithm], name: str, given: dict[str, Any]) -> None:
    for key, value in given.items():
        if key not in cls.defaults and key in StopSection.model_fields:
            raise Mistake(("algorithm", key), f"{name} has no parameter '{key}'; did you mean stop.{key}?")
        if key not in cls.defaults:
            raise Mistake(("algorithm", key), f"{name} has no parameter '{key}'; {suggest(key, cls.defaults)}")
        if is_number(cls.defaults[key]) and not is_number(value):
            raise Mistake(("algorithm", key), f"must be a number, not {value!r}")


def _plan(scenario: Scenario, cls: type[Algorithm], parameters: dict[str, Any]) -> tuple[Problem, Plan]:
    problem, graph = parts_of(scenario).problem, parts_of(scenario).graph
    if graph.directed and cls.graphs in ("fixed", "undirected"):
        raise Unfit("needs an undirected graph")
    if graph.varying and cls.graphs == "fixed":
        raise Unfit("needs a graph that does not change")
    if cls.graphs == "balanced" and (unbalanced := graph.unbalanced()):
        when = f" in graph {unbalanced[0] + 1} of the sequence" if graph.varying else ""
        name = problem.members[unbalanced[1]].name
        raise Unfit(f"needs a balanced graph, and this one is unbalanced: '{name}' has more links out than in{when}")
    if cls.form == "coupled" and problem.shared:
        raise Unfit("solves coupled problems, not ones with a shared decision")
    if cls.form != "shared" and problem.clustered and not cls.clusters:
        raise Unfit("does not handle clusters")
    if cls.form == "shared" and not problem.shared:
        if (size := problem.starts()[-1]) > MAX_LIFTED_SIZE:
            raise Unfit(f"would have every agent hold all {size:,} variables, and the limit is {MAX_LIFTED_SIZE:,}")
        problem = problem.lifted(publish_sets=not cls.private_sets)
    for member in problem.members if not cls.private_sets else ():
        if not member.region.is_everywhere:
            raise Unfit(f"needs one common set, and '{member.name}' has bounds or constraints of its own")
    try:
        return problem, cls.plan(Setup(problem, graph, parts_of(scenario).network, parameters))
    except Unfit:
        raise
    except InputError as error:
        raise InputError(
            f"{parts_of(scenario).origin.places.get(('algorithm',), parts_of(scenario).origin.name)}: {error}"
        ) from None


def _phases(graph: Graph) -> list[tuple[Phase, ...]]:
    """Metropolis weights; on a digraph one weight for all links, which is doubly stochastic if it is balanced."""
    everyone, by_phase = range(graph.count), []
    for number in range(len(graph.phases)):
        links = graph.links(number)
        receivers, senders = adjacency(everyone, links), adjacency(everyone, [(j, i) for i, j in links])
        degrees = [len(senders[k]) for k in everyone]
        if graph.directed:
            degrees = [max(degrees)] * graph.count
        weights = [tuple(1 / (1 + max(degrees[k], degrees[j])) for j in senders[k]) for k in everyone]
        by_phase.append(
            [Phase(tuple(senders[k]), tuple(receivers[k]), weights[k], 1 - sum(weights[k])) for k in everyone]
        )
    return list(zip(*by_phase, strict=True))


def _bundles(problem: Problem, graph: Graph, method: Method, plan: Plan) -> list[Bundle]:
    count, starts, scales = graph.count, problem.starts(), scales_of(problem)
    carried = plan.rows or [tuple(range(len(problem.rows)))] * count
    carriers = Counter(row for rows in carried for row in rows)
    stiffness, bundles = scales.gentlest / scales.width, []
    for k, (member, rows, phases) in enumerate(zip(problem.members, carried, _phases(graph), strict=True)):
        decision, neighbours = problem.decisions[member.decision], tuple(graph.neighbours[k])
        coupling = np.zeros((len(rows), decision.size))
        for line, row in enumerate(rows):
            coupling[line] = decision.coupling.get(row, 0.0)
        agent = Agent(
            k,
            member.name,
            count,
            member.cost,
            member.region,
            problem.common,
            rows,
            coupling / len(decision.members),
            np.array([problem.rows[row].target / carriers[row] for row in rows]),
            tuple(problem.rows[row].inequality for row in rows),
            neighbours,
            tuple(j for j in neighbours if problem.members[j].decision == member.decision),
            phases,
        )
        parameters = plan.parameters | plan.private[k] if plan.private else plan.parameters
        own = stiffness[starts[member.decision] : starts[member.decision + 1]]
        bundles.append(Bundle(agent, method, parameters, plan.waits, plan.lag, own, member.outputs))
    return bundles


def _outline(problem: Problem, bundles: list[Bundle]) -> Outline:
    strongest, weakest = np.zeros(len(problem.rows)), np.full(len(problem.rows), np.inf)
    curvature, scales = [], scales_of(problem)
    for decision in problem.decisions:
        for row, coefficients in decision.coupling.items():
            largest = max(map(abs, coefficients.tolist()))
            strongest[row], weakest[row] = max(strongest[row], largest), min(weakest[row], largest)
        joint = len(decision.members) > 1
        curvature.append(least_curvature(problem.cost_of(decision).quadratic) if joint else np.zeros(decision.size))
    return Outline(
        [decision.size for decision in problem.decisions],
        [member.decision for member in problem.members],
        [bundle.agent.rows for bundle in bundles],
        np.array([row.target for row in problem.rows]),
        [row.inequality for row in problem.rows],
        strongest,
        np.maximum(weakest, 1e-3 * strongest),
        power_of_two_below(np.concatenate(curvature)),
        problem.common,
        scales.extent,
        scales.slope,
        scales.gentlest,
        min(1.0, float(np.median(scales.width))),
    )
