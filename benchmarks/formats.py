"""Imported networks against their own programs' DC optimization: python benchmarks/formats.py [COUNT] [--save DIR]

Needs `pip install pypsa pandapower`. The networks are generated here, but for pandapower's own cases at the end.
`--save` keeps the first of each kind with its cost, as in tests/cases/grids.
"""

import argparse
import json
import logging
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pypsa

import saddlenet

CASES = ("case9", "case14", "case30", "case39", "case118")


def pypsa_network(seed, path):
    """Two voltage levels, a transformer, a lossy link, weighted snapshots, weather, ramps and a unit that is off."""
    random = np.random.default_rng(seed)
    n = pypsa.Network()
    n.set_snapshots(range(3))
    n.snapshot_weightings["objective"] = [1.0, 2.0, 0.5]
    for k in range(5):
        n.add("Bus", f"bus {k}", v_nom=380 if k < 3 else 110)
        n.add("Load", f"town {k}", bus=f"bus {k}", p_set=random.uniform(20, 80, 3).round() if k % 2 else 40.0)
        cost = {"marginal_cost": 20 + 15 * k, "marginal_cost_quadratic": round(random.uniform(0, 0.1), 3)}
        n.add("Generator", f"unit {k}", bus=f"bus {k}", p_nom=200, p_min_pu=0.02, ramp_limit_up=0.15 + 0.1 * k, **cost)
    n.add("Generator", "wind", bus="bus 4", p_nom=60, p_max_pu=random.uniform(0, 1, 3).round(2))
    n.add("Generator", "retired", bus="bus 1", p_nom=500, marginal_cost=1, active=False)
    n.add("Generator", "contract", bus="bus 2", p_nom=50, marginal_cost=90, p_set=10)
    for k, (start, end) in enumerate([(0, 1), (1, 2), (0, 2), (3, 4)]):
        sizes = {"x": round(random.uniform(5, 40), 1), "r": 2, "s_nom": round(random.uniform(60, 110)), "s_max_pu": 0.7}
        n.add("Line", str(k), bus0=f"bus {start}", bus1=f"bus {end}", **sizes)
    n.add("Transformer", "t1", bus0="bus 2", bus1="bus 3", x=0.1, s_nom=80, tap_ratio=1.05)
    n.add("Transformer", "t2", bus0="bus 1", bus1="bus 4", x=0.12, s_nom=50)
    n.add("Link", "cable", bus0="bus 0", bus1="bus 4", p_nom=15, efficiency=0.95, marginal_cost=1)
    n.export_to_csv_folder(path := path / "pypsa")
    n.remove("Generator", "retired")  # PyPSA 1.2 fails on an inactive unit beside ramp limits
    n.optimize(log_to_console=False)
    return path, n.objective


def pandapower_net(seed, path):
    """A tapped transformer, a bus coupler, an open switch, a shunt, and fixed and controllable units and loads."""
    random = np.random.default_rng(seed)
    pp, net = pandapower, pandapower.create_empty_network()
    high = [pp.create_bus(net, 110, index=10 + k) for k in range(4)]
    low = pp.create_bus(net, 20, index=3)
    for start, end in [(0, 1), (1, 2), (0, 2), (0, 2)]:
        length = round(random.uniform(5, 40))
        pp.create_line(net, high[start], high[end], length, "149-AL1/24-ST1A 110.0", max_loading_percent=60)
    pp.create_switch(net, high[0], 3, "l", closed=False)
    pp.create_switch(net, high[2], high[3], "b")
    pp.create_transformer(net, high[3], low, "40 MVA 110/20 kV", tap_pos=2, max_loading_percent=70)
    pp.create_shunt(net, high[1], q_mvar=1, p_mw=0.5)
    for bus in (high[1], high[2], low):
        pp.create_load(net, bus, round(random.uniform(30, 50)), scaling=0.9)
    pp.create_sgen(net, high[1], 7)
    grid = pp.create_ext_grid(net, high[0])
    unit = pp.create_gen(net, high[2], 0, min_p_mw=0, max_p_mw=80, controllable=True)
    small = pp.create_sgen(net, low, 0, min_p_mw=0, max_p_mw=30, controllable=True)
    flexible = pp.create_load(net, high[1], 0, min_p_mw=0, max_p_mw=20, controllable=True)
    pp.create_gen(net, high[1], 50, in_service=False)
    pp.create_poly_cost(net, grid, "ext_grid", 20, cp2_eur_per_mw2=0.01)
    pp.create_poly_cost(net, unit, "gen", 35, cp0_eur=100, cp2_eur_per_mw2=round(random.uniform(0, 0.1), 3))
    pp.create_poly_cost(net, small, "sgen", 60)
    pp.create_poly_cost(net, flexible, "load", -30)
    return solved(net, path)


def solved(net, path):
    pandapower.to_json(net, str(path := path / "pandapower.json"))
    pandapower.rundcopp(net)
    return path, float(net.res_cost)


def compare(title, path, theirs):
    result = saddlenet.run(path, engine="sim")
    gap = abs(result.objective / theirs - 1)
    print(f"{title}: {result.status}, {result.objective:.6f} against {theirs:.6f}, off by {gap:.0e}", *result.warnings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", nargs="?", type=int, default=5)
    parser.add_argument("--save", type=Path)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    costs = {}
    for seed in range(arguments.count):
        for make in (pypsa_network, pandapower_net):
            with tempfile.TemporaryDirectory() as scratch:
                path, cost = make(seed, arguments.save if arguments.save and not seed else Path(scratch))
                costs.setdefault(path.name, cost)
                compare(f"{make.__name__} {seed}", path, cost)
    if arguments.save:
        (arguments.save / "costs.json").write_text(json.dumps(costs, indent=1) + "\n")
    for name in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            compare(name, *solved(getattr(pandapower.networks, name)(), Path(scratch)))
