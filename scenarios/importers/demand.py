"""The `--demand` option: a number, a list of numbers, or a file with a series. From Python, also arrays and Series."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.importers.demand_units import CellUnits, is_energy, power_unit, unit_of, watts
from saddlenet.scenarios.tables.cells import Cell, CellTable, TableRow
from saddlenet.scenarios.tables.row_times import follow_times
from saddlenet.scenarios.tables.series import Column, find_series, series_in
from saddlenet.scenarios.tables.time_columns import heading_words

MAX_PERIODS = 1_000  # a generator's ramp limits make one dense problem over all periods
_COLUMN_NAMES = ("demand", "load", "total demand", "total load", "system load", "pd", "p_set", "mw")
# 1,200 and 850,5 are as likely one number as two periods.
_ONE_NUMBER_OR_TWO = re.compile(r"\d{1,2},\d{3}(\.\d+)?|\d{3,},\d{1,2}|\d+,0\d+|\d{2},\d")
_OF_DEMAND = re.compile(r"load|demand|consum|verbrauch|\b(netz)?last\b")
_NOT_DEMAND = re.compile(r"\b(response|factor|shed\w*|net|residual|residuallast|error|price|cost|reactive|mvar)\b")
_ANOTHER_QUANTITY = re.compile(r"price|cost|temperat|[$€£]")
_FORECAST = re.compile(r"forecast|ahead|predict|prognos|prévision|schedul")
_ACTUAL = re.compile(r"actual|current|measured|metered|observed|\breal")
_WHOLE = re.compile(r"total|system|gesamt")


@dataclass(frozen=True)
class Demand:
    """A value for each period, the earliest first."""

    values: list[float]
    hours: list[float] | None = None
    """The length of each period, if the input tells."""
    unit: str | None = None
    """Of power or of energy, such as GW or kWh, if the input names one."""

    @property
    def power_unit(self) -> str | None:
        return self.unit and power_unit(self.unit)

    def power(self, unit: str, hours: Sequence[float]) -> list[float]:
        """Return the mean power of each period in `unit`. Values that have no unit are in that one already."""
        if self.unit is None:
            return self.values
        values = [value * watts(self.unit) / watts(unit) if self.power_unit != unit else value for value in self.values]
        if is_energy(self.unit):
            return [value / length for value, length in zip(values, hours, strict=True)]
        return values


def read_demand(given: object, encoding: str | None = None) -> Demand:
    """Read the option's text, a path, a number, a sequence or an array of numbers, or a pandas Series or DataFrame."""
    if isinstance(given, os.PathLike):
        return _from_file(Path(given), encoding)
    if isinstance(given, str):
        return _from_text(given.strip(), encoding)
    if hasattr(given, "index") and hasattr(given, "to_numpy"):
        return _from_pandas(given)
    return _from_array(given)


def _from_text(option: str, encoding: str | None) -> Demand:
    if _ONE_NUMBER_OR_TWO.fullmatch(option):
        raise InputError(
            f"--demand {option} could be one number or two periods; write one number with a decimal point and no "
            f"thousands separator, or two periods as '{option.replace(',', ', ')}'"
        )
    numbers = re.sub(r"\s*MW$", "", option, flags=re.IGNORECASE)
    try:
        values = [float(part) for part in numbers.strip("[]").split(",")]
    except ValueError:
        if not option or not (re.search(r"\.[A-Za-z]\w*$", option) or os.path.exists(os.path.expanduser(option))):
            raise InputError(
                f"--demand '{option[:60]}' is not a number, a list such as 700,850,900 or a file; give one of those"
            ) from None
        return _from_file(Path(option), encoding)
    _check_numbers(values, f"--demand {option[:60]}")
    return Demand(values, unit=None if numbers == option else "MW")


def _from_array(given: Any) -> Demand:
    refusal = InputError(
        f"demand: this {type(given).__name__} is not a number for each period; "
        "give a number, a list, an array of one dimension, a pandas Series or a file"
    )
    if isinstance(given, Mapping | bytes):
        raise refusal
    try:
        array = np.ma.asarray(given)
        if array.dtype.kind not in "iufOU" or array.size == 0 or array.squeeze().ndim > 1:
            raise refusal
        values = np.ma.filled(array.astype(float), math.nan).ravel().tolist()
    except (TypeError, ValueError):
        raise refusal from None
    _check_numbers(values, "demand")
    return Demand(values)


