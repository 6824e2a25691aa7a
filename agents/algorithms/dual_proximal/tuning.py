"""Step sizes for DDPG, CDPG and Asyn-DDPG."""

import math
from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.algorithms.base import Plan, Setup, Unfit, as_parameters
from saddlenet.agents.algorithms.common.checks import is_number, numbers, per_agent, positive, shares_of
from saddlenet.agents.algorithms.common.spectrum import laplacian_range
from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.curvature import strong_convexity
from saddlenet.agents.problem import Member, Problem
from saddlenet.broker.errors import InputError, suggest

_MAX_DELAY_BOUND = 10_000
_DELAY_MARGIN = (
    1.75  # the recursion is stable while (1 + d) c π λ < π² / 16 = 1 / 1.62, for every Laplacian eigenvalue λ
)
_THETA_FACTOR = 0.3
_GAMMA_FACTOR = 0.75
_MODIFIED = "`step_rule: auto` gives each block its own step, conditions clusters and averages over the lag"


@dataclass(frozen=True)
class Common:
    """The parameters that all agents share."""

    multiplier_bound: float | None
    agreement_bound: float | None
    lag: int
    window: int
    """The answer is a moving mean over this many iterates."""
    means: int = 1
    """How many times that mean is taken."""
    start_multipliers: list[float] | None = None
    """θ at step 0."""
    backoff: int = 0


@dataclass(frozen=True)
class Steps:
    """One agent's steps, and the penalties of its edges."""

    mu_step: float
    gamma_step: float
    theta_step: Array
    theta_penalties: dict[int, Array]
    gamma_penalties: dict[int, float]
    laplacian: Array
    curvature_shift: float


@dataclass(frozen=True)
class _Choice:
    """One agent's steps, and how the result shows them."""

    steps: Steps
    step: object
    penalty: object


@dataclass
class _Local:
    """One agent's part of the dual problem."""

    sigma: float
    coupling: Array
    laplacian: Array
    """Its column of the cluster's Laplacian."""
    neighbours: list[int]
    mates: list[int]
    shift: float = 0.0

    @property
    def lipschitz(self) -> float:
        """The papers' h."""
        coupling = float(np.linalg.norm(self.coupling, 2)) if self.coupling.size else 0.0
        return (1 + float(self.laplacian @ self.laplacian) + coupling**2) / self.sigma


def plan_dual_proximal(setup: Setup, paper: str) -> Plan:
    rule = setup.parameters["step_rule"]
    if rule not in ("auto", "paper"):
        raise InputError(f"algorithm.step_rule: must be auto or paper, not {rule!r}")
    if rule == "paper" and setup.totals is not None:
        raise InputError("algorithm.step_rule: `paper` needs every agent's curvature; in a federation, leave it out")
    steps, penalties = per_agent(setup, "step"), per_agent(setup, "penalty")
    bounds = positive(setup, "multiplier_bound"), positive(setup, "agreement_bound")
    delay_bound = _delay_bound(setup) if paper == "asyn-ddpg" else None
    lag = 0 if delay_bound is None else 2 * delay_bound + 1

    agents = _locals(setup)
    automatic = rule == "auto" and steps is None and penalties is None
    window = lag + 1 if automatic else 1
    # A federation's agents are surveyed at different steps, so any oscillation that is left delays its verdict.
    means = 1 if setup.totals is None else 2
    common = Common(*bounds, lag, window, means, start_multipliers=_first_prices(setup))
    if automatic:
        _condition_clusters(setup, agents)
    for member, agent in zip(setup.problem.members, agents, strict=True):
        if agent.sigma <= 0:
            raise Unfit(_why_not_strongly_convex(setup.problem, member))
    choices = _automatic(setup, agents, lag) if automatic else _uniform(setup, agents, paper, lag, steps, penalties)

    shown: dict[str, object] = {"means": None, "delay_bound": delay_bound, "step_rule": "given" if steps else rule}
    names = [member.name for member in setup.problem.members]
    for name, values in (("step", [c.step for c in choices]), ("penalty", [c.penalty for c in choices])):
        shown[name] = values[0] if values.count(values[0]) == len(values) else dict(zip(names, values, strict=True))
    own_step = (
        "`step_rule: auto` chooses a step that may be longer than the theorem's"
        if shown["step_rule"] == "auto"
        else None
    )
    shown |= {
        "modified": _MODIFIED if automatic else own_step,
        "start_multipliers": setup.parameters["start_multipliers"],
    }
    risky = steps is not None and any(step * agent.lipschitz > 2 for step, agent in zip(steps, agents, strict=True))
    private = [as_parameters(choice.steps) for choice in choices]
    backs_off = rule == "auto" and steps is None
    return Plan(
        as_parameters(common),
        True,
        private,
        shown=shown,
        backs_off=backs_off,
        risky=risky,
        shares=shares_of(setup),
    )


