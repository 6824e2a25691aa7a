"""The cells of an Excel workbook's visible sheets."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.text import read_bytes

MAX_UNPACKED_BYTES = 256 * 2**20  # a workbook is a zip archive
UNCALCULATED = "\x01"  # begins a cell whose formula has no saved value; the cell's name follows

Sheet = TypeVar("Sheet")


def read_sheets(path: Path, make: Callable[[str, Iterator[list[object]]], Sheet]) -> list[Sheet]:
    """`make` gets each sheet's place, for messages, and its rows."""
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES // 2**20
                raise InputError(f"{path} unpacks to more than the limit of {limit} MiB; keep only the sheet needed")
            # Some programs save 0 for every formula, and ask whoever opens the file to calculate.
            stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            pairs = zip(_visible(content, values=True), _visible(content, values=False), strict=True)
            return [make(f"{path}, sheet '{saved.title}'", _rows(saved, typed, stale)) for saved, typed in pairs]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise InputError(
            f"{path} is not a readable Excel workbook ({error}); save it again as .xlsx, without a password, or as .csv"
        ) from None


def _visible(content: bytes, *, values: bool) -> Iterator[Any]:
    import openpyxl

    for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values).worksheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # some programs record a wrong size
            yield sheet


def _rows(saved: Any, typed: Any, stale: bool) -> Iterator[list[object]]:
    def content(cell: Any, source: Any) -> object:
        missing = (cell.value is None and cell.data_type != "str") or (stale and cell.value == 0)
        return UNCALCULATED + source.coordinate if source.data_type == "f" and missing else cell.value

    for cells, sources in zip(saved.iter_rows(), typed.iter_rows(), strict=True):
        yield list(map(content, cells, sources))
