"""A validated scenario, and the ways to get one."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from saddlenet.agents.graph import Graph
from saddlenet.agents.problem import Problem
from saddlenet.broker.errors import InputError, suggest
from saddlenet.broker.links.delays import DelayFunction
from saddlenet.broker.links.network import Network
from saddlenet.broker.links.timing import Late, Pace, Timing
from saddlenet.scenarios.document import KeyPath, Mistake, Origin, read_document
from saddlenet.scenarios.graphs import Names, build_graph
from saddlenet.scenarios.inlining import Inliner, plain
from saddlenet.scenarios.networks import build_network
from saddlenet.scenarios.notes import Notes, taking_notes
from saddlenet.scenarios.power_flow.problem import PowerFlow, power_flow
from saddlenet.scenarios.problem_builder import build_problem
from saddlenet.scenarios.schema import (
    DELAY_KINDS,
    FORMAT,
    ChangeSection,
    ScenarioSection,
    StopSection,
    TimingSection,
    validated,
)

BUNDLED = Path(__file__).parent / "bundled"
_GRAPH_KINDS = ("edges", "kind", "file", "sequence")
# Setting one key of a group replaces whichever of the others is there.
_ALTERNATIVES = (
    _GRAPH_KINDS,
    ("equals", "at_most", "at_least"),
    DELAY_KINDS,
    ("quantize", "top_k", "random_k"),
)
_PROBLEM_KEYS = ("agents", "coupling", "clusters", "shared", "data", "grid")


@dataclass(frozen=True)
class ScenarioParts:
    """What a scenario was understood to say. For the rest of this package; not part of the public API."""

    problem: Problem
    graph: Graph
    network: Network
    algorithm: Mapping[str, object]
    """Its `name`, if one is given, and its parameters."""
    stop: StopSection
    seed: int
    origin: Origin
    warnings: tuple[str, ...]
    changes: tuple[ChangeSection, ...] = ()
    notes: Notes = field(default_factory=Notes)
    """On the files that it was read from."""
    grid: PowerFlow | None = None
    timing: Timing = field(default_factory=Timing)
    delay_function: DelayFunction | None = None


class Scenario:
    """A problem, its graph and its network. Takes the keys of a scenario file, as a mapping or as keywords.

    Lists may be numpy arrays, `graph` a networkx graph, and a cost a CVXPY expression or an object of your own.
    """

    _parts: ScenarioParts

    def __init__(self, data: Mapping[str, object] | None = None, /, **keys: object) -> None:
        with taking_notes() as notes:
            self._build({**(data or {}), **keys}, Origin("scenario"), Path())._note(notes)

    def _note(self, notes: Notes) -> Scenario:
        self._parts = replace(self._parts, notes=notes)
        return self

    def _build(
        self,
        data: object,
        origin: Origin,
        folder: Path | None,
        encoding: str | None = None,
        like: Scenario | None = None,
    ) -> Scenario:
        try:
            if not isinstance(data, Mapping):
                raise Mistake((), "a scenario is a mapping with `agents`; `saddlenet init` writes one to start from")
            data = {key: value for key, value in plain(data).items() if value is not None or key == "shared"}
            if "shared" in data and data["shared"] is None:
                data["shared"] = {}
            if isinstance(data.get("format"), int) and data["format"] != FORMAT:
                raise Mistake(
                    ("format",), f"this release reads format {FORMAT}, not {data['format']}; upgrade saddlenet"
                )
            if "public" in data:
                raise Mistake(
                    (), "this is only the public part of a deployed scenario, without costs, so it cannot run"
                )
            Inliner(folder, origin, encoding).scenario(data)
            section = validated(ScenarioSection, data)
            same = like is not None and all(data.get(key) == like._data.get(key) for key in _PROBLEM_KEYS)
            doubts: list[Mistake] = []
            if like is not None and same:
                problem, grid = like._parts.problem, like._parts.grid
            else:
                problem, grid = power_flow(section, doubts) if section.grid else (build_problem(section, doubts), None)
            names = Names(problem)
            graph = build_graph(section.graph, problem, names)
            network = build_network(section.network, graph, names)
            timing = _timing(section.timing)
            _check_order(section.changes)
        except Mistake as mistake:
            raise origin.error(mistake) from None
        self._data: dict[str, object] = {"format": FORMAT, "name": section.name or Path(origin.name).stem} | data
        warnings = like._parts.warnings if like is not None and same else tuple(str(origin.error(d)) for d in doubts)
        function = section.network.delay and section.network.delay.function
        self._parts = ScenarioParts(
            problem,
            graph,
            network,
            section.algorithm,
            section.stop,
            section.seed,
            origin,
            warnings,
            tuple(section.changes),
            grid=grid,
            timing=timing,
            delay_function=None if function is None else DelayFunction(function, tuple(names.all)),
        )
        return self

    @property
    def name(self) -> str:
        return str(self._data["name"])

    def to_dict(self) -> dict[str, Any]:
        """The scenario's keys, with every file it names read in."""
        copy: dict[str, Any] = plain(self._data)
        return copy

    def changed(self, changes: Mapping[str, object]) -> Scenario:
        """A copy with keys set, in order: `stop.tolerance`, `agents.uc1.bounds`, `network`, or just `step`.

        A name that is no key of a scenario is a parameter of the algorithm.
        """
        return with_keys(self, changes, Path()) if changes else self

    def __repr__(self) -> str:
        return f"<Scenario '{self.name}' with {len(self._parts.problem.members)} agents>"


