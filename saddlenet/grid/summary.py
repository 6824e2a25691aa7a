"""Arranges a grid's outputs by bus, generator and line, and derives its area balances and congested lines."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from saddlenet.agents.convex.arrays import Array
from saddlenet.scenarios.power_flow.grid import Branch, DcLine, Grid
from saddlenet.scenarios.power_flow.problem import PowerFlow

Positions = NDArray[np.intp]

_FULL = 99.95  # From this loading, in percent, a line counts as congested.
_NEARLY_FULL = 99.0  # This loading is enough if the line also has a shadow price.
_AT_ANGLE_LIMIT = 1e-3  # degrees
_NOISE = 1e-4  # This share of a typical price is noise: an interior-point method leaves a little on every limit.


@dataclass(frozen=True)
class Congestion:
    """A line that is at a limit, with its rating, its loading in percent and the shadow price of that limit."""

    line: int
    """The line's position in `Period.lines`."""
    limit: str
    """Which limit the line is at: "rating", or "angle" for the angle between its ends."""
    rating: float
    loading: float
    shadow_price: float


@dataclass(frozen=True)
class AreaBalance:
    """The power balance of one area, in MW.

    A tie line is metered at its start, so its losses count towards the area at its end.
    """

    name: str
    buses: int
    load: float
    generation: float
    losses: float
    export: float
    price: float
    """The mean price of the area's buses, weighted by their load if they have any."""


