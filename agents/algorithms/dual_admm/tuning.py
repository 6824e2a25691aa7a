"""Set-up for dual-admm: the penalties, the start and the relaxation."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.algorithms.base import (
    MAY_HAVE_NO_OPTIMUM,
    Adaptation,
    FederationTotals,
    Plan,
    Setup,
    as_parameters,
)
from saddlenet.agents.algorithms.common.checks import positive
from saddlenet.agents.algorithms.common.matrices import diagonal_of, regular
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.algorithms.dual_admm.carriers import LARGEST_MATRIX, Routing, blocks_of
from saddlenet.agents.algorithms.dual_admm.stiffness import first_stiffness, response
from saddlenet.agents.algorithms.dual_admm.tracking import Stiffnesses
from saddlenet.agents.convex.arrays import Array, add_matrices
from saddlenet.agents.problem import Member, Problem
from saddlenet.broker.links.link import Link
from saddlenet.broker.links.network import LinkProfile, Network
from saddlenet.broker.links.traffic import Traffic

_LINEAR_SHARE = 0.3
_ROW_FACTOR = 0.85
_AGREEMENT_FACTOR = 0.6
_SMOOTHING = 30
_LARGEST_DECISION = 1000  # entries; beyond this its stiffness is taken to be diagonal
_MOST_FEEDBACK = 1_000_000  # numbers


@dataclass(frozen=True)
class ADMMParameters:
    """One agent's."""

    relaxation: float
    carried: dict[int, Sequence[int]]
    """Neighbour -> the positions, among the agent's rows, of those that their edge carries."""
    penalty: Array
    """A matrix over its rows, or the diagonal."""
    agreement_penalty: Array
    """One for each entry of x. Used only if there is no `stiffness`."""
    damps: bool = False
    smoothing: int = 0
    stiffness: Array | None = None
    """The mean over those who hold its decision: a matrix, or the diagonal."""
    agreement_factor: float = 1.0
    """The inverse of the agreement penalty is `stiffness` over this."""
    holders: int = 1
    start: Array | None = None
    extra_share: Array | None = None
    """Added to its equal share of b: what it uses at the start, less the mean of that over those who carry the row."""
    tracks: bool = False
    """Whether the penalties are made from stiffnesses. Messages then carry their version."""
    reports: bool = False
    """Whether they also follow the stiffnesses during the run."""
    worth: float = 1.0
    """For an area: a typical cost of one unit of power."""


def plan_admm(setup: Setup) -> Plan:
    """Each penalty balances the problem's stiffness against the middle of the carrying graph's spectrum."""
    problem = setup.problem
    given_rows, given_agreement = positive(setup, "penalty"), positive(setup, "agreement_penalty")
    given_relaxation = positive(setup, "relaxation", at_most=1.0)
    automatic = given_rows is None and given_agreement is None
    scales = scales_of(problem, natural=True)
    totals = setup.totals
    linear = not np.median(scales.curvature) > 0 if totals is None else totals.mostly_flat  # most costs are
    exact = not setup.network.effects.distorts  # a tracking message names its penalties by a number
    tracks = (
        automatic
        and exact
        and totals is None
        and not all(map(_is_simple, problem.members))
        and not _is_like_a_grid(problem)
    )
    routing = Routing(setup.graph)
    stiffness = _first_stiffnesses(problem, whole=tracks)
    first, carried = _row_penalties(problem, routing, stiffness, given_rows, tracks, totals)
    reports = tracks and _is_small(problem, first)
    starts = np.split(scales.frame.centre, problem.starts()[1:-1])
    shares = _extra_shares(problem, first.rows, starts)

    smoothing = _SMOOTHING if linear and given_relaxation is None else 0
    relaxation = given_relaxation or relaxation_on(setup.network, 0.7 if smoothing else 0.9)
    private = []
    for k, member in enumerate(problem.members):
        members = problem.decisions[member.decision].members
        factor = _AGREEMENT_FACTOR * (routing.carriers(members).middle if len(members) > 1 else 1.0)
        mean = stiffness[member.decision] / len(members)
        agreement = np.full(len(mean), given_agreement) if given_agreement else factor / diagonal_of(mean)
        private.append(
            ADMMParameters(
                relaxation=relaxation,
                carried=carried[k],
                penalty=first.penalty(k),
                agreement_penalty=agreement,
                damps=given_relaxation is None,
                smoothing=smoothing,
                stiffness=mean if tracks else None,
                agreement_factor=factor,
                holders=len(members),
                start=starts[member.decision] if automatic and totals is None else None,
                extra_share=shares[k] if automatic and totals is None else None,
                tracks=tracks,
                reports=reports,
            )
        )
    return Plan(
        {"relaxation": relaxation, "smoothing": smoothing or None},
        False,
        private=list(map(as_parameters, private)),
        rows=list(map(tuple, first.rows)),
        shown=_shown(problem, first, private),
        adaptation=Adaptation("dual-admm", as_parameters(first) if reports else {}) if automatic else None,
        advice=None if automatic else "Leave the penalties out to have them chosen",
        doubt=f"{MAY_HAVE_NO_OPTIMUM}, or badly scaled" if automatic else "",
    )


