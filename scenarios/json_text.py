"""JSON, with the lines of its keys. Duplicate keys and deep nesting are refused before it is parsed."""

import json
import re
from dataclasses import dataclass, field

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.limits import MAX_NESTING

Place = tuple[str | int, ...]

_TOKEN = re.compile(r'(?P<text>"[^"\\\n]*(?:\\.[^"\\\n]*)*")(?P<key>\s*:)?|[\[\]{}]')
_HALF_CHARACTER = re.compile("[\ud800-\udfff]")


class NotJson(InputError):
    """The text breaks JSON's grammar."""


@dataclass
class _Open:
    """A list or a mapping whose end is yet to come."""

    place: Place
    position: str | int
    keys: dict[str, int] = field(default_factory=dict)


def parse_json(text: str, name: str, depth: int) -> tuple[object, dict[Place, int]]:
    """The data, and the lines of its keys down to `depth`."""
    try:
        lines = _survey(text, name, depth)
        # Python refuses whole numbers of thousands of digits.
        return json.loads(text, parse_int=lambda digits: int(digits) if len(digits) < 19 else float(digits)), lines
    except json.JSONDecodeError as error:
        raise NotJson(f"{name}:{error.lineno}: not valid JSON: {error.msg}; check its quotes and commas") from None


def _survey(text: str, name: str, depth: int) -> dict[Place, int]:
    lines: dict[Place, int] = {}
    stack = [_Open((), "")]
    line, end = 1, 0
    for token in _TOKEN.finditer(text):
        line += text.count("\n", end, token.start())
        inside = stack[-1]
        if isinstance(inside.position, int):
            inside.position += text.count(",", end, token.start())
        end = token.end("text") if token["text"] else token.end()
        if token["text"]:
            string = json.decoder.scanstring(text, token.start() + 1)[0]  # type: ignore[attr-defined]
            if _HALF_CHARACTER.search(string):
                raise InputError(f"{name}:{line}: a \\u escape is half of a character; write the other half too")
            if not token["key"]:
                continue
            if string in inside.keys:
                first = inside.keys[string]
                raise InputError(
                    f"{name}:{line}: duplicate key '{string}', first used on line {first}; rename or remove one"
                )
            inside.position, inside.keys[string] = string, line
        place = (*inside.place, inside.position) if len(stack) > 1 else ()
        if token[0] in "]}":
            del stack[max(len(stack) - 1, 1) :]
            continue
        if 0 < len(place) <= depth:
            lines.setdefault(place, line)
        if token[0] in "[{":
            stack.append(_Open(place, 0 if token[0] == "[" else ""))
            if len(place) > MAX_NESTING:
                raise InputError(f"{name}:{line}: nested more than {MAX_NESTING} deep; no scenario needs that")
    return lines