def _why_not_strongly_convex(problem: Problem, member: Member) -> str:
    decision = problem.decisions[member.decision]
    if decision.hidden:  # the entry that stands for a nonlinear part has no cost, and so no curvature
        row = next(row for row, coefficients in decision.coupling.items() if coefficients[-decision.hidden :].any())
        name = problem.rows[row].name
        return f"needs linear coupling rows, and the part of '{decision.name}' in the row '{name}' is not linear"
    needs = f"needs strongly convex costs, and that of '{member.name}'"
    if member.cost.customs:
        return f"{needs} is not known to be: a cost object must have a `gradient`, and state its `strong_convexity`"
    if any(term.program for term in member.cost.terms):
        return f"{needs} is not known to be: the curvature of a part that CVXPY writes with cones is not counted"
    return f"{needs} is not (a linear cost, for instance)"


def _first_prices(setup: Setup) -> list[float] | None:
    """Given as the result shows multipliers: one number, a list, or a mapping from the rows' names."""
    rows = setup.problem.rows
    given = setup.parameters["start_multipliers"]
    if isinstance(given, dict):
        names = [row.name for row in rows]
        for name in given.keys() - set(names):
            raise InputError(f"algorithm.start_multipliers: there is no row '{name}'; {suggest(name, names)}")
        setup = replace(setup, parameters={"start_multipliers": [given.get(name, 0) for name in names]})
    if (prices := numbers(setup, "start_multipliers", len(rows))) is None:
        return None
    for row, price in zip(rows, prices, strict=True):
        if row.inequality and row.sign * price < 0:
            side = "above" if row.sign < 0 else "below"
            raise InputError(f"algorithm.start_multipliers: that of '{row.name}' cannot be {side} 0")
    return [row.sign * price for row, price in zip(rows, prices, strict=True)]


def _delay_bound(setup: Setup) -> int:
    bound = setup.parameters["delay_bound"]
    if bound is None:  # a delay in ms has no length in steps; a modest lag hides latency, and a long one only slows
        in_ms = min(math.ceil(setup.network.bound("ms") / setup.network.step_ms), 5)
        return max(int(setup.network.bound("steps")), in_ms)
    if not is_number(bound) or bound != int(bound) or not 0 <= bound <= _MAX_DELAY_BOUND:
        raise InputError(f"algorithm.delay_bound: must be a whole number from 0 to {_MAX_DELAY_BOUND}, not {bound!r}")
    return int(bound)


def _locals(setup: Setup) -> list[_Local]:
    problem, agents = setup.problem, []
    for k, member in enumerate(problem.members):
        decision, neighbours = problem.decisions[member.decision], setup.graph.neighbours[k]
        coupling = np.zeros((len(problem.rows), decision.size))
        for row, coefficients in decision.coupling.items():
            coupling[row] = coefficients / len(decision.members)
        mates = [j for j in neighbours if problem.members[j].decision == member.decision]
        laplacian = np.array(
            [len(mates) if j == k else -(j in mates) for j in decision.members] if mates else [], float
        )
        agents.append(
            _Local(strong_convexity(member.cost.split()[0], member.region), coupling, laplacian, neighbours, mates)
        )
    return agents


def _condition_clusters(setup: Setup, agents: list[_Local]) -> None:
    """Two changes that leave the problem as it is, and make its dual much rounder.

    Curvature moves between a cluster's members, so that no flat member stalls the rest. And agreement is written
    as "each copy equals the mean" instead of with the Laplacian, which needs no new link: every member holds all of γ.
    """
    for decision in setup.problem.decisions:
        mean = sum(agents[k].sigma for k in decision.members) / len(decision.members)
        for k in decision.members:
            agents[k].shift, agents[k].sigma = mean - agents[k].sigma, mean
            if agents[k].mates:
                agents[k].laplacian = np.equal(decision.members, k) - 1 / len(decision.members)


