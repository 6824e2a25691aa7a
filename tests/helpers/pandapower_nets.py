"""Random pandapower nets. Each element goes into the net and, worked out apart from pandapower, into a market."""

import copy
import functools
import math
import random

import cvxpy as cp
import pandapower as pp
from market import Market
from pypsa_networks import NAMES

KV = 110.0
_empty = functools.cache(pp.create_empty_network)


def empty_net():
    """Copying one is much faster than creating one."""
    return copy.deepcopy(_empty())


def add_line(net, start, end, km=10.0, amperes=1000.0, **more):
    return pp.create_line_from_parameters(net, start, end, km, 0.1, 0.4, 0, amperes / 1000, **more)


def random_net(seed):
    """Return a net, its market, and the words that a refusal of it must have."""
    return _Builder(seed).build()


class _Builder:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.net = empty_net()
        self.net.sn_mva = self.random.choice([1.0, 100.0])
        self.market = Market()
        self.angles = {}
        self.costs = []

    def chance(self, probability):
        return self.random.random() < probability

    def number(self, low, high):
        return round(self.random.uniform(low, high), 3)

    def label(self, table):
        """Indices have gaps and are out of order, and names repeat."""
        index = self.random.choice([index for index in range(40) if index not in self.net[table].index])
        return {"index": index, "name": self.random.choice(NAMES)}

    def bus(self):
        bus = pp.create_bus(self.net, KV, **self.label("bus"))
        self.angles[bus] = self.market.variable()
        return bus

    def build(self):
        buses = [bus for _ in range(self.random.choice([1, 1, 2])) for bus in self.island()]
        self.idle_elements(buses)
        self.random.shuffle(self.costs)
        for create in self.costs:
            create()
        obstacles = []
        if self.chance(0.15):
            cut_off = pp.create_load(self.net, self.bus(), 7.0, **self.label("load"))
            storage = pp.create_storage(self.net, buses[0], 1.0, 5.0, **self.label("storage"))
            obstacles = [f"net.load {cut_off} has no path", f"net.storage {storage} is storage"]
        return self.net, self.market, obstacles

    def island(self):
        buses = [self.bus() for _ in range(self.random.randint(1, 4))]
        if self.chance(0.7):
            self.unit("ext_grid", buses[0], 0.0, 400.0, (70, 90))
        else:
            self.unit("gen", buses[0], 0.0, 400.0, (70, 90), slack=True)
        self.market.limits.append(self.angles[buses[0]] == 0)
        for position, bus in enumerate(buses):
            self.elements(bus)
            if position:
                self.branch(self.random.choice(buses[:position]), bus)
        for _ in range(self.random.randint(0, 2) if len(buses) > 1 else 0):
            self.branch(*self.random.sample(buses, 2))
        if self.chance(0.3):
            twin = self.bus()
            pp.create_switch(self.net, buses[-1], twin, "b")
            self.market.branch(buses[-1], twin)
            self.market.limits.append(self.angles[twin] == self.angles[buses[-1]])
            self.elements(twin)
            if self.chance(0.5):
                self.branch(buses[-1], twin)
        return buses

    def branch(self, start, end):
        loading = self.number(50, 100) if self.chance(0.7) else math.nan
        parallel = self.random.choice([1, 1, 2])
        common = {"max_loading_percent": loading, "parallel": parallel}
        shift = 0.0
        if self.chance(0.75):
            km = self.number(5, 50)
            amperes = self.number(100, 250)
            add_line(self.net, start, end, km, amperes, **common, **self.label("line"))
            size = math.sqrt(3) * KV * amperes / 1000
            reactance = 0.4 * km / KV**2
        else:
            size = self.number(20, 60)
            shift = self.random.choice([0.0, 0.3]) * (start in self.net.ext_grid.bus.values)
            common |= {"shift_degree": shift, **self.label("trafo")}
            pp.create_transformer_from_parameters(self.net, start, end, size, KV, KV, 5, 13, 0, 0, **common)
            reactance = 0.12 / size  # 5, 12 and 13 are the sides of a right triangle
        flow = self.market.branch(start, end, None if math.isnan(loading) else size * parallel * loading / 100)
        difference = self.angles[start] - self.angles[end] - math.radians(shift)
        self.market.limits.append(flow == difference * parallel / reactance)

    def elements(self, bus):
        net = self.net
        power = self.number(10, 40)
        scaling = self.random.choice([1.0, 0.8])
        pp.create_load(net, bus, power, scaling=scaling, **self.label("load"))
        self.market.demand[bus] += power * scaling
        fixed = (
            (-2.0, lambda: pp.create_sgen(net, bus, 4.0, scaling=0.5, **self.label("sgen"))),
            (-3.0, lambda: pp.create_gen(net, bus, 3.0, controllable=False, max_p_mw=50.0, **self.label("gen"))),
            (2.5, lambda: pp.create_motor(net, bus, 4.0, 0.9, efficiency_percent=80.0, loading_percent=50.0)),
            (3.0, lambda: pp.create_ward(net, bus, 2.0, 0.0, 1.0, 0.0)),
            (3.0, lambda: pp.create_xward(net, bus, 2.0, 0.0, 1.0, 0.0, 1.0, 5.0, 1.0)),
            (1.0, lambda: pp.create_shunt(net, bus, 1.0, p_mw=0.5, step=2, max_step=2)),
            (6.0, lambda: pp.create_asymmetric_load(net, bus, 1.0, 2.0, 3.0)),
        )
        if self.chance(0.6):
            demand, create = self.random.choice(fixed)
            create()
            self.market.demand[bus] += demand
        if self.chance(0.85):
            self.unit(self.random.choice(["gen", "sgen"]), bus, self.number(0, 3), self.number(40, 90), (10, 110))
        if self.chance(0.3):
            self.unit("load", bus, self.number(0, 3), self.number(10, 30), (-110, -40))

    def unit(self, table, bus, low, high, prices, in_service=True, **more):
        more |= {"min_p_mw": low, "max_p_mw": high, "in_service": in_service, **self.label(table)}
        if table != "ext_grid":
            more |= {"p_mw": 1.0, "controllable": True}
        index = getattr(pp, f"create_{table}")(self.net, bus, **more)
        power = self.market.variable(low, high)
        price = self.number(*prices)
        if self.chance(0.3):
            kink = self.number(4, 9)
            rise = self.number(1, 30)
            segments = [[low, kink, price], [kink, high, price + rise]]
            self.costs.append(lambda: pp.create_pwl_cost(self.net, index, table, segments))
            cost = price * power + rise * cp.pos(power - kink)
        else:
            constant = self.random.choice([0.0, 200.0])
            quadratic = self.random.choice([0.0, self.number(0.01, 0.5)])
            terms = {"cp0_eur": constant, "cp2_eur_per_mw2": quadratic, "cq1_eur_per_mvar": 3.0}
            self.costs.append(lambda: pp.create_poly_cost(self.net, index, table, price, **terms))
            cost = constant + price * power + quadratic * cp.square(power)
        if in_service:
            self.market.injections[bus].append(-power if table == "load" else power)
            self.market.hourly_cost += cost

    def idle_elements(self, buses):
        net = self.net
        for table in self.random.sample(["ext_grid", "gen", "sgen", "load"], 2):
            self.unit(table, self.random.choice(buses), 0.0, 100.0, (1, 5), in_service=False)
        pp.create_load(net, buses[0], 90.0, in_service=False, **self.label("load"))
        if len(buses) > 1:
            start, end = self.random.sample(buses, 2)
            add_line(net, start, end, in_service=False, **self.label("line"))
            pp.create_switch(net, start, add_line(net, start, end, **self.label("line")), "l", closed=False)
            link = pp.create_dcline(net, start, end, 5.0, 0.0, 0.0, 1.0, 1.0, in_service=False)
            self.costs.append(lambda: pp.create_poly_cost(net, link, "dcline", 1.0))
