"""Finds the two columns of a table that name the ends of a link, and the direction of a matrix."""

import re
from collections.abc import Sequence

from saddlenet.scenarios import notes
from saddlenet.scenarios.tables.cells import keys_in

_STARTS = keys_in("from source src sender origin start tail parent tx f fbus frombus fromnode u i von")
_ENDS = keys_in("to target dst dest destination receiver end head child rx t tbus tobus tonode v j nach")
_NO_NAMES = keys_in("port time timestamp date delay latency rtt ms loss lat lon weight")
_SUFFIXES = (("0", "1"), ("1", "2"), ("a", "b"), ("i", "j"))
_NO_DIRECTION = re.compile(r"([^\W_]+)[ _-]to[ _-]\1", re.IGNORECASE)  # as in "end-to-end"
_OF_ROWS = re.compile(r"\brows?\b|↓", re.IGNORECASE)
_OF_COLUMNS = re.compile(r"\bcol(umn)?s?\b|→", re.IGNORECASE)


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def headed_as(headings: Sequence[str], end: str) -> list[int]:
    """The columns that are headed as a link's "start", or as its "end". Whole words come before single letters."""
    wanted = _STARTS if end == "start" else _ENDS
    named = {k: _words(heading) for k, heading in enumerate(headings)}
    found = [k for k, words in named.items() if wanted.intersection(words) and _NO_NAMES.isdisjoint(words)]
    return sorted(found, key=lambda k: all(len(word) == 1 for word in wanted.intersection(named[k])))


def end_columns(headings: Sequence[str]) -> tuple[int, int] | None:
    """The columns of a link's start and end: `from` and `to`, `source` and `target`, `bus0` and `bus1`, and so on."""
    starts = headed_as(headings, "start")
    ends = headed_as(headings, "end")
    if starts and ends and starts[0] != ends[0]:
        return starts[0], ends[0]
    named = [_words(heading) for heading in headings]
    for k, words in enumerate(named):
        for first, second in _SUFFIXES:
            partner = [*words[:-1], second]
            if words[-1:] == [first] and words[:-1] and _NO_NAMES.isdisjoint(words) and partner in named:
                return k, named.index(partner)
    return None


def rows_receive(corner: str, place: str, matters: bool) -> bool:
    """Whether the corner of a matrix says that its rows are the receivers, as `to\\from` does.

    A lone `to` names the rows if pandas wrote it, but a person may mean the columns. So it gets a warning if the
    direction `matters`.
    """
    words = [word for word in _words(_NO_DIRECTION.sub("", corner)) if len(word) > 1]
    receives = [word in _ENDS for word in words if word in _STARTS | _ENDS]
    if not receives:
        return False
    names_both = len(set(receives)) > 1
    rows = _OF_ROWS.search(corner)
    columns = _OF_COLUMNS.search(corner)
    if rows and columns:
        return receives[0] == (rows.start() < columns.start())
    if columns and not names_both:
        return not receives[0]
    if receives[0] and matters and not (names_both or rows):
        notes.warn(
            f"{place}: the corner '{corner}' was taken to name the rows, so each column sends to the rows; "
            "write 'to\\from' there to confirm that, or 'from\\to' if the rows send"
        )
    return receives[0]