def _is_simple(member: Member) -> bool:
    """Whether its stiffness is the same everywhere within its bounds."""
    return member.cost.is_quadratic and member.cost.size == 1 and member.region.is_box


def _is_like_a_grid(problem: Problem) -> bool:
    """Linear programs in plausible units. On PGLib's cases, tracking takes up to 2.5 times the steps."""
    flat = all(term.kind in ("max", "abs", "pos") for member in problem.members for term in member.cost.terms)
    polyhedral = not any(member.region.convex or member.cost.quadratic.ndim == 2 for member in problem.members)
    return bool(problem.rows) and flat and polyhedral and scales_of(problem, natural=True).frame.unguided


def _is_small(problem: Problem, first: Stiffnesses) -> bool:
    """Whether everyone's matrices fit in one control message."""
    sizes = [member.cost.size for member in problem.members] + list(map(len, first.rows))
    return sum(size**2 for size in sizes) <= _MOST_FEEDBACK


def _first_stiffnesses(problem: Problem, whole: bool) -> list[Array]:
    """Of each decision. Where a cost is flat, it counts as curved by a share of its slope over the range of x."""
    scales = scales_of(problem, natural=True)
    unit = scales.frame.unit
    diagonal = scales.stiffness(_LINEAR_SHARE) / unit**2
    stiffnesses = []
    for start, decision in zip(problem.starts(), problem.decisions, strict=False):
        own = slice(start, start + decision.size)
        if not (whole and 1 < decision.size <= _LARGEST_DECISION):
            stiffnesses.append(diagonal[own])
            continue
        matrix = first_stiffness(problem.cost_of(decision), scales.point[own], (scales.width * unit)[own])
        region = problem.region_of(decision)
        lacking = np.maximum(diagonal[own] - matrix.diagonal(), 0.0) * np.isfinite(region.upper - region.lower)
        stiffnesses.append(regular(add_matrices(matrix, lacking), diagonal[own]))
    return stiffnesses


