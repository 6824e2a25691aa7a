"""Says whether a run that did not converge looks like one on an infeasible or unbounded problem.

This is only for a run with no central reference. The reference would have refused such a problem, with a proof.
"""

from collections.abc import Sequence

from saddlenet.broker.links.effects import NO_EFFECTS
from saddlenet.broker.status import Status
from saddlenet.coordinator.events import Outcome
from saddlenet.planning.spec import RunSpec
from saddlenet.results.trace import TraceRow

_LEAST_STEPS = 200  # a shorter run shows no trend, as many that converge need that many steps
# Between one third of a run and the next. A cost that falls like a logarithm falls by 0.58 as much in the last third
# as in the one before, and a residual that shrinks like 1 / steps shrinks to 0.67 of itself.
_STILL_FALLING = 0.5
_STALLED = 0.75
_ROUNDING = 1e-13  # of the cost, or as a residual


def suspicion(outcome: Outcome, spec: RunSpec, rows: Sequence[TraceRow]) -> str:
    """Return a sentence to add to the outcome's message, or "" if nothing points that way. `rows` are the trace."""
    network = spec.settings.network
    disturbed = bool(network.events) or network.effects != NO_EFFECTS  # a likelier cause of any trend
    if outcome.status in (Status.MAX_STEPS, Status.TIMEOUT, Status.DIVERGED) and spec.tolerance and not disturbed:
        return _trend(rows, stalls_count=outcome.status is not Status.DIVERGED)
    return ""


def _trend(rows: Sequence[TraceRow], stalls_count: bool) -> str:
    """Compare the last third of the run with the third before it. Steps that are too long also stall a run."""
    steps = _number(rows[-1], "steps") if rows else 0.0
    earlier = [row for row in rows if steps / 3 <= _number(row, "steps") <= 2 * steps / 3]
    later = [row for row in rows if _number(row, "steps") > 2 * steps / 3]
    if steps < _LEAST_STEPS or not earlier:
        return ""
    first, middle, last = (_number(row, "objective") for row in (earlier[0], earlier[-1], later[-1]))
    if middle - last > max(_STILL_FALLING * abs(first - middle), _ROUNDING * abs(last)):
        return ". The cost keeps falling, so the problem may be unbounded"
    stalled = min(map(_violation, later)) > max(_STALLED * min(map(_violation, earlier)), _ROUNDING)
    if stalled and stalls_count:
        return ". The constraints come no nearer to being met, so the problem may be infeasible"
    return ""


def _violation(row: TraceRow) -> float:
    return max(_number(row, "coupling"), _number(row, "disagreement"))


def _number(row: TraceRow, column: str) -> float:
    value = row[column]
    assert not isinstance(value, list)
    return value
