"""The PyPSA importer against PyPSA itself: python benchmarks/network_sweep.py [COUNT]

Needs `pip install pypsa`. It checks that each attribute in PyPSA's tables is classified. Then PyPSA builds, exports and
optimizes the random networks of the tests, and saddlenet runs on the exported folders.
"""

import argparse
import logging
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import pypsa

import saddlenet
from saddlenet.scenarios.importers import pypsa_attributes as known

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
from market import reported_prices
from pypsa_networks import random_network

PRICE_TOLERANCE = 0.01


def unclassified():
    """Give each component or attribute that the importer does not know, or knows wrongly."""
    for component in pypsa.Network().components.values():
        kind = component.list_name
        if kind in (*known.UNMODELLED_COMPONENTS, *known.HARMLESS_COMPONENTS, *known.OTHER_TABLES):
            continue
        attributes = known.COMPONENTS[kind]
        for name, row in component.defaults.drop("name").iterrows():
            is_output = row.status == "Output"
            if name not in (known.RESULTS if is_output else (*attributes.counting, *attributes.harmless)):
                yield f"{kind}.{name}"
            if name in attributes.counting and row.varying != (name in known.SERIES):
                yield f"the series of {kind}.{name}"
            if name in attributes.obstacles and f"{attributes.obstacles[name].default:g}" != f"{row.default:g}":
                yield f"the default of {kind}.{name}"


def built(tables, weights):
    network = pypsa.Network()
    network.set_snapshots(range(len(weights)))
    network.snapshot_weightings["objective"] = weights
    for kind, rows in tables.items():
        for name, attributes in rows.items():
            network.add(network.components[kind].name, name, **attributes)
    return network


def differences(seed, folder):
    """Return the relative difference in cost and those in the prices, or else what happened."""
    tables, weights, obstacles = random_network(seed)
    network = built(tables, weights)
    network.export_to_csv_folder(folder)
    try:
        result = saddlenet.run(folder, engine="sim")
    except saddlenet.InputError as error:
        if obstacles and all(words in str(error) for words in obstacles):
            return "refused by name"
        result = None
    _, condition = network.optimize(log_to_console=False, solver_options={"time_limit": 10})
    if condition != "optimal" or result is None or not result.converged:
        return f"PyPSA: {condition}, saddlenet: {result.status if result else 'refused'}"
    prices = reported_prices(result, list(tables["buses"]), len(weights))
    theirs = network.buses_t.marginal_price
    gaps = [abs(price - theirs.at[period, bus]) for (bus, period), price in prices.items()]
    return abs(result.objective / network.objective - 1), gaps


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", nargs="?", type=int, default=60)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print(f"PyPSA {pypsa.__version__}; not classified: {list(unclassified())}")
    outcomes = Counter()
    costs = []
    prices = []
    for seed in range(parser.parse_args().count):
        with tempfile.TemporaryDirectory() as scratch:
            found = differences(seed, Path(scratch))
        if isinstance(found, str):
            outcomes[found] += 1
            print(f"seed {seed}: {found}")
            continue
        outcomes["compared"] += 1
        costs.append(found[0])
        prices += found[1]
        if max(found[1]) > PRICE_TOLERANCE:
            print(f"seed {seed}: a price differs by {max(found[1]):.3g}, and the cost by {found[0]:.0e}")
    close = sum(gap <= PRICE_TOLERANCE for gap in prices)
    print(dict(outcomes))
    print(f"costs differ by at most {max(costs):.0e}; {close} of {len(prices)} prices are within {PRICE_TOLERANCE}")
