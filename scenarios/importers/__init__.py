"""Turn power engineers' own files into scenarios. See docs/grids.md."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.areas import AreasChoice, areas_of
from saddlenet.scenarios.importers.demand import Demand, read_demand
from saddlenet.scenarios.importers.dispatch import dispatch_scenario
from saddlenet.scenarios.importers.generator_table import read_generators
from saddlenet.scenarios.importers.matpower import Case
from saddlenet.scenarios.importers.opf import opf_scenario, over_time
from saddlenet.scenarios.importers.pandapower_json import is_pandapower, read_pandapower
from saddlenet.scenarios.importers.pypsa_folder import is_pypsa_folder, read_pypsa
from saddlenet.scenarios.limits import MAX_BUS_PERIODS
from saddlenet.scenarios.power_flow.generator import ramping_over
from saddlenet.scenarios.power_flow.grid import Grid
from saddlenet.scenarios.power_flow.lines import SUSCEPTANCES

MODELS = ("dispatch", "dc-opf", "ac-opf")

_LEAST_USE = 0.01  # of the capacity. Units differ a thousandfold, so at most one puts a peak between this and 1
_CASES = (".m", ".mat")
# .xls and .ods are here so that the table reader can say how to convert them.
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_PSSE = (
    "a PSS/E case, which holds no costs. Convert it in MATPOWER with  mpc = psse2mpc('case.raw'),  "
    "add mpc.gencost, and write it with savecase"
)
_PYPSA = "perhaps a PyPSA network. Write it as a folder, with  pypsa.Network(FILE).export_to_csv_folder(FOLDER)"
_PICKLE = "a pickle, which could run code and is never opened. For a pandapower net, use  pandapower.to_json"
_TO_CONVERT = {".raw": _PSSE, ".rawx": _PSSE, ".nc": _PYPSA, ".h5": _PYPSA, ".p": _PICKLE, ".pkl": _PICKLE}


def is_importable(path: Path) -> bool:
    return path.suffix.lower() in (*_CASES, *_TABLES, *_TO_CONVERT) or is_pypsa_folder(path) or is_pandapower(path)


def import_scenario(
    path: Path,
    *,
    model: str | None = None,
    areas: AreasChoice = None,
    susceptance: str | None = None,
    demand: object = None,
    encoding: str | None = None,
) -> dict[str, object]:
    """Read a case, a network or a generator table as a plain scenario mapping."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix in _TO_CONVERT:
        raise InputError(f"{path} is {_TO_CONVERT[suffix]}")
    network: Sequence[Grid] = ()
    if is_pypsa_folder(path):
        network = read_pypsa(path, encoding)
    elif is_pandapower(path):
        network = [read_pandapower(path, encoding)]
    elif suffix not in (*_CASES, *_TABLES):
        raise InputError(
            f"{path} cannot be imported; give a MATPOWER case, a generator table, or a network of PyPSA or pandapower"
        )
    if network:
        _refuse(path, "the file's own program decides how lines are modelled", susceptance=susceptance)
    model = _choice("--model", model or ("dc-opf" if network and len(network[0].buses) > 1 else None), MODELS)
    if model == "dispatch":
        _refuse(path, "it belongs to --model dc-opf", areas=areas, susceptance=susceptance)
        scenario = _dispatch(path, network, demand, encoding)
    elif suffix in _TABLES:
        raise InputError(f"{path}: a generator table has no lines; --model {model} needs a MATPOWER case (.m)")
    else:
        convention: str | None = "matpower" if network else _choice("--susceptance", susceptance, SUSCEPTANCES)
        if model == "ac-opf":
            _refuse(path, "it belongs to --model dc-opf", susceptance=susceptance)
            convention = None
        periods = _power_flow(path, network, demand, convention is None, encoding)
        scenario = opf_scenario(periods, areas_of(periods[0], areas, encoding), convention)
    return {"format": 1, "name": path.resolve().name if path.is_dir() else path.stem, **scenario}


