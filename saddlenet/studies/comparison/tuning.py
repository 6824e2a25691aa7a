"""Finds each method's best step on a grid, so that no rival is shown untuned."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from saddlenet.broker.status import Status
from saddlenet.studies.comparison.cells import Cell, with_parameters
from saddlenet.studies.comparison.summary import Row, group_key

Run = Callable[[Sequence[Cell]], Mapping[str, Row]]
"""A function that runs cells, and returns each cell's outcome by the cell's name."""

# The first trials multiply the default by two to each of these powers.
_FIRST_POWERS = (-4, -2, 0, 2, 4)
# The search goes no further from the default than two to this power, in either direction.
_WIDEST_POWER = 16


@dataclass
class _Search:
    """The search for one group's best parameters, among powers of two times their defaults."""

    cell: Cell
    tried: dict[float | None, Row] = field(default_factory=dict)
    """The outcome of each power tried. None stands for the default itself, which may not be a single number."""

    def at(self, power: float | None, cell: Cell) -> Cell:
        if power is None:
            return cell
        return with_parameters(cell, {name: float(f"{size * 2**power:.3g}") for name, size in cell.tunable.items()})

    def best(self, powers: Sequence[float | None]) -> float | None:
        return min(powers, key=lambda power: _rank(self.tried[power]))

    def next_powers(self) -> list[float | None]:
        """Return the powers to try next, or an empty list when the search is over.

        The search goes outwards while the best power is at an end, and then closes in on it, down to a factor of √2.
        """
        if not self.tried:
            return [None, *_FIRST_POWERS]
        powers = sorted((power for power in self.tried if power is not None), key=abs)
        best = self.best(powers) or 0.0
        if _rank(self.tried[best])[0] == math.inf:  # all have diverged
            best = min(powers)
        if best in (min(powers), max(powers)):
            return [best + math.copysign(2, best)] if abs(best) < _WIDEST_POWER else []
        for gap in (1, 0.5):
            if best % (2 * gap) == 0 and (closer := {best - gap, best + gap} - {*powers}):
                return [*sorted(closer)]
        return []


def _rank(outcome: Row) -> tuple[float, float]:
    """Return a sort key. Runs that reached the target come first, by steps; then the other sound ones, by error."""
    if outcome.get("reached"):
        return 0.0, outcome["steps"]
    sound = (
        outcome["status"] not in (Status.FAILED, Status.DIVERGED, Status.REFUSED)
        and outcome.get("final_error") is not None
    )
    return (1.0, outcome["final_error"]) if sound else (math.inf, 0.0)


def tuned(cells: Sequence[Cell], run: Run) -> tuple[list[Cell], list[Row]]:
    """Return the cells with their best parameters, and a row for each trial. Trials use each group's first seed."""
    searches: dict[str, _Search] = {}
    for cell in cells:
        if cell.tunable:
            searches.setdefault(group_key(vars(cell)), _Search(cell))
    while wanted := [(s, power, s.at(power, s.cell)) for s in searches.values() for power in s.next_powers()]:
        outcomes = run([cell for _, _, cell in wanted])
        for search, power, cell in wanted:
            search.tried[power] = {"tuned": dict(cell.tuned)} | outcomes[cell.name]
    chosen = []
    for cell in cells:
        found = searches.get(group_key(vars(cell)))
        chosen.append(cell if found is None else found.at(found.best(list(found.tried)), cell))
    trials = [
        {"algorithm": s.cell.algorithm, "network": s.cell.network, "values": s.cell.values} | s.tried[power]
        for s in searches.values()
        for power in sorted(s.tried, key=lambda power: -math.inf if power is None else power)
    ]
    return chosen, trials
