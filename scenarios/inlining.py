"""Make a scenario self-contained plain data: read the files it names, and unpack arrays and networkx graphs."""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios.document import KeyPath, Mistake, Origin, read_document
from saddlenet.scenarios.limits import MAX_NESTING
from saddlenet.scenarios.series import read_series
from saddlenet.scenarios.tables import read_numbers
from saddlenet.scenarios.text import read_text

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
        return {"edges": [[str(a), str(b)] for a, b in value.edges()], "directed": value.is_directed()}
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
        for key, value in data["set"].items() if isinstance(data.get("set"), dict) else ():
            part = key.removeprefix("network.")
            if key == "network" and value not in profile_names():
                data["set"][key] = self.network(value)
            elif part != key and part in ("delay", "links", "events"):
                data["set"][key] = self.network({part: value})[part]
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
            path = self._path(graph.pop("file"))
            data["graph"] = (
                self._graphml(path) if path.suffix.lower() in (".graphml", ".xml") else self._edge_list(path, data)
            ) | graph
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

    def network(self, value: Any, seen: tuple[Path, ...] = (), at: KeyPath = ("network",)) -> Any:
        """A profile's name, a file, or a mapping, which may build on one of those as its `profile`."""
        if isinstance(value, str):
            if self._folder is None and value not in profile_names():
                raise Mistake(at, f"'{value}' is not a bundled profile; {suggest(value, profile_names())}")
            path = PROFILES / f"{value}.yaml" if value in profile_names() else self._path(value)
            if not value or not path.exists():
                raise Mistake(at, f"'{value}' is neither a profile nor a file; {suggest(value, profile_names())}")
            if path.resolve() in seen:
                raise Mistake(("network", "profile"), f"'{value}' builds on itself")
            data = plain(read_document(path, self._origin, ("network",), self._encoding))
            if isinstance(data, dict) and list(data) == ["network"]:
                data = data["network"]
            return Inliner(path.parent, self._origin, self._encoding).network(data, (*seen, path.resolve()))
        if not isinstance(value, dict):
            return {} if value is None else value
        entries = [entry for key in ("links", "events") if isinstance(value.get(key), list) for entry in value[key]]
        for entry in [value, *entries]:
            delay = entry.get("delay") if isinstance(entry, dict) else None
            if callable(delay):
                entry["delay"] = {"function": delay}
            if isinstance(delay, dict) and isinstance(delay.get("trace"), str):
                delay["trace"] = read_series(
                    self._path(delay["trace"]),
                    ("delay", "delay_ms", "latency", "latency_ms", "ms", "steps"),
                    self._encoding,
                )
        if "profile" in value:
            at, places = ("network", "profile"), dict(self._origin.places)
            if not isinstance(value["profile"], str):
                raise Mistake(at, f"name one file, or one of {', '.join(profile_names())}; or remove the key")
            base = self.network(value.pop("profile"), seen, at)
            self._origin.places |= places
            if isinstance(base, dict):
                return {key: item for key, item in base.items() if key != "max_delay" or "delay" not in value} | value
        return value

    def _graphml(self, path: Path) -> dict[str, Any]:
        from xml.etree.ElementTree import ParseError

        import networkx

        text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path, self._encoding))
        try:
            graph: dict[str, Any] = plain(networkx.parse_graphml(text))
        except (ParseError, networkx.NetworkXError, KeyError, ValueError) as error:
            raise InputError(f"{path}: not valid GraphML: {error}; export the graph again") from None
        return graph

    def _edge_list(self, path: Path, data: dict[str, Any]) -> dict[str, Any]:
        """Two names a line. Lines before the first edge are a title or a header."""
        agents = data["agents"] if isinstance(data.get("agents"), dict) else {}
        edges: list[list[str]] = []
        for number, line in enumerate(read_text(path, self._encoding).split("\n"), 1):
            cells = re.split(r"[,;\t|]", line) if re.search(r"[,;\t|]", line.split("{")[0]) else line.split()
            names = [name for cell in cells if (name := cell.strip().strip('"').strip())][:2]
            if not names or line.lstrip().startswith("#") or not (edges or agents.keys() & set(names)):
                continue
            if len(names) < 2:
                raise InputError(f"{path}:{number}: an edge needs two names; write one pair to a line")
            self._origin.places["graph", "edges", len(edges)] = f"{path}:{number}"
            edges.append(names)
        if not edges:
            raise InputError(f"{path}: no line names an agent of the scenario; write one pair of names to a line")
        return {"edges": edges}
