"""Tells what kind of file describes a network, and turns measured delays into the keys of a link."""

import re
import zlib
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError, suggest
from saddlenet.broker.links.network import LOST, one_way_loss
from saddlenet.scenarios import notes
from saddlenet.scenarios.delays.irtt_json import is_irtt, read_irtt
from saddlenet.scenarios.delays.measurements import MS_IN, Measurements, Series, in_ms, unit_named
from saddlenet.scenarios.delays.netem import has_netem, read_netem
from saddlenet.scenarios.delays.ping_output import read_ping
from saddlenet.scenarios.delays.tables import read_delay_table
from saddlenet.scenarios.document import KeyPath, Mistake, Origin, parse_document, read_document
from saddlenet.scenarios.schema import NetworkSection
from saddlenet.scenarios.tables.cells import WORKBOOK_SUFFIXES
from saddlenet.scenarios.text import MAX_FILE_BYTES, read_bytes, read_text_leniently

_TABLE_SUFFIXES = {".csv", ".tsv", ".xls", ".ods", ".numbers", *WORKBOOK_SUFFIXES}
_NETWORK_KEY = re.compile(rf"""(?m)^\s*["']?(network|{"|".join(NetworkSection.model_fields)})["']?\s*:(\s|$)""")
_JSON_LIST = re.compile(r"\s*\[[-+\d.,eE\snul]*\]\s*")
_GZIP_HEADER = zlib.MAX_WBITS | 16  # how zlib is told to expect one
_GIVE_WITH_FILE = "write it beside the file's name, as in `delay: {{trace: FILE, {}: {}}}`"


def refuse_file_keys(delay: dict[str, Any], at: KeyPath) -> None:
    """For a delay that names no file. With `--network FILE`, that has been read before `--set` takes effect."""
    for key in ("column", "host", "unit"):
        value = delay.get(key)
        if value is not None and (key != "unit" or unit_named(str(value)) in MS_IN.keys() - {"ms"}):
            raise Mistake((*at, key), f"'{value}' says how to read a file; {_GIVE_WITH_FILE.format(key, value)}")


