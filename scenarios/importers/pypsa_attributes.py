"""Every component and input attribute of PyPSA, by the part that it plays in `optimize`.

An attribute is modelled, or harmless, or an obstacle when it is not at its default. `benchmarks/network_sweep.py`
checks these lists against PyPSA's own tables. A column that is in none of them is a result, or the user's own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

CHECKED_VERSION = (1, 4)

UNMODELLED_COMPONENTS = {
    "storage_units": "this is storage",
    "stores": "this is storage",
    "global_constraints": "this is a global constraint, such as an emission limit",
    "investment_periods": "this is expansion over investment periods",
    "processes": "this is a process",
}
# Carriers count only in global constraints and expansion, and `optimize` leaves shunts out.
HARMLESS_COMPONENTS = ("carriers", "shapes", "shunt_impedances", "sub_networks")
OTHER_TABLES = ("network", "snapshots", "line_types", "transformer_types")


@dataclass(frozen=True)
class Obstacle:
    """What an attribute stands for, once it leaves its default. A default of NaN means that it has no value."""

    default: bool | float
    meaning: str


@dataclass(frozen=True)
class Attributes:
    """Those of one kind of component."""

    modelled: tuple[str, ...]
    harmless: tuple[str, ...]
    obstacles: Mapping[str, Obstacle] = field(default_factory=dict)

    @property
    def counting(self) -> tuple[str, ...]:
        """Those that can change the answer."""
        return (*self.modelled, *self.obstacles)


def _of_expansion(capacity: str) -> tuple[str, ...]:
    """These count only for an extendable component, or with investment periods, and both of those are refused."""
    sizes = (f"{capacity}_{part}" for part in ("min", "max", "mod", "set"))
    return (*sizes, "capital_cost", "overnight_cost", "discount_rate", "fom_cost", "build_year", "lifetime")


# These count only for a component that is committable or maintainable, and both of those are refused.
_OF_COMMITMENT = (
    *("start_up_cost", "shut_down_cost", "stand_by_cost", "min_up_time", "min_down_time"),
    *("up_time_before", "down_time_before", "maintenance_duration", "maintenance_pu", "maintenance_events"),
)
# PyPSA applies those for starting and stopping to every unit, whether or not it is committable.
RAMPS = {"ramp_limit_up": "ramp_limit_start_up", "ramp_limit_down": "ramp_limit_shut_down"}

_DISPATCHED = ("active", "p_nom", "p_min_pu", "p_max_pu", "p_set", "marginal_cost")
_DECISIONS = {
    "p_nom_extendable": Obstacle(False, "capacity expansion"),
    "committable": Obstacle(False, "unit commitment"),
    "maintainable": Obstacle(False, "maintenance scheduling"),
}
_BRANCH = ("active", "bus0", "bus1", "type", "x", "r", "s_nom", "s_max_pu", "num_parallel", "v_ang_max")
_BRANCH_HARMLESS = ("g", "b", "v_ang_min", *_of_expansion("s_nom"))  # PyPSA ignores v_ang_min
_BRANCH_OBSTACLES = {"s_nom_extendable": Obstacle(False, "capacity expansion")}

COMPONENTS = {
    "buses": Attributes(
        modelled=("v_nom", "carrier"),
        harmless=("type", "x", "y", "unit", "location", "v_mag_pu_set", "v_mag_pu_min", "v_mag_pu_max"),
    ),
    "loads": Attributes(modelled=("active", "bus", "p_set", "sign"), harmless=("carrier", "type", "q_set")),
    "generators": Attributes(
        modelled=(*_DISPATCHED, "bus", "marginal_cost_quadratic", "p_init", *RAMPS, *RAMPS.values()),
        harmless=(
            *("control", "type", "q_set", "carrier", "efficiency", "weight"),
            *_of_expansion("p_nom"),
            *_OF_COMMITMENT,
        ),
        obstacles={
            **_DECISIONS,
            "sign": Obstacle(1.0, "a sign other than 1"),
            "e_sum_min": Obstacle(-math.inf, "an energy limit"),
            "e_sum_max": Obstacle(math.inf, "an energy limit"),
        },
    ),
    "links": Attributes(
        modelled=(*_DISPATCHED, "bus0", "bus1", "efficiency"),
        harmless=(
            *("type", "carrier", "length", "terrain_factor", "p_init", "cyclic_delay"),
            *_of_expansion("p_nom"),
            *_OF_COMMITMENT,
        ),
        obstacles={
            **_DECISIONS,
            **dict.fromkeys((*RAMPS, *RAMPS.values()), Obstacle(math.nan, "a ramp limit on a link")),
            "marginal_cost_quadratic": Obstacle(0.0, "a quadratic cost on a link"),
            "delay": Obstacle(0.0, "a delayed delivery"),
        },
    ),
    "lines": Attributes(
        modelled=(*_BRANCH, "length", "carrier"),
        harmless=(*_BRANCH_HARMLESS, "terrain_factor"),
        obstacles=_BRANCH_OBSTACLES,
    ),
    "transformers": Attributes(
        modelled=(*_BRANCH, "tap_ratio", "tap_position", "phase_shift", "phase_shift_min", "phase_shift_max"),
        harmless=(*_BRANCH_HARMLESS, "model", "tap_side"),
        obstacles=_BRANCH_OBSTACLES,
    ),
}

# Those that are modelled or obstacles, and may have a series in a file of their own.
SERIES = (
    *("p_set", "p_min_pu", "p_max_pu", "s_max_pu", "marginal_cost", "marginal_cost_quadratic"),
    *("efficiency", "phase_shift", *RAMPS),
)
RESULTS = (
    *("p", "q", "p0", "p1", "q0", "q1", "v_ang", "v_mag_pu", "marginal_price", "control", "generator", "sub_network"),
    *("status", "start_up", "shut_down", "maintenance", "maintenance_start", "v_nom"),
    *("mu_lower", "mu_upper", "mu_p_set", "mu_ramp_limit_up", "mu_ramp_limit_down"),
    *("p_nom_opt", "s_nom_opt", "phase_shift_opt", "capital_cost_piecewise_opt", "marginal_cost_piecewise_opt"),
    *("x_pu", "r_pu", "g_pu", "b_pu", "x_pu_eff", "r_pu_eff"),
)
