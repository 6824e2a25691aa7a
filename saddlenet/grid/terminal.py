"""Shows a solved grid on one screen of a terminal."""

from saddlenet.grid import listings
from saddlenet.grid.summary import GridSummary
from saddlenet.results.result import Result
from saddlenet.results.text import aligned, printable, table

_SMALL_GRID = 30  # A grid of up to this many buses has its buses listed, and up to as many generators.
_MOST_ROWS = 8


def grid_blocks(summary: GridSummary, result: Result) -> list[str]:
    """Return the tables and the headline facts of a solved grid, as blocks of text to print.

    The details come first, so that the totals are still in view when a small grid's tables fill the screen.
    """
    period = summary.shown
    small = len(period.grid.buses) <= _SMALL_GRID
    shown = [(listings.buses(period), _SMALL_GRID), (listings.generators(period), _SMALL_GRID)] if small else []
    shown += [(listings.areas(period), _MOST_ROWS), (listings.congested_lines(period), _MOST_ROWS)]
    blocks = [
        table(listing.header, [listing.units, *listing.rows], most=most + 1) for listing, most in shown if listing.rows
    ]
    facts = {name: printable(text) for name, text in listings.grid_facts(summary, result).items()}
    if "shown" in facts:
        blocks.insert(0, f"The tables are of period {period.number}.")
    return [*blocks, aligned(facts | {"the rest": "--json or --out has every bus, generator and line"})]
