"""Splits the price at each bus into its parts for energy, losses and congestion.

Energy is the price at the reference bus of the island. That is the island's first reference bus, or its first bus if it
has none.

Losses, in an AC grid, are the energy price times the marginal loss factor: the MW by which losses grow when the
reference bus serves one more MW at this bus. In that power flow the other generators and the DC lines keep their
active power. A bus keeps its voltage if a source there is within its reactive limits, and otherwise its reactive power;
an island with no such source keeps the voltage of its reference bus. Where the reactive power that holds a voltage
has a price, its cost counts as a loss too.

Congestion is the rest. It comes from ratings, angle limits, and the voltage limits of buses that keep no voltage.
"""

import math
from collections.abc import Sequence

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.grid.equations import OperatingPoint, Outputs, column, period_suffix
from saddlenet.scenarios.power_flow.islands import references
from saddlenet.scenarios.power_flow.problem import TABLES, PowerFlow

PRICE_PARTS = ("energy_prices", "congestion_prices", "loss_prices")
_OF_BUSES = ("prices", *PRICE_PARTS, "angles", "voltages", "reactive_prices")
_OF_SOURCES = ("dispatch", "reactive_dispatch")
_AT_LIMIT = 1e-4  # This margin, in per unit, is needed because an interior-point method stops just short of a limit.


def price_parts(flow: PowerFlow, outputs: Outputs) -> dict[str, dict[str, float]]:
    """Return the tables of energy, congestion and (for AC) loss prices, for the buses that have a price.

    Where the power flow's Jacobian is singular, the loss prices are NaN, and so are the congestion prices.
    """
    if not (prices := outputs.get("prices")):
        return {}
    buses = flow.periods[0].buses
    reference = np.zeros(len(buses), dtype=int)
    for island, fixed in references(flow.periods[0]):
        priced = (bus for bus in (*fixed, *island) if bus.name + period_suffix(flow, 0) in prices)
        reference[column(island, "number", int)] = next(priced, fixed[0]).number
    tables: dict[str, dict[str, float]] = {}
    for period in range(len(flow.periods)):
        names = [bus.name + period_suffix(flow, period) for bus in buses]
        price = np.array([prices.get(name, math.nan) for name in names], dtype=float)
        with np.errstate(all="ignore"):
            energy = price[reference]
            losses = [_loss_prices(OperatingPoint(flow, period, outputs), energy, reference)] if flow.ac else []
            parts = [energy, price - energy - sum(losses), *losses]
        for title, values in zip(PRICE_PARTS, parts, strict=False):
            entries = zip(names, values.tolist(), strict=True)
            tables.setdefault(title, {}).update(entry for entry in entries if entry[0] in prices)
    return tables


def _loss_prices(point: OperatingPoint, energy: Array, reference: Array) -> Array:
    """Return the loss part of each bus's price.

    One solve with the transposed Jacobian gives, for every bus, the cost of what the slack sources must add.
    """
    from scipy.sparse import bmat, csr_matrix, diags  # SciPy is slow to import
    from scipy.sparse.linalg import splu

    count = len(energy)
    rows, columns, admittances = point.admittance_matrix()
    # S = V conj(YV) is the sum of each row of these terms.
    terms = point.voltage[rows] * (admittances * point.voltage[columns]).conj()
    matrix = csr_matrix((terms, (rows, columns)), shape=(count, count))
    injections = diags(matrix @ np.ones(count))
    by_angle, by_log_voltage = 1j * (injections - matrix), injections + matrix
    jacobian = bmat([[by_angle.real, by_log_voltage.real], [by_angle.imag, by_log_voltage.imag]], format="csr")
    is_reference = reference == np.arange(count)
    holds = _holds_voltage(point)
    holds |= is_reference & (np.bincount(reference, holds, count) == 0)
    slack = np.concatenate([is_reference, holds])
    worth = np.concatenate([energy, point.reported("reactive_prices", point.grid.buses)])
    if not (np.isfinite(jacobian.data).all() and np.isfinite(worth[slack]).all()):
        return np.full(count, math.nan)
    if not slack.all():
        try:
            factors = splu(jacobian[~slack][:, ~slack].T.tocsc())
        except RuntimeError:
            return np.full(count, math.nan)
        worth[~slack] = factors.solve(-(jacobian[slack][:, ~slack].T @ worth[slack]))
    return np.asarray(worth[:count] - energy)


def _holds_voltage(point: OperatingPoint) -> Array:
    """Return, for each bus, whether a generator or DC line there is strictly within its reactive limits."""
    grid = point.grid
    holds = np.zeros(len(grid.buses), dtype=bool)
    for sources, bus, side, power in (
        (grid.generators, "bus", "", point.generation),
        (grid.dc_lines, "start", "_from", point.dc_from),
        (grid.dc_lines, "end", "_to", point.dc_to),
    ):
        low, high = (column(sources, limit + side) / grid.base_mva for limit in ("qmin", "qmax"))
        holds[column(sources, bus, int)[np.minimum(power.imag - low, high - power.imag) > _AT_LIMIT]] = True
    return holds


def in_order(flow: PowerFlow, outputs: Outputs) -> dict[str, dict[str, float]]:
    """Return the outputs with the tables in the order of `TABLES`, and the parts of the prices after `prices`.

    Entries are ordered by period, and then as in the grid. A user's own tables and entries come last.
    """
    grid, split = flow.periods[0], TABLES.index("prices") + 1
    suffixes = [period_suffix(flow, period) for period in range(len(flow.periods))]
    buses, sources = [bus.name for bus in grid.buses], [unit.name for unit in grid.generators]
    sources += [f"{line.name} {side}" for line in grid.dc_lines for side in ("from", "to")]
    lines = [line.name for links in (grid.branches, grid.dc_lines) for line in links]
    tables = {}
    for title in (*TABLES[:split], *PRICE_PARTS, *TABLES[split:]):
        if title in outputs:
            names: Sequence[str] = buses if title in _OF_BUSES else sources if title in _OF_SOURCES else lines
            entries, keys = outputs[title], (name + suffix for suffix in suffixes for name in names)
            tables[title] = {key: entries[key] for key in keys if key in entries} | dict(entries)
    return tables | {title: dict(entries) for title, entries in outputs.items() if title not in tables}
