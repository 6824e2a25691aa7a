"""Tells an agent's decision from its auxiliary variables, and checks that those are private.

Each agent is rewritten by itself, and so is each of its parts of a row. A variable that tied two of them together would
silently become two.
"""

from collections import Counter
from collections.abc import Sequence

import cvxpy as cp

from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.importers.cvxpy_screen import screen

Placed = tuple[KeyPath, cp.Expression]
"""An expression, a constraint or an objective, and where the scenario has it."""
Roles = dict[int, tuple[KeyPath, bool]]
"""By a variable's id: the first section that used it, and whether it is the decision there."""


def decision_of(named: object, items: Sequence[Placed], at: KeyPath) -> cp.Variable:
    """`named` is the section's key `variable`."""
    variables = _variables(items)
    if named is None and not items:
        raise Mistake(at, "CVXPY objects can only be a cost, a constraint or a part of a row; elsewhere give numbers")
    if named is None and len(variables) != 1:
        raise Mistake(at, f"its CVXPY expressions have {len(variables)} variables; name the decision with `variable`")
    variable = variables[0] if named is None else named
    if not isinstance(variable, cp.Variable):
        raise Mistake((*at, "variable"), f"must be a CVXPY Variable, not {variable!r:.60}")
    screen(variable, (*at, "variable"))
    return variable


def check_auxiliaries_of_rows(usages: Sequence[Placed], items: Sequence[Placed], decision: cp.Variable) -> None:
    """`usages` are the section's parts of rows, and `items` is all that it has, with those."""
    uses = Counter(variable.id for item in items for variable in _variables([item]))
    for place, usage in usages:
        for variable in usage.variables():
            if variable.id != decision.id and uses[variable.id] > 1:
                advice = f"make it an entry of the decision {decision}"
                raise Mistake(place, f"the auxiliary variable {variable} is also used outside this row; {advice}")


def record_roles(roles: Roles, items: Sequence[Placed], decision: cp.Variable, at: KeyPath) -> None:
    """Agents may be written with the same variables in the same roles. Each then has its own copy."""
    for variable in (decision, *_variables(items)):
        is_decision = variable.id == decision.id
        first, was_decision = roles.setdefault(variable.id, (at, is_decision))
        both_auxiliary = not is_decision and not was_decision
        if first != at and (is_decision != was_decision or (both_auxiliary and ("shared",) in (first, at))):
            owner = first if is_decision else at
            other = at if is_decision else first
            raise Mistake(
                owner,
                f"the variable {variable} is auxiliary here, and so private, but '{other[-1]}' uses it too; "
                "tie agents together with `coupling` rows, or with entries of a shared decision",
            )


def _variables(items: Sequence[Placed]) -> list[cp.Variable]:
    return list({variable.id: variable for _, item in items for variable in item.variables()}.values())
