"""The function `compare`, which does from Python what the command `saddlenet compare` does."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from saddlenet.agents.algorithms.base import Algorithm
from saddlenet.api import ScenarioSource, as_scenario
from saddlenet.scenarios.inlining import plain
from saddlenet.studies.comparison.cells import Request
from saddlenet.studies.comparison.study import run_comparison
from saddlenet.studies.reporting import check_formats, write_report


def compare(
    scenario: ScenarioSource,
    algorithms: Sequence[str | type[Algorithm]] = (),
    *,
    networks: Sequence[str | os.PathLike[str]] = (),
    vary: Mapping[str, Sequence[object]] | None = None,
    changes: Mapping[str, object] | None = None,
    seeds: int = 3,
    tolerance: float = 1e-3,
    tune: bool = False,
    max_steps: int | None = None,
    timeout: float | None = None,
    engine: str = "sim",
    jobs: int | None = None,
    launcher: str = "local",
    out: str | os.PathLike[str] | None = None,
    formats: Sequence[str] = ("png",),
    tell: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Returns what `comparison.json` holds. With `out`, the runs, tables and figures are saved there.

    The options are those of the command; see docs/comparing.md. `tell` gets a line for each run that ends.
    """
    check_formats(formats := _several(formats))
    request = Request(
        scenario=as_scenario(scenario),
        algorithms=_several(algorithms),
        networks=list(map(os.fspath, _several(networks))),
        varied=plain(vary or {}),
        changes=plain(changes or {}),
        seeds=seeds,
        target=tolerance,
        max_steps=max_steps,
        timeout=timeout,
        engine=engine,
        tune=tune,
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        comparison = run_comparison(request, folder, launcher, jobs, tell)
    if comparison["interrupted"]:
        raise KeyboardInterrupt
    if out is not None:
        write_report(folder, folder, formats)
    return comparison


def _several(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | type | os.PathLike) else list(given)
