"""The parameters of DLPDS and DPPDS."""

import math
from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.algorithms.base import Plan, Setup, Unfit, as_parameters
from saddlenet.agents.algorithms.common.checks import per_agent, positive, require_exact_messages
from saddlenet.agents.algorithms.common.diminishing_steps import Schedule, chosen_schedule, start_multipliers
from saddlenet.agents.algorithms.common.scales import scales_of
from saddlenet.agents.algorithms.common.step_scales import step_scales_of
from saddlenet.agents.algorithms.primal_dual.slater import slater_point
from saddlenet.agents.convex.region import Constraints

_DLPDS_DECAY = 0.7
_DLPDS_EAGERNESS = 5.0  # how fast its multipliers move, against what the problem's units suggest
_LEAST_DPPDS_DECAY = 0.75  # Assumption 4.1 needs more
# From the same search as the constants in step_scales.py. DPPDS's multipliers never fall, so they start near where they
# are needed and rise slowly.
_FIRST_PENALTY = 0.4
_DUAL_SCALE = 7.0
_UNEQUAL_STEPS = (
    "with unequal steps the agents tend to the optimum of their costs weighted by those steps, which is in general "
    "another point. Unequal `offset`s leave the optimum where it is"
)


@dataclass(frozen=True, kw_only=True)
class DLPDSParameters(Schedule):
    slater_point: list[float]
    setup_steps: int
    """How long the agents take to agree on the dual bound."""


def plan_dlpds(setup: Setup) -> Plan:
    """The first step crosses the decision's range at the steepest slope."""
    if _common(setup).equalities:
        raise Unfit("takes only inequalities, since an equality leaves no Slater point")
    require_exact_messages(setup, "the agents find their dual bound as an exact maximum")
    step = setup.summary.width / setup.summary.slope
    default = Schedule(step=step, decay=_DLPDS_DECAY, dual_scale=_DLPDS_EAGERNESS / step**2)
    chance = setup.network.effects.link_chance
    rounds = len(setup.graph.phases) * (1 if chance == 1 else math.ceil(5 / chance))
    parameters = DLPDSParameters(
        **vars(_chosen(setup, default)),
        slater_point=slater_point(setup.problem).tolist(),
        setup_steps=(setup.graph.count - 1) * rounds,
    )
    return _plan(setup, parameters, [{} for _ in setup.problem.members])


def plan_dppds(setup: Setup) -> Plan:
    count = setup.graph.count
    step_scales = step_scales_of(setup.problem)
    common = _common(setup)
    normals = np.vstack([common.g(step_scales.point)[1], common.equality_matrix])
    largest = np.abs(normals).max(axis=1)
    first = _FIRST_PENALTY * scales_of(setup.problem).slope / count / np.where(largest > 0, largest, np.inf)
    default = replace(
        step_scales.schedule(),
        dual_scale=_DUAL_SCALE
        * (step_scales.stiffness / count) ** 2
        / (float((normals**2).sum(axis=1).max(initial=0)) or 1.0),
        start_multipliers=first.tolist(),
    )
    tilts = step_scales.tilts if setup.parameters["step"] is None else None
    schedule = _chosen(setup, default)
    plan = _plan(setup, schedule, [{} if tilts is None else {"tilt": tilts[k]} for k in range(count)])
    if tilts is not None:
        plan = replace(plan, shown={**plan.shown, "modified": "costs are tilted along the common equalities"})
    if schedule.decay <= _LEAST_DPPDS_DECAY:
        warning = f"DPPDS's theorem needs a decay above {_LEAST_DPPDS_DECAY}, and this one is {schedule.decay:g}"
        plan = replace(plan, warnings=(*plan.warnings, warning))
    return plan


def _common(setup: Setup) -> Constraints:
    assert setup.problem.common is not None
    return Constraints(setup.problem.common, bounds=False)


def _chosen(setup: Setup, default: Schedule) -> Schedule:
    steps = per_agent(setup, "step")
    common = _common(setup)
    schedule = chosen_schedule(setup, default, steps[0] if steps else None)
    first = start_multipliers(setup, common.inequalities + common.equalities)
    return replace(schedule, start_multipliers=first or schedule.start_multipliers)


def _plan(setup: Setup, schedule: Schedule, private: list[dict[str, object]]) -> Plan:
    """Each agent may have its own `step` and `offset`."""
    names = [member.name for member in setup.problem.members]
    shown: dict[str, object] = {}
    for name, values in (("step", per_agent(setup, "step")), ("offset", per_agent(setup, "offset", allow_zero=True))):
        if values and len(set(values)) > 1:
            shown[name] = dict(zip(names, values, strict=True))
            for own, value in zip(private, values, strict=True):
                own[name] = value
    least = positive(setup, "min_steps") if setup.parameters["min_steps"] else 0
    return Plan(
        as_parameters(schedule),
        True,
        private=private,
        shown=shown,
        backs_off=setup.parameters["step"] is None,
        min_steps=int(least or 0),
        warnings=[_UNEQUAL_STEPS] * ("step" in shown),
    )