class DelayFile:
    """A file given as a network or as a trace."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path = path
        self._encoding = encoding
        self._suffix = path.suffix.lower()

    @cached_property
    def _text(self) -> str:
        if self._suffix in _TABLE_SUFFIXES - {".csv", ".tsv"}:
            return ""
        if self._suffix != ".gz":
            return read_text_leniently(self._path, self._encoding, guess=True)
        try:  # irtt compresses its output unless it is told not to
            data = zlib.decompressobj(_GZIP_HEADER).decompress(read_bytes(self._path), MAX_FILE_BYTES)
        except zlib.error:
            data = b""
        text = data.decode(errors="replace")
        if not is_irtt(text) or len(data) == MAX_FILE_BYTES:
            limit = MAX_FILE_BYTES // 2**20
            raise InputError(f"{self._path}: only irtt's JSON, of up to {limit} MiB, is read compressed; unpack it")
        return text

    def is_document(self) -> bool:
        """Whether it holds a network's keys, in YAML or JSON."""
        if self._suffix in (".yaml", ".yml"):
            return True
        if self._suffix in _TABLE_SUFFIXES or is_irtt(self._text) or _JSON_LIST.fullmatch(self._text):
            return False
        return self._suffix == ".json" or self._text.lstrip().startswith("{") or bool(_NETWORK_KEY.search(self._text))

    def document(self, origin: Origin) -> object:
        if self._suffix in (".yaml", ".yml") or self._path.is_file():
            return read_document(self._path, origin, ("network",), self._encoding)
        return parse_document(self._text, str(self._path), origin, ("network",))  # a pipe can be read only once

    def as_network(self, key: KeyPath) -> dict[str, Any]:
        """The keys of a network that has these delays on its links. Notes are about `key`."""
        return self._keys({}, "ms", ("network", "delay"), (*key, "delay"))

    def fill_in(self, entry: dict[str, Any], at: KeyPath, key: KeyPath) -> None:
        """Replace the file's name in `entry`, which is a network, a link or an event. Notes are about its `key`."""
        given = {name: value for name, value in entry["delay"].items() if name != "trace" and value is not None}
        keys = self._keys(given, "steps", at, (*key, "delay"))
        entry["delay"] = keys.pop("delay")
        for name, value in keys.items():
            if "events" in at and name == "reorder":
                continue  # the link decides that
            if "events" in at and name != "max_delay":
                raise Mistake(at, f"{self._path.name} also gives `{name}`, but a delay spike only delays; remove that")
            if entry.setdefault(name, value) != value and name != "max_delay":
                with notes.about((*key, "delay")):
                    notes.warn(f"{self._path}: its `{name}` is not used, as the network gives one")

    def _keys(self, given: dict[str, Any], usual_unit: str, at: KeyPath, key: KeyPath) -> dict[str, Any]:
        """`given` has the keys that the user wrote beside the file's name."""
        column = given.pop("column", None)
        host = given.pop("host", None)
        unit = given.pop("unit", None)
        if unit is not None and unit_named(str(unit)) is None:
            raise Mistake((*at, "unit"), f"'{unit}' is no unit of a delay; {suggest(str(unit), ('steps', *MS_IN))}")
        with notes.about(key):
            if has_netem(self._text):
                if column or host or unit not in (None, "ms"):
                    raise Mistake(at, "a netem line has its own units, and no columns or hosts; remove that key")
                keys = read_netem(self._text, self._path.name)
                return keys | {"delay": keys["delay"] | given}
            measured = self._measurements(None if column is None else str(column))
            measured = self._answered(self._of_host(measured, host, at))
        if measured.unit is None and unit is None and len(measured.series) > 1:
            usual_unit = "ms"
        with notes.about((*key, "unit")):
            measured, unit = self._in_unit(measured, unit and unit_named(str(unit)), usual_unit, at)
        with notes.about((*key, "round_trip")):
            round_trip = self._is_round_trip(measured, given.pop("round_trip", None), unit)
        keys = _link_keys(measured.series, round_trip is True)
        source = f"{self._path.name}, {measured.part}, in {measured.unit or unit}"
        keys["delay"] |= {"unit": unit, "round_trip": round_trip, "source": source} | given
        return keys

    def _measurements(self, column: str | None) -> Measurements:
        name = str(self._path)
        if is_irtt(self._text):
            return read_irtt(self._text, name, column)
        if _JSON_LIST.fullmatch(self._text):
            return _read_list(self._text, name)
        measured = read_ping(self._text, name)
        if measured is None:
            return read_delay_table(self._path, self._text, column, self._encoding)
        if column is not None:
            raise InputError(f"{name} is {measured.part}, which has no columns; choose among hosts with `host`")
        return measured

    def _of_host(self, measured: Measurements, host: object, at: KeyPath) -> Measurements:
        if host is None:
            return measured
        hosts = [series.receiver for series in measured.series if series.receiver and series.sender is None]
        if str(host) not in hosts:
            raise Mistake((*at, "host"), f"{self._path.name} has no host '{host}'; {suggest(str(host), hosts)}")
        chosen = [series for series in measured.series if series.receiver == str(host)]
        return replace(measured, series=chosen, part=f"{measured.part}, host '{host}'")

    def _answered(self, measured: Measurements) -> Measurements:
        """Without the paths on which every packet was lost."""
        answered = [series for series in measured.series if set(series.delays) - {None}]
        if not answered:
            raise InputError(f"{self._path} has no delay, as no packet in it was answered; measure again")
        silent = [series for series in measured.series if series.delays and set(series.delays) == {None}]
        if silent:
            paths = [" to ".join(filter(None, (series.sender, series.receiver))) for series in silent]
            notes.warn(
                f"{self._path}: left out, as no packet was answered: {notes.some_of(paths)}. Their links still work "
                "in the run, with the delay of another path or none; to make them fail, give them `loss: 1` under "
                "`network.links`"
            )
        return replace(measured, series=answered)

    def _in_unit(self, measured: Measurements, said: str | None, usual: str, at: KeyPath) -> tuple[Measurements, str]:
        """The delays in steps or ms, and which of the two. The user's `unit: ms` agrees with any unit of time."""
        stated = measured.unit
        if stated is None and said is None:
            notes.warn(
                f"{self._path} does not name its unit, so its delays were taken as {usual}; put the unit in its "
                "heading, or write `delay: {trace: FILE, unit: ms}`, with steps, s, ms, us or ns"
            )
            return measured, usual
        if stated is None and said is not None:
            converted = [
                replace(series, delays=[None if delay is None else in_ms(delay, said) for delay in series.delays])
                for series in measured.series
            ]
            measured = replace(measured, series=converted, unit=said)
        elif said not in (None, stated, "ms", "steps"):
            raise Mistake((*at, "unit"), f"is {said}, but {self._path.name} says {stated}; remove this key")
        elif said is not None and (said == "steps") != (stated == "steps"):
            notes.warn(f"{self._path} is in {stated}, but `unit` is {said}, so one ms was taken as one step")
        return measured, "steps" if (said or stated) == "steps" else "ms"

    def _is_round_trip(self, measured: Measurements, said: object, unit: str) -> object:
        if said is not None:
            return said
        if measured.round_trip is None and unit != "steps":
            notes.warn(
                f"{self._path} does not say whether its delays are round trips, so they were taken as one way; "
                "say which with `round_trip: true` or `false` under `delay`"
            )
        return bool(measured.round_trip)


def _read_list(text: str, name: str) -> Measurements:
    listed = parse_document(text, name, Origin(name))
    assert isinstance(listed, list)
    delays = [None if value == LOST else value for value in listed]
    if not all(delay is None or isinstance(delay, int | float) for delay in delays):
        raise InputError(f"{name}: write the list as numbers with commas between them, and null for a lost packet")
    return Measurements("a list", [Series(delays)], None, None)


def _link_keys(all_series: list[Series], round_trip: bool) -> dict[str, Any]:
    first = all_series[0]
    if len(all_series) > 1 or first.sender is not None:
        return {"delay": {"pairs": [_pair_keys(series) for series in all_series]}}
    keys: dict[str, Any] = {"delay": _delay_keys(first)}
    if first.loss:
        keys["loss"] = one_way_loss(first.loss) if round_trip else first.loss
    return keys


def _delay_keys(series: Series) -> dict[str, Any]:
    return {"trace" if series.in_order else "samples": series.delays}


def _pair_keys(series: Series) -> dict[str, Any]:
    keys = {"from": series.sender, "to": series.receiver, "loss": series.loss} | _delay_keys(series)
    return {key: value for key, value in keys.items() if value is not None}