def scenario_from(data: object, origin: Origin, folder: Path | None) -> Scenario:
    """From a file's keys. Errors name the places in `origin`."""
    with taking_notes() as notes:
        return Scenario.__new__(Scenario)._build(data, origin, folder)._note(notes)


def parts_of(scenario: Scenario) -> ScenarioParts:
    return scenario._parts


def with_keys(
    scenario: Scenario, changes: Mapping[str, object], folder: Path | None, name: str | None = None
) -> Scenario:
    """`Scenario.changed`. With no folder it reads no file. Errors about the changed keys begin with `name`."""
    with taking_notes() as notes:
        same_problem = not any(key.partition(".")[0] in _PROBLEM_KEYS for key in changes)
        notes.take_over(scenario._parts.notes, same_problem)
        return _with_keys(scenario, changes, folder, name, notes)._note(notes)


def _with_keys(
    scenario: Scenario, changes: Mapping[str, object], folder: Path | None, name: str | None, notes: Notes
) -> Scenario:
    origin = Origin(scenario._parts.origin.name, dict(scenario._parts.origin.places))
    data = scenario.to_dict()
    try:
        for key, value in changes.items():
            path = _key_path(data, key)
            origin.places = {known: place for known, place in origin.places.items() if known[: len(path)] != path}
            origin.places[path] = name or f"{origin.name}, as overridden"
            notes.forget(_replaced_by(path))
            if path == ("network",):
                value = _with_regions_of(data.get("network"), Inliner(folder, origin, None).network(plain(value)))
            _assign(data, path, {"name": value} if path == ("algorithm",) and isinstance(value, str) else value)
    except Mistake as mistake:
        raise origin.error(mistake) from None
    return Scenario.__new__(Scenario)._build(data, origin, folder, like=scenario)


def _replaced_by(path: KeyPath) -> KeyPath:
    """The key whose content is gone once `path` is set: other delays replace a delay, and other edges a graph."""
    if (path[0] == "network" and path[-1] in DELAY_KINDS) or (path[0] == "graph" and path[-1] in _GRAPH_KINDS):
        return path[:-1]
    return path


def _with_regions_of(old: object, new: object) -> object:
    """Agents stay in their regions when another network joins them."""
    if isinstance(old, dict) and isinstance(new, dict) and "regions" in old:
        return {"regions": old["regions"]} | new
    return new


def _timing(section: TimingSection) -> Timing:
    late = None if section.late is None else Late(section.late)
    pace = None if section.pace is None else Pace(section.pace)
    if late in (Late.STALE, Late.SKIP) and pace is Pace.ADAPTIVE:
        raise Mistake(
            ("timing", "pace"),
            f"`adaptive` steps when messages arrive, so none is ever late, and `late: {late}` would mean nothing; "
            "use periodic or poisson",
        )
    return Timing(late, pace)


