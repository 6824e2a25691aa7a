"""Delays from a table: a series, a list by link or by host, or a matrix between agents or regions."""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from statistics import fmean

from saddlenet.broker.errors import InputError, suggest
from saddlenet.scenarios import notes
from saddlenet.scenarios.delays import headings
from saddlenet.scenarios.delays.cells import ROWS_ABOVE, Cells, heading_row, is_blank, is_lost, is_quantity, read_cells
from saddlenet.scenarios.delays.measurements import MOST_PACKETS, Measurements, Series, in_sequence, unit_named
from saddlenet.scenarios.delays.statuses import are_flags, failed_by_error, failed_by_status
from saddlenet.scenarios.tables.cells import (
    CellTable,
    TableRow,
    column_key,
    is_number,
    is_units_row,
    keys_in,
    numeric_body,
)
from saddlenet.scenarios.tables.link_ends import end_columns, headed_as, rows_receive

_PREFERRED = ("delay", "latency", "ms", "steps")  # these headings win over others, in this order
_CLOCK = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?![.\d])|\d\d?:\d\d\b")  # a date or a time of day, but no address
_YES = keys_in("true yes y")
_NO = keys_in("false no n")
_LINK_SEPARATORS = ("<->", "->", "→", "--", " - ", "-")

Ends = tuple[str | None, str | None]


def read_delay_table(path: Path, text: str, column: str | None, encoding: str | None) -> Measurements:
    """`column` is the heading or the number of the column of delays, if the user gave it."""
    cells = read_cells(path, text, encoding)
    matrix = _matrix(cells) if column is None else None
    return matrix or _Columns(cells).read(column)


def _title(table: CellTable, header: TableRow) -> str:
    return " ".join(str(cell) for row in table.rows if row.line < header.line for cell in row.cells)


def _matrix(cells: Cells) -> Measurements | None:
    """A row of names, above rows that each begin with one of them. Rows send, unless the corner says otherwise."""
    table = cells.table
    for position, header in enumerate(table.rows[:ROWS_ABOVE]):
        body = table.rows[position + 1 :]
        if len(header.cells) < 2 or not 2 <= len(body) <= 2 * len(header.cells):
            continue
        senders = [table.text(row, 0) for row in body]
        names = [table.text(header, column) for column in range(len(header.cells))]
        spellings = {sender.casefold(): sender for sender in senders}
        names = [name if name in senders else spellings.get(name.casefold(), name) for name in names]
        has_corner = names[0] not in senders or len(names) > len(senders)
        receivers = names[1:] if has_corner else names
        shared = set(senders) & set(receivers)
        if 2 * len(shared) < max(len(senders), len(receivers)) or len(receivers) < 2 or is_number(names[0]):
            continue
        columns = [[row[k + 1] for row in body if not is_lost(row[k + 1])] for k in range(len(receivers))]
        if any(column and not any(map(is_quantity, column)) for column in columns):
            continue  # a list by link, whose second column has names
        if any(is_quantity(name) and name not in shared for name in receivers):
            continue
        corner = names[0] if has_corner else ""
        if len(body[0].cells) == 1 and senders[0] not in receivers:  # pandas prints the rows' name on its own line
            return _read_matrix(cells, header, body[1:], receivers, f"{senders[0]}\\{corner}")
        return _read_matrix(cells, header, body, receivers, corner)
    return None


def _read_matrix(
    cells: Cells, header: TableRow, body: list[TableRow], receivers: list[str], corner: str
) -> Measurements:
    table = cells.table
    senders = [table.text(row, 0) for row in body]
    for names in (senders, receivers):
        if len(set(names)) < len(names) or "" in names:
            raise InputError(f"{table.place(header)}: in a matrix, give every row and column a name of its own")
    for row in body:
        if len(row.cells) > len(receivers) + 1:
            raise InputError(f"{table.place(row)}: has more delays than there are names above; name every column")
    title = _title(table, header)
    unit = headings.unit_in(corner) or headings.unit_in_title(title)
    delays, unit = cells.delays((row, k + 1, unit) for row in body for k in range(len(receivers)))
    ends = [(sender, receiver) for sender in senders for receiver in receivers]
    written = [row[k + 1] for row in body for k in range(len(receivers))]
    entries = {
        (start, end): delay
        for (start, end), delay, cell in zip(ends, delays, written, strict=True)
        if delay is not None or not (is_blank(cell) or start == end)
    }
    part = f"a matrix from {len(senders):,} rows to {len(receivers):,} columns"
    turned = {(end, start): delay for (start, end), delay in entries.items()}
    is_symmetric = all(turned.get(pair, delay) == delay for pair, delay in entries.items())
    if rows_receive(corner, table.place(header), matters=not is_symmetric):
        entries = turned
        part = f"a matrix from {len(receivers):,} columns to {len(senders):,} rows"
    series = [Series([delay], *pair) for pair, delay in entries.items()]
    return Measurements(part, series, unit, headings.round_trip_in(f"{corner} {title}"))


