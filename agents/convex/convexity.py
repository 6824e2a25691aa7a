"""Looks for proof that a cost with an object in it is not convex. Finding none does not prove that it is.

The proof is always two feasible points between which the slope falls, by more than rounding can explain.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from saddlenet.agents.convex import operators
from saddlenet.agents.convex.arrays import Array, as_array, as_value
from saddlenet.agents.convex.custom import Custom
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.interruption import SolveAbandoned
from saddlenet.agents.convex.precision import measured_precision
from saddlenet.agents.convex.region import Region

UNCHECKED = "The run goes on unchecked, and is never called converged. If the cost is convex within bounds, state those"

_RADII = (0.01, 0.1, 1.0, 3.0, 10.0, 100.0)  # times the size of x, or 1: the scale of the cost is not known
_POINTS_AT_EACH_RADIUS = 4
_POINTS_IN_A_BOX = 12
_EVERY_NTH = 6  # of the points: where the dearer measurements are made, of the Hessian and of the noise
_INWARD = 0.01  # of the way to the other points; a cost may be undefined on the edge of its set
_SHORT_MOVES = (1e-2, 0.3)  # relative to x: how far to follow a direction of negative curvature
_PROX_STEPS = (0.01, 1.0)
_SLIGHT_FALL = 1e-6  # of the slopes; a gradient by finite differences may be off by this much
_NOISE_MARGIN = 100.0  # standard deviations
_SUSPECTS = 3  # how many of the steepest falls are compared with the noise


class Slope(NamedTuple):
    """A subgradient of the cost at a point."""

    point: Array
    gradient: Array
    prox_step: float = 1.0
    prox_input: Array | None = None
    """For an object that has only a prox: what that turned into the point."""


def examined(cost: Function, region: Region) -> tuple[Function, str | None]:
    """The cost with its objects' precision and convexity filled in, and the proof if it is not convex."""
    points = trial_points(cost, region, np.zeros(cost.size))
    customs = list(cost.customs)
    for k, custom in enumerate(customs if points else ()):
        with _on_trial():
            customs[k] = replace(custom, precision=measured_precision(custom, points[::_EVERY_NTH]))
    proof = concavity_among(replace(cost, customs=tuple(customs)), region, points)
    return replace(cost, customs=tuple(replace(custom, convex=proof is None) for custom in customs)), proof


def trial_points(cost: Function, region: Region, centre: Array) -> list[Array]:
    """Feasible points near the centre and far from it, at which the cost is finite. They are the same every time."""
    random = np.random.default_rng(0)
    centre = np.clip(centre, region.lower, region.upper)
    length = np.maximum(1.0, np.abs(centre))
    radii = [*_RADII * _POINTS_AT_EACH_RADIUS]
    radii += [np.inf] * _POINTS_IN_A_BOX if np.isfinite(region.upper - region.lower).all() else []
    drawn = [
        random.uniform(np.maximum(centre - r * length, region.lower), np.minimum(centre + r * length, region.upper))
        for r in sorted(radii)
    ]
    return [slope.point for slope in _gradients(cost, _moved_inside(drawn, region))]


def concavity_among(cost: Function, region: Region, points: Sequence[Array]) -> str | None:
    """Says where the cost is not convex, if these feasible points or their surroundings show it."""
    proxes = [custom for custom in cost.customs if not custom.smooth]
    if not proxes:
        ends = [end for point in points[::_EVERY_NTH] for end in _along_least_curvature(cost, region, point)]
        return falling_slope(cost, _gradients(cost, [*points, *ends]))
    rest = replace(cost, customs=tuple(custom for custom in cost.customs if custom.smooth))
    for custom in proxes:
        slopes = _subgradients(custom, rest, region, points)
        if proof := falling_slope(replace(rest, customs=(*rest.customs, custom)), slopes):
            return proof
    return None


