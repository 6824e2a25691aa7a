"""Turn power engineers' own files into scenarios. See docs/grids.md."""

from collections.abc import Sequence
from pathlib import Path

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.areas import AreasChoice, areas_of
from saddlenet.scenarios.importers.demand import read_demand
from saddlenet.scenarios.importers.dispatch import dispatch_scenario
from saddlenet.scenarios.importers.generator_table import read_generators
from saddlenet.scenarios.importers.matpower import Case
from saddlenet.scenarios.importers.opf import opf_scenario, over_time
from saddlenet.scenarios.importers.pandapower_json import is_pandapower, read_pandapower
from saddlenet.scenarios.importers.pypsa_folder import is_pypsa_folder, read_pypsa
from saddlenet.scenarios.limits import MAX_BUS_PERIODS
from saddlenet.scenarios.power_flow.grid import Grid
from saddlenet.scenarios.power_flow.lines import SUSCEPTANCES

MODELS = ("dispatch", "dc-opf", "ac-opf")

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
    demand: str | None = None,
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
        scenario = _dispatch(path, network, None if demand is None else read_demand(str(demand), encoding), encoding)
    elif suffix in _TABLES:
        raise InputError(f"{path}: a generator table has no lines; --model {model} needs a MATPOWER case (.m)")
    else:
        convention: str | None = "matpower" if network else _choice("--susceptance", susceptance, SUSCEPTANCES)
        if model == "ac-opf":
            _refuse(path, "it belongs to --model dc-opf", susceptance=susceptance)
            convention = None
        periods = _power_flow(path, network, None if demand is None else str(demand), convention is None, encoding)
        scenario = opf_scenario(periods, areas_of(periods[0], areas, encoding), convention)
    return {"format": 1, "name": path.resolve().name if path.is_dir() else path.stem, **scenario}


def _power_flow(
    path: Path, network: Sequence[Grid], demand: str | None, ac: bool, encoding: str | None
) -> Sequence[Grid]:
    if network and ac:
        raise InputError(f"{path}: --model ac-opf needs a MATPOWER case; export the network as one, or use dc-opf")
    if len(network) > 1:
        _refuse(path, "the snapshots have their own loads", demand=demand)
    series = [] if demand is None else read_demand(demand, encoding)
    if ac and len(series) > 1:
        raise InputError(
            f"{path}: ac-opf has one period, and --demand has {len(series):,}; give one number, or use dc-opf"
        )
    periods = network or [Case(path, encoding).for_power_flow(ac=ac, ramps=len(series) > 1)]
    if len(series) * len(periods[0].buses) > MAX_BUS_PERIODS:
        raise InputError(
            f"{path}: {len(periods[0].buses):,} buses in {len(series):,} periods are more than the limit of "
            f"{MAX_BUS_PERIODS:,} in all; solve it in shorter stretches"
        )
    return over_time(periods[0], series) if series else periods


def _dispatch(
    path: Path, network: Sequence[Grid], demand: list[float] | None, encoding: str | None
) -> dict[str, object]:
    if not network and path.suffix.lower() in _TABLES:
        generators, unit = read_generators(path, encoding, over_time=len(demand or ()) > 1)
        if demand is None:
            raise InputError(f"{path} lists generators but no demand; add --demand with a number, a list or a file")
        return dispatch_scenario([generators] * len(demand), demand, [1.0] * len(demand), path, unit)
    periods = network or [Case(path, encoding).for_dispatch(len(demand or ()))]
    demand = demand or [grid.demand for grid in periods]
    if len(periods) not in (1, len(demand)):
        raise InputError(f"{path} has {len(periods):,} snapshots, and --demand {len(demand):,}; give one for each")
    if len(periods[0].buses) > 1:
        notes.understood("economic dispatch: lines and losses play no part; --model dc-opf has the lines")
    periods = list(periods) * (len(demand) // len(periods))
    return dispatch_scenario([grid.generators for grid in periods], demand, [grid.hours for grid in periods], path)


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
