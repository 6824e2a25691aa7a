"""The iterations, as every agent runs them. All decisions rest on totals, which are the same for everyone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from saddlenet.agents.algorithms.interior_point.chunked_channel import Task
from saddlenet.agents.algorithms.interior_point.direction import Directions, Measures
from saddlenet.agents.algorithms.interior_point.newton import Newton, Sides
from saddlenet.agents.algorithms.interior_point.standard_form import Point, StandardForm
from saddlenet.agents.algorithms.interior_point.stepping import Position, convex_step, nonconvex_step, quadratic_step
from saddlenet.agents.algorithms.interior_point.tree import Totals, Tree
from saddlenet.agents.convex.sparse import Sparse
from saddlenet.agents.grid.area import Area

Kind = Literal["quadratic", "convex", "nonconvex"]

_MOST_ITERATIONS = 500
# Iterations in which the error has not halved. A whole run of benchmarks/grid_family.py needs at most about as many.
_PATIENCE = 40
_PATIENCE_AT_THE_END = 4
_NEAR = 1e-7  # from this error down, it is rounding that ends the progress
_HOPELESS_MULTIPLIER = 1e14
_STICKINESS = 0.04  # per squared width: what holds an entry to its guess, against the strain
# These two were chosen on seeds 0 to 31 of benchmarks/steep_costs.py.
_STEEPEST_PER_BARRIER = 100.0
_DRIFT = 1e4  # how far the typical force may get from the unit of cost, before it becomes the unit
_MOST_DRIFT = 1e60
_FIRST_BARRIERS = (1.0, 0.1)  # of a program that is not convex: one for each attempt


def kind_of(areas: Sequence[Area]) -> Kind:
    if any(area.ends is not None for area in areas):
        return "nonconvex"
    return "quadratic" if all(area.quadratic for area in areas) else "convex"


@dataclass(frozen=True)
class IterationState:
    """All that one iteration hands to the next."""

    point: Point
    best: Point
    best_error: float = math.inf
    count: int = 0
    attempt: int = 0
    mark: float = math.inf
    """The error when it last halved, `idle` iterations ago."""
    idle: int = 0
    shift: float = 0.0
    final: bool = False
    worth: float = 1.0
    """The unit of cost of both points, relative to set-up's."""
    dearness: float = 1.0
    """By how much the first barrier was raised."""


@dataclass(frozen=True)
class Iteration:
    form: StandardForm
    tree: Tree
    kind: Kind
    goal: float
    least_turnover: float
    """In units of worth."""

    def first(self) -> Task[IterationState]:
        point, dearness = yield from self._start(0)
        return IterationState(point, point, dearness=dearness)

    def _start(self, attempt: int) -> Task[tuple[Point, float]]:
        """From the guess that strains the branches least, and meets the coupling rows. Also its `dearness`."""
        form = self.form
        guess = form.guess()
        inside = form.start_inside(guess)
        own = Totals.of((), [abs(form.cost(inside.v)[1]).max(initial=0.0)])
        if self.kind == "convex":  # its cost may not be defined outside the bounds
            dearness = _dearness((yield from self.tree.total(own)))
            return inside.repriced(dearness), dearness
        matrix, offset = form.strain(guess)
        bends, no_rows = _STICKINESS / form.widths**2 + 1e-8, Sparse.listed([], 0, form.size)
        newton = Newton(matrix.gram(), bends, no_rows, form.slacked[:0], form.coupling)
        sides = Sides(-(matrix.T @ offset)[:, None], np.zeros((0, 1)), -form.excess(guess)[:, None])
        change, solved = yield from newton.solve(self.tree, sides, own)
        dearness = _dearness(solved.totals)
        return form.start_at(guess + change.v[:, 0], dearness * _FIRST_BARRIERS[attempt]), dearness

    def after(self, stand: IterationState) -> Task[IterationState]:
        form = self.form.with_worth_times(stand.worth)
        directions = Directions(form, self.tree, stand.point)
        now = yield from directions.factor(0.0)
        if self.kind == "convex" and _has_drifted(stand, now.typical_force):
            return _in_units_of(now.typical_force, stand)
        size = max(now.turnover, self.least_turnover)
        error = max(now.infeasibility, (now.slackness + now.imbalance) / size)
        if error < stand.best_error:
            stand = replace(stand, best=stand.point, best_error=error)
        stand = replace(stand, mark=error, idle=0) if error < stand.mark / 2 else replace(stand, idle=stand.idle + 1)
        at_the_end = stand.best_error <= _NEAR and stand.idle >= _PATIENCE_AT_THE_END
        if error <= self.goal or at_the_end or stand.count >= _MOST_ITERATIONS:
            return replace(stand, point=stand.best, final=True)
        if _is_lost(stand, now, error):
            if self.kind != "nonconvex" or stand.attempt + 1 == len(_FIRST_BARRIERS):
                return replace(stand, point=stand.best, final=True)
            point, dearness = yield from self._start(stand.attempt + 1)
            return IterationState(
                point, stand.best, stand.best_error, stand.count + 1, stand.attempt + 1, dearness=dearness
            )
        at = Position(stand.point, directions, now, self.goal * size / max(now.bounds, 1) / 10)
        shift = 0.0
        if self.kind == "quadratic":
            point = yield from quadratic_step(at)
        elif self.kind == "convex":
            point = yield from convex_step(at, form, self.tree)
        else:
            point, shift = yield from nonconvex_step(at, stand.shift, cautious=stand.attempt > 0)
        return replace(stand, point=point, count=stand.count + 1, shift=shift or stand.shift)


def _dearness(slopes: Totals) -> float:
    """A barrier far below the steepest slope, such as that of shedding load, would let the first step run wild."""
    return max(float(slopes.tops[0]) / _STEEPEST_PER_BARRIER, 1.0)


def _has_drifted(stand: IterationState, force: float) -> bool:
    """The slope of an exponential or a high power at the optimum can be many decades from that at the start."""
    far = not 1 / _DRIFT <= force <= _DRIFT
    return far and 1 / _MOST_DRIFT < force * stand.worth < _MOST_DRIFT and stand.count < _MOST_ITERATIONS


def _in_units_of(force: float, stand: IterationState) -> IterationState:
    """The old prices may be wild in the new unit. The next step finds them again, since their rows are linear."""
    point = replace(stand.point.repriced(1 / force), prices=np.zeros_like(stand.point.prices))
    return IterationState(point, point, count=stand.count + 1, worth=force * stand.worth, dearness=stand.dearness)


def _is_lost(stand: IterationState, now: Measures, error: float) -> bool:
    """Where no point meets the rows, their multipliers grow without bound."""
    return stand.idle >= _PATIENCE or not (
        error < 1e100 and now.largest_multiplier < _HOPELESS_MULTIPLIER * stand.dearness
    )
