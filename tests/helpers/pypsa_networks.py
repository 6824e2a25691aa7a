"""Random PyPSA networks, their folders, and their model, all without PyPSA.

A network maps each table to its rows by name. A list is a series, and a dict is a piecewise curve.
"""

import csv
import itertools
import math
import random

import cvxpy as cp
import networkx
import numpy as np
from market import Market
from scipy.linalg import null_space

NAMES = (
    *("S", "h", "MW", "total", "Sum", "-", "%", "name", "objective", "bus", "NA", "nan", "None", "True", "#1", "# x"),
    *("0", "1", "01", "1.0", "1e3", "1,5", "1.250", "a,b", "a;b", 'the "old" one', "[MW]", "EUR/MWh", "x: y", "a @2"),
    *("Zürich", "北京", "DE0 1", "link 0", "transformer 0", "link S", "transformer S", "area1", "balance", "x"),
)
LINE_TYPES = {"cable, thick": {"x_per_length": 0.3, "r_per_length": 0.05}}
TRANSFORMER_TYPES = {"big": {"s_nom": 90.0, "vsc": 12.0, "vscr": 3.0, "tap_neutral": 1, "tap_step": 2.5}}
TRANSFORMER_TYPES["big"] |= {"phase_shift": 1.0}
OBSTACLES = (
    ("generators", {"committable": True}),
    ("generators", {"p_nom_extendable": True}),
    ("generators", {"e_sum_max": 10.0}),
    ("links", {"marginal_cost_quadratic": 0.1}),
    ("links", {"ramp_limit_up": 0.1}),
    ("storage_units", {"p_nom": 5.0}),
)


def random_network(seed):
    """Return a network, the weights of its snapshots, and the names that a refusal of it must have."""
    return _Builder(seed).build()


