"""A grid in one period, whichever file it came from. Only what is in service is here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from saddlenet.scenarios.power_flow.generator import Generator


@dataclass(frozen=True)
class Bus:
    number: int
    name: str
    demand: float  # MW
    shunt: float = 0.0  # MW drawn at nominal voltage
    area: int = 1
    fixed_angle: float | None = None  # radians, at a reference bus
    reactive_demand: float = 0.0  # MVAr
    reactive_shunt: float = 0.0  # MVAr injected at nominal voltage
    vmin: float = 0.9  # per unit
    vmax: float = 1.1
    base_kv: float = 0.0  # 0 if unknown. Only a solved case uses it


@dataclass(frozen=True)
class Branch:
    place: str
    name: str
    start: int
    end: int
    resistance: float  # per unit
    reactance: float
    rating: float  # MW, or MVA
    tap: float = 1.0
    shift: float = 0.0  # radians
    angle_min: float = -math.inf
    angle_max: float = math.inf
    charging: float = 0.0  # per unit, of both ends together


@dataclass(frozen=True)
class DcLine:
    """A controllable link that delivers `flow - fixed_loss - loss_rate * flow`."""

    name: str
    start: int
    end: int
    pmin: float
    pmax: float
    fixed_loss: float
    loss_rate: float
    price: float = 0.0  # of a MW that enters
    qmin_from: float = -math.inf  # MVAr injected at the start
    qmax_from: float = math.inf
    qmin_to: float = -math.inf
    qmax_to: float = math.inf


@dataclass(frozen=True)
class Grid:
    path: Path
    base_mva: float
    buses: Sequence[Bus]
    generators: Sequence[Generator]
    branches: Sequence[Branch] = ()
    dc_lines: Sequence[DcLine] = ()
    hours: float = 1.0
    """The length of the period. Costs are per hour, and count this many times."""

    @property
    def demand(self) -> float:
        return math.fsum(bus.demand for bus in self.buses)

    @property
    def links(self) -> list[tuple[int, int]]:
        """The two buses of each branch and DC line."""
        return [(link.start, link.end) for links in (self.branches, self.dc_lines) for link in links]
