"""Whether an edge of a graph file is in use, from its columns or its attributes."""

import re
from collections.abc import Iterable
from pathlib import Path

from saddlenet.scenarios import notes
from saddlenet.scenarios.graph_files.lines import Absence, number_in
from saddlenet.scenarios.tables.cells import column_key, keys_in

_WEIGHTS = keys_in("weight weights w value adjacent")
_STATUS = keys_in("status state service")
# These words may head a column of truth values, or stand in a column of states. A closed switch conducts.
_IN_USE = keys_in(
    "up on ok active inservice inuse enabled enable connected closed online available operational working alive"
)
_OUT_OF_USE = keys_in(
    "down off out inactive outofservice notinservice disabled disconnected open offline unavailable failed outage "
    "broken tripped removed"
)
_OF_A_SWITCH = keys_in("open closed")
_TRUE = keys_in("true yes y t")
_FALSE = keys_in("false no n f")
_PREFIX = re.compile(r"^(is|link|edge|line|branch|br|switch|oper|admin)+(?=.)")


def _key(heading: str) -> str:
    """Return 'up' for `is_up`, and 'status' for `BR_STATUS`."""
    key = column_key(heading)
    return key if key in _IN_USE | _OUT_OF_USE else _PREFIX.sub("", key)


def is_weight_or_state(heading: str) -> bool:
    return _key(heading) in _WEIGHTS | _STATUS | _IN_USE | _OUT_OF_USE


def absence(attributes: Iterable[tuple[str, object]], path: Path) -> Absence | None:
    """Return why an edge with these attributes is left out, or None if it is in use. A name may be empty."""
    found = None
    for name, value in attributes:
        text = str(value).strip()
        if _key(name) in _WEIGHTS:
            if _truth(text) is False:
                found = found or Absence.ZERO_WEIGHT
        elif is_weight_or_state(name):
            if not _is_in_use(name, text, path):
                found = Absence.OUT_OF_SERVICE
        elif column_key(text) in _OUT_OF_USE or (not name and text.casefold() == "false"):
            under = f"under '{name}'" if name else "beside them"
            notes.warn(f"{path}: edges with '{text}' {under} are kept; to leave them out, call that column 'status'")
    return found


def _truth(text: str) -> bool | None:
    """Read a truth value or a number. Return None for any other text."""
    if text.casefold() in _TRUE | _FALSE:
        return text.casefold() in _TRUE
    number = number_in(text)
    return None if number is None else number != 0


def _is_in_use(name: str, text: str, path: Path) -> bool:
    if text.casefold() in ("", "nan", "none"):  # the file does not say
        return True
    truth = _truth(text)
    if truth is not None:
        return not truth if _key(name) in _OUT_OF_USE else truth
    word = column_key(text)
    if word in _OF_A_SWITCH:
        notes.warn(
            f"{path}: '{name}' is read as the state of a switch, so open edges are left out and closed ones kept; "
            "write 'up' and 'down' to remove the doubt"
        )
    elif word not in _IN_USE | _OUT_OF_USE:
        notes.warn(
            f"{path}: edges whose '{name}' is '{text}' are kept, as that is no known state; write 'up' or 'down'"
        )
    return word not in _OUT_OF_USE
