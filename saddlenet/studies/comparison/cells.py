"""Expands a request for a comparison into its cells, which are the single runs to make."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import TypeVar

import msgspec

import saddlenet
from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.agents.algorithms.common.checks import is_number
from saddlenet.agents.runtime import user_code
from saddlenet.api import Overrides, make_job
from saddlenet.broker.errors import InputError, suggest
from saddlenet.planning.job import Job, find_method, fitting
from saddlenet.scenarios.delays.function import written_out
from saddlenet.scenarios.scenario import Scenario, parts_of
from saddlenet.scenarios.schema import ScenarioSection
from saddlenet.studies.comparison.worker import Order

Given = TypeVar("Given")

MAX_CELLS = 100_000
DEFAULT_MAX_STEPS = 20_000
# Residuals only estimate the error, so a cell runs until they are this many times smaller than the target.
_MARGIN = 10


@dataclass(frozen=True)
class Request:
    """What the user asks to compare, and with which limits."""

    scenario: Scenario
    algorithms: Sequence[str | type[Algorithm]]
    """The algorithms to compare. If it is empty, all built-in ones that fit the scenario are compared."""
    networks: Sequence[str]
    """The networks to run on. If it is empty, the scenario's own network is used."""
    varied: Mapping[str, Sequence[object]]
    changes: Mapping[str, object]
    seeds: int
    target: float
    """The relative error that a run is to reach."""
    max_steps: int | None
    timeout: float | None
    engine: str
    tune: bool = False


@dataclass(frozen=True)
class Cell:
    """One run of a comparison: an algorithm, a network, a value for each varied key, and a seed."""

    algorithm: str
    network: str
    values: dict[str, object]
    seed: int
    name: str = ""
    """The name of the cell's folder.

    It follows from everything that decides the run, so a saved cell is never taken for another.
    """
    order: Order | None = None
    """What a worker needs to make the run, or None if the run was refused."""
    refusal: str = ""
    """Why the run was refused, if it was."""
    tunable: Mapping[str, float] = field(default_factory=dict)
    """The step size or penalties that tuning may change, with their default sizes. Empty if the user set one."""
    tuned: Mapping[str, float] = field(default_factory=dict)
    """The values that tuning has put in place of those defaults."""


def with_parameters(cell: Cell, tuned: Mapping[str, float]) -> Cell:
    """Return the cell with the `tuned` parameter values, under a folder name of its own."""
    assert cell.order is not None
    if not tuned:
        return cell
    given = cell.order.scenario.get("algorithm")
    data = cell.order.scenario | {"algorithm": (given if isinstance(given, dict) else {}) | dict(tuned)}
    stem, _, seed = cell.name.rpartition("-")
    name = f"{stem}-{hashlib.sha256(json.dumps(tuned).encode()).hexdigest()[:6]}-{seed}"
    return replace(cell, name=name, order=msgspec.structs.replace(cell.order, scenario=data), tuned=tuned)


def cells_of(request: Request) -> list[Cell]:
    """Return a cell for each combination of network, algorithm, varied values and seed.

    A mistake that concerns all cells raises InputError.
    """
    if not 0 < request.target < 1:
        raise InputError(f"--tolerance is a relative error, so it must be between 0 and 1, not {request.target:g}")
    if request.seeds < 1:
        raise InputError(f"--seeds is how many seeds to run, so it must be at least 1, not {request.seeds}")
    for key in (*request.varied, *request.changes):
        if key in _OWN_OPTIONS and (key != "seed" or key in request.varied):
            raise InputError(f"'{key}' cannot be set or varied in a comparison; use {_OWN_OPTIONS[key]}")
    if any(member.cost.customs for member in parts_of(request.scenario).problem.members):
        raise InputError("a comparison saves every run's scenario, and a cost object cannot be saved; use a formula")
    networks = list(dict.fromkeys(request.networks)) or [""]
    algorithms = list(dict.fromkeys(request.algorithms)) or _that_fit(request, networks)
    accepted = {algorithm: find_method(algorithm)[1].defaults for algorithm in algorithms}
    known = sorted({name for names in accepted.values() for name in names})
    for key in (*request.varied, *request.changes):
        if (name := _parameter(key)) is not None and name not in known:
            raise InputError(f"none of these algorithms has a parameter '{name}'; {suggest(name, known)}")
    count = len(algorithms) * len(networks) * request.seeds
    for values in request.varied.values():
        count *= len(values)
    if count > MAX_CELLS:
        raise InputError(f"{count:,} runs are more than the limit of {MAX_CELLS:,}; use fewer seeds or values")

    cells: list[Cell] = []
    for network, algorithm in product(networks, algorithms):
        varied = _taken(request.varied, accepted[algorithm])
        changes = _taken(request.changes, accepted[algorithm])
        for values in product(*varied.values()):
            cells += _seeds(request, algorithm, network, changes, dict(zip(varied, values, strict=True)))
    if all(cell.refusal for cell in cells):
        raise InputError(cells[0].refusal)
    return cells


