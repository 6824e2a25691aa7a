"""The page of one run."""

import json
from collections.abc import Mapping
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.report.faults import faults_of
from saddlenet.report.graph_figure import graph
from saddlenet.report.page import Page
from saddlenet.report.run_figures import curves, delays, entries_of
from saddlenet.results.result import Result
from saddlenet.results.run_folder import load_run, read_saved
from saddlenet.scenarios.scenario import Scenario, parts_of

_LONGEST_VALUE = 120


def run_page(folder: Path) -> Page:
    result, scenario = load_run(folder), _setting(folder)
    reference = result.reference or {}
    faults = faults_of(result, parts_of(scenario).network.events if scenario else (), list(result.agents))
    page = Page(f"{result.scenario}: {result.algorithm}")
    page.banner(result.status, result.message, good=result.converged)
    for warning in result.warnings:
        page.banner("warning", warning)
    page.facts(_facts(result))
    signs = {row.sign for row in parts_of(scenario).problem.rows} if scenario else set()
    page.figures([*curves(result, faults, signs), *(graph(scenario) if scenario else ()), *delays(result)])
    if not result.trace:
        page.paragraph("The run ended before its first sample, so there are no curves.")
    if scenario is None:
        page.paragraph("The folder has no usable scenario.json, so the graph and any partitions are not drawn.")
    events = [(f"{fault.start:.3f}", fault.kind, fault.message) for fault in faults]
    page.table("Events", ("seconds", "kind", ""), events, text=(1, 2))
    _compared(page, "Decisions", entries_of(result.x), entries_of(reference["x"]) if reference.get("unique") else None)
    _compared(page, "Multipliers", result.multipliers, reference.get("multipliers"))
    for title, values in result.outputs.items():
        _compared(page, title, values, None)
    agents = [
        (name, *("-" if agent.get(key) is None else str(agent[key]) for key in ("host", "pid", "steps", "restarts")))
        for name, agent in result.agents.items()
    ]
    page.table("Agents", ("name", "host", "process", "steps", "restarts"), agents, text=(0, 1))
    return page


def _setting(folder: Path) -> Scenario | None:
    """The saved scenario without its costs, which no figure needs and which a cost object leaves unreadable."""
    try:
        data = read_saved(folder, "scenario.json")
        agents = {name: (agent or {}) | {"cost": 0, "outputs": {}} for name, agent in data["agents"].items()}
        return Scenario(data | {"agents": agents})
    except InputError:
        return None


def _number(value: float | None, form: str = ".8g") -> str:
    return "-" if value is None else format(value + 0.0, form)


def _compared(page: Page, title: str, values: Mapping[str, float], best: Mapping[str, float] | None) -> None:
    def fixed(value: float | None) -> str:
        return _number(value) if value is None or not abs(value) < 1e9 else f"{round(value, 6) + 0.0:.6f}"

    rows = [(name, fixed(value), *([fixed(best.get(name))] if best else [])) for name, value in values.items()]
    page.table(title, ("name", "value", *(["reference"] if best else [])), rows)


def _parameter(value: object) -> str:
    rounded = json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.4g}"))
    text = json.dumps(rounded, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"


def _facts(result: Result) -> dict[str, str]:
    network, seconds, reference = result.network, result.seconds, result.reference
    troubles = [key for key in ("dropped", "retransmitted", "rejected", "late") if network.get(key)]
    facts = {
        "run": f"{len(result.agents):,} agents, engine {result.engine}, seed {result.seed}",
        "parameters": ", ".join(f"{name} = {_parameter(value)}" for name, value in result.parameters.items()),
        "steps": f"{result.steps:,} in {seconds['solve']:.3g} s"
        + (f" ({seconds['simulated']:.3g} s simulated)" if "simulated" in seconds else ""),
        "traffic": ", ".join(f"{network[key]:,} {key}" for key in ("messages", "bytes", *troubles)),
        "objective": _number(result.objective) + (f" (reference {reference['objective']:.8g})" if reference else ""),
        "lower bound": "" if result.lower_bound is None else _number(result.lower_bound),
        "residuals": ", ".join(f"{name} {_number(value, '.1e')}" for name, value in result.residuals.items()),
        "error": "unknown: the run has no central reference",
    }
    if reference:
        how = "against the central solution" if reference["unique"] else "in objective and feasibility"
        facts["error"] = "" if reference["error"] is None else f"{reference['error']:.1e} {how}"
    return {name: text for name, text in facts.items() if text}