def _check_order(changes: list[ChangeSection]) -> None:
    latest = {"steps": 0.0, "ms": 0.0}
    for k, change in enumerate(changes):
        if "at" not in change.model_fields_set:
            raise Mistake(("changes", k), "say when, with `at`")
        if change.at < latest[change.unit]:
            raise Mistake(("changes", k, "at"), "is earlier than the change before; list them in order")
        latest[change.unit] = change.at


def _key_path(data: dict[str, object], key: str) -> tuple[str | int, ...]:
    """Split at dots, except inside a name that has them."""
    parts = key.split(".")
    if parts[0] not in ScenarioSection.model_fields:
        parts.insert(0, "algorithm")
    path: list[str | int] = []
    here: Any = data
    while parts:
        if isinstance(here, list):
            if not (parts[0].isdecimal() and int(parts[0]) < len(here)):
                raise Mistake(tuple(path), f"is a list of {len(here)}, so '{parts[0]}' must be a position in it")
            path.append(int(parts.pop(0)))
            here = here[path[-1]]  # type: ignore[index]
            continue
        known = here if isinstance(here, dict) else {}
        taken = next((k for k in range(len(parts), 0, -1) if ".".join(parts[:k]) in known), 1)
        name, parts = ".".join(parts[:taken]), parts[taken:]
        if path == ["agents"] and parts and name not in known:
            raise Mistake(("agents",), f"there is no agent '{name}'; {suggest(name, known)}")
        path.append(name)
        here = known.get(name)
    return tuple(path)


def _assign(data: Any, path: tuple[str | int, ...], value: Any) -> None:
    for key in path[:-1]:
        if isinstance(data, dict) and not isinstance(data.get(key), dict | list):
            data[key] = {}
        data = data[key]
    if not isinstance(data, dict | list):
        raise Mistake(path[:-1], "has no parts to set")
    if isinstance(data, dict) and path[0] in ("graph", "coupling", "network"):
        for rival in next((group for group in _ALTERNATIVES if path[-1] in group), ()):
            data.pop(rival, None)
        if path[-1] in DELAY_KINDS and data.pop("source", None):
            for key in ("round_trip", "correlation"):  # they described the file that is now replaced
                data.pop(key, None)
    data[path[-1]] = value


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.yaml"))


def load(
    source: str | os.PathLike[str],
    *,
    model: str | None = None,
    areas: int | str | os.PathLike[str] | None = None,
    susceptance: str | None = None,
    demand: object = None,
    encoding: str | None = None,
) -> Scenario:
    """A bundled scenario by name, a scenario file, or a grid's case, folder or table.

    `demand` is a number, a list, a numpy array, a file's path, or a pandas Series, whose index may give the times.
    """
    path, origin = Path(source), Origin(os.fspath(source))
    if not path.is_file() and origin.name in bundled_names():
        path = BUNDLED / f"{source}.yaml"
    elif not path.exists():
        raise InputError(f"{source}: no such file or bundled scenario; {suggest(path.stem, bundled_names())}")
    with taking_notes() as notes:
        data: object
        if _needs_an_importer(path):
            from saddlenet.scenarios.importers import import_scenario

            data = import_scenario(
                path, model=model, areas=areas, susceptance=susceptance, demand=demand, encoding=encoding
            )
        elif any(option is not None for option in (model, areas, susceptance, demand)):
            raise InputError(
                f"{source}: --model, --areas, --susceptance and --demand are for cases and tables; remove them"
            )
        else:
            data = read_document(path, origin, encoding=encoding)
        return Scenario.__new__(Scenario)._build(data, origin, path.parent, encoding)._note(notes)


def _needs_an_importer(path: Path) -> bool:
    """Most runs need none, and are spared loading them."""
    if path.suffix.lower() in (".yaml", ".yml") and path.is_file():
        return False
    from saddlenet.scenarios.importers import is_importable

    return is_importable(path)
