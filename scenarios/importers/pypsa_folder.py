"""A PyPSA network, as `export_to_csv_folder` writes it: one grid for each snapshot, with the model of `optimize`."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.demand import MAX_PERIODS
from saddlenet.scenarios.importers.obstacles import refusing_obstacles
from saddlenet.scenarios.importers.pypsa_attributes import COMPONENTS, RAMPS, UNMODELLED_COMPONENTS, Obstacle
from saddlenet.scenarios.importers.pypsa_branches import read_branches
from saddlenet.scenarios.importers.pypsa_files import Component, Folder, share_of
from saddlenet.scenarios.limits import MAX_BUS_PERIODS
from saddlenet.scenarios.power_flow.generator import (
    FREE,
    Cost,
    Generator,
    Polynomial,
    check_limits,
    piecewise_linear,
    polynomial,
)
from saddlenet.scenarios.power_flow.grid import Branch, Bus, DcLine, Grid

_Named = TypeVar("_Named", Generator, Branch, DcLine)
_FURTHER_BUS = re.compile(r"bus([2-9]|[1-9]\d+)")
_VERSION_1 = (1, 0)  # it changed the defaults of p_set and of the ramp limits for starting and stopping


def is_pypsa_folder(path: Path) -> bool:
    return (path / "buses.csv").is_file()


def read_pypsa(path: Path, encoding: str | None) -> list[Grid]:
    with refusing_obstacles(path) as obstacles:
        folder = Folder(path, encoding, obstacles)
        _find_obstacles(folder)
        _check_size(folder)
        folder.check_names()
        # Each of these has, for every element, its state in every snapshot.
        branches = read_branches(folder)
        generators = [_generator(unit) for unit in folder.components("generators")]
        links = [_link(link) for link in folder.components("links")]
        buses = _buses(folder)
    if not generators:
        raise InputError(f"{path}: no generator is active; list them in generators.csv")
    folder.warn_of_unused()
    _describe(folder)
    if len(buses) == 1 and links:
        notes.understood("there is one bus, so each link is a generator of what it delivers less what it takes")
        generators += [[_as_generator(state) for state in link] for link in links]
        links = []
    # A line may be called "link 1", and so may the link "1" be. Flows of both kinds share one table of the result.
    flow_names: set[str] = set()
    branches = _with_unique_names(branches, flow_names)
    links = _with_unique_names(links, flow_names)
    generators = _with_unique_names(generators, set())
    return [
        Grid(
            path,
            base_mva=1.0,
            buses=[bus[period] for bus in buses],
            generators=[generator[period] for generator in generators],
            branches=[branch[period] for branch in branches],
            dc_lines=[link[period] for link in links],
            hours=hours,
        )
        for period, hours in enumerate(folder.hours)
    ]


def _find_obstacles(folder: Folder) -> None:
    """Note those that the static tables show. The others are found as the elements are built."""
    for kind, cause in UNMODELLED_COMPONENTS.items():
        for component in folder.components(kind):
            component.refuse(cause)
    for kind, attributes in COMPONENTS.items():
        for component in folder.components(kind):
            for attribute, obstacle in attributes.obstacles.items():
                if isinstance(obstacle.default, bool):
                    is_set = component.record.flag(attribute, obstacle.default) != obstacle.default
                else:
                    is_set = _differs(component.record.number(attribute, obstacle.default), obstacle)
                if is_set:
                    component.refuse(f"{attribute} is {obstacle.meaning}")
    for link in folder.components("links"):
        headings = map(str, link.record.records.header.cells)
        if any(link.record.text(heading) for heading in headings if _FURTHER_BUS.fullmatch(heading)):
            link.refuse("it joins more than two buses")
    for snapshot, hours in zip(folder.snapshots, folder.hours, strict=False):
        if not 0 < hours < math.inf:
            cause = "its weight in the objective is not a finite number above 0"
            folder.obstacles.add("snapshots", str(snapshot.row[0]), f"{snapshot.place}:", cause)


def _differs(value: float, obstacle: Obstacle) -> bool:
    return value != obstacle.default and not math.isnan(value)


def _check_size(folder: Folder) -> None:
    most = min(MAX_PERIODS, MAX_BUS_PERIODS // max(1, len(folder.bus_numbers)))
    if len(folder.hours) > most:
        raise InputError(
            f"{folder.path} has {len(folder.hours):,} snapshots; export at most {most:,} snapshots of this network"
        )


def _describe(folder: Folder) -> None:
    weighted = ""
    if set(folder.hours) != {1.0}:
        weighted = ", whose weights in the objective are their hours"
    notes.understood(f"PyPSA network, in MW: {len(folder.hours):,} snapshots{weighted}")
    for kind in (*COMPONENTS, *UNMODELLED_COMPONENTS):
        active = {component.name for component in folder.components(kind)}
        idle = [name for name in folder.rows(kind) if name not in active]
        if idle:
            notes.understood(f"left out of {kind}.csv, as not active: {notes.some_of(idle)}")
    if folder.rows("shunt_impedances"):
        notes.understood("shunt impedances are left out, as in PyPSA's optimize")


def _buses(folder: Folder) -> list[list[Bus]]:
    demand = [[0.0] * len(folder.hours) for _ in folder.bus_numbers]
    for load in folder.components("loads"):
        at_bus = demand[load.bus("bus")]
        signs = load.finite("sign", -1.0)
        for period, power in enumerate(load.finite("p_set", 0.0)):
            at_bus[period] -= signs[period] * power
    buses = []
    for number, (name, record) in enumerate(folder.rows("buses").items()):
        kilovolts = record.number("v_nom", 0.0)
        base_kv = kilovolts if 0 < kilovolts < math.inf else 0.0
        buses.append([Bus(number, name, power, base_kv=base_kv) for power in demand[number]])
    return buses


def _limits(unit: Component, lowest: float = -math.inf, highest: float = math.inf) -> list[tuple[float, float]]:
    """Give the range of a generator or a link in each snapshot, in MW. Its shares of p_nom stay within those given."""
    capacity = unit.capacity("p_nom")
    set_points = unit.over_time("p_set", math.nan)
    has_series = unit.folder.series(unit.kind, "p_set", unit.name, has_gaps=True) is not None
    if unit.folder.version < _VERSION_1 and not has_series:
        if unit.record.number("p_set", 0.0):
            notes.warn(f"{unit.record.records.table.source}: 'p_set' is not used, as in PyPSA before 1.0")
        set_points = [math.nan] * len(set_points)
    place = unit.place
    limits = []
    shares = zip(unit.over_time("p_min_pu", 0.0), unit.over_time("p_max_pu", 1.0), strict=True)
    for (low_share, high_share), set_point in zip(shares, set_points, strict=True):
        low = share_of(capacity, max(low_share, lowest))
        high = share_of(capacity, min(high_share, highest))
        if not math.isnan(set_point):
            low = max(low, set_point)
            high = min(high, set_point)
        check_limits(low, high, place)
        limits.append((low, high))
    return limits


def _generator(unit: Component) -> list[Generator]:
    curve = unit.folder.curve(unit.kind, "marginal_cost", unit.name)
    if curve:
        # PyPSA keeps the output between the ends of the curve.
        limits = _limits(unit, lowest=curve[0][0], highest=curve[-1][0])
        costs = [_piecewise_cost(unit, curve)] * len(limits)
    else:
        limits = _limits(unit)
        costs = _polynomial_costs(unit, limits)
    up, down = (_ramp_limit(unit, attribute) for attribute in RAMPS)
    before = unit.record.number("p_init")
    initial = None if math.isnan(before) else before
    bus = unit.bus("bus")
    return [
        Generator(unit.name, cost, low, high, bus, up, down, initial)
        for cost, (low, high) in zip(costs, limits, strict=True)
    ]


def _polynomial_costs(unit: Component, limits: Sequence[tuple[float, float]]) -> list[Cost]:
    terms = zip(unit.finite("marginal_cost", 0.0), unit.finite("marginal_cost_quadratic", 0.0), limits, strict=True)
    try:
        return [polynomial((0.0, linear, quadratic), low, high, "") for linear, quadratic, (low, high) in terms]
    except InputError:
        unit.refuse("marginal_cost_quadratic is negative, so its cost is not convex")
        return [FREE] * len(limits)


def _piecewise_cost(unit: Component, curve: Sequence[tuple[float, float]]) -> Cost:
    """A breakpoint's value is the marginal cost from the breakpoint before. The cost is 0 at the first."""
    capacity = unit.capacity("p_nom")
    if any(unit.finite("marginal_cost_quadratic", 0.0)):
        unit.refuse("its cost is both piecewise and quadratic")
    if not 0 < capacity < math.inf:
        unit.refuse("its cost is piecewise, and its p_nom is 0 or infinite")
        return FREE
    points = [(curve[0][0] * capacity, 0.0)]
    for (left, _), (right, price) in itertools.pairwise(curve):
        points.append((right * capacity, points[-1][1] + price * (right - left) * capacity))
    try:
        return piecewise_linear(points, "")
    except InputError:
        unit.refuse("its piecewise marginal_cost falls, so its cost is not convex")
        return FREE


