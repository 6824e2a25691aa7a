"""The parts of a grid that lines hold together, and their reference buses."""

from collections.abc import Iterable

from saddlenet.agents.graph import adjacency, search
from saddlenet.scenarios.power_flow.grid import Bus, Grid


def islands(grid: Grid, links: Iterable[tuple[int, int]]) -> list[list[Bus]]:
    """In the order of the buses."""
    position = {bus.number: k for k, bus in enumerate(grid.buses)}
    pairs = [(position[start], position[end]) for start, end in links]
    neighbours = adjacency(position.values(), [*pairs, *((end, start) for start, end in pairs)])
    found, placed = [], set[int]()
    for k in neighbours:
        if k not in placed:
            placed.update(island := search(neighbours, k))
            found.append([grid.buses[j] for j in sorted(island)])
    return found


def references(grid: Grid) -> list[tuple[list[Bus], list[Bus]]]:
    """Each island of the branches, with its reference buses; or with any one bus, if it has none."""
    parts = islands(grid, ((branch.start, branch.end) for branch in grid.branches))
    return [(island, [bus for bus in island if bus.fixed_angle is not None] or island[:1]) for island in parts]


def angle_origins(grid: Grid) -> dict[int, float]:
    """Return, for every bus, the angle of the first reference bus of its island."""
    return {bus.number: fixed[0].fixed_angle or 0.0 for island, fixed in references(grid) for bus in island}


def fixed_angles(grid: Grid) -> dict[int, float]:
    """Of every reference bus, relative to the first of its island."""
    return {
        bus.number: (bus.fixed_angle or 0.0) - (fixed[0].fixed_angle or 0.0)
        for _, fixed in references(grid)
        for bus in fixed
    }
