"""The optimum of the problem as the agents' tangents show it: one Newton step for x and all prices together.

Curvature counts across entries, agents and rows, so a narrow valley or nearly dependent rows hide no distance.
All quantities are in units of the yardstick (see `Stacking.yardstick`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.protocol.questions import Probed
from saddlenet.verification.convex.feasibility import DATA_ERROR, ROUNDING, Feasibility, is_beyond_doubt
from saddlenet.verification.convex.null_space import NullSpace
from saddlenet.verification.convex.stacking import Stacking, stacked
from saddlenet.verification.convex.tangent_block import RANK, AgentTangent, Block, matrices_of

_EPSILON = float(np.finfo(float).eps)
# The rounding error of a row's sum, relative to the summed sizes of its terms.
_SUM_ROUNDING = 8 * _EPSILON
# The rows' response is factored in dense pieces of about this many entries.
_MOST_DENSE = 20_000_000


@dataclass(frozen=True)
class State:
    """A primal-dual point: x, the rows' multipliers, and the prices of agreement between copies of a decision."""

    x: Array
    multipliers: Array
    shares: Array
    """The prices of agreement, stacked like the agents' copies. See `RowAndEdgePrices`."""


class TangentStep(NamedTuple):
    """The outcome of one Newton step: the new state, and the figures that say whether the search may end."""

    state: State
    length: float
    miss: float
    """How far the probes landed from the state that they were asked about, or the model is from any solution."""
    repricing: float
    """The largest change in the linear terms that the prices add to the agents' costs."""
    noise: Array
    """How much of each entry of x rounding leaves in doubt."""
    feasibility: Feasibility