def _power_flow(path: Path, network: Sequence[Grid], demand: object, ac: bool, encoding: str | None) -> Sequence[Grid]:
    if network and ac:
        raise InputError(f"{path}: --model ac-opf needs a MATPOWER case; export the network as one, or use dc-opf")
    if len(network) > 1:
        _refuse(path, "the snapshots have their own loads", demand=demand)
    if demand is None:
        return network or [Case(path, encoding).for_power_flow(ac=ac)]
    series = read_demand(demand, encoding)
    count = len(series.values)
    if ac and count > 1:
        raise InputError(f"{path}: ac-opf has one period, and --demand has {count:,}; give one number, or use dc-opf")
    case = network[0] if network else Case(path, encoding).for_power_flow(ac=ac, ramps=count > 1)
    if count * len(case.buses) > MAX_BUS_PERIODS:
        raise InputError(
            f"{path}: {len(case.buses):,} buses in {count:,} periods are more than the limit of "
            f"{MAX_BUS_PERIODS:,} in all; solve it in shorter stretches"
        )
    hours = series.hours or [case.hours] * count
    periods = over_time(case, series.power("MW", hours), hours)
    if network:  # its ramp limits are per period already
        return periods
    ramped = ramping_over(case.generators, hours)
    return [replace(grid, generators=units) for grid, units in zip(periods, ramped, strict=True)]


def _dispatch(path: Path, network: Sequence[Grid], demand: object, encoding: str | None) -> dict[str, object]:
    series = None if demand is None else read_demand(demand, encoding)
    if not network and path.suffix.lower() in _TABLES:
        return _dispatch_of_table(path, series, encoding)
    periods = list(network) or [Case(path, encoding).for_dispatch(len(series.values) if series else 1)]
    hours = [grid.hours for grid in periods]
    power = [grid.demand for grid in periods]
    if series:
        count = len(series.values)
        if len(periods) not in (1, count):
            raise InputError(f"{path} has {len(periods):,} snapshots, and --demand {count:,}; give one for each")
        if len(periods) > 1 and series.hours and series.hours != hours:
            notes.warn(f"{path}: the periods last as long as the times of --demand say, and not as its snapshots do")
        periods *= count // len(periods)
        hours = series.hours or [grid.hours for grid in periods]
        power = series.power("MW", hours)
    if len(periods[0].buses) > 1:
        notes.understood("economic dispatch: lines and losses play no part; --model dc-opf has the lines")
    return dispatch_scenario([grid.generators for grid in periods], power, hours, path)


def _dispatch_of_table(path: Path, series: Demand | None, encoding: str | None) -> dict[str, object]:
    if series is None:
        read_generators(path, encoding, [1.0], timed=False)  # a fault in the table is the first thing to know
        raise InputError(f"{path} lists generators but no demand; add --demand with a number, a list or a file")
    hours = series.hours or [1.0] * len(series.values)
    fleet = read_generators(path, encoding, hours, timed=series.hours is not None)
    unit = fleet.unit or _likely_unit(path, series, hours, sum(one.pmax for one in fleet.by_period[0]))
    return dispatch_scenario(fleet.by_period, series.power(unit, hours), hours, path, unit)


def _likely_unit(path: Path, series: Demand, hours: Sequence[float], capacity: float) -> str:
    """Choose the unit of a table that names none: MW, unless only the demand's own unit suits the capacity."""
    if series.power_unit in (None, "MW"):
        return "MW"
    units = ["MW", str(series.power_unit)]
    suitable = [unit for unit in units if _LEAST_USE * capacity <= max(series.power(unit, hours)) <= capacity]
    unit = (suitable or units)[0]
    notes.warn(
        f"{path} names no unit and the demand is in {series.unit}, so the generators are taken to be in {unit}; "
        f"say which in a heading, such as 'pmax ({unit})'"
    )
    return unit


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
