"""Read YAML 1.2 or JSON into plain data, remembering each key's line.

Built on the parser's events, to refuse duplicate keys, bound nesting and aliases, and keep names as text:
an agent called `no`, `1` or `1.10` is just that.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.events import Event

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.json_text import NotJson, parse_json
from saddlenet.scenarios.limits import MAX_ALIAS_EXPANSION, MAX_NESTING
from saddlenet.scenarios.text import read_text

KeyPath = tuple[str | int, ...]

_HOLD_NAMES = {
    "agents",
    "bad_data",
    "between",
    "cluster",
    "crash",
    "cut",
    "description",
    "edges",
    "from",
    "multiplier",
    "name",
    "neighbours",
    "partition",
    "remove",
    "to",
}
_WORDS: dict[str, object] = {"": None, "~": None, "null": None, "true": True, "false": False, ".nan": math.nan}
_WORDS |= {".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf}
_TAGS: dict[str, type | tuple[type, ...]] = {"int": int, "float": (int, float), "bool": bool, "null": type(None)}
_OTHER_BASE = re.compile(r"0x[0-9a-fA-F]{1,15}|0o[0-7]{1,20}")
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_REMEMBERED_DEPTH = 4


class Mistake(Exception):
    """Something wrong at a place in a scenario. `Origin.error` turns it into the user's message."""

    def __init__(self, path: KeyPath, message: str) -> None:
        super().__init__(message)
        self.path = path


@dataclass
class Origin:
    """Where a scenario's parts came from."""

    name: str
    places: dict[KeyPath, str] = field(default_factory=dict)

    def error(self, mistake: Mistake) -> InputError:
        path = mistake.path
        place = next((self.places[path[:k]] for k in range(len(path), 0, -1) if path[:k] in self.places), self.name)
        dotted = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).lstrip(".")
        return InputError(f"{place}: {dotted}: {mistake}" if dotted else f"{place}: {mistake}")


def read_document(path: Path, origin: Origin, at: KeyPath = (), encoding: str | None = None) -> object:
    """The file's data. Its lines are noted in `origin` as those of the place `at`."""
    text = read_text(path, encoding)
    if path.suffix.lower() != ".json" or not text.strip():
        return parse_document(text, str(path), origin, at)
    try:
        data, lines = parse_json(text, str(path), _REMEMBERED_DEPTH - len(at))
    except NotJson as error:
        try:  # as in the first release, which took comments and trailing commas
            data = parse_document(text.replace("\t", " "), str(path), origin, at)
        except InputError:
            raise error from None
        notes.warn(f"{error}. It was read as YAML")
        return data
    origin.places |= {(*at, *place): f"{path}:{line}" for place, line in lines.items()}
    return data


def parse_document(text: str, name: str, origin: Origin, at: KeyPath = ()) -> object:
    try:
        return _Builder(YAML(typ="safe").parse(text), name, origin).document(at)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        lines = text.split("\n")
        line = lines[mark.line] if mark.line < len(lines) else ""
        hint = "check the indentation, brackets and quotes"
        if "x[" in line and "{" in line:
            hint = "inside { }, put quotes around a formula that has brackets or commas"
        elif "\xa0" in line:
            hint = "this line has a no-break space; retype its spaces"
        elif 0 < mark.line <= len(lines) and "\xa0" in lines[mark.line - 1]:
            hint = "the line before has a no-break space; retype its spaces"
        elif "\t" in line:
            hint = "indent with spaces, not tabs"
        raise InputError(f"{name}:{mark.line + 1}: not valid YAML: {error.problem}; {hint}") from None
    except YAMLError as error:
        raise InputError(f"{name}: not valid YAML: {' '.join(str(error).split())}") from None


def read_assignments(assignments: Iterable[str], option: str = "set") -> dict[str, object]:
    """Each is KEY=VALUE, with the value in YAML. `option` is how the user gave them."""
    changes = {}
    for assignment in filter(str.strip, assignments):
        key, _, text = (part.strip() for part in assignment.partition("="))
        if not key or not text:
            raise InputError(f"{option} {assignment}: write KEY=VALUE, as in {option} step=0.01")
        changes[key] = parse_document(text, f"{option} {key}", Origin(option))
    return changes