class TangentModel:
    """A quadratic model of the whole problem near `state`, built from the agents' answers to a `Probe`.

    `flat` stands in for curvature where there is none. An answer of the wrong shape raises ValueError.
    """

    def __init__(self, stacking: Stacking, state: State, answers: Sequence[Probed], unit: Array, flat: float) -> None:
        self._stacking, self._state, self._unit, self._flat = stacking, state, unit, flat
        outline, entry = stacking.outline, stacking.entry
        away = (stacked(answer.point for answer in answers) - state.x[entry]) / unit[entry]
        slopes = stacked(answer.slope for answer in answers) * unit[entry]
        diagonal = stacked(answer.diagonal for answer in answers) * unit[entry] ** 2
        self.miss = float(np.abs(away).max())
        self._away = away
        self._forces = np.bincount(entry, np.abs(slopes))

        sizes = np.array(outline.sizes)[np.array(outline.decisions)]
        counts = np.array([len(rows) for rows in outline.rows], dtype=int)
        line_sizes = np.repeat(sizes, counts)
        firsts = np.repeat([own.start for own in stacking.slices], counts) - (np.cumsum(line_sizes) - line_sizes)
        self._rows = np.repeat(stacking.row, line_sizes)
        self._columns = np.repeat(firsts, line_sizes) + np.arange(line_sizes.sum())
        self._values = stacked(answer.coupling for answer in answers) * unit[self._columns]

        # An agent alone with a diagonal curvature needs no matrices, and there may be thousands of those.
        copies = np.cumsum([0, *sizes]).tolist()
        pinned = np.zeros(len(entry), dtype=bool)
        pinned[[copies[k] + j for k, answer in enumerate(answers) for j in answer.pinned]] = True
        self._simple = np.ones(len(unit), dtype=bool)
        self._blocks: list[Block] = []
        for agents in stacking.members:
            first = answers[agents[0]]
            if len(agents) == 1 and first.curvature is None and first.normals is None:
                continue
            own = stacking.slices[agents[0]]
            self._simple[own] = False
            members = []
            for k in agents:
                at = slice(copies[k], copies[k + 1])
                members.append(
                    AgentTangent(k, away[at], slopes[at], *matrices_of(answers[k], diagonal[at], pinned[at], unit[own]))
                )
            rows = np.array(sorted({row for k in agents for row in outline.rows[k]}), dtype=int)
            coupling = np.zeros((len(rows), len(unit[own])))
            for k in agents:
                lines = np.searchsorted(rows, outline.rows[k])
                coupling[lines] += np.reshape(answers[k].coupling, (len(lines), len(unit[own]))) * unit[own]
            self._blocks.append(Block(own, members, coupling, rows))
        self._copies = copies
        self._bend = np.bincount(entry, diagonal)
        self._free = self._simple & (np.bincount(entry, pinned) == 0)
        curved = self._bend > 1e-200
        # A flat entry that a row ties to a slightly curved one must not be the stiffer, or the step would fall short.
        softest = min([self._bend[self._free & curved].min(initial=np.inf), *(b.softest for b in self._blocks)])
        self._soft = min(flat, max(1e-3 * softest, 1e-10 * flat)) if len(self._rows) else flat
        self._root = self._free * np.where(curved, self._bend, self._soft) ** -0.5
        self._base = np.bincount(entry, away) * self._simple
        self._slope = np.bincount(entry, slopes)
        for block in self._blocks:
            block.stand_in(self._soft)
            self._base[block.own] = block.base
            self._slope[block.own] = block.slope

    @cached_property
    def _flats(self) -> NullSpace:
        flat = self._free & (self._bend <= 1e-200)
        rows = np.zeros((len(self._stacking.inequality), flat.sum()))
        used = flat[self._columns]
        rows[self._rows[used], (np.cumsum(flat) - 1)[self._columns[used]]] = self._values[used]
        return NullSpace(np.flatnonzero(flat), rows, self._blocks)

    @cached_property
    def _norms(self) -> Array:
        norms = np.zeros(len(self._stacking.inequality))
        np.maximum.at(norms, self._rows, np.abs(self._values))
        return np.where(norms > 0, norms, 1.0)

    def _has_data_conflict(self, active: Array, weights: Array, reachable: Array, gains: Array) -> bool:
        """Return whether the active rows contradict each other, judged by their own data and not by the size of x.

        The free entries cancel in a sum of rows that none of them can change, so it is tried without them, for a
        huge x; and with them, for rows that are nearly dependent.
        `reachable` spans the changes that they can make to the active rows, each times its weight, and `gains`
        are the singular values that go with it.
        """
        if reachable.shape[1] == active.sum():
            return False
        targets = self._stacking.outline.targets
        position = self._state.x / self._unit + self._base
        held = position * (self._simple & ~self._free)
        rounding = np.zeros(len(held))
        for block in self._blocks:
            directions = block.held_directions
            held[block.own] = (directions @ position[block.own]) @ directions
            rounding[block.own] = ROUNDING * (np.abs(directions) @ np.abs(position[block.own])) @ np.abs(directions)
        # A right-hand side that is meant to be zero may be what rounding has left of numbers near 1.
        leftover_zero = ROUNDING * self._norms / max(float(self._unit.max()), 1.0)
        data_doubts = DATA_ERROR * (np.abs(targets) + self._sizes(held)) + leftover_zero

        def conflicts(x: Array, x_doubts: Array) -> bool:
            excess = ((self._times(x) - targets) * weights)[active]
            doubts = ((data_doubts + self._sizes(x_doubts)) * weights)[active]
            return is_beyond_doubt(excess, doubts, reachable, _SUM_ROUNDING / gains.min(initial=1.0))

        return conflicts(held, rounding) or conflicts(position, rounding + ROUNDING * np.abs(position))

    def _feasibility(self, move: Array, multipliers: Array, sizes: Array, data_conflict: bool) -> Feasibility:
        """Return what a step shows about feasibility.

        `move` and `multipliers` are the step's, and `sizes` are the summed sizes of each row's terms.
        """
        stacking = self._stacking
        targets = stacking.outline.targets
        position = self._state.x / self._unit

        def rows_missed(move: Array) -> float:
            excess = self._times(position + move) - targets
            excess = np.where(stacking.inequality, excess, np.abs(excess))
            return float(np.max((excess - _SUM_ROUNDING * sizes) / self._norms, initial=0.0))

        mean = stacking.mean(self._away)
        disagreement = float(np.abs(self._away - mean[stacking.entry]).max())
        conflicts = [float(np.abs(block.conflict).max(initial=0.0)) for block in self._blocks]
        binding = ~stacking.inequality | (multipliers > 0)
        return Feasibility(
            violation=max(rows_missed(mean), disagreement),
            contradiction=max([rows_missed(move), *conflicts]),
            right_hand_side=float(np.max(np.abs(targets) / self._norms, where=binding, initial=0.0)),
            data_conflict=data_conflict,
        )

    def _times(self, move: Array) -> Array:
        return np.bincount(self._rows, self._values * move[self._columns], len(self._stacking.inequality))

    def _sizes(self, x: Array) -> Array:
        """Return, for each row, the summed sizes of its terms."""
        return np.bincount(self._rows, np.abs(self._values * x[self._columns]), len(self._stacking.inequality))

    def _force(self, multipliers: Array) -> Array:
        return np.bincount(self._columns, self._values * multipliers[self._rows], len(self._unit)).astype(float)

    def _response(self, force: Array) -> Array:
        move = self._root**2 * force
        for block in self._blocks:
            move[block.own] = block.root @ (force[block.own] @ block.root)
        return np.asarray(move)

    def step(self, push: float) -> TangentStep:
        """Take one Newton step for x and all prices.

        Where no free entry can correct a violated row, the row's price moves by `push` times the violation.
        """
        stacking, state = self._stacking, self._state
        position = state.x / self._unit
        count = len(stacking.inequality)
        norms = self._norms
        lack = self._times(position) - stacking.outline.targets
        active = ~stacking.inequality | (state.multipliers * norms > -push * 1e-3 * lack / norms)
        sizes = self._sizes(position)
        factor, weights = self._row_factor() if count else (np.zeros((0, 0)), np.zeros(0))
        for _ in range(2 + min(count, 10)):
            multipliers = state.multipliers * active
            unresisted = self._flats.projection(active, norms) if self._soft < self._flat else np.zeros_like
            slope = self._slope + self._force(multipliers)
            move: Array = self._base - self._response(slope - (along_flats := unresisted(slope)))
            left, gains, _ = np.linalg.svd(factor[active], full_matrices=False)
            left, gains = left[:, gains > RANK], gains[gains > RANK]
            for _ in range(2):  # the second pass removes the first one's rounding
                excess = ((lack + self._times(move)) * weights)[active]
                change = np.zeros(count)
                change[active] = weights[active] * (left @ (excess @ left / gains**2))
                multipliers = multipliers + change
                move = move - self._response(self._force(change))
            move = move - unresisted(move - self._base) - along_flats / self._flat
            stuck = np.zeros(count)
            stuck[active] = (excess - left @ (excess @ left)) / weights[active]
            stuck *= np.abs(stuck) > _SUM_ROUNDING * sizes
            if stuck.any():  # move the prices along the rows' null space, so that no free entry is affected
                along = stuck * weights**2
                multipliers = multipliers + along * push * np.abs(stuck / norms).max() / np.abs(along * norms).max()
            broken = ~active & (lack + self._times(move) > 1e-13 * (sizes + norms))
            pulling = stacking.inequality & (multipliers < 0)
            if not (broken | pulling).any():
                break
            active = (active | broken) & ~pulling
        multipliers = np.where(stacking.inequality, np.maximum(multipliers, 0.0), multipliers)
        excess = (lack + self._times(move)) / norms
        excess = np.where(stacking.inequality & (multipliers == 0), np.maximum(excess, 0.0), np.abs(excess))
        conflicts = [np.abs(block.conflict).max(initial=0.0) for block in self._blocks]
        miss = max(self.miss, float(excess.max(initial=0.0)), *conflicts)

        force = self._force(multipliers)
        shares = np.zeros(len(stacking.entry))
        for block in self._blocks:
            for member, share in zip(block.members, block.shares(move[block.own], force[block.own], push), strict=True):
                shares[self._copies[member.agent] : self._copies[member.agent + 1]] = share / self._unit[block.own]
        spread = np.zeros((count, len(gains)))
        spread[active] = weights[active, None] * left / gains
        noise = self._noise(position, multipliers, spread, sizes, unresisted)
        changes = (multipliers - state.multipliers)[self._rows] * self._values
        repricing = np.abs(np.append(changes, (shares - state.shares) * self._unit[stacking.entry])).max()
        moved = State(state.x + move * self._unit, multipliers, shares)
        data_conflict = self._has_data_conflict(active, weights, left, gains)
        feasibility = self._feasibility(move, multipliers, sizes, data_conflict)
        return TangentStep(moved, float(np.abs(move).max()), miss, float(repricing), noise, feasibility)

    def _row_factor(self) -> tuple[Array, Array]:
        """Return a factor F and the rows' weights, where F F' is the weighted rows' response to their prices.

        The weights bring each row to about unit length.
        """
        count = len(self._stacking.inequality)
        used = np.flatnonzero(self._free[self._columns] & (self._values != 0))
        values = self._values[used] * self._root[self._columns[used]]
        squares = np.bincount(self._rows[used], values**2, count).astype(float)
        for block in self._blocks:
            squares[block.rows] += np.square(block.coupling).sum(axis=1) * np.square(block.root).sum(axis=0).max(
                initial=0.0
            )
        weights = np.where(squares > 0, squares, np.inf) ** -0.5
        lengths = np.sqrt(np.bincount(self._rows, self._values**2, count) / self._soft)
        weights = np.where(weights > 0, weights, 1 / np.where(lengths > 0, lengths, 1.0))
        columns = np.unique(self._columns[used], return_inverse=True)[1]
        width = int(columns.max(initial=0)) + 1
        pieces = []
        for first in range(0, width, chunk := max(_MOST_DENSE // count, count)):
            part = (columns >= first) & (columns < first + chunk)
            piece = np.zeros((count, min(chunk, width - first)))
            piece[self._rows[used][part], columns[part] - first] = values[part]
            pieces.append(_narrowed(piece * weights[:, None]))
        for block in self._blocks:
            response = _narrowed(block.coupling @ block.root * weights[block.rows, None])
            pieces.append(np.zeros((count, response.shape[1])))
            pieces[-1][block.rows] = response
        return _narrowed(np.hstack(pieces)), weights

    def _noise(
        self, position: Array, multipliers: Array, spread: Array, sizes: Array, unresisted: Callable[[Array], Array]
    ) -> Array:
        """Estimate how far rounding errors of typical size, in the slopes and the rows, would move each entry."""
        prices = np.bincount(self._columns, np.abs(self._values * multipliers[self._rows]), len(position))
        slopes = self._forces + prices + self._bend * np.abs(position)
        for block in self._blocks:
            slopes[block.own] += np.abs(block.hessian) @ np.abs(position[block.own])
        noise = np.zeros(len(position))
        random = np.random.default_rng(0)
        for _ in range(4):
            move = self._response(slopes * random.standard_normal(len(slopes)))
            excess = self._times(move) + sizes * random.standard_normal(len(sizes))
            move = move - self._response(self._force(spread @ (excess @ spread)))
            noise += (move - unresisted(move)) ** 2
        return np.asarray(_EPSILON * np.sqrt(noise))

    def flat_direction(self, multipliers: Array, seed: int) -> Array:
        """Return a random move of x that no curvature, constraint or priced row resists, or zero if none exists."""
        project = self._flats.projection(~self._stacking.inequality | (multipliers > 0), self._norms)
        direction = project(np.random.default_rng(seed).standard_normal(len(self._unit)))
        return np.asarray(direction * (np.abs(direction) > 1e-9) * self._unit)


def _narrowed(matrix: Array) -> Array:
    """Return a matrix with the same `matrix @ matrix.T`, and with no more columns than rows."""
    return np.asarray(np.linalg.qr(matrix.T, mode="r")).T if matrix.shape[1] > len(matrix) else matrix