def _header_and_body(cells: Cells) -> tuple[TableRow | None, list[TableRow]]:
    """The header is the row that names a delay, or else the last one above the data, if it is as wide."""
    table = cells.table
    header = heading_row(table)
    usual = numeric_body(cells.bare)
    if header is not None and not _is_title(header, max(len(row.cells) for row in usual), table):
        body = cells.bare.below(header)
    else:
        body = usual
        above = [row for row in table.rows if row.line < body[0].line]
        while above and _is_lost_packet(above[-1], body[0]):
            body.insert(0, above.pop())
        above = [row for row in above if not is_units_row(row)] or above
        header = above[-1] if above and _fits(above[-1], body[0], table) else None
    lines = {row.line for row in body}
    return header, [row for row in table.rows if row.line in lines]


def _is_title(row: TableRow, width: int, table: CellTable) -> bool:
    """For a row that names a delay, above rows of this width. Split at its spaces, a sentence looks like a header."""
    if len(row.cells) == width:
        return False
    if table.separator == " ":
        begins_as_a_header = headings.names_a_counter(row[0]) or headings.names_a_time(row[0])
        return not (begins_as_a_header and any(map(headings.names_a_delay, row.cells[1:width])))
    return len(row.cells) == 1


def _fits(header: TableRow, first: TableRow, table: CellTable) -> bool:
    if table.separator == " ":
        return len(header.cells) == len(first.cells)
    return len(header.cells) >= len(first.cells)


def _is_lost_packet(row: TableRow, first: TableRow) -> bool:
    """Whether a row above the `first` one with a delay is data too."""
    is_stamped = bool(_CLOCK.match(str(row[0])) and _CLOCK.match(str(first[0])))
    last = len(first.cells) - 1
    return is_lost(row[last]) and (is_stamped or len(row.cells) == len(first.cells))


