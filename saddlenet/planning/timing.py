"""Fits a scenario's `timing` to an algorithm: what the two mean together, and what set-up is to tune for."""

from saddlenet.agents.algorithms.base import Algorithm, Plan, Unfit
from saddlenet.agents.algorithms.common.checks import is_number
from saddlenet.broker.errors import InputError
from saddlenet.broker.links.network import Network
from saddlenet.broker.links.timing import Late, Pace, Timing

MAX_LAG = 20_001  # what the largest `delay_bound` gives
MAX_HISTORY = 100_000


def check_timing(cls: type[Algorithm], timing: Timing, network: Network) -> None:
    """Raises Unfit for a combination that has no meaning."""
    if cls.needs_every_message and timing.late in (Late.STALE, Late.SKIP):
        raise Unfit(f"needs every message once and in order, so `timing.late: {timing.late}` has no meaning for it")
    if cls.needs_every_message and any(event.kind == "bad_data" for event in network.events):
        raise Unfit("sends sizes and indices among its numbers, so `bad_data` has no meaning for it")
    if timing.late == Late.WAIT and not cls.waits and network.effects.activation < 1:
        raise Unfit("sits out steps on its own under network.activation, so `timing.late: wait` has no meaning for it")


def network_to_tune_for(timing: Timing, network: Network) -> Network:
    """Where steps follow the time, a delay in ms makes messages as stale as the same delay in steps."""
    if timing.late == Late.WAIT or (timing.late is None and timing.pace in (None, Pace.ADAPTIVE)):
        return network
    return network.in_steps()


def lag_of(cls: type[Algorithm], name: str, plan: Plan, timing: Timing) -> tuple[int, list[str]]:
    """The lag that the run has, and any warnings about it. `timing` is resolved."""
    if type(cls.history) is int and not 1 <= cls.history <= MAX_HISTORY:
        raise InputError(f"{name}.history must be a whole number from 1 to {MAX_HISTORY:,}, not {cls.history}")
    lag = plan.parameters.get("lag")
    if lag is None:
        lag = cls.lag if is_number(cls.lag) else 0  # anything else is the class's own use of that name
    if not plan.waits and timing.late != Late.WAIT:
        return 0, [f"{name} never waits, so its `lag` does not change what it reads"] if lag else []
    if not is_number(lag) or lag != int(lag) or not 0 <= lag <= MAX_LAG:
        raise InputError(f"the lag of {name} must be a whole number from 0 to {MAX_LAG:,}, not {lag!r}")
    return int(lag), []


def check_record(plan: Plan, timing: Timing, network: Network) -> None:
    """A run in lock-step is replayed from its parameters alone, so its iterates must not depend on the time."""
    if timing.late != Late.WAIT:
        return
    if plan.adaptation is not None:
        raise InputError(
            "--record cannot follow this method under `late: wait`, as the broker adjusts it at times that are not "
            "recorded; remove one of the two"
        )
    if any(event.kind == "bad_data" and event.unit == "ms" for event in network.events):
        raise InputError("--record cannot follow bad data in ms while the agents wait; give its times in steps")


def advice_on_divergence(cls: type[Algorithm], given: dict[str, object], plan: Plan, timing: Timing) -> str:
    """What to try, in terms of the parameters that this class has. `given` are those that the user has set."""
    advice = plan.advice or _smaller_steps(cls, given)
    if plan.waits and timing.late != Late.WAIT:
        return f"It was made to wait for its messages, and `timing.late: {timing.late}` may be the cause. {advice}"
    return advice


def _smaller_steps(cls: type[Algorithm], given: dict[str, object]) -> str:
    sizes = [name for name in ("step", "penalty") if name in cls.defaults]
    if sizes:
        advice = "Use a smaller " + " or ".join(f"`{name}`" for name in sizes)
        chosen = [name for name in sizes if name in given and cls.defaults[name] is None]
        if chosen:
            advice += ", or leave " + " and ".join(f"`{name}`" for name in chosen) + " out for a default that fits"
        return advice
    if cls.defaults:
        return "Try other values of " + ", ".join(f"`{name}`" for name in cls.defaults)
    return "It has no parameters, so look at the size of the update in its `step` method"
