"""Coordinates in which a problem looks the same whatever units and origin its user chose:  x = centre + unit · y."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.domain import centred
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.agents.problem import Problem

_HINT_WEIGHT = 0.02  # against a row's 1: rows decide the units of what they join, and hints only of the rest
_PLAUSIBLE_SPREAD = 20.0  # between the quartiles of the units; PGLib's grids have up to 10
_IMPLAUSIBLE = 1e4
_SWEEPS = 30
_LARGEST_DENSE = 500  # entries; beyond this a dense cost's own minimizer is not worth its set-up time


@dataclass(frozen=True)
class Frame:
    """Arrays run over all decisions, stacked."""

    centre: Array
    unit: Array
    unguided: bool = False
    """Whether the user's units were kept, for want of a better guide."""

    @classmethod
    def as_written(cls, size: int) -> "Frame":
        return cls(np.zeros(size), np.ones(size))


def natural_frame(problem: Problem, costs: list[Function], regions: list[Region]) -> Frame:
    """`costs` and `regions` are those of the decisions."""
    centres = [
        _centre(cost, region, alone=len(decision.members) == 1)
        for decision, cost, region in zip(problem.decisions, costs, regions, strict=True)
    ]
    return Frame(np.concatenate(centres), *_units(problem, costs, regions))


def _centre(cost: Function, region: Region, alone: bool) -> Array:
    """Where an agent's own parabola is lowest; or else where its terms' arguments vanish; or else zero.

    A decision that several hold never gets the first, which would be to solve their problem for them.
    """
    centre = np.zeros(cost.size)
    counts = np.zeros(cost.size)
    for term in cost.terms:
        single = np.count_nonzero(term.matrix, axis=1) == 1
        lines, entries = np.nonzero(term.matrix * single[:, None])
        np.add.at(centre, entries, -term.offset[lines] / term.matrix[lines, entries])
        np.add.at(counts, entries, 1)
    centre /= np.maximum(counts, 1)
    centre = centre if all(term.separable for term in cost.terms) else centred(cost, centre)
    bend = cost.quadratic
    if alone and bend.ndim == 1:
        np.divide(-cost.linear, bend, out=centre, where=(bend > 0) & (counts == 0))
    elif alone and cost.size <= _LARGEST_DENSE:
        root = np.sqrt(np.where(bend.diagonal() > 0, bend.diagonal(), 1.0))
        slope = (bend @ centre + cost.linear) / root
        centre -= np.linalg.lstsq(bend / np.outer(root, root), slope, rcond=1e-8)[0] / root
    return np.minimum(np.maximum(centre, region.lower), region.upper)


def _units(problem: Problem, costs: list[Function], regions: list[Region]) -> tuple[Array, bool]:
    """Those that make the coefficients within each row as alike as can be, in the least-squares sense of logarithms.

    The curvatures, the slopes of flat costs and the widths of the bounds count as three more rows.
    """
    starts = problem.starts()
    hints = [
        np.sqrt(np.concatenate([c.diagonal for c in costs])),
        np.concatenate([np.abs(cost.linear) for cost in costs]),
        1 / np.maximum(np.concatenate([region.upper - region.lower for region in regions]), 1e-300),
    ]
    hints[1][hints[0] > 0] = 0.0
    hints[2][hints[2] > 1e290] = 0.0
    pieces = [_entries(np.array(hints), 0, 0, _HINT_WEIGHT)]
    coupled = [
        (3 + row, start + entry, value, 1.0)
        for start, decision in zip(starts, problem.decisions, strict=False)
        for row, coefficients in decision.coupling.items()
        for entry, value in enumerate(coefficients.tolist())
        if value
    ]
    pieces.append(np.array(coupled).reshape(-1, 4))
    top = 3 + len(problem.rows)
    for start, cost, region in zip(starts, costs, regions, strict=False):
        for matrix in _own_rows(cost, region) if cost.size > 1 else ():
            pieces.append(_entries(matrix, top, start, 1.0))
            top += len(matrix)
    rows, columns, values, weights = np.concatenate(pieces).T
    logs = _balanced(rows.astype(int), columns.astype(int), np.log(np.abs(values)), weights, top, starts[-1])
    logs -= np.median(logs)
    # For an entry with no cost and no bounds, such as a bus angle, the rows are a weak guide: a short line is stiff
    # whatever the units. Where such entries abound and the user's units are plausible, those are the better choice.
    unguided = ~np.any(hints, axis=0) & ~np.concatenate([_in_terms(cost) for cost in costs]) & problem.visible()
    if unguided.mean() > 0.25 and np.ptp(np.percentile(logs, [25, 75])) < np.log(_PLAUSIBLE_SPREAD):
        return np.exp(logs * (np.abs(logs) > np.log(_IMPLAUSIBLE))), True
    return np.exp(logs), False


def _in_terms(cost: Function) -> Array:
    opaque = bool(cost.customs) or any(term.inner for term in cost.terms)
    return np.asarray(np.any([np.full(cost.size, opaque), *(term.matrix.any(axis=0) for term in cost.terms)], axis=0))


def _own_rows(cost: Function, region: Region) -> Iterator[Array]:
    yield region.matrix
    for function in (cost, *region.convex):
        for term in function.terms:
            yield term.matrix
            if term.kind in ("norm2", "max", "logsumexp"):  # all its arguments have one unit
                yield np.abs(term.matrix).max(axis=0, keepdims=True)
    for function in region.convex:
        yield np.sqrt(function.diagonal)[None]


def _entries(matrix: Array, top: int, left: int, weight: float) -> Array:
    """Row, column, value and weight, for the rows that relate two entries or more."""
    rows, columns = np.nonzero(matrix * (np.count_nonzero(matrix, axis=1) > 1)[:, None])
    return np.column_stack([top + rows, left + columns, matrix[rows, columns], np.full(len(rows), weight)])


def _balanced(rows: Array, columns: Array, logs: Array, weights: Array, height: int, size: int) -> Array:
    """Each column's logarithm follows from those already known, so no sweep depends on the units that were given."""
    column_logs = np.full(size, np.nan)
    column_logs[np.bincount(columns, minlength=size) == 0] = 0.0

    def means(groups: Array, values: Array, count: int) -> Array:
        known = ~np.isnan(values)
        total = np.bincount(groups[known], weights[known], count)
        sums = np.bincount(groups[known], (weights * values)[known], count)
        return np.asarray(np.divide(sums, total, out=np.full(count, np.nan), where=total > 0))

    unknown = size + 1
    for _ in range(_SWEEPS):
        missing = np.isnan(column_logs)
        if 0 < missing.sum() == unknown or unknown > size:  # nothing known leads to the rest
            column_logs[missing.argmax()] = 0.0
        unknown = int(np.isnan(column_logs).sum())
        row_logs = -means(rows, logs + column_logs[columns], height)
        found = -means(columns, logs + row_logs[rows], size)
        column_logs = np.where(np.isnan(found), column_logs, found)
    return np.asarray(np.nan_to_num(column_logs))