class _Columns:
    """A table with a row for each packet, or for each link."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._table = table = cells.table
        self._header, self._body = _header_and_body(cells)
        self._width = max(len(row.cells) for row in self._body)
        above = [row for row in table.rows if row.line < self._body[0].line]
        self._units = above[-1] if above and is_units_row(above[-1]) else TableRow(0, ())
        header = self._header or TableRow(0, ())
        self._headings = [table.text(header, k).lstrip("#% ") for k in range(max(self._width, len(header.cells)))]
        self._title = _title(table, self._header or self._body[0])
        self._numeric = [k for k in range(self._width) if any(is_quantity(row[k]) for row in self._body)]
        self._used: set[int] = set()

    def read(self, chosen: str | None) -> Measurements:
        if self._header is None and len(self._body) == 1 and len(self._numeric) > 2 and chosen is None:
            delays, unit = self._cells.delays((self._body[0], k, None) for k in range(self._width))
            return Measurements("one line of numbers", [Series(delays)], unit, None)
        ends, by = self._ends()
        self._refuse_statistics()
        column = self._delay_column() if chosen is None else self._chosen(chosen)
        self._used.add(column)
        heading = self._headings[column]
        delays, unit = self._delays(column)
        rates = self._losses(delays)
        groups: dict[Ends, list[int]] = {}
        for k, pair in enumerate(ends):
            groups.setdefault(pair, []).append(k)
        series = []
        for pair, members in groups.items():
            own = [delays[k] for k in members]
            answered = [rates[k] for k in members if delays[k] is not None]
            known = [rate for rate in answered if rate is not None]
            if len(groups) == 1:
                own = self._with_gaps(own)
            series.append(Series(own, *pair, loss=fmean(known) if known else None))
        self._warn_of_the_rest(column)
        round_trip = headings.round_trip_in(heading)
        if round_trip is None:
            round_trip = headings.round_trip_in(self._title)
        if round_trip is None and any("icmp" in headings.words(other) for other in self._headings):
            round_trip = True
        return Measurements(f"column {self._named(column)}{by}", series, unit, round_trip)

    def _named(self, column: int) -> str:
        return f"'{self._headings[column]}'" if self._headings[column] else str(column + 1)

    def _find(self, fits: Callable[[str], bool]) -> list[int]:
        return [k for k, heading in enumerate(self._headings) if k not in self._used and fits(heading)]

    def _texts(self, column: int) -> list[str]:
        return [self._table.text(row, column) for row in self._body]

    def _label_columns(self) -> list[int]:
        """Those that hold names, and no numbers, dates or times of day."""
        worded = [k for k in range(self._width) if k not in self._numeric and k not in self._used]
        return [k for k in worded if not any(is_lost(row[k]) or _CLOCK.match(str(row[k])) for row in self._body)]

    def _ends(self) -> tuple[list[Ends], str]:
        """Each row's sender and receiver, as far as the table names them, and how it does so, in words."""
        labels = self._label_columns()
        columns = end_columns(self._headings)
        if columns and any(map(self._holds_instants, columns)):
            columns = None  # the start and the end of an interval
        if columns is None and len(labels) == 2 and self._look_like_ends(*labels):
            columns = labels[0], labels[1]
        if columns:
            self._used.update(columns)
            for row in self._body:
                if "" in (row[columns[0]], row[columns[1]]):
                    raise InputError(f"{self._table.place(row)}: a link needs both of its ends; name them")
            pairs: list[Ends] = list(zip(*map(self._texts, columns), strict=True))
            return pairs, f" from {self._named(columns[0])} to {self._named(columns[1])}"
        for column in set(self._find(headings.names_a_link)).intersection(labels):
            for separator in _LINK_SEPARATORS:
                parts = [text.split(separator) for text in self._texts(column)]
                if all(len(part) == 2 for part in parts):
                    self._used.add(column)
                    return [(start.strip(), end.strip()) for start, end in parts], f" by {self._named(column)}"
        for column in (*headed_as(self._headings, "end"), *self._find(headings.names_a_host)):
            if column in labels:
                self._used.add(column)
                return [(None, host) for host in self._texts(column)], f" by {self._named(column)}"
        return [(None, None)] * len(self._body), ""

    def _refuse_statistics(self) -> None:
        """Rows such as 'count', 'mean' and 'max' are no packets."""
        first = self._body[0]
        if sum(map(headings.is_a_statistic, first.cells)) > 1:
            raise InputError(
                f"{self._table.place(first)}: the headings take several rows; join them into one, as in 'mean_rtt_ms'"
            )
        for column in sorted(set(range(self._width)) - self._used):
            labels = dict.fromkeys(self._texts(column))
            found = [label for label in labels if headings.is_a_statistic(label)]
            if found and len(labels) > 1:
                raise InputError(
                    f"{self._table.source}: the rows {notes.some_of(found)} are statistics, and no delays of packets; "
                    "keep only the measured delays, or give a distribution, as in "
                    "`delay: {normal: [MEAN, STD], unit: ms}` with `max_delay`"
                )

    def _holds_instants(self, column: int) -> bool:
        is_timed = column in self._numeric and headings.names_an_instant(self._headings[column])
        return is_timed or bool(_CLOCK.match(str(self._body[0][column])))

    def _look_like_ends(self, first: int, second: int) -> bool:
        is_bare_list = self._header is None and (first, second) == (0, 1) and self._width == 3
        return is_bare_list or not set(self._texts(first)).isdisjoint(self._texts(second))

    def _chosen(self, name: str) -> int:
        for spelling in (str, str.casefold, column_key):
            matches = [k for k, heading in enumerate(self._headings) if heading and spelling(heading) == spelling(name)]
            if len(matches) == 1:
                return matches[0]
        if name.isdecimal() and 1 <= int(name) <= self._width:
            return int(name) - 1
        choices = [heading or str(k + 1) for k, heading in enumerate(self._headings)]
        raise InputError(f"{self._table.source} has no single column '{name}'; {suggest(name, choices)}")

    def _delay_column(self) -> int:
        named = self._find(headings.names_a_delay)
        found = [k for k in named if k in self._numeric] or named or self._unnamed_delays()
        for preferred in _PREFERRED:
            found = [k for k in found if column_key(self._headings[k]) == preferred] or found
        for is_preferred in (headings.names_the_typical, headings.names_the_mean):
            found = [k for k in found if is_preferred(self._headings[k])] or found
        if len(found) == 1:
            return found[0]
        place = self._table.place(self._header or self._body[0])
        if not found:
            raise InputError(f"{place}: no column holds delays; head one with 'delay', 'latency' or 'rtt'")
        commas = " (or they are one, with decimal commas)" if self._table.separator == "," and not self._header else ""
        matrix = "; a matrix needs names above it and on its left" if len(found) == len(self._body) > 2 else ""
        raise InputError(
            f"{place}: columns {', '.join(map(self._named, found))} may each hold the delays{commas}; "
            f"choose one, as in `delay: {{trace: FILE, column: NAME or NUMBER}}`{matrix}"
        )

    def _unnamed_delays(self) -> list[int]:
        """The columns of numbers that are not known to be something else."""
        if self._header is None and self._table.separator == " " and len(self._label_columns()) > 1:
            raise InputError(
                f"{self._table.place(self._body[0])}: this is no table, and not the output of ping, fping or irtt; "
                "put the delays in a column of their own"
            )
        numeric = [k for k in self._numeric if k not in self._used]
        if len(numeric) == 1 and not self._headings[numeric[0]]:
            return numeric
        found = numeric
        if self._header is not None:
            others = self._find(headings.names_a_counter) + self._find(headings.names_another_quantity)
            found = [k for k in numeric if k not in others]
            # Beside another column of numbers, a time that only rises is a clock's.
            found = [k for k in found if not (headings.names_a_time(self._headings[k]) and self._rises(k))] or found
        with_unit = [k for k in found if any(is_quantity(row[k]) and not is_number(row[k]) for row in self._body)]
        return with_unit or found

    def _rises(self, column: int) -> bool:
        values = [self._cells.number(row, column)[0] for row in self._body if is_quantity(row[column])]
        return values == sorted(values)

    def _delays(self, column: int) -> tuple[list[float | None], str | None]:
        usual = headings.unit_in(self._headings[column]) or headings.unit_in(self._units[column])
        usual = usual or headings.unit_in_title(self._title)
        units = [usual] * len(self._body)
        for other in self._find(lambda heading: column_key(heading) in ("unit", "units")):
            self._used.add(other)
            units = [unit_named(text) or usual for text in self._texts(other)]
        return self._cells.delays((row, column, unit) for row, unit in zip(self._body, units, strict=True))

    def _losses(self, delays: list[float | None]) -> list[float | None]:
        """Each row's rate of loss, if a column gives one. A row that a column marks as lost becomes so in `delays`."""
        rates: list[float | None] = [None] * len(delays)
        for column in self._find(lambda heading: headings.names_a_status(heading) or headings.names_an_error(heading)):
            failures = self._failures(column)
            if failures is not None:
                self._used.add(column)
                delays[:] = [None if failed else delay for failed, delay in zip(failures, delays, strict=True)]
        for column in self._find(headings.names_a_loss):
            words = [text.casefold() for text in self._texts(column)]
            is_rate = "loss" in headings.words(self._headings[column]) or self._is_percent(column)
            if set(words) <= _YES | _NO | {""} or (not is_rate and set(words) <= {"0", "1", ""}):
                self._used.add(column)
                marks = [word in _YES or word == "1" for word in words]
                delays[:] = [None if lost else delay for lost, delay in zip(marks, delays, strict=True)]
            elif is_rate:
                self._used.add(column)
                rates = [self._rate(row, column) for row in self._body]
        return rates

    def _failures(self, column: int) -> list[bool] | None:
        """Whether each row failed, by a column of statuses or errors. None if its numbers do not tell."""
        heading = self._headings[column]
        texts = self._texts(column)
        is_code = "status" in headings.words(heading) or not are_flags(texts)
        if column in self._numeric and is_code:
            return None  # as a code, 0 means success as often as failure
        if headings.names_an_error(heading):
            return failed_by_error(texts)
        return failed_by_status(texts, f"{self._table.source}: column {self._named(column)}")

    def _is_percent(self, column: int) -> bool:
        heading = f"{(self._header or self._units)[column]} {self._units[column]}"
        return bool(re.search(r"%|percent|pct", heading, re.IGNORECASE))

    def _rate(self, row: TableRow, column: int) -> float | None:
        if is_lost(row[column]):
            return None
        value, unit = self._cells.number(row, column)
        is_percent = unit == "%" or self._is_percent(column)
        rate = value / 100 if is_percent else value
        if not 0 <= rate <= 1:
            place = self._table.place(row, column)
            raise InputError(f"{place}: a loss of '{row[column]}' is no probability; for percent, put % in the heading")
        if rate and not is_percent:
            notes.warn(
                f"{self._table.source}: column {self._named(column)} was taken as a probability, with 1 for all "
                "packets; for percent, put % in its heading"
            )
        return rate

    def _with_gaps(self, delays: list[float | None]) -> list[float | None]:
        """With a lost packet for every sequence number that is skipped."""
        for column in self._find(headings.names_a_sequence):
            texts = self._texts(column)
            numbers = [int(text) for text in texts if re.fullmatch(r"\d{1,18}", text)]
            distinct = sorted(set(numbers))
            steps = [later - earlier for earlier, later in pairwise(distinct)]
            if len(distinct) == len(texts) and 1 in steps and sum(steps) < MOST_PACKETS:
                return in_sequence(dict(zip(numbers, delays, strict=True)), distinct[0])
        return delays

    def _warn_of_the_rest(self, column: int) -> None:
        source = self._table.source
        unused = [
            self._named(k)
            for k in self._numeric
            if k not in self._used
            and not (headings.names_a_counter(self._headings[k]) or headings.names_a_time(self._headings[k]))
        ]
        if unused:
            notes.warn(f"{source}: the delays are in column {self._named(column)}; not used: {', '.join(unused)}")
        for k in self._label_columns():
            if len(set(self._texts(k))) > 1:
                notes.warn(
                    f"{source}: rows that differ in column {self._named(k)} were taken together; "
                    "for a delay on each link, name its ends in columns 'from' and 'to'"
                )
