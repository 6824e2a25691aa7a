"""Check the importers and the agents on the public grid cases. The figures are in docs/grids.md.

python benchmarks/grids.py [dispatch] [read]
"""

import sys
from collections import Counter
from pathlib import Path

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from grid_cases import DISPATCH, MATPOWER, PGLIB, case_path, check_network, check_reading, table

MAX_BUSES = 3000


def read_all():
    dispatches, networks = Counter(), Counter()
    for path in [*sorted(MATPOWER.glob("*.m")), *sorted(PGLIB.rglob("*.m"))]:
        if len(table(path.read_text(encoding="latin-1"), "bus")) <= MAX_BUSES:
            dispatches[outcome := check_reading(path)] += 1
            if outcome == "read":
                networks[check_network(path)] += 1
            else:
                print(f"  {path.name}: {outcome}")
    print(f"dispatch: {dict(dispatches)}\ndc-opf: {dict(networks)}")


def report(name, result, expected, extra):
    print(
        f"| {name} | {result.engine} | {len(result.agents)} | {result.status} | {result.objective:.4f} "
        f"| {abs(result.objective / expected - 1):.0e} | {extra} | {result.steps} | {result.seconds['total']:.1f} |",
        flush=True,
    )


def solve_dispatches():
    runs = [(name, {"engine": "sim"}) for name in DISPATCH] + [("case118", {"engine": "processes", "network": "wan"})]
    for name, settings in runs:
        result = saddlenet.run(saddlenet.load(case_path(name)), **settings)
        report(name, result, DISPATCH[name], f"{-result.multipliers['balance']:.4f}")


if __name__ == "__main__":
    parts = {"dispatch": solve_dispatches, "read": read_all}
    for part in sys.argv[1:] or parts:
        parts[part]()
