"""A grid in one period, whichever file it came from. Only what is in service is here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from saddlenet.scenarios.importers.generator import Generator


@dataclass(frozen=True)
class Bus:
    number: int
    name: str
    demand: float  # MW
    shunt: float = 0.0  # MW drawn at nominal voltage
    area: int = 1
    fixed_angle: float | None = None  # radians, at a reference bus


@dataclass(frozen=True)
class Branch:
    place: str
    name: str
    start: int
    end: int
    resistance: float  # per unit
    reactance: float
    rating: float  # MW
    tap: float = 1.0
    shift: float = 0.0  # radians
    angle_limits: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True)
class DcLine:
    """A controllable link that delivers `flow - fixed_loss - loss_rate * flow`."""

    name: str
    start: int
    end: int
    limits: tuple[float, float]
    fixed_loss: float
    loss_rate: float
    price: float = 0.0  # of a MW that enters


@dataclass(frozen=True)
class Grid:
    path: Path
    base_mva: float
    buses: Sequence[Bus]
    generators: Sequence[Generator]
    branches: Sequence[Branch] = ()
    dc_lines: Sequence[DcLine] = ()

    @property
    def demand(self) -> float:
        return math.fsum(bus.demand for bus in self.buses)
