"""Make a scenario self-contained plain data: read the files it names, and unpack arrays and networkx graphs."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from saddlenet.broker.errors import suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.delays.files import DelayFile, refuse_file_keys
from saddlenet.scenarios.delays.netem import is_netem_line, read_netem
from saddlenet.scenarios.document import KeyPath, Mistake, Origin
from saddlenet.scenarios.graph_files.reading import read_graph
from saddlenet.scenarios.limits import MAX_NESTING
from saddlenet.scenarios.tables.cells import read_numbers

PROFILES = Path(__file__).parent / "profiles"


def profile_names() -> list[str]:
    return sorted(path.stem for path in PROFILES.glob("*.yaml"))


def plain(value: Any, depth: int = 0) -> Any:
    """A deep copy in which every key is text, and every array or tuple a list."""
    if depth > MAX_NESTING:
        raise Mistake((), f"nested more than {MAX_NESTING} deep; no scenario needs that")
    if isinstance(value, Mapping):
        copy = {str(key): plain(item, depth + 1) for key, item in value.items()}
        if len(copy) < len(value):
            raise Mistake((), f"duplicate keys: two of {list(value)!r:.80} are the same as text")
        return copy
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if hasattr(value, "is_directed") and hasattr(value, "edges"):
        return {"edges": [[str(a), str(b)] for a, b in value.edges() if a != b], "directed": value.is_directed()}
    return str(value) if isinstance(value, Path) else value


def _rewrite_cvxpy(data: dict[str, Any]) -> None:
    if "cvxpy" not in sys.modules:  # then there is nothing of its making, and it takes a second to import
        return
    agents = data["agents"] if isinstance(data.get("agents"), dict) else {}
    clusters = data["clusters"] if isinstance(data.get("clusters"), dict) else {}
    sections: dict[KeyPath, object] = {("agents", name): agent for name, agent in agents.items()}
    roles: dict[int, tuple[KeyPath, bool]] = {}
    for at, section in (sections | {("shared",): data.get("shared")}).items():
        if isinstance(section, dict) and _holds_cvxpy(section, 2):
            from saddlenet.scenarios.importers.cvxpy_model import rewrite

            size = rewrite(section, at, roles)
            owner = data["shared"] if "shared" in data else clusters.get(str(section.get("cluster")), section)
            if isinstance(owner, dict) and owner.setdefault("size", size) != size:
                raise Mistake(
                    at, f"wrong shape: its CVXPY variable has {size} entries, but the size is {owner['size']}"
                )


def _holds_cvxpy(value: object, depth: int) -> bool:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return depth > 0 and any(_holds_cvxpy(item, depth - 1) for item in items)
    return type(value).__module__.startswith("cvxpy.")


class Inliner:
    def __init__(self, folder: Path | None, origin: Origin, encoding: str | None) -> None:
        """With no folder, no file is read but the bundled profiles: a request must not read the server's files."""
        self._folder, self._origin, self._encoding = folder, origin, encoding

    def _path(self, name: str) -> Path:
        if self._folder is None:
            raise Mistake((), f"'{name}' would be a file, and none is read here; send its contents in its place")
        return self._folder / name

    def change(self, data: Any) -> None:
        """One entry of `changes`, in place."""
        if not isinstance(data, dict):
            return
        if "add" in data:
            data["add"] = self._tables(data["add"], ("add",))
        places = dict(self._origin.places)
        for key, value in list(data["set"].items()) if isinstance(data.get("set"), dict) else ():
            part = key.removeprefix("network.")
            if key == "network" and value not in profile_names():
                data["set"][key] = self.network(value, key=("changes",))
            elif part != key and part in ("delay", "links", "events"):
                network = self.network({part: value}, key=("changes",))
                data["set"][key] = network.pop(part)
                for other, setting in network.items():  # a file of delays may give the loss and the bandwidth too
                    data["set"].setdefault(f"network.{other}", setting)
            else:
                data["set"][key] = self._tables(value, ("set", key))
        self._origin.places = places

    def scenario(self, data: dict[str, Any]) -> None:
        """In place. Parts of the wrong type are left for the schema to explain."""
        _rewrite_cvxpy(data)
        for key in ("agents", "shared", "data"):
            if key in data:
                data[key] = self._tables(data[key], (key,))
        if "network" in data:
            data["network"] = self.network(data["network"])
        for change in data["changes"] if isinstance(data.get("changes"), list) else ():
            self.change(change)
        if isinstance(data.get("algorithm"), str):
            data["algorithm"] = {"name": data["algorithm"]}
        graph = data.get("graph")
        if isinstance(graph, str):
            data["graph"] = {"kind": graph}
        elif isinstance(graph, dict) and isinstance(graph.get("file"), str):
            if graph.keys() & {"edges", "kind", "sequence"}:
                raise Mistake(("graph",), "give exactly one of edges, kind, file, sequence")
            agents = list(data["agents"]) if isinstance(data.get("agents"), dict) else []
            with notes.about(("graph",)):
                data["graph"] = read_graph(self._path(graph.pop("file")), graph, agents, self._origin, self._encoding)
        elif isinstance(graph, dict) and "format" in graph:
            raise Mistake(("graph", "format"), "says how to read a `file`; give it beside one, or remove it")
        if isinstance(graph := data.get("graph"), dict):
            for section in (graph, *(graph["sequence"] if isinstance(graph.get("sequence"), list) else ())):
                if isinstance(section, dict) and "weights" in section:
                    section["weights"] = self._tables(section["weights"], ("graph", "weights"))

    def _tables(self, value: Any, at: KeyPath) -> Any:
        if isinstance(value, list):
            return [
                self._tables(item, (*at, k)) if isinstance(item, list | dict) else item for k, item in enumerate(value)
            ]
        if not isinstance(value, dict):
            return value
        if list(value) == ["file"] and isinstance(value["file"], str):
            return read_numbers(self._path(value["file"]), self._encoding).tolist()
        return {key: self._tables(item, (*at, key)) for key, item in value.items()}

    def network(
        self, value: Any, seen: tuple[Path, ...] = (), at: KeyPath = ("network",), key: KeyPath = ("network",)
    ) -> Any:
        """A profile's name, a file, a netem line, or a mapping, which may build on one of those as its `profile`.

        Errors are placed `at` a key, and notes are about `key`.
        """
        if isinstance(value, str):
            return self._named_network(value, seen, at, key)
        if not isinstance(value, dict):
            return {} if value is None else value
        self._delay(value, (), key)
        for part in ("links", "events"):
            for k, entry in enumerate(value[part]) if isinstance(value.get(part), list) else ():
                self._delay(entry, (part, k), key)
        if "profile" in value:
            at, places = ("network", "profile"), dict(self._origin.places)
            if not isinstance(value["profile"], str):
                raise Mistake(at, f"name one file, or one of {', '.join(profile_names())}; or remove the key")
            base = self.network(value.pop("profile"), seen, at, key)
            self._origin.places |= places
            if isinstance(base, dict):
                return {
                    name: item for name, item in base.items() if name != "max_delay" or "delay" not in value
                } | value
        return value

    def _named_network(self, name: str, seen: tuple[Path, ...], at: KeyPath, key: KeyPath) -> Any:
        if is_netem_line(name) and not (self._folder is not None and os.path.exists(self._folder / name)):
            with notes.about((*key, "delay")):
                return read_netem(name, "network")
        if self._folder is None and name not in profile_names():
            raise Mistake(at, f"'{name}' is not a bundled profile; {suggest(name, profile_names())}")
        path = PROFILES / f"{name}.yaml" if name in profile_names() else self._path(name)
        if not name or not path.exists():
            raise Mistake(at, f"'{name}' is neither a profile nor a file; {suggest(name, profile_names())}")
        if path.resolve() in seen:
            raise Mistake(("network", "profile"), f"'{name}' builds on itself")
        with notes.about(key):
            file = DelayFile(path, self._encoding)
            if not file.is_document():
                return file.as_network(key)
            data = plain(file.document(self._origin))
        if isinstance(data, dict) and list(data) == ["network"]:
            data = data["network"]
        return Inliner(path.parent, self._origin, self._encoding).network(data, (*seen, path.resolve()), key=key)

    def _delay(self, entry: Any, within: KeyPath, key: KeyPath) -> None:
        """In place, for the network or for the link or event at the place `within` it."""
        delay = entry.get("delay") if isinstance(entry, dict) else None
        at = ("network", *within, "delay")
        if callable(delay):
            entry["delay"] = {"function": delay}
        elif isinstance(delay, dict) and isinstance(delay.get("trace"), str):
            DelayFile(self._path(delay["trace"]), self._encoding).fill_in(entry, at, (*key, *within))
        elif isinstance(delay, dict):
            refuse_file_keys(delay, at)