def _row_penalties(
    problem: Problem,
    routing: Routing,
    stiffness: list[Array],
    given: float | None,
    whole: bool,
    totals: FederationTotals | None,
) -> tuple[Stiffnesses, list[dict[int, Sequence[int]]]]:
    """And what each agent's edges carry."""
    count = len(problem.rows)
    holders: list[set[int]] = [set() for _ in problem.rows]
    # Under a matrix, each inequality row adds a variable to the local problems: a hundredfold cost for scalar agents.
    many_limits = sum(row.inequality for row in problem.rows) > 4 and all(d.size == 1 for d in problem.decisions)
    total = np.zeros((count, count) if whole and count <= LARGEST_MATRIX and not many_limits else count)
    for decision, own in zip(problem.decisions, stiffness, strict=True):
        at = list(decision.coupling)
        for row in at:
            holders[row].update(decision.members)
        coupling = np.reshape(list(decision.coupling.values()), (len(at), decision.size))
        if total.ndim == 2:
            total[np.ix_(at, at)] += response(coupling, own)
        else:
            total[at] += coupling**2 @ (1 / own) if own.ndim == 1 else response(coupling, own).diagonal()
    if totals is not None:  # nobody knows who is in which row
        total, holders = totals.by_row, [set(range(len(problem.members)))] * count
    blocks = blocks_of(holders, total) if total.ndim == 2 else [[row] for row in range(count)]

    rows: list[list[int]] = [[] for _ in problem.members]
    carried: list[dict[int, list[int]]] = [defaultdict(list) for _ in problem.members]
    carriers = [routing.carriers(tuple(sorted(set().union(*(holders[row] for row in block))))) for block in blocks]
    for row, number in sorted((row, k) for k, block in enumerate(blocks) for row in block):
        for agent, others in carriers[number].neighbours.items():
            for other in others or [agent]:
                carried[agent][other].append(len(rows[agent]))
            rows[agent].append(row)
    parts = [total[np.ix_(block, block)] if total.ndim == 2 else total[block] for block in blocks]
    first = Stiffnesses(
        rows=rows,
        decisions=[member.decision for member in problem.members],
        blocks=blocks,
        factors=[given or _ROW_FACTOR / len(own.neighbours) / own.middle for own in carriers],
        responses=[np.ones(len(part)) if given else regular(part, np.ones(len(part))) for part in parts],
        means={k: stiffness[k] / len(d.members) for k, d in enumerate(problem.decisions) if len(d.members) > 1},
    )
    return first, list(map(dict, carried))


def _extra_shares(problem: Problem, carried: Sequence[Sequence[int]], starts: list[Array]) -> list[Array]:
    """With these, a run does not depend on where the origin of x is."""
    pairs = zip(problem.members, carried, strict=True)
    used = [problem.coupling_of(member, rows) @ starts[member.decision] for member, rows in pairs]
    everyone = np.array([row for rows in carried for row in rows], dtype=int)
    mean = np.bincount(everyone, np.concatenate(used)) / np.bincount(everyone)
    return [own - mean[list(rows)] for own, rows in zip(used, carried, strict=True)]


def _shown(problem: Problem, first: Stiffnesses, private: list[ADMMParameters]) -> dict[str, object]:
    """The diagonals, at the start."""
    penalties = np.zeros(len(problem.rows))
    for block, factor, own in zip(first.blocks, first.factors, first.responses, strict=True):
        penalties[list(block)] = factor * diagonal_of(own)
    shared = [problem.decisions[k] for k in first.means]
    shown = {
        "penalty": {row.name: float(value) for row, value in zip(problem.rows, penalties, strict=True)},
        "agreement_penalty": {d.name: private[d.members[0]].agreement_penalty.tolist() for d in shared},
    }
    return {name: values for name, values in shown.items() if values}


def relaxation_on(network: Network, relaxation: float) -> float:
    """`relaxation`, or less where many messages are in flight at once.

    Relaxing at every message makes one long, steady delay act like a = 1, at which the method rings instead of
    converging. So a is lowered until a message's age, counting the lag that a itself adds, varies by a fifth.
    """
    for profile in {profile for profile in network.profiles if profile.delay.bound}:
        link = Link(Network(LinkProfile(profile.delay, reorder=profile.reorder)), 0, 1, 0, Traffic())
        if profile.delay.unit == "steps":
            ages = np.array([delay for clock in range(500) for delay, _ in link.send(clock, 0.0, 0, clock)] or [0])
        else:  # there the window keeps about two in flight
            times = enumerate(profile.delay.bound * np.arange(500))
            ages = np.array([release - now for k, now in times for _, release in link.send(0, now, 0, k)] or [0.0])
            ages *= min(1 / network.step_ms, 2 / max(ages.mean(), 1e-9))
        while ages.var() + (1 - relaxation) / relaxation**2 < 0.05 * (ages.mean() + 1 / relaxation) ** 2:
            relaxation *= 0.95
    return round(relaxation, 4)


def relaxation_for(backlog: float) -> float:
    """About what `relaxation_on` gives for a steady delay with this many messages in flight."""
    return 3.3 / (3.3 + backlog)
