"""What a run looks like in a terminal. Names are the user's text, so nothing here is read as markup."""

import json
import math
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from saddlenet.agents.convex.arrays import Array
from saddlenet.broker.errors import InputError
from saddlenet.broker.status import Status
from saddlenet.results.network_facts import describe_links
from saddlenet.results.recorder import Observer
from saddlenet.results.result import Result
from saddlenet.results.solutions import solutions_table
from saddlenet.results.text import aligned
from saddlenet.results.text import printable as printable
from saddlenet.results.text import table as table
from saddlenet.results.timing_facts import describe_fates, describe_timing

if TYPE_CHECKING:
    from saddlenet.report.presentation import Presentation
    from saddlenet.scenarios.scenario import Scenario

_MOST_LINES = 20
_EXIT_STATUS: dict[str, int] = {Status.CONVERGED: 0, Status.INTERRUPTED: 130}


def _progress_line(news: dict[str, Any]) -> str:
    error = "" if math.isnan(news["error"]) else f"   error {news['error']:.1e}"
    return f"step {news['steps']:,}   residual {news['residual']:.1e}{error}"


def _say(line: str) -> None:
    with suppress(OSError):  # the terminal may have closed, and the run is still to be saved
        print(line, file=sys.stderr)


def _event_line(news: dict[str, Any]) -> str:
    if news["kind"] == "live":
        return f"live: {news['url']}"
    return ("change: " if news["kind"] == "change" else "") + printable(news.get("message", ""))


@contextmanager
def progress() -> Iterator[Observer]:
    """On standard error: one live line in a terminal, otherwise a line every few seconds. Events always show."""
    if not sys.stderr.isatty():
        shown = time.monotonic()

        def log(news: dict[str, Any]) -> None:
            nonlocal shown
            if line := _event_line(news):
                _say(line)
            elif news["kind"] == "progress" and time.monotonic() - shown > 3:
                shown = time.monotonic()
                _say(_progress_line(news))

        yield log
        return
    from rich.console import Console

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with console.status("starting", refresh_per_second=8) as status:

        def show(news: dict[str, Any]) -> None:
            if line := _event_line(news):
                with suppress(OSError):
                    console.print(line, soft_wrap=True)
                if news["kind"] in ("settled", "unsettled"):
                    status.update(f"{news['kind']}, and waiting for a change")
            elif news["kind"] == "progress":
                status.update(_progress_line(news))

        yield show


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{round(value, 6) + 0.0:.6f}" if abs(value) < 1e9 else f"{value:.6e}"


def compared(header: tuple[str, str], values: Mapping[str, float], best: dict[str, float] | None) -> str:
    rows = [[name, _number(value), *([_number(best[name])] if best else [])] for name, value in values.items()]
    return table([*header, *(["reference"] if best else [])], rows, most=_MOST_LINES)


def entries(x: dict[str, Array]) -> dict[str, float]:
    return {name if len(v) == 1 else f"{name}[{k}]": float(v[k]) for name, v in x.items() for k in range(len(v))}


