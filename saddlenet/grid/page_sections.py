"""Adds the sections about the grid to a run's report page."""

from saddlenet.grid import listings
from saddlenet.grid.drawing import grid_map
from saddlenet.grid.figures import over_time, voltages
from saddlenet.grid.summary import GridSummary
from saddlenet.report.page import Page
from saddlenet.results.result import Result

_EXTREMES = 5
_NAMES = ("area", "bus", "line", "congested line", "generator", "limit")


def add_overview(page: Page, summary: GridSummary, result: Result) -> None:
    """Add the headline facts, the figures and the short tables. A run with no outputs gets only the map."""
    period = summary.shown
    if not result.outputs:
        page.paragraph("The run ended without outputs, so the grid is drawn without prices or flows.")
        page.figures([grid_map(summary)])
        return
    page.facts(listings.grid_facts(summary, result))
    page.figures([grid_map(summary), *voltages(period), *over_time(summary)])
    when = _when(summary)
    _add(page, f"Areas{when}", listings.areas(period))
    _add(page, f"Congested lines{when}", listings.congested_lines(period))
    if period.price_spread > period.price_noise:
        _add(page, f"Highest and lowest prices{when}", listings.extreme_prices(period, _EXTREMES))
    if when:
        _add(page, "Periods", listings.periods(summary))


def add_details(page: Page, summary: GridSummary) -> None:
    """Add the full tables of buses, generators and lines, for the period that is shown."""
    for title, listing in (("Buses", listings.buses), ("Generators", listings.generators), ("Lines", listings.lines)):
        _add(page, title + _when(summary), listing(summary.shown))


def _when(summary: GridSummary) -> str:
    return f" in period {summary.shown.number}" * (len(summary.periods) > 1)


def _add(page: Page, title: str, listing: listings.Listing) -> None:
    header = [f"{name} ({unit})" if unit else name for name, unit in zip(listing.header, listing.units, strict=True)]
    page.table(title, header, listing.rows, text=[k for k, name in enumerate(listing.header) if name in _NAMES])
