"""Finds the two columns of a table that name the ends of a link."""

import re
from collections.abc import Sequence

from saddlenet.scenarios.tables import keys_in

_STARTS = keys_in("from source src sender origin start tail parent tx f fbus frombus fromnode u i von")
_ENDS = keys_in("to target dst dest destination receiver end head child rx t tbus tobus tonode v j nach")
_NO_NAMES = keys_in("port time timestamp date delay latency rtt ms loss lat lon weight")
_SUFFIXES = (("0", "1"), ("1", "2"), ("a", "b"), ("i", "j"))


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
