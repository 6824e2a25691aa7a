"""interior-point on PGLib's typical cases with random loads, ratings and costs, beside Ipopt.

    python benchmarks/grid_family.py [SEEDS] [--first SEED]

The method's constants are chosen on such a family. Use other seeds to check a change than to choose it.
"""

import argparse
import math
import statistics
import sys
from pathlib import Path

import numpy as np

import saddlenet
from saddlenet.agents.convex.errors import LocalSolveError
from saddlenet.agents.grid.ipopt import AreaMinimizer
from saddlenet.agents.grid.units import worth_of
from saddlenet.grid.stacked import stacked
from saddlenet.scenarios.scenario import parts_of

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from pglib_cases import baseline

MAX_BUSES = 300


def perturbed(case, seed):
    rng = np.random.default_rng([seed, case.buses])
    scenario = saddlenet.load(case.path, model="ac-opf").to_dict()
    grid, level = scenario["grid"], rng.uniform(0.85, 1.02)
    for bus in grid["buses"].values():
        factor = level * rng.uniform(0.95, 1.05)
        bus |= {key: factor * bus[key] for key in ("demand", "reactive_demand") if key in bus}
    for branch in grid["branches"].values():
        branch["rating"] *= rng.uniform(0.9, 1.3)
    for unit in grid["generators"].values():
        if "cost" in unit:
            unit["cost"] = {"polynomial": (rng.lognormal(0, 0.3) * np.array(unit["cost"]["polynomial"])).tolist()}
    return saddlenet.Scenario(scenario)


def ipopts_cost(scenario):
    whole = stacked(parts_of(scenario).problem)
    try:
        x, _ = AreaMinimizer(whole, worth_of([whole]))(np.zeros(0), 0.0)
    except LocalSolveError:
        return math.nan
    return whole.cost(np.asarray(x))[0]


def main(seeds):
    iterations, feasible, hits = [], 0, 0
    for case in baseline().values():
        for seed in seeds if case.kind == "typical" and case.buses <= MAX_BUSES else ():
            scenario = perturbed(case, seed)
            result, best = saddlenet.run(scenario, engine="sim"), ipopts_cost(scenario)
            hit = result.converged and result.objective <= best * (1 + 1e-4)
            feasible, hits = feasible + math.isfinite(best), hits + hit
            iterations += [result.iterations] * result.converged
            if not hit and (result.converged or math.isfinite(best)):
                print(f"{case.name}, seed {seed}: {result.status} at {result.objective}; Ipopt {best}", flush=True)
    print(f"Ipopt solves {feasible}, and interior-point {hits} of those at no higher cost.")
    print(f"Iterations: median {statistics.median(iterations)}, at most {max(iterations)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", nargs="?", type=int, default=3)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    main(range(arguments.first, arguments.first + arguments.seeds))