@dataclass(frozen=True)
class Period:
    """The results of one period, as arrays in the order of the grid's buses, generators and lines.

    A value that the run did not give, such as one from an area whose agent died, is NaN.
    """

    grid: Grid
    ac: bool
    area_names: Sequence[str]
    outputs: Mapping[str, Mapping[str, float]]
    number: int
    suffix: str

    @cached_property
    def lines(self) -> list[Branch | DcLine]:
        """The branches, followed by the DC lines."""
        return [*self.grid.branches, *self.grid.dc_lines]

    @cached_property
    def ends(self) -> Positions:
        """The positions of the start bus and the end bus, with one row for each line."""
        return np.array(self.grid.links, dtype=np.intp).reshape(-1, 2)

    @cached_property
    def area_of(self) -> Positions:
        """The position of each bus's area in `area_names`."""
        return np.array([bus.area for bus in self.grid.buses], dtype=np.intp)

    @cached_property
    def is_tie(self) -> NDArray[np.bool_]:
        """Whether each line joins two different areas."""
        return np.asarray(self.area_of[self.ends[:, 0]] != self.area_of[self.ends[:, 1]])

    def at_buses(self, table: str) -> Array:
        """Return the value of each bus in the output table of this name."""
        return self._column(table, (bus.name for bus in self.grid.buses))

    def at_generators(self, table: str) -> Array:
        """Return the value of each generator in the output table of this name."""
        return self._column(table, (unit.name for unit in self.grid.generators))

    def at_lines(self, table: str) -> Array:
        """Return the value of each line in the output table of this name."""
        return self._column(table, (line.name for line in self.lines))

    def _column(self, table: str, names: Iterable[str]) -> Array:
        values = self.outputs.get(table, {})
        column = np.array([values.get(name + self.suffix) for name in names], dtype=float)
        return np.where(np.isfinite(column), column, math.nan)

    @cached_property
    def prices(self) -> Array:
        return self.at_buses("prices")

    @cached_property
    def price_spread(self) -> float:
        """The highest bus price less the lowest, or 0 if no price is known."""
        known = self.prices[np.isfinite(self.prices)]
        return float(np.ptp(known)) if known.size else 0.0

    @cached_property
    def price_noise(self) -> float:
        """The difference below which two prices count as equal."""
        known = np.abs(self.prices[np.isfinite(self.prices)])
        return _NOISE * max(float(np.median(known)) if known.size else 0.0, 1.0)

    @cached_property
    def load(self) -> Array:
        """The load at each bus in MW, including what its shunt draws."""
        demand, shunt = np.array([(bus.demand, bus.shunt) for bus in self.grid.buses]).T
        drawn = shunt * self.at_buses("voltages") ** 2 if self.ac else shunt
        return np.asarray(demand + np.where(shunt == 0, 0.0, drawn))

    @cached_property
    def generation(self) -> Array:
        """The total generation at each bus, in MW."""
        buses = np.array([unit.bus for unit in self.grid.generators], dtype=np.intp)
        return _sums(buses, self.at_generators("dispatch"), len(self.grid.buses))

    @cached_property
    def losses(self) -> Array:
        """The losses of each line, in MW."""
        losses = self.at_lines("losses") if self.ac else np.zeros(len(self.lines))
        flows = self.at_lines("flows")
        for k, link in enumerate(self.grid.dc_lines, start=len(self.grid.branches)):
            losses[k] = link.fixed_loss + link.loss_rate * flows[k]
        return losses

    @cached_property
    def balances(self) -> list[AreaBalance]:
        count, area_of = len(self.area_names), self.area_of
        senders, receivers = area_of[self.ends].T
        across = np.where(self.is_tie, self.at_lines("flows"), 0.0)
        exports = _sums(senders, across, count) - _sums(receivers, across, count)
        load, generation = (_sums(area_of, values, count) for values in (self.load, self.generation))
        losses = _sums(receivers, self.losses, count)
        return [
            AreaBalance(
                name, int((area_of == k).sum()), load[k], generation[k], losses[k], exports[k], self._mean_price(k)
            )
            for k, name in enumerate(self.area_names)
        ]

    def _mean_price(self, area: int) -> float:
        priced = (self.area_of == area) & np.isfinite(self.prices)
        weights = np.maximum(self.load[priced], 0.0)
        if not priced.any():
            return math.nan
        return float(np.average(self.prices[priced], weights=weights if weights.sum() > 0 else None))

    @cached_property
    def congested(self) -> list[Congestion]:
        """The lines that are at a limit, with the highest shadow price first."""
        found = [*self._congested_branches(), *self._congested_dc_lines()]
        return sorted(found, key=lambda line: -np.nan_to_num(line.shadow_price))

    def _congested_branches(self) -> Iterable[Congestion]:
        loadings, prices = self.at_lines("loading").tolist(), self.at_lines("line_prices").tolist()
        angles = self.at_buses("angles").tolist()
        for k, branch in enumerate(self.grid.branches):
            across = angles[branch.start] - angles[branch.end]
            room = min(across - math.degrees(branch.angle_min), math.degrees(branch.angle_max) - across)
            if room < _AT_ANGLE_LIMIT and not loadings[k] >= _FULL:
                # In the AC model `line_prices` has only the price of the rating.
                yield Congestion(k, "angle", branch.rating, loadings[k], math.nan if self.ac else prices[k])
            elif loadings[k] >= _FULL or (loadings[k] >= _NEARLY_FULL and prices[k] > self.price_noise):
                yield Congestion(k, "rating", branch.rating, loadings[k], prices[k])

    def _congested_dc_lines(self) -> Iterable[Congestion]:
        flows = self.at_lines("flows")
        for k, link in enumerate(self.grid.dc_lines, start=len(self.grid.branches)):
            limit = link.pmax if flows[k] > 0 else link.pmin
            if limit and link.pmin < link.pmax and (loading := 100 * flows[k] / limit) >= _FULL:
                gain = self.prices[link.end] * (1 - link.loss_rate) - self.prices[link.start] - link.price
                if gain * limit > -self.price_noise * abs(limit):  # Otherwise its minimum flow is what binds.
                    yield Congestion(k, "rating", abs(limit), loading, abs(gain))


@dataclass(frozen=True)
class GridSummary:
    """The results of all periods of a grid, from which its tables and figures are made."""

    periods: Sequence[Period]

    @cached_property
    def shown(self) -> Period:
        """The period that is shown in detail, which is the one with the widest spread of prices.

        If several spreads differ only by noise, it is the first of those periods.
        """
        widest = max(period.price_spread for period in self.periods)
        return next(period for period in self.periods if period.price_spread >= widest - period.price_noise)


def summarize(flow: PowerFlow, area_names: Sequence[str], outputs: Mapping[str, Mapping[str, float]]) -> GridSummary:
    """Arrange a result's output tables by period."""
    several = len(flow.periods) > 1
    return GridSummary(
        [
            Period(grid, flow.ac, area_names, outputs, number, f" @{number}" * several)
            for number, grid in enumerate(flow.periods, start=1)
        ]
    )


def ranked(values: Array) -> list[int]:
    """Return the positions of the known values, from the lowest value to the highest."""
    return [int(k) for k in np.argsort(values, kind="stable")[: np.isfinite(values).sum()]]


def _sums(groups: Positions, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count).astype(float)
