"""How a plug-in shows an answer in its field's terms, in a terminal and on a run's page."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

from saddlenet.planning.plugins import Hook, hook_of, plugin_of_scenario
from saddlenet.results.result import Result
from saddlenet.scenarios.scenario import Scenario, parts_of

if TYPE_CHECKING:
    from saddlenet.report.page import Page


class Presentation(Protocol):
    """It takes the place of the tables of decisions, multipliers and outputs."""

    @property
    def own_outputs(self) -> Mapping[str, Mapping[str, float]]:
        """The tables that the user has added. These are shown in the generic way."""

    @property
    def own_multipliers(self) -> dict[str, float]:
        """The multipliers of the rows that the user has added."""

    def terminal_blocks(self, result: Result) -> list[str]:
        """Return the paragraphs and tables for a terminal."""

    def add_overview(self, page: Page, result: Result) -> None:
        """Add what comes first on the page."""

    def add_details(self, page: Page) -> None:
        """Add the long tables, which come after those of the run."""


def presentation_for(scenario: Scenario, result: Result) -> Presentation | None:
    """Return the presentation of the scenario's plug-in, if it has one and the result fits the scenario."""
    plugin = plugin_of_scenario(parts_of(scenario))
    if plugin is None:
        return None
    presentation: Presentation | None = hook_of(plugin, Hook.PRESENTATION)(scenario, result)
    return presentation