def _ramp_limit(unit: Component, attribute: str) -> float:
    """In MW from one snapshot to the next, whatever their weights."""
    default = math.inf
    if not math.isnan(unit.record.number(RAMPS[attribute])) and unit.folder.version >= _VERSION_1:
        default = 1.0  # what PyPSA assumes beside a limit for starting or stopping
    shares = {default if math.isnan(share) else share for share in unit.over_time(attribute, math.nan)}
    if len(shares) > 1:
        unit.refuse(f"its {attribute} changes between snapshots")
    share = min(shares)
    if share < 0:
        raise InputError(f"{unit.place}: {attribute} is negative; give it as a positive share of p_nom")
    if share == math.inf:
        return math.inf
    return share_of(unit.capacity("p_nom"), share)


def _link(link: Component) -> list[DcLine]:
    for attribute in ("marginal_cost", "efficiency"):
        if link.folder.curve(link.kind, attribute, link.name):
            link.refuse(f"its {attribute} is piecewise")
    for attribute, obstacle in COMPONENTS[link.kind].obstacles.items():
        series = link.folder.series(link.kind, attribute, link.name, has_gaps=True) or []
        if any(_differs(value, obstacle) for value in series):
            link.refuse(f"{attribute} is {obstacle.meaning}")
    start = link.bus("bus0")
    end = link.bus("bus1")
    states = zip(_limits(link), link.finite("efficiency", 1.0), link.finite("marginal_cost", 0.0), strict=True)
    return [
        DcLine(f"link {link.name}", start, end, low, high, fixed_loss=0.0, loss_rate=1 - efficiency, price=price)
        for (low, high), efficiency, price in states
    ]


def _as_generator(link: DcLine) -> Generator:
    """A network of one bus is solved as a dispatch, which has no links. There a link's only effect is its loss."""
    if link.loss_rate:
        low, high = sorted(-link.loss_rate * flow for flow in (link.pmin, link.pmax))
        return Generator(link.name, Polynomial((0.0, -link.price / link.loss_rate)), low, high, link.start)
    cheapest = min(share_of(flow, link.price) for flow in (link.pmin, link.pmax))
    if cheapest == -math.inf:
        raise InputError(f"unbounded: {link.name} earns without limit, since its p_nom is infinite; give it one")
    return Generator(link.name, Polynomial((cheapest,)), 0.0, 0.0, link.start)


def _with_unique_names(elements: Sequence[Sequence[_Named]], taken: set[str]) -> list[list[_Named]]:
    """Add `#2`, `#3`, ... to a name that is already `taken`."""
    renamed = []
    for states in elements:
        wanted = states[0].name
        numbered = (f"{wanted}#{number}" for number in itertools.count(2))
        name = next(name for name in itertools.chain([wanted], numbered) if name not in taken)
        taken.add(name)
        renamed.append(list(states) if name == wanted else [replace(state, name=name) for state in states])
    return renamed