def falling_slope(cost: Function, slopes: Sequence[Slope]) -> str | None:
    """Says between which two of these points the slope falls. That of a convex function never does."""
    if len(slopes) < 2:
        return None
    points = np.array([slope.point for slope in slopes])
    gradients = np.array([slope.gradient for slope in slopes])
    suspects = []
    with np.errstate(all="ignore"):
        for k in range(1, len(slopes)):
            moves = points[:k] - points[k]
            falls = -((gradients[:k] - gradients[k]) * moves).sum(axis=1)
            sizes = ((np.abs(gradients[:k]) + np.abs(gradients[k])) * np.abs(moves)).sum(axis=1)
            for j in np.flatnonzero(falls > _SLIGHT_FALL * sizes).tolist():
                suspects.append((falls[j] / sizes[j], falls[j], j, k))
    for _, fall, j, k in sorted(suspects, reverse=True)[:_SUSPECTS]:
        with _on_trial():
            if fall > _NOISE_MARGIN * (_doubt(cost, slopes[j], slopes[k]) + _doubt(cost, slopes[k], slopes[j])):
                return f"its slope falls between x = {_shown(points[j])} and x = {_shown(points[k])}"
    return None


def _doubt(cost: Function, slope: Slope, other: Slope) -> float:
    """How much of the fall between two slopes the rounding in the first may account for."""
    move = np.abs(slope.point - other.point)
    doubt = 0.0
    for custom in cost.customs:
        at = slope.point if custom.smooth or slope.prox_input is None else slope.prox_input
        noise = custom.noise(at, np.maximum(1.0, np.abs(at)), slope.prox_step)
        noise += custom.precision * np.abs(custom.answer(at, slope.prox_step))
        if custom.smooth:
            doubt += float(noise @ move)
        else:  # an error in a prox moves the point as well as the slope
            doubt += float(noise @ (move / slope.prox_step + np.abs(slope.gradient - other.gradient)))
    return doubt


def _gradients(cost: Function, points: Sequence[Array]) -> list[Slope]:
    """At those of the points where the cost is finite."""
    slopes = []
    for point in points:
        with _on_trial():
            value, gradient = cost.evaluate(point)
            if np.isfinite(value) and np.isfinite(gradient).all():
                slopes.append(Slope(point, gradient))
    return slopes


def _subgradients(custom: Custom, rest: Function, region: Region, inputs: Sequence[Array]) -> list[Slope]:
    """Of the object plus the rest. If a prox takes v to x, then (v - x) / step is a subgradient at x."""
    slopes = []
    for given, step in product(inputs, _PROX_STEPS):
        with _on_trial():
            point = custom.prox(given, step)
            if region.violation(point) <= 0:
                slopes.append(Slope(point, (given - point) / step + rest.evaluate(point)[1], step, given))
    return slopes


def _along_least_curvature(cost: Function, region: Region, point: Array) -> list[Array]:
    """Points to either side. Among many entries, random points would miss a single direction that bends down."""
    with _on_trial():
        hessian = replace(cost, customs=()).hessian(point) + sum(custom.differences(point) for custom in cost.customs)
        values, vectors = np.linalg.eigh(hessian)
        if values[0] < 0:
            direction = max(1.0, np.abs(point).max()) * vectors[:, 0]
            ends = [point + side * move * direction for move in _SHORT_MOVES for side in (-1, 1)]
            return [(point + end) / 2 for end in _projected(ends, region)]
    return []


def _moved_inside(points: list[Array], region: Region) -> list[Array]:
    """From points of the region's box, points of the region that are not on its edge."""
    if region.is_box:
        return points
    try:
        projected = np.array(_projected(points, region))
    except LocalSolveError:  # the run will say what is wrong with the set
        return []
    return list(np.clip(projected + _INWARD * (projected.mean(axis=0) - projected), region.lower, region.upper))


def _projected(points: Sequence[Array], region: Region) -> list[Array]:
    project = operators.projection(region)
    return [as_array(project(as_value(point))) for point in points]


@contextmanager
def _on_trial() -> Iterator[None]:
    """A point of our own choosing may be one that the user's code does not expect. It is then passed over."""
    with np.errstate(all="ignore"):
        try:
            yield
        except SolveAbandoned:
            raise
        except Exception:
            return


def _shown(point: Array) -> str:
    if len(point) == 1:
        return f"{point[0]:.4g}"
    most = 4
    return "[" + ", ".join([f"{entry:.4g}" for entry in point[:most]] + ["..."] * (len(point) > most)) + "]"