class _Builder:
    def __init__(self, stream: Iterator[Event], name: str, origin: Origin) -> None:
        self._stream, self._name, self._origin = stream, name, origin
        self._anchors: dict[str, tuple[object, int]] = {}
        self._count = self._expanded = 0

    def document(self, at: KeyPath) -> object:
        next(self._stream)
        if isinstance(next(self._stream), events.StreamEndEvent):
            raise InputError(f"{self._name}: the file is empty" + "; `saddlenet init` writes a scenario" * (not at))
        data = self._value(next(self._stream), at, bool(at) and at[-1] in _HOLD_NAMES)
        next(self._stream)
        if not isinstance(event := next(self._stream), events.StreamEndEvent):
            raise self._error(event, "a second document starts here; keep one to a file")
        return data

    def _error(self, event: Event, message: str) -> InputError:
        return InputError(f"{self._name}:{event.start_mark.line + 1}: {message}")

    def _value(self, event: Event, path: KeyPath, as_text: bool) -> Any:
        if len(path) > MAX_NESTING:
            raise self._error(event, f"nested more than {MAX_NESTING} deep; no scenario needs that")
        if isinstance(event, events.AliasEvent):
            return self._alias(event)
        assert isinstance(event, events.ScalarEvent | events.CollectionStartEvent)
        tag = "str" if event.tag == "!" else (event.tag or "").removeprefix("tag:yaml.org,2002:")
        if tag not in ("", "str", "map", "seq", *_TAGS):
            raise self._error(event, f"the tag {event.tag} is not supported; a scenario holds only plain data")
        before = self._count
        self._count += 1
        value: object
        if isinstance(event, events.ScalarEvent):
            text = self._text(event)
            value = text if tag == "str" or ((as_text or event.style) and not tag) else _scalar(text)
            if tag not in ("", "str") and not isinstance(value, _TAGS.get(tag, ())):
                raise self._error(event, f"'{event.value[:40]}' is not a !!{tag}; correct it, or remove the tag")
        elif isinstance(event, events.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._stream), events.SequenceEndEvent):
                if not isinstance(item, events.ScalarEvent):
                    self._remember(item, (*path, len(value)))
                value.append(self._value(item, (*path, len(value)), as_text))
        else:
            value = self._mapping(path)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before
        return value

    def _text(self, event: events.ScalarEvent) -> str:
        """JSON, and so YAML, may write one character as two escapes."""
        text = str(event.value)
        try:
            return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeError:
            raise self._error(event, "a \\u escape is half of a character; write the other half too") from None

    def _alias(self, event: events.AliasEvent) -> object:
        if event.anchor not in self._anchors:
            raise self._error(event, f"the alias *{event.anchor} is not defined before this point")
        value, size = self._anchors[event.anchor]
        self._count, self._expanded = self._count + size, self._expanded + size
        if self._expanded > MAX_ALIAS_EXPANSION:
            raise self._error(
                event, f"aliases expand to more than {MAX_ALIAS_EXPANSION:,} values; use fewer levels of them"
            )
        return value

    def _mapping(self, path: KeyPath) -> dict[str, object]:
        mapping: dict[str, object] = {}
        merged: dict[str, object] = {}
        lines: dict[str, int] = {}
        while not isinstance(event := next(self._stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self._error(event, "a key must be a plain name")
            key = self._text(event)
            if key in lines:
                raise self._error(
                    event, f"duplicate key '{key}', first used on line {lines[key]}; rename or remove one"
                )
            lines[key] = event.start_mark.line + 1
            self._remember(event, (*path, key))
            value = self._value(next(self._stream), (*path, key), key in _HOLD_NAMES)
            if key != "<<" or event.style:
                mapping[key] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise self._error(event, "<< merges a mapping, or a list of mappings, as in `<<: [*a, *b]`")
                merged |= {name: item for name, item in source.items() if name not in merged}
        return merged | mapping

    def _remember(self, event: Event, path: KeyPath) -> None:
        if len(path) <= _REMEMBERED_DEPTH:
            self._origin.places[path] = f"{self._name}:{event.start_mark.line + 1}"


def _scalar(text: str) -> object:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _OTHER_BASE.fullmatch(text):
        return int(text, 0)
    return float(text) if _FLOAT.fullmatch(text) else _WORDS.get(text.lower(), text)