def _stiffening(lag: int) -> float:
    """How much shorter the step must be against the penalty when the neighbours' values are `lag` steps old."""
    return 1.0 if lag == 0 else _DELAY_MARGIN * (1 + lag)


def _uniform(
    setup: Setup, agents: list[_Local], paper: str, lag: int, steps: list[float] | None, penalties: list[float] | None
) -> list[_Choice]:
    """The papers' form: one step for all of an agent's multipliers; an edge takes its lower end's penalty."""
    largest = laplacian_range(setup.graph.neighbours)[1]
    if penalties is None:
        penalties = [0.5 / (max(steps) * largest * _stiffening(lag)) if steps else 1.0] * len(agents)
    if steps is None:
        tau, lipschitz = max(penalties) * largest, [agent.lipschitz for agent in agents]
        if setup.parameters["step_rule"] == "auto" or paper == "cdpg":
            steps = [1 / (h + _stiffening(lag) * tau) for h in lipschitz]
        else:
            steps = [1 / (max(lipschitz) + (tau if paper == "ddpg" else 2 * (1 + lag) ** 2 * tau))] * len(agents)
    rows = np.ones(len(setup.problem.rows))
    return [
        _Choice(
            Steps(
                mu_step=step,
                gamma_step=step,
                theta_step=step * rows,
                theta_penalties={j: penalties[min(j, k)] * rows for j in agent.neighbours},
                gamma_penalties={j: penalties[min(j, k)] for j in agent.mates},
                laplacian=agent.laplacian,
                curvature_shift=agent.shift,
            ),
            step,
            penalties[k],
        )
        for k, (agent, step) in enumerate(zip(agents, steps, strict=True))
    ]


def dual_curvature(coupling: Array, sigma: float) -> Array:
    """A diagonal above AAᵀ / σ that scales with each row."""
    norms = np.linalg.norm(coupling, axis=1)
    unit = coupling / np.where(norms > 0, norms, 1.0)[:, None]
    return np.asarray(norms**2 * np.abs(unit @ unit.T).sum(axis=1) / sigma)


def _automatic(setup: Setup, agents: list[_Local], lag: int) -> list[_Choice]:
    """A step for each block of each agent, from that block's own curvature and edges, so units do not matter."""
    problem, graph, stiffening = setup.problem, setup.graph, _stiffening(lag)
    curvatures = [dual_curvature(agent.coupling, agent.sigma) for agent in agents]
    mean = np.mean(curvatures, axis=0) if setup.totals is None else setup.totals.by_row / len(agents)
    theta_penalty = _THETA_FACTOR * mean / math.sqrt(math.prod(laplacian_range(graph.neighbours)))

    gamma_penalties = []
    for decision in problem.decisions:
        low, high = laplacian_range(graph.within(decision.members)) if len(decision.members) > 1 else (1.0, 1.0)
        sigma = agents[decision.members[0]].sigma
        gamma_penalties.append(_GAMMA_FACTOR / len(decision.members) / sigma / math.sqrt(low * high))

    choices = []
    for member, agent, curvature in zip(problem.members, agents, curvatures, strict=True):
        blocks, gamma_penalty = 3 if agent.mates else 2, gamma_penalties[member.decision]
        gamma_curvature = float(agent.laplacian @ agent.laplacian) / agent.sigma
        steps = Steps(
            mu_step=agent.sigma / (blocks + lag / 2),  # a jump within one lag would ring for long
            gamma_step=1 / (blocks * gamma_curvature + 2 * len(agent.mates) * stiffening * gamma_penalty or 1.0),
            theta_step=1 / (blocks * curvature + 2 * len(agent.neighbours) * stiffening * theta_penalty),
            theta_penalties=dict.fromkeys(agent.neighbours, theta_penalty),
            gamma_penalties=dict.fromkeys(agent.mates, gamma_penalty),
            laplacian=agent.laplacian,
            curvature_shift=agent.shift,
        )
        step = {"mu": steps.mu_step, "theta": steps.theta_step.tolist()}
        penalty = {"theta": theta_penalty.tolist()}
        if agent.mates:
            step["gamma"] = steps.gamma_step
            penalty["gamma"] = gamma_penalty
        choices.append(_Choice(steps, step, penalty))
    return choices