class _Builder:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.weights = [self.random.choice([1.0, 1.0, 0.25, 3.0]) for _ in range(self.random.randint(1, 3))]
        self.network = {"line_types": LINE_TYPES, "transformer_types": TRANSFORMER_TYPES}

    def chance(self, probability):
        return self.random.random() < probability

    def number(self, low, high):
        return round(self.random.uniform(low, high), 3)

    def varying(self, low, high):
        return [self.number(low, high) for _ in self.weights] if self.chance(0.5) else self.number(low, high)

    def sometimes(self, probability, **attributes):
        return {name: value for name, value in attributes.items() if self.chance(probability)}

    def add(self, kind, **attributes):
        rows = self.network.setdefault(kind, {})
        name = self.random.choice([name for name in NAMES if name not in rows])
        rows[name] = attributes
        return name

    def build(self):
        islands = [self.island() for _ in range(self.random.choice([1, 1, 2, 2, 3]))]
        buses = list(itertools.chain(*islands))
        for _ in range(self.random.randint(0, 2)):
            ends = {"bus0": self.random.choice(buses), "bus1": self.random.choice(buses)}
            more = self.sometimes(0.5, efficiency=self.varying(0.6, 1), marginal_cost=self.varying(-2, 5))
            more |= self.sometimes(0.15, p_min_pu=-0.5, active=False, p_set=1.0)
            self.add("links", **ends, p_nom=self.number(5, 40), **more)
        idle = {"bus": buses[0], "active": False}
        self.add("generators", **idle, p_nom=500.0, marginal_cost=0.5, committable=self.chance(0.5))
        self.add("loads", **idle, p_set=self.varying(50, 90))
        obstacles = []
        for kind, attributes in self.random.sample(OBSTACLES, 2) if self.chance(0.15) else ():
            ends = {"bus0": buses[0], "bus1": buses[-1]} if kind == "links" else {"bus": buses[0]}
            obstacles.append(f"({self.add(kind, **ends, **attributes)}):")
        return self.network, self.weights, obstacles

    def island(self):
        carrier = self.random.choice(["AC", "AC", "AC", "DC", "electricity"])
        voltages = [self.random.choice([110.0, 220.0]) for _ in range(self.random.randint(1, 4))]
        buses = [self.add("buses", v_nom=kv, carrier=carrier, osm_name="Nord, 1") for kv in voltages]
        for position, bus in enumerate(buses):
            self.units(bus)
            if position:
                self.branch(self.random.choice(buses[:position]), bus, carrier)
        for _ in range(self.random.randint(0, 2) if len(buses) > 1 else 0):
            self.branch(*self.random.sample(buses, 2), carrier, **self.sometimes(0.2, active=False))
        return buses

    def units(self, bus):
        self.add("loads", bus=bus, p_set=self.varying(20, 70))
        if self.chance(0.2):
            self.add("loads", bus=bus, p_set=self.varying(0, 5), sign=1.0)
        # Dear enough to be the last resort, and large enough to keep the network feasible.
        self.add("generators", bus=bus, p_nom=200.0, marginal_cost=self.number(80, 120))
        unit = self.sometimes(0.3, p_max_pu=self.varying(0.3, 1), p_min_pu=self.number(0, 0.05), capital_cost=1e4)
        unit |= self.sometimes(0.2, ramp_limit_up=self.number(0.05, 0.2), ramp_limit_down=0.3, p_init=10.0)
        if self.chance(0.1):
            unit["p_set"] = [self.random.choice([math.nan, 9.0]) for _ in self.weights]
        if self.chance(0.25):
            unit["marginal_cost"] = {0.0: 0.0, self.number(0.1, 0.7): self.number(5, 20), 1.0: self.number(25, 60)}
        else:
            unit["marginal_cost"] = self.varying(-5, 60)
            unit |= self.sometimes(0.4, marginal_cost_quadratic=self.varying(0.01, 0.3))
        if self.chance(0.7):
            self.add("generators", bus=bus, p_nom=self.number(40, 160), **unit)

    def branch(self, start, end, carrier, **branch):
        branch |= {"bus0": start, "bus1": end, "s_nom": self.number(15, 60)}
        branch |= self.sometimes(0.3, s_max_pu=self.varying(0.5, 1), num_parallel=2.0)
        if carrier == "AC":
            branch |= self.sometimes(0.2, v_ang_max=self.number(1.1, 2))
        if carrier != "AC" or self.chance(0.65):
            branch |= self.sometimes(0.25, type="cable, thick")
            self.add("lines", **branch, x=self.number(5, 30), r=self.number(1, 9), length=self.number(10, 80))
        elif self.chance(0.3):
            self.add("transformers", **branch, type="big", tap_position=self.random.randint(-2, 2), x=0.5)
        else:
            branch |= self.sometimes(0.4, tap_ratio=self.number(0.9, 1.1), phase_shift=self.varying(-1, 1))
            self.add("transformers", **branch, x=self.number(0.05, 0.15))