_OWN_OPTIONS = {
    "algorithm": "--algorithm",
    "algorithm.name": "--algorithm",
    "network": "--network",
    "seed": "--seeds",
    "stop.tolerance": "--tolerance",
}


def _parameter(key: str) -> str | None:
    """Return the name of the algorithm's parameter that a key refers to, or None for any other key."""
    first, _, rest = key.partition(".")
    if first == "algorithm":
        return rest.partition(".")[0]
    return None if first in ScenarioSection.model_fields else first


def _taken(given: Mapping[str, Given], parameters: Mapping[str, object]) -> dict[str, Given]:
    """Return the entries of `given` that apply to an algorithm with these parameters.

    A parameter applies only to the algorithms that have it. The others run once, without it.
    """
    return {key: value for key, value in given.items() if _parameter(key) in (None, *parameters)}


def _on(network: str, scenario: Scenario, changes: Mapping[str, object]) -> Scenario:
    return scenario.changed(({"network": network} if network else {}) | _taken(changes, {}))


def _that_fit(request: Request, networks: Sequence[str]) -> list[str]:
    verdicts = [fitting(_on(network, request.scenario, request.changes)) for network in networks]
    algorithms = [name for name in verdicts[0] if any(reasons[name] is None for reasons in verdicts)]
    if not algorithms:
        raise InputError(f"{request.scenario.name}: no built-in algorithm fits; `saddlenet check` says why")
    return algorithms


def _seeds(
    request: Request,
    algorithm: str | type[Algorithm],
    network: str,
    changes: dict[str, object],
    values: dict[str, object],
) -> Iterator[Cell]:
    scenario = _on(network, request.scenario, changes | values)
    title = algorithm if isinstance(algorithm, str) else algorithm.__name__
    path, _, label = title.rpartition(":")
    choice = f"{Path(path).absolute()}:{label}" if path else algorithm
    shipped = b"" if isinstance(choice, str) else user_code.ship(choice)
    stop = parts_of(scenario).stop
    overrides = Overrides(
        algorithm=choice,
        tolerance=request.target / _MARGIN,
        max_steps=request.max_steps or (stop.max_steps if "max_steps" in stop.model_fields_set else DEFAULT_MAX_STEPS),
        timeout=request.timeout,
        changes={key: value for key, value in (changes | values).items() if _parameter(key) is not None},
    )
    cells = [Cell(title, network, values, parts_of(scenario).seed + k) for k in range(request.seeds)]
    try:
        job = make_job(scenario, overrides)
        data = written_out(job.scenario, job.spec.settings.max_steps)
    except InputError as error:
        yield from (replace(cell, refusal=str(error)) for cell in cells)
        return
    stem = _stem(job, data, request.engine, shipped)
    tunable = _tunable(job)
    identical = request.engine == "sim" and not (job.draws or path or shipped)
    for cell in cells:
        seed = parts_of(scenario).seed if identical else cell.seed
        order = Order(data, choice if isinstance(choice, str) else title, request.engine, seed, shipped)
        yield replace(cell, name=f"{stem}-seed{seed}", order=order, tunable=tunable)


def _tunable(job: Job) -> dict[str, float]:
    """Return the default sizes of the parameters to tune: `step` if the method has it, or else its penalties.

    Where a default is a table, its median is used. Nothing is tuned if the user has set one of them.
    """
    names = (
        ["step"] if "step" in job.cls.defaults else sorted({"penalty", "agreement_penalty"} & job.cls.defaults.keys())
    )
    if any(job.parts.algorithm.get(name) is not None for name in names):
        return {}
    sizes = {name: [size for size in _numbers_in(job.parameters.get(name)) if size > 0] for name in names}
    return {name: median(found) for name, found in sizes.items() if found}


def _numbers_in(value: object) -> list[float]:
    if isinstance(value, dict | list | tuple):
        return [
            number for item in (value.values() if isinstance(value, dict) else value) for number in _numbers_in(item)
        ]
    return [value] if is_number(value) else []


def _stem(job: Job, data: dict[str, object], engine: str, shipped: bytes) -> str:
    settled = data | {"algorithm": {**job.parts.algorithm, "name": job.method.name}, "seed": None}
    code = job.method.source or shipped.hex()
    decisive = json.dumps([saddlenet.__version__, engine, code, sorted(settled.items())], default=str)
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", job.method.name)[:40]
    return f"{readable}-{hashlib.sha256(decisive.encode()).hexdigest()[:12]}"
