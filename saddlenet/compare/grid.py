"""From what the user asks to compare to the cells that have to run."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import TypeVar

import saddlenet
from saddlenet.api import Overrides, make_job
from saddlenet.broker.errors import InputError, suggest
from saddlenet.compare.worker import Order
from saddlenet.planning.job import Job, find_method, fitting
from saddlenet.scenarios.scenario import Scenario, parts_of
from saddlenet.scenarios.schema import ScenarioSection

Given = TypeVar("Given")

MAX_CELLS = 100_000
DEFAULT_MAX_STEPS = 20_000
_MARGIN = 10  # residuals only estimate the error, so a cell runs on until they are this far inside the target


@dataclass(frozen=True)
class Request:
    scenario: Scenario
    algorithms: Sequence[str]
    """None given: all that fit."""
    networks: Sequence[str]
    """None given: the scenario's own."""
    varied: Mapping[str, Sequence[object]]
    changes: Mapping[str, object]
    seeds: int
    target: float
    max_steps: int | None
    timeout: float | None
    engine: str


@dataclass(frozen=True)
class Cell:
    algorithm: str
    network: str
    values: dict[str, object]
    seed: int
    name: str = ""
    """Of its folder. It follows from all that decides the run, so a saved cell is never taken for another."""
    order: Order | None = None
    """What a worker needs."""
    refusal: str = ""
    """Why there is no order."""


def cells_of(request: Request) -> list[Cell]:
    """Raises InputError for a mistake that concerns them all."""
    if not 0 < request.target < 1:
        raise InputError(f"--tolerance is a relative error, so it must be between 0 and 1, not {request.target:g}")
    if request.seeds < 1:
        raise InputError(f"--seeds is how many seeds to run, so it must be at least 1, not {request.seeds}")
    for key in (*request.varied, *request.changes):
        if key in _OWN_OPTIONS and (key != "seed" or key in request.varied):
            raise InputError(f"'{key}' cannot be set or varied in a comparison; use {_OWN_OPTIONS[key]}")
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
    """The algorithm's parameter that a key names, if it names one."""
    first, _, rest = key.partition(".")
    if first == "algorithm":
        return rest.partition(".")[0]
    return None if first in ScenarioSection.model_fields else first


def _taken(given: Mapping[str, Given], parameters: Mapping[str, object]) -> dict[str, Given]:
    """A parameter applies to the algorithms that have it; the others run once, without."""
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
    request: Request, algorithm: str, network: str, changes: dict[str, object], values: dict[str, object]
) -> Iterator[Cell]:
    scenario = _on(network, request.scenario, changes | values)
    path, _, label = algorithm.rpartition(":")
    choice = f"{Path(path).absolute()}:{label}" if path else algorithm
    stop = parts_of(scenario).stop
    overrides = Overrides(
        algorithm=choice,
        tolerance=request.target / _MARGIN,
        max_steps=request.max_steps or (stop.max_steps if "max_steps" in stop.model_fields_set else DEFAULT_MAX_STEPS),
        timeout=request.timeout,
        changes={key: value for key, value in (changes | values).items() if _parameter(key) is not None},
    )
    cells = [Cell(algorithm, network, values, parts_of(scenario).seed + k) for k in range(request.seeds)]
    try:
        job = make_job(scenario, overrides)
    except InputError as error:
        yield from (replace(cell, refusal=str(error)) for cell in cells)
        return
    data = job.scenario.to_dict()
    stem = _stem(job, data, request.engine)
    # Seeds move only delays and losses, so the simulator would repeat one run.
    identical = request.engine == "sim" and job.parts.network.perfect and not path
    for cell in cells:
        seed = parts_of(scenario).seed if identical else cell.seed
        order = Order(data, choice, request.engine, seed)
        yield replace(cell, name=f"{stem}-seed{seed}", order=order)


def _stem(job: Job, data: dict[str, object], engine: str) -> str:
    settled = data | {"algorithm": {**job.parts.algorithm, "name": job.method.name}, "seed": None}
    decisive = json.dumps([saddlenet.__version__, engine, job.method.source, sorted(settled.items())], default=str)
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", job.method.name)[:40]
    return f"{readable}-{hashlib.sha256(decisive.encode()).hexdigest()[:12]}"
