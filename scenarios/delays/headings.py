"""What the headings of a table of delays mean."""

import re
import unicodedata

from saddlenet.scenarios.delays.measurements import unit_named
from saddlenet.scenarios.tables.cells import Cell, keys_in

_DELAY = keys_in("delay delays latency latencies rtt rtts owd ping roundtrip oneway latenz latence latencia")
_ROUND_TRIP = keys_in("rtt rtts ping roundtrip roundtrips twoway")
_ONE_WAY = keys_in("owd oneway")
_NO_DELAY = keys_in(
    "jitter ipdv std stddev stdev mdev dev deviation var variance variation loss lost seq count id no nr number "
    "timestamp date sent received ttl size bytes interval"
)
_MEAN = keys_in("avg average mean")
_TYPICAL = _MEAN | keys_in("median p50")
_STATISTICS = _TYPICAL | keys_in("count std stddev stdev mdev var variance min minimum max maximum p90 p95 p99")
_SEQUENCE = keys_in("seq seqno seqnum sequence")
_COUNTER = _SEQUENCE | keys_in(
    "t n no nr id index unnamed hour period sample packet probe timestamp ts epoch date datetime snapshot "
    "interval year month day ttl size bytes"
)
_LOSS = keys_in("loss lost dropped timeout")
_STATUS = keys_in("status success ok result outcome reachable alive")
_ERROR = keys_in("error err exception failure failed")
_HOST = keys_in("host hostname server ip address peer node agent")
_LINK = keys_in("link edge pair path")


def words(heading: Cell) -> list[str]:
    """'roundTripTime (µs)' gives roundtrip, time and μs."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", str(heading))).casefold()
    text = re.sub(r"(round|one|two)[\W_]?(trips?|way)", r" \1\2 ", text)
    text = re.sub(r"(rtt|latency|delay)(?=[mμun]s\b)", r"\1 ", text)
    return re.findall(r"[^\W_]+", text)


def unit_in(heading: Cell) -> str | None:
    """A unit stands last or in brackets: the 'us' of 'us_east_delay' and of 'delay_to_us' is a country."""
    parts = words(heading)
    bracketed = [word for inside in re.findall(r"[(\[](.*?)[)\]]", str(heading)) for word in words(inside)]
    last = [] if parts[-2:] in (["to", "us"], ["from", "us"]) else parts[-1:]
    anywhere = [word for word in parts if word not in ("s", "us", "step", "second")]
    return next(filter(None, map(unit_named, [*bracketed, *last, *anywhere])), None)


def unit_in_title(title: str) -> str | None:
    """A title may speak of other times, as in 'every 5 s', so only 'in ms', 'unit: ms' and '(ms)' count."""
    named = re.findall(r"(?:\bin |\bunits?\s*[:=]\s*|[(\[])([^\W\d]+)(?![\w-])", title, re.IGNORECASE)
    return next(filter(None, (unit_named(word) for word in named if word != "US")), None)


def round_trip_in(heading: Cell) -> bool | None:
    """None if the heading does not say."""
    parts = set(words(heading))
    if parts & _ONE_WAY:
        return False
    return True if parts & _ROUND_TRIP else None


def names_a_delay(heading: Cell) -> bool:
    parts = words(heading)
    is_a_unit = parts in (["ms"], ["steps"])
    return is_a_unit or (not _DELAY.isdisjoint(parts) and _NO_DELAY.isdisjoint(parts))


def names_the_typical(heading: Cell) -> bool:
    return not _TYPICAL.isdisjoint(words(heading))


def names_the_mean(heading: Cell) -> bool:
    return not _MEAN.isdisjoint(words(heading))


def is_a_statistic(cell: Cell) -> bool:
    """Whether the cell is a word such as 'count' or 'mean', alone or beside a word for a delay or its unit."""
    rest = [word for word in words(cell) if word not in _DELAY and not unit_named(word)]
    return len(rest) == 1 and rest[0] in _STATISTICS


def names_another_quantity(heading: Cell) -> bool:
    return not (_NO_DELAY | _LOSS).isdisjoint(words(heading))


def names_a_counter(heading: Cell) -> bool:
    return not _COUNTER.isdisjoint(words(heading)) or words(heading) in ([], ["step"])


def names_a_time(heading: Cell) -> bool:
    """Which may be a clock's, or the time that a packet took."""
    return not {"time", "elapsed"}.isdisjoint(words(heading))


def names_an_instant(heading: Cell) -> bool:
    """If its column holds numbers. The same words may head the names of a link's ends."""
    return not {"t", "start", "end", "tx", "rx"}.isdisjoint(words(heading))


def names_a_sequence(heading: Cell) -> bool:
    return not _SEQUENCE.isdisjoint(words(heading))


def names_a_loss(heading: Cell) -> bool:
    return not _LOSS.isdisjoint(words(heading))


def names_a_status(heading: Cell) -> bool:
    return not _STATUS.isdisjoint(words(heading))


def names_an_error(heading: Cell) -> bool:
    return not _ERROR.isdisjoint(words(heading))


def names_a_host(heading: Cell) -> bool:
    return not _HOST.isdisjoint(words(heading))


def names_a_link(heading: Cell) -> bool:
    return not _LINK.isdisjoint(words(heading))
