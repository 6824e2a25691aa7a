"""PGLib's cases with their published costs, and whether a run has reached one."""

import math
from dataclasses import dataclass

from grid_cases import PGLIB

import saddlenet

ACCURACY = 1e-4
MISMATCH = 1e-6
GIVE_UP_SECONDS = 1800  # so that one run cannot hold up the rest; it counts as a miss
KINDS = {"": "typical", "api": "congested", "sad": "small-angle"}
_BULKY = ("x", "outputs", "state", "reference")  # not kept, since a sweep holds all its runs


@dataclass(frozen=True)
class Published:
    """A line of BASELINE.md."""

    name: str
    buses: int
    costs: dict[str, float | None]  # by model; None if it is infeasible

    @property
    def folder(self):
        return self.name.partition("__")[2]

    @property
    def kind(self):
        return KINDS[self.folder]

    @property
    def path(self):
        return PGLIB / "opf" / self.folder / f"pglib_opf_{self.name}.m"

    def error(self, model, cost):
        """Signed, since an AC run may find a cheaper local optimum."""
        return math.nan if cost is None or self.costs[model] is None else cost / self.costs[model] - 1


@dataclass(frozen=True)
class Run:
    case: Published
    model: str
    fields: dict  # of the result; only a status and a message if there is none

    @property
    def status(self):
        return self.fields["status"]

    @property
    def error(self):
        return self.case.error(self.model, self.fields.get("objective"))

    @property
    def mismatch(self):
        mismatch = (self.fields.get("check") or {}).get("mismatch")
        return math.nan if mismatch is None else mismatch

    @property
    def has_the_cost(self):
        return self.status == "converged" and abs(self.error) <= ACCURACY

    @property
    def is_hit(self):
        return self.has_the_cost and (self.model == "dc" or self.mismatch < MISMATCH)

    @property
    def outcome(self):
        return "CONVERGED, BUT A MISS" if self.status == "converged" and not self.is_hit else self.status

    @property
    def areas(self):
        return len(self.fields.get("agents", ())) or None

    def seconds(self, stage):
        return self.fields.get("seconds", {}).get(stage, math.nan)

    def traffic(self, count):
        return self.fields.get("network", {}).get(count)


def baseline():
    cases = {}
    for line in (PGLIB / "opf" / "BASELINE.md").read_text().splitlines():
        if line.startswith("| pglib_opf_"):
            name, buses, _, dc, ac = (cell.strip() for cell in line.split("|")[1:6])
            name = name.removeprefix("pglib_opf_")
            costs = {model: None if cost == "inf." else float(cost) for model, cost in (("dc", dc), ("ac", ac))}
            cases[name] = Published(name, int(buses), costs)
    return cases


def solve(case, model, areas=None, **options):
    try:
        scenario = saddlenet.load(case.path, model=f"{model}-opf", areas=areas)
        fields = vars(saddlenet.run(scenario, **{"timeout": GIVE_UP_SECONDS} | options))
    except saddlenet.InputError as error:
        fields = {"status": "refused", "message": str(error).replace(f"{case.path}: ", "")}
    except Exception as error:  # a finding, which should not cost the rest of a long sweep
        fields = {"status": "CRASHED", "message": repr(error)}
    return Run(case, model, {name: value for name, value in fields.items() if name not in _BULKY})
