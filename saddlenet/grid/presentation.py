"""Shows a result as a solved grid. The grid is that of the scenario, after the changes that the run made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from saddlenet.broker.errors import InputError
from saddlenet.grid.prices import PRICE_PARTS
from saddlenet.grid.summary import GridSummary, summarize
from saddlenet.grid.terminal import grid_blocks
from saddlenet.results.result import Result
from saddlenet.scenarios.changes import Situation, describe
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.power_flow.problem import TABLES
from saddlenet.scenarios.scenario import Scenario, parts_of

if TYPE_CHECKING:
    from saddlenet.report.page import Page


@dataclass(frozen=True)
class GridPresentation:
    """A `Presentation` that shows a result by bus, generator and line.

    Only the methods that add to a page import Matplotlib, because it is slow to import.
    """

    summary: GridSummary
    own_outputs: Mapping[str, Mapping[str, float]]
    """The output tables that a user has added to those of the grid."""
    own_multipliers: dict[str, float]
    """The multipliers of the coupling rows that a user has added."""

    def terminal_blocks(self, result: Result) -> list[str]:
        return grid_blocks(self.summary, result) if result.outputs else []

    def add_overview(self, page: Page, result: Result) -> None:
        from saddlenet.grid.page_sections import add_overview

        add_overview(page, self.summary, result)

    def add_details(self, page: Page) -> None:
        from saddlenet.grid.page_sections import add_details

        add_details(page, self.summary)


def presentation_for(scenario: Scenario, result: Result) -> GridPresentation | None:
    """Return the presentation of a result as a grid, or None if the scenario has no grid.

    It is also None if the run made a change that the scenario does not list, as a live run may.
    """
    if parts_of(scenario).grid is None or (last := _after_changes(scenario, result)) is None:
        return None
    flow, problem = parts_of(last).grid, parts_of(last).problem
    if flow is None:
        return None
    own_rows = () if problem.areas else last.to_dict().get("coupling", ())
    return GridPresentation(
        summarize(flow, [member.name for member in problem.members], result.outputs),
        {title: values for title, values in result.outputs.items() if title not in (*TABLES, *PRICE_PARTS)},
        {row: value for row, value in result.multipliers.items() if row in own_rows},
    )


def _after_changes(scenario: Scenario, result: Result) -> Scenario | None:
    """Return the scenario after the changes that the result records, or None if one cannot be replayed."""
    waiting = list(parts_of(scenario).changes)
    situation = Situation(scenario.changed({"changes": []}) if waiting else scenario)
    for words in (solution["change"] for solution in result.solutions[1:]):
        if words == "an agent died" or words.endswith(" (refused)"):
            continue
        change = next((change for change in waiting if describe(change) == words), None)
        if change is None:
            return None
        waiting.remove(change)
        try:
            situation = situation.after(change, "change")
        except (Mistake, InputError):
            return None
    return situation.scenario