def _check_numbers(values: Sequence[float], source: str) -> None:
    _check_count(len(values), source)
    for period, value in enumerate(values, start=1):
        if not math.isfinite(value):
            raise InputError(f"{source}: period {period} has {value}; give finite numbers")


def _check_count(count: int, source: str) -> None:
    if count == 0:
        raise InputError(f"{source} has no periods; give a value for each")
    if count > MAX_PERIODS:
        raise InputError(
            f"{source} has {count:,} periods, more than the limit of {MAX_PERIODS:,}; solve it in shorter stretches"
        )


def _from_file(path: Path, encoding: str | None) -> Demand:
    cell_units = CellUnits()
    column = find_series(path.expanduser(), _COLUMN_NAMES, encoding, _actual_demand, cell_units.take_from)
    return _from_column(column, cell_units)


def _from_pandas(given: Any) -> Demand:
    """Read a Series or a DataFrame like the table that it would be saved as, with its index in the first columns."""
    _check_count(len(given), "demand")
    is_series = given.ndim == 1
    frame = given.to_frame("" if given.name is None else given.name) if is_series else given
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    headings = ["" if level.name is None else str(level.name) for level in levels]
    if hasattr(frame.index, "end_time"):  # a PeriodIndex
        levels = [frame.index.start_time, (frame.index + 1).start_time]
        headings = ["start", "end"]
    header = TableRow(0, (*headings, *map(str, frame.columns)))
    body = [
        TableRow(number, tuple(map(_cell, (*labels, *values))))
        for number, (values, *labels) in enumerate(zip(frame.itertuples(index=False), *levels, strict=True), start=1)
    ]
    table = CellTable("demand", [header, *body], None)
    if len(frame.columns) == 1:
        return _from_column(Column(table, header, body, len(levels)), CellUnits())
    return _from_column(series_in(table, _COLUMN_NAMES, _actual_demand), CellUnits())


def _cell(value: object) -> Cell:
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return float(value) if math.isfinite(value) else str(value)
    return str(value)


def _from_column(column: Column, cell_units: CellUnits) -> Demand:
    column = _actual_rather_than_forecast(column)
    _check_count(len(column.body), column.table.source)
    numbers, unit = unit_of(column, column.numbers(), cell_units)
    name = f"'{column.heading}'" if column.heading else f"column {column.index + 1}"
    reading = f"demand: {name}"
    if column.table.source != "demand":
        reading += f" of {Path(column.table.source).name}"
    if unit:
        reading += f", in {unit}" + " for each period" * is_energy(unit)
    notes.understood(reading)
    if _ANOTHER_QUANTITY.search(column.heading.casefold()):
        notes.warn(f"{column.table.source}: {name} is read as the demand, though it seems to be something else")
    timeline, used = follow_times(column.table, column.header, column.body, column.index)
    column.warn_of_others(used)
    return Demand([numbers[position] for position in timeline.order], timeline.hours, unit)


def _actual_demand(headings: Sequence[str]) -> int | None:
    """Choose the one heading that speaks of demand. Among several, prefer the actual demand, and then the total."""
    words = [" ".join(heading_words(heading)) for heading in headings]
    chosen = [k for k, text in enumerate(words) if _OF_DEMAND.search(text) and not _NOT_DEMAND.search(text)]
    chosen = chosen or [k for k, text in enumerate(words) if _ACTUAL.match(text) and len(text.split()) == 1]
    chosen = [k for k in chosen if not _FORECAST.search(words[k])] or chosen
    for pattern in (_ACTUAL, _WHOLE):
        chosen = [k for k in chosen if pattern.search(words[k])] or chosen
    return chosen[0] if len(chosen) == 1 else None


def _actual_rather_than_forecast(column: Column) -> Column:
    """A heading such as 'Load (forecast)' counts as 'load', but gives way to a column of the actual load."""
    if column.header is None or not _FORECAST.search(column.heading.casefold()):
        return column
    actual = _actual_demand([str(heading) for heading in column.header.cells])
    return column if actual is None else Column(column.table, column.header, column.body, actual)
