"""Turn power engineers' own files, MATPOWER cases and generator tables, into scenarios."""

import math
from pathlib import Path

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios.importers.dc_opf import dc_opf_scenario
from saddlenet.scenarios.importers.demand import read_demand
from saddlenet.scenarios.importers.dispatch import dispatch_scenario
from saddlenet.scenarios.importers.generator_table import read_generators
from saddlenet.scenarios.importers.lines import SUSCEPTANCES
from saddlenet.scenarios.importers.matpower import Case

# .xls and .ods are here so that the table reader can say how to convert them.
IMPORTABLE = frozenset({".m", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods"})
MODELS = ("dispatch", "dc-opf")

# Fields of a case that would change the optimum, so that passing over them would be a misreading.
_EXTENSIONS = {"A": "extra constraints", "N": "extra costs", "storage": "storage units", "bus3p": "three-phase buses"}
_NETWORK_EXTENSIONS = {
    "dcbus": "a multi-terminal HVDC grid",
    "busdc": "a multi-terminal HVDC grid",
    "dclinecost": "costs of DC lines",
    "switch": "switches",
}


def import_scenario(
    path: Path,
    *,
    model: str | None = None,
    areas: int | None = None,
    susceptance: str | None = None,
    demand: str | None = None,
    encoding: str | None = None,
) -> dict[str, object]:
    """Read a case or a generator table as a plain scenario mapping."""
    if path.suffix.lower() not in IMPORTABLE:
        raise InputError(f"{path} cannot be imported; give a MATPOWER case (.m) or a generator table (.csv, .xlsx)")
    if _choice("--model", model, MODELS) == "dc-opf":
        _refuse(path, "the loads of a power flow come from the case's buses", demand=demand)
        scenario = _power_flow(path, areas, _choice("--susceptance", susceptance, SUSCEPTANCES), encoding)
    else:
        _refuse(path, "it belongs to --model dc-opf", areas=areas, susceptance=susceptance)
        scenario = _dispatch(path, None if demand is None else read_demand(str(demand), encoding), encoding)
    return {"format": 1, "name": path.stem, **scenario}


def _dispatch(path: Path, demand: list[float] | None, encoding: str | None) -> dict[str, object]:
    if path.suffix.lower() == ".m":
        case = Case(path, encoding)
        case.refuse_extensions(_EXTENSIONS)
        return dispatch_scenario(case.generators, demand or [math.fsum(bus.demand for bus in case.buses)], path)
    generators = read_generators(path, encoding, over_time=len(demand or ()) > 1)
    if demand is None:
        raise InputError(f"{path} lists generators but no demand; add --demand with a number, a list or a file")
    return dispatch_scenario(generators, demand, path)


def _power_flow(path: Path, areas: int | None, susceptance: str, encoding: str | None) -> dict[str, object]:
    if path.suffix.lower() != ".m":
        raise InputError(f"{path}: a generator table has no lines; --model dc-opf needs a MATPOWER case (.m)")
    case = Case(path, encoding)
    case.refuse_extensions(_EXTENSIONS | _NETWORK_EXTENSIONS)
    return dc_opf_scenario(case, areas, susceptance)


def _choice(option: str, value: str | None, choices: tuple[str, ...]) -> str:
    """The chosen value; the first choice by default."""
    chosen = choices[0] if value is None else value.lower().replace("_", "-")
    if chosen not in choices:
        raise InputError(f"{option} '{value}' is unknown; {suggest(chosen, choices)}")
    return chosen


def _refuse(path: Path, reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{path}: --{name} does not apply, since {reason}; leave it out, or change --model")