def write_folder(folder, network, weights=(1.0,)):
    """Lay the files out as `export_to_csv_folder` does."""

    def write(stem, rows):
        with (folder / f"{stem}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([["" if cell != cell else cell for cell in row] for row in rows])

    folder.mkdir()
    write("network", [["name", "pypsa_version"], ["test", "1.4.0"]])
    write("snapshots", [["", "snapshot", "objective"], *([k, k, weight] for k, weight in enumerate(weights))])
    for kind, rows in network.items():
        columns = list(dict.fromkeys(itertools.chain(*rows.values())))
        static = {name: {k: v for k, v in row.items() if not isinstance(v, list | dict)} for name, row in rows.items()}
        defaults = {"p_nom": 0.0, "s_nom": 0.0}
        cells = [[name, *((defaults | row).get(column, "") for column in columns)] for name, row in static.items()]
        write(kind, [["name", *columns], *cells])
        for column in columns:
            series = {name: row[column] for name, row in rows.items() if isinstance(row.get(column), list)}
            if series:
                write(f"{kind}-{column}", [["", *series], *zip(itertools.count(), *series.values())])
            curves = {name: row[column] for name, row in rows.items() if isinstance(row.get(column), dict)}
            if curves:
                names = [name for name in curves for _ in range(2)]
                header = [
                    ["name", *names],
                    ["attribute", *["p_pu", column] * len(curves)],
                    ["breakpoint", *[""] * len(names)],
                ]
                sides = [side for curve in curves.values() for side in (curve, curve.values())]
                points = itertools.zip_longest(*sides, fillvalue="")
                write(f"{kind}-{column}-pw", [*header, *([k, *point] for k, point in enumerate(points))])
    return folder


def market_of(network, weights):
    """PyPSA's model. It has no angles: Kirchhoff's voltage law holds around the loops."""
    market = Market(weights)

    def active(kind):
        rows = (row for row in network.get(kind, {}).values() if row.get("active", True))
        return [
            {key: np.array(value) if isinstance(value, list) else value for key, value in row.items()} for row in rows
        ]

    for load in active("loads"):
        market.demand[load["bus"]] -= load.get("sign", -1) * load["p_set"]
    for unit in active("generators"):
        market.injections[unit["bus"]].append(_dispatched(market, unit))
    for link in active("links"):
        flow = _dispatched(market, link)
        market.injections[link["bus0"]].append(-flow)
        market.injections[link["bus1"]].append(cp.multiply(link.get("efficiency", 1), flow))
    branches = [_line(line, network["buses"][line["bus0"]]) for line in active("lines")]
    branches += map(_transformer, active("transformers"))
    drops = []
    for branch in branches:
        flow = market.branch(branch["bus0"], branch["bus1"], branch["s_nom"] * branch.get("s_max_pu", 1))
        drops.append(np.degrees(branch["impedance"]) * flow + branch.get("phase_shift", 0))
        if "v_ang_max" in branch:
            market.limits.append(cp.abs(drops[-1]) <= branch["v_ang_max"])
    if branches:
        ends = [(branch["bus0"], branch["bus1"]) for branch in branches]
        incidence = [[(bus == start) - (bus == end) for start, end in ends] for bus in networkx.Graph(ends)]
        market.limits += [loop @ cp.vstack(drops) == 0 for loop in null_space(np.array(incidence)).T]
    return market


def _dispatched(market, unit):
    size = unit.get("p_nom", 0)
    power = market.variable(size * unit.get("p_min_pu", 0), size * unit.get("p_max_pu", 1))
    for period, fixed in enumerate(unit.get("p_set", math.nan) + np.zeros(len(market.hours))):
        if not math.isnan(fixed):
            market.limits.append(power[period] == fixed)
    path = [unit["p_init"], *power] if "p_init" in unit else list(power)
    for before, after in itertools.pairwise(path):
        if "ramp_limit_up" in unit:
            market.limits.append(after - before <= size * unit["ramp_limit_up"])
        if "ramp_limit_down" in unit:
            market.limits.append(before - after <= size * unit["ramp_limit_down"])
    price = unit.get("marginal_cost", 0)
    if isinstance(price, dict):
        blocks = [market.variable(0, size * (right - left)) for left, right in itertools.pairwise(price)]
        market.limits.append(power == sum(blocks))
        market.hourly_cost += sum(slope * block for slope, block in zip(list(price.values())[1:], blocks, strict=True))
    else:
        market.hourly_cost += cp.multiply(price, power)
    if "marginal_cost_quadratic" in unit:
        market.hourly_cost += cp.multiply(unit["marginal_cost_quadratic"], cp.square(power))
    return power


def _line(line, bus):
    part = "x" if bus["carrier"] == "AC" else "r"
    ohms = line[part]
    if "type" in line:
        ohms = LINE_TYPES[line["type"]][f"{part}_per_length"] * line["length"] / line.get("num_parallel", 1)
    return line | {"impedance": ohms / bus["v_nom"] ** 2}


def _transformer(transformer):
    if "type" in transformer:
        kind = TRANSFORMER_TYPES[transformer["type"]]
        transformer = transformer | {
            "x": math.sqrt(kind["vsc"] ** 2 - kind["vscr"] ** 2) / 100 / transformer.get("num_parallel", 1),
            "tap_ratio": 1 + (transformer["tap_position"] - kind["tap_neutral"]) * kind["tap_step"] / 100,
            "s_nom": kind["s_nom"],
            "phase_shift": kind["phase_shift"],
        }
    return transformer | {"impedance": transformer["x"] * transformer.get("tap_ratio", 1) / transformer["s_nom"]}
