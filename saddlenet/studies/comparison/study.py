"""Runs the cells that a comparison's folder lacks, and writes its tables there."""

import json
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from saddlenet.broker.errors import InputError, suggest
from saddlenet.broker.status import Status
from saddlenet.results.costs import COSTS, cost_to_reach, measure_of
from saddlenet.results.result import RUN_FORMAT, Result, json_ready
from saddlenet.results.run_folder import check_writable, load_run, result_from, save_run, write_whole
from saddlenet.studies.comparison.cells import Cell, Request, cells_of
from saddlenet.studies.comparison.latex import latex_table
from saddlenet.studies.comparison.pools import run_locally, run_on_ray
from saddlenet.studies.comparison.summary import Row, cells_csv, groups_of, summary_csv, trials_csv
from saddlenet.studies.comparison.tuning import tuned
from saddlenet.studies.comparison.worker import NoResult, Order, Reply

COMPARISON_FILE = "comparison.json"


class _Store:
    """Runs cells, unless the folder has them already."""

    def __init__(
        self, request: Request, folder: Path, launcher: str, jobs: int | None, tell: Callable[[str], None]
    ) -> None:
        self._request = request
        self._folder = folder
        self._launcher = launcher
        self._jobs = jobs
        self._tell = tell
        self.outcomes: dict[str, Row] = {}
        for unfinished in (folder / "cells").glob(".saving-*"):
            shutil.rmtree(unfinished, ignore_errors=True)

    def run(self, cells: Sequence[Cell]) -> dict[str, Row]:
        store, outcomes, target = self._folder / "cells", self.outcomes, self._request.target
        orders = {cell.name: cell.order for cell in cells if cell.order is not None and cell.name not in outcomes}
        total = len(outcomes) + len(orders)
        for name in orders:
            if (store / name).exists():
                outcomes[name] = _outcome(_load(store / name), name, target)
        missing = {name: order for name, order in orders.items() if name not in outcomes}
        if len(missing) < len(orders):
            self._tell(f"{len(orders) - len(missing)} of {len(orders)} runs are already in {self._folder}")
        # Runs with real processes go one at a time by default, since sharing cores would distort their timings.
        jobs = self._jobs or (1 if self._request.engine == "processes" else usable_cores())
        replies = run_on_ray(missing, self._jobs) if self._launcher == "ray" and missing else run_locally(missing, jobs)
        with closing(replies):
            for name, reply in replies:
                outcomes[name] = _keep(reply, store / name, missing[name], target)
                self._tell(f"[{len(outcomes)}/{total}] {name}: {outcomes[name]['status']}")
        return outcomes


def run_comparison(request: Request, folder: Path, launcher: str, jobs: int | None, tell: Callable[[str], None]) -> Row:
    """Run the cells that `folder` lacks, write the tables there, and return what `comparison.json` holds.

    After Ctrl-C the result has `interrupted` set, and holds the outcomes of the cells done so far.
    """
    for name, value, known in (
        ("engine", request.engine, ("sim", "processes")),
        ("launcher", launcher, ("local", "ray")),
    ):
        if value not in known:
            raise InputError(f"unknown {name} '{value}'; {suggest(value, known)}")
    _check_folder(folder)
    cells = cells_of(request)
    store = _Store(request, folder, launcher, jobs, tell)
    trials: list[Row] = []
    interrupted = False
    try:
        if request.tune:
            cells, trials = tuned(cells, store.run)
        store.run(cells)
    except KeyboardInterrupt:
        interrupted = True
    rows = [_row(cell, store.outcomes.get(cell.name)) for cell in cells]
    if all(row["status"] == Status.REFUSED for row in rows):
        raise InputError(rows[-1]["message"])
    comparison: Row = json_ready(
        {
            "format": RUN_FORMAT,
            "scenario": request.scenario.name,
            "engine": request.engine,
            "tolerance": request.target,
            "varied": list(request.varied),
            "interrupted": interrupted,
            "groups": groups_of(rows),
            "cells": rows,
            "trials": trials,
        }
    )
    for pattern in (
        "report.html",
        "trials.csv",
        "figures/error-*",
        "figures/sweep[0-9]*",
    ):  # remove these files, which would still show an earlier table
        for stale in folder.glob(pattern):
            stale.unlink()
    write_whole(folder / COMPARISON_FILE, json.dumps(comparison, indent=1).encode())
    write_whole(folder / "cells.csv", cells_csv(comparison).encode())
    write_whole(folder / "summary.csv", summary_csv(comparison).encode())
    write_whole(folder / "summary.tex", latex_table(comparison).encode())
    if trials:
        write_whole(folder / "trials.csv", trials_csv(comparison).encode())
    return comparison


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _check_folder(folder: Path) -> None:
    check_writable(folder)
    ours = (folder / COMPARISON_FILE).is_file() or (folder / "cells").is_dir()
    if not ours and folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise InputError(f"{folder}: holds files that are not a comparison's; give --out a new or empty folder")


def _load(folder: Path) -> Result:
    try:
        return load_run(folder)
    except InputError as error:
        raise InputError(f"{error}. Delete {folder} to have it run again") from None


def _keep(reply: Reply, folder: Path, order: Order, target: float) -> dict[str, object]:
    if isinstance(reply, NoResult):
        return {"status": reply.status.value, "message": reply.message}
    result = result_from(reply.result, reply.trace)
    save_run(folder, result, order.scenario | {"seed": order.seed})
    return _outcome(result, folder.name, target)


def _outcome(result: Result, name: str, target: float) -> dict[str, object]:
    costs, measure = cost_to_reach(result, target), measure_of(result)
    return {
        "status": result.status,
        "message": result.message,
        "reached": costs is not None,
        **(costs or {}),
        "measure": measure,
        "final_error": result.trace[measure][-1] if result.trace else None,
        "final_steps": result.steps,
        "wall_seconds": result.seconds["solve"],
        "folder": f"cells/{name}",
    }


def _row(cell: Cell, outcome: dict[str, object] | None) -> dict[str, object]:
    """Return a cell's row of the table. It has every field, even if the cell has not run."""
    place = {
        "algorithm": cell.algorithm,
        "network": cell.network,
        "values": cell.values,
        "seed": cell.seed,
        "tuned": dict(cell.tuned),
    }
    status = Status.REFUSED if cell.refusal else Status.NOT_RUN
    unknown = dict.fromkeys((*COSTS, "measure", "final_error", "final_steps", "wall_seconds", "folder"))
    return place | {"status": status.value, "message": cell.refusal, "reached": False} | unknown | (outcome or {})
