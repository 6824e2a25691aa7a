"""A saved run: a folder with the result, the resolved scenario and the trace. See docs/results.md."""

import csv
import io
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.errors import InputError
from saddlenet.broker.status import Status
from saddlenet.results.result import RUN_FORMAT, Result, json_ready

if TYPE_CHECKING:
    from saddlenet.results.auditor import Auditor

_FILES = (
    "result.json",
    "scenario.json",
    "trace.json",
    "record.json",
    "decisions.csv",
    "multipliers.csv",
    "outputs.csv",
)
_SOLVED_CASE = re.compile(r"solved([_-]\d+)?\.m")  # earlier releases wrote solved-2.m


def check_writable(folder: Path) -> None:
    """Before a run, so that it is not lost afterwards."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot save there, as {existing} is not a writable folder; choose another --out")


def save_run(
    folder: Path,
    result: Result,
    scenario: Mapping[str, object] | None,
    record: Mapping[str, object] | None = None,
    auditor: "Auditor | None" = None,
) -> None:
    """Into `folder`, or into its first free `run-N` if it already holds a run. Sets `result.folder`."""
    contents = {"trace.json": _json({"format": RUN_FORMAT, **result.trace}), **_tables(result)}
    if scenario is not None:
        contents["scenario.json"] = _json(scenario, indent=1)
    if record is not None:
        contents["record.json"] = _json({"format": RUN_FORMAT, **record})
    if auditor is not None:
        contents |= auditor.files(result.outputs, result.converged)
    try:
        folder.absolute().parent.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            target = folder if number == 1 else folder / f"run-{number}"
            result.folder = str(target)
            taken = any(os.path.lexists(target / name) for name in _run_files(target)) or target.is_file()
            if not taken and _publish(target, contents | {"result.json": _json(result.to_dict(), indent=1)}):
                return
    except OSError as error:
        result.folder = None
        raise InputError(f"{folder}: the run could not be saved: {error.strerror}") from None


def _run_files(folder: Path) -> list[str]:
    """The names that are a run's own."""
    return [*_FILES, *(path.name for path in folder.glob("solved*.m") if _SOLVED_CASE.fullmatch(path.name))]


def forget_run(folder: Path) -> None:
    """Remove a result that was saved when its run was only suspended."""
    with suppress(InputError, OSError):
        if read_saved(folder, "result.json").get("status") == Status.INTERRUPTED:
            for name in _run_files(folder):
                (folder / name).unlink(missing_ok=True)


def save_or_warn(
    folder: Path,
    result: Result,
    scenario: Mapping[str, object] | None,
    record: Mapping[str, object] | None = None,
    auditor: "Auditor | None" = None,
) -> None:
    """The answer is worth more than its folder."""
    try:
        save_run(folder, result, scenario, record, auditor)
    except InputError as error:
        result.warnings.append(str(error))


def _publish(target: Path, contents: Mapping[str, str]) -> bool:
    """A new folder appears whole; in an existing one, result.json appears last. False if another run took it."""
    exists = target.is_dir()
    scratch = Path(tempfile.mkdtemp(prefix=".saving-", dir=target if exists else target.absolute().parent))
    try:
        staged = scratch / "run"
        staged.mkdir()
        for name, text in contents.items():
            (staged / name).write_text(text, encoding="utf-8", newline="")
        if not exists:
            try:
                staged.rename(target)
            except OSError:
                if target.exists():
                    return False
                raise
            return True
        try:
            (target / "trace.json").touch(exist_ok=False)  # claims the folder
        except FileExistsError:
            return False
        for name in contents:
            (staged / name).replace(target / name)
        return True
    finally:
        shutil.rmtree(scratch)


def write_whole(path: Path, content: bytes) -> None:
    """For files that can be made again, such as a report: a reader sees the old one or the new, never a part."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: could not be written: {error.strerror}; choose another --out") from None


def _json(data: object, indent: int | None = None) -> str:
    # A cost object cannot be saved; its place is marked so that the file says why it will not load.
    return (
        json.dumps(
            json_ready(data), indent=indent, ensure_ascii=False, default=lambda item: f"<{type(item).__name__} object>"
        )
        + "\n"
    )


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """For spreadsheets: a byte-order mark, and an apostrophe before any text that would be taken for a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    for row in rows:
        writer.writerow(
            [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        )
    return "\ufeff" + buffer.getvalue()


def _tables(result: Result) -> dict[str, str]:
    decisions = ((name, k, value) for name, x in result.x.items() for k, value in enumerate(x.tolist()))
    tables = {"decisions.csv": csv_text(("name", "index", "value"), decisions)}
    if result.multipliers:
        tables["multipliers.csv"] = csv_text(("row", "multiplier"), result.multipliers.items())
    if result.outputs:
        rows = ((table, name, value) for table, entries in result.outputs.items() for name, value in entries.items())
        tables["outputs.csv"] = csv_text(("table", "name", "value"), rows)
    return tables


def read_saved(folder: Path, name: str) -> dict[str, Any]:
    """One of a run's JSON files, with its format checked."""
    path = folder / name
    try:
        data = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give a folder written by `saddlenet run --out`") from None
    except ValueError as error:
        raise InputError(f"{path}: damaged: {error}") from None
    if not isinstance(data, dict) or not isinstance(data.get("format"), int):
        raise InputError(f"{path}: not a file of a saved run, as it has no format version")
    if data.pop("format") != RUN_FORMAT:
        raise InputError(f"{path}: saved by a later release, in a format after {RUN_FORMAT}; upgrade saddlenet")
    return data


def load_run(folder: str | os.PathLike[str]) -> Result:
    """A saved run, with its trace."""
    data, trace = read_saved(Path(folder), "result.json"), read_saved(Path(folder), "trace.json")
    try:
        result = result_from(data, trace)
    except (TypeError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{folder}: the saved run is damaged: {error}") from None
    result.folder = os.fspath(folder)
    return result


def result_from(data: Mapping[str, Any], trace: Mapping[str, object]) -> Result:
    """The reverse of `Result.to_dict`."""
    result = Result(**{item.name: data[item.name] for item in fields(Result) if item.name in data})
    result.x, result.trace = _arrays(result.x), _arrays(trace)
    if result.reference is not None:
        result.reference["x"] = _arrays(result.reference["x"])
    for solution in result.solutions:
        solution["x"] = _arrays(solution["x"])
    return result


def _arrays(lists: Mapping[str, object]) -> dict[str, Array]:
    return {name: np.array(values, dtype=float) for name, values in lists.items()}
