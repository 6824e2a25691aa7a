"""Push-sum's parameters: at set-up, and as the delay is measured."""

from dataclasses import dataclass, replace

import numpy as np

from saddlenet.agents.algorithms.adaptation import Adapter
from saddlenet.agents.algorithms.base import Adaptation, Plan, Setup, Unfit, as_parameters
from saddlenet.agents.algorithms.common.checks import is_number, positive, require_exact_messages
from saddlenet.agents.algorithms.common.diminishing_steps import Schedule, chosen_schedule, start_multipliers
from saddlenet.agents.algorithms.common.step_scales import step_scales_of
from saddlenet.broker.errors import InputError
from saddlenet.broker.links.timing import Late

_GIVEN_DECAY = 0.7  # with a given step
# From the same search as the constants in step_scales.py, in units of its stiffness.
_DAMPING = 1.8
_DUAL_SCALE = 38.0
_LONGEST_STEP = 1.5
_BALANCING_ROUNDS = 30  # 3 and 100 do about as well
# A slowdown of about 3 on links that stall. In benchmarks/slowdown.py the default step does equally well from 1 to 6,
# and more only costs time on a busy machine, where agents also run ahead of each other.
_PER_STALE_STEP = 2.0
_WORTHWHILE = 1.5  # a smaller rise of the slowdown is noise
_MODIFIED = "it damps the multipliers, tilts the costs, balances the weights, and limits the steps of a small mass"


@dataclass(frozen=True, kw_only=True)
class PushSumParameters(Schedule):
    synchronous: bool
    slowdown: float
    damping: float
    stretched: bool = False
    """False for what the first release set up, where `slowdown` only divided the steps."""
    stiffness: float | None = None
    """Under the default step, no step is longer than the agent's mass over this."""
    parts: dict[int, float] | None = None
    """Of its mass, for each receiver, in place of equal ones."""


def plan_push_sum(setup: Setup) -> Plan:
    require_exact_messages(setup, "its weights must stay positive, and its running sums exact")
    effects = setup.network.effects
    synchronous = _is_synchronous(setup)
    if synchronous and effects.activation < 1:
        raise Unfit("cannot sit out steps in lock-step; remove `synchronous`")
    if not (setup.parameters["offset"] is None or is_number(setup.parameters["offset"])):
        raise InputError("algorithm.offset: push-sum takes one number for all agents")
    step = positive(setup, "step")
    step_scales = None if step else step_scales_of(setup.problem)
    default = Schedule(step=1.0, decay=_GIVEN_DECAY)
    if step_scales is not None:
        default = replace(step_scales.schedule(), dual_scale=_DUAL_SCALE * step_scales.stiffness**2 / setup.graph.count)
    first = start_multipliers(setup, 1)
    parameters = PushSumParameters(
        **vars(replace(chosen_schedule(setup, default, step), start_multipliers=first)),
        synchronous=synchronous,
        # A round of mixing takes about one step, and half the longest delay.
        slowdown=positive(setup, "slowdown") or (1.0 if synchronous else 1 + setup.summary.delay / 2),
        damping=positive(setup, "damping") or (_DAMPING * step_scales.stiffness if step_scales else 0.0),
        stretched=not synchronous,
    )
    private = None
    if step_scales is not None:
        parts = _balanced_parts(setup)
        private = [
            {
                "stiffness": (curvature + parameters.damping) / _LONGEST_STEP,
                "tilt": None if step_scales.tilts is None else step_scales.tilts[k],
                "parts": parts[k],
            }
            for k, curvature in enumerate(step_scales.curvatures)
        ]
    follows = not synchronous and setup.parameters["slowdown"] is None
    return Plan(
        as_parameters(parameters),
        synchronous,
        private=private,
        shown={"stretched": None, "modified": _modifications(step is None, parameters.slowdown)},
        backs_off=step is None,
        adaptation=Adaptation("push-sum", {"planned": parameters.slowdown, "default_step": step is None})
        if follows
        else None,
    )


def _is_synchronous(setup: Setup) -> bool:
    """Whether it runs in lock-step: as the user says, and otherwise only on a perfect network."""
    asked = setup.parameters["synchronous"]
    if asked is not None:
        return bool(asked)
    if setup.timing.late is not None:
        return setup.timing.late == Late.WAIT
    return setup.network.perfect and setup.network.effects.activation == 1


def _modifications(default_step: bool, slowdown: float) -> str | None:
    """How the run differs from the paper's method, if it does."""
    if default_step:
        return _MODIFIED
    if slowdown == 1:
        return None
    return (
        f"`slowdown` makes the given steps {slowdown:.3g} times shorter, and they decay later; `slowdown: 1` keeps them"
    )


def _balanced_parts(setup: Setup) -> list[dict[int, float] | None]:
    """Equal parts leave some agents almost no mass, and they then disagree most. Sinkhorn's scaling evens it out."""
    graph = setup.graph
    if graph.varying or graph.weights or setup.network.effects.availability < 1:
        return [None] * graph.count
    links = [*graph.links(), *((k, k) for k in range(graph.count))]
    senders, receivers = np.array(links).T
    weights = 1 / np.bincount(senders)[senders]
    for _ in range(_BALANCING_ROUNDS):
        weights /= np.bincount(receivers, weights)[receivers]
        weights /= np.bincount(senders, weights)[senders]
    parts: list[dict[int, float]] = [{} for _ in range(graph.count)]
    for (sender, receiver), weight in zip(links, weights.tolist(), strict=True):
        if sender != receiver:
            parts[sender][receiver] = weight
    return [*parts]


class Pacer(Adapter):
    """Fits `slowdown` to the measured delay. Agents that chose their own would weigh their costs unequally."""

    def __init__(self, planned: float, default_step: bool) -> None:
        self._default_step = default_step
        self._planned = self._slowdown = planned

    def follow_delay(self, staleness: float) -> bool:
        wanted = max(self._planned, 1 + _PER_STALE_STEP * staleness)
        if 1 / _WORTHWHILE**2 < wanted / self._slowdown < _WORTHWHILE:
            return False
        self._slowdown = wanted
        return True

    def adjustment(self, agent: int) -> list[float]:
        return [self._slowdown]

    def shown(self) -> dict[str, float | str]:
        shown: dict[str, float | str] = {"slowdown": self._slowdown}
        if modified := _modifications(self._default_step, self._slowdown):
            shown["modified"] = modified
        return shown