def _size(count: float) -> str:
    unit = min(int(math.log10(max(count, 1)) // 3), 3)
    return f"{count / 1000**unit:.{min(unit, 1)}f} {('B', 'kB', 'MB', 'GB')[unit]}"


def _presentation(result: Result, scenario: "Scenario | None") -> "Presentation | None":
    """The saved scenario serves if none is given, and is the only one with the changes of a live run."""
    if scenario is None and not result.outputs:
        return None
    from saddlenet.planning.plugins import plugin_of_keys
    from saddlenet.report.presentation import presentation_for
    from saddlenet.results.run_folder import read_saved
    from saddlenet.scenarios.scenario import Scenario

    presentation = presentation_for(scenario, result) if scenario else None
    if presentation is None and result.folder and result.outputs:
        with suppress(InputError):
            saved = read_saved(Path(result.folder), "scenario.json")
            if plugin_of_keys(saved) is not None:
                return presentation_for(Scenario(saved), result)
    return presentation


def _presented_answer(result: Result, presentation: "Presentation") -> list[str]:
    blocks = [compared((name, "value"), values, None) for name, values in presentation.own_outputs.items()]
    if presentation.own_multipliers:
        blocks.append(_multipliers(result, presentation.own_multipliers))
    return blocks + presentation.terminal_blocks(result)


def _answer(result: Result) -> list[str]:
    reference = result.reference or {}
    blocks = [compared((name, "value"), values, None) for name, values in result.outputs.items()]
    if result.x and not result.outputs:
        blocks.append(
            compared(("decision", "x"), entries(result.x), entries(reference["x"]) if reference.get("unique") else None)
        )
    if result.multipliers and "prices" not in result.outputs:
        blocks.append(_multipliers(result, result.multipliers))
    return blocks


def _multipliers(result: Result, values: dict[str, float]) -> str:
    rows = compared(("row", "multiplier"), values, (result.reference or {}).get("multipliers"))
    return rows + "\n(one more unit of a row's right-hand side changes the optimal cost by minus its multiplier)"


def summary(result: Result, scenario: "Scenario | None" = None) -> str:
    reference, network, seconds = result.reference or {}, result.network, result.seconds
    processes = len({(agent["host"], agent["pid"]) for agent in result.agents.values()})
    where = "simulated" if result.engine != "processes" else f"in {processes} process{'es' * (processes > 1)}"
    blocks = [f"{printable(result.scenario)}: {result.algorithm}, {len(result.agents):,} agents {where}"]
    blocks[0] = "\n".join([blocks[0], *map(printable, result.reading)])
    presentation = _presentation(result, scenario)
    blocks += _presented_answer(result, presentation) if presentation else _answer(result)

    if result.solutions:
        blocks.append(table(*solutions_table(result.solutions), numbers=False, most=_MOST_LINES))

    facts = {"status": f"{result.status}: {result.message}"}
    if modified := result.parameters.get("modified"):
        facts["method"] = printable(f"our modified {result.algorithm}, not the paper's: {modified}")
    if result.objective is not None:
        facts["objective"] = _number(result.objective) + (
            f" (reference {_number(reference['objective'])})" if reference else ""
        )
    if result.lower_bound is not None:
        facts["lower bound"] = _number(result.lower_bound)
    if result.optimal_value is not None:
        facts["agents' value"] = f"{_number(result.optimal_value)} (their own estimate of the optimum)"
    if reference.get("error") is not None:
        how = (
            "against the central solution"
            if reference["unique"]
            else "in objective and feasibility, as the optimum may not be unique"
        )
        facts["error"] = f"{reference['error']:.1e} {how}"
    simulated = f", {seconds['simulated']:.3g} s simulated" if "simulated" in seconds else ""
    if result.iterations is not None:
        facts["iterations"] = f"{result.iterations:,}"
    facts["steps"] = f"{result.steps:,} in {seconds['solve']:.2f} s (start-up {seconds['startup']:.2f} s{simulated})"
    fates = describe_fates(network)
    delays = [f"delays up to {network['max_delay']:g} {network['delay_unit']}"] if network["max_delay"] else []
    facts["traffic"] = ", ".join([f"{network['messages']:,} messages", _size(network["bytes"]), *fates, *delays])
    if timing := describe_timing(network):
        facts["timing"] = timing
    if network.get("shielded"):
        facts["shielded"] = network["shielded"]
    if measured := describe_links(network.get("links", [])):
        facts["links"] = printable(measured)
    if result.folder:
        facts["saved in"] = result.folder
    return "\n\n".join([*blocks, aligned(facts)])


def show(result: Result, as_json: bool, scenario: "Scenario | None" = None) -> None:
    for warning in result.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if as_json and not result.converged:
        print(f"{result.status}: {result.message}", file=sys.stderr)
    print(json.dumps(result.to_dict()) if as_json else summary(result, scenario))


def finish(result: Result, as_json: bool, scenario: "Scenario | None" = None) -> None:
    """Print the result, and exit with its status. With its scenario, a grid is shown as one."""
    show(result, as_json, scenario)
    raise typer.Exit(_EXIT_STATUS.get(result.status, 1))
