"""The page of one run."""

import json
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.report.faults import Fault, faults_of, span_of, step_axis
from saddlenet.report.graph_figure import graph
from saddlenet.report.page import Page
from saddlenet.report.presentation import presentation_for
from saddlenet.report.run_figures import convergence, curves, delays, entries_of
from saddlenet.report.timing_figures import ages, first_messages
from saddlenet.results.network_facts import describe_links
from saddlenet.results.result import Result
from saddlenet.results.run_folder import load_run, read_saved
from saddlenet.results.solutions import solutions_table
from saddlenet.results.timing_facts import describe_fates, describe_timing
from saddlenet.scenarios.public import stand_in
from saddlenet.scenarios.scenario import Scenario, parts_of

_LONGEST_VALUE = 120


def run_page(folder: Path) -> Page:
    result, scenario = load_run(folder), _setting(folder)
    reference = result.reference or {}
    names = [member.name for member in parts_of(scenario).problem.members] if scenario else []
    faults = faults_of(result, parts_of(scenario).network.injected.events if scenario else (), names)
    page = Page(f"{result.scenario}: {result.algorithm}")
    page.banner(result.status, result.message, good=result.converged)
    for warning in result.warnings:
        page.banner("warning", warning)
    solved = presentation_for(scenario, result) if scenario else None
    if solved is not None:
        solved.add_overview(page, result)
        page.heading("The run")
    page.facts(_facts(result) | (_setting_facts(scenario) if scenario else {}))
    signs = {row.sign for row in parts_of(scenario).problem.rows} if scenario else set()
    series = () if solved else curves(result, faults, signs)
    of_messages = [*delays(result), *ages(result), *first_messages(result)]
    page.figures([*convergence(result, faults), *series, *(graph(scenario) if scenario else ()), *of_messages])
    if not result.trace:
        page.paragraph("The run ended before its first sample, so there are no curves.")
    if scenario is None:
        page.paragraph("The folder has no usable scenario.json, so the graph and any partitions are not drawn.")
    page.table("Events", ("seconds", "steps", "kind", ""), _event_rows(result, faults), text=(2, 3))
    page.table("Changes", *solutions_table(result.solutions), text=(2, 6))
    if solved is None:
        best = entries_of(reference["x"]) if reference.get("unique") else None
        _compared(page, "Decisions", entries_of(result.x), best)
    elif result.outputs:
        solved.add_details(page)
    _compared(
        page, "Multipliers", solved.own_multipliers if solved else result.multipliers, reference.get("multipliers")
    )
    for title, values in (solved.own_outputs if solved else result.outputs).items():
        _compared(page, title, values, None)
    agents = [
        (name, *("-" if agent.get(key) is None else str(agent[key]) for key in ("host", "pid", "steps", "restarts")))
        for name, agent in result.agents.items()
    ]
    page.table("Agents", ("name", "host", "process", "steps", "restarts"), agents, text=(0, 1))
    header = ("from", "to", "round trip (ms)", "99%", "longest", "staleness (steps)", "silence (ms)", "reconnections")
    page.table("Measured links", header, list(map(_link_row, result.network.get("links", []))), text=(0, 1))
    return page


def _event_rows(result: Result, faults: Sequence[Fault]) -> list[tuple[str, ...]]:
    """The steps are those at which the curves have their marks."""
    rows: list[tuple[str, ...]] = []
    steps = step_axis(result, faults)[1] if result.trace else None
    for fault in faults:
        span = () if steps is None else span_of(fault, result, steps, True)[: 1 + (fault.end is not None)]
        rows.append((f"{fault.start:.3f}", "-".join(f"{step:,.0f}" for step in span), fault.kind, fault.message))
    return rows


def _link_row(link: Mapping[str, Any]) -> tuple[str, ...]:
    trips = (link["rtt_ms"][key] for key in ("median", "p99", "max"))
    figures = *trips, link["staleness_steps"]["median"], link["longest_silence_ms"], link["reconnections"]
    return link["from"], link["to"], *(_number(figure, ".6g") for figure in figures)


def _setting_facts(scenario: Scenario) -> dict[str, str]:
    data, parts = scenario.to_dict(), parts_of(scenario)
    rows = (
        f"{name} {kind.replace('_', ' ')} {side:g}"
        for name, row in data.get("coupling", {}).items()
        for kind, side in row.items()
        if side is not None
    )
    network = dict(data.get("network", {}))
    described = network.pop("description", "")
    shown = "; ".join(
        [*[described] * bool(described), *(f"{key} = {_parameter(value)}" for key, value in network.items())]
    )
    facts = {
        "coupling": ", ".join(islice(rows, 10)) + ", ..." * (len(data.get("coupling", {})) > 10),
        "network" if parts.network.inject else "network (not injected)": shown or "nothing injected",
    }
    return {name: text for name, text in facts.items() if text}


def _setting(folder: Path) -> Scenario | None:
    """The saved scenario without its costs, which no figure needs and which a cost object leaves unreadable."""
    try:
        data = read_saved(folder, "scenario.json")
        if data.get("public"):
            return stand_in(data)
        costless = {"cost": 0, "outputs": {}}
        # Any key of an area is an addition to its grid, which makes it dense, and which AC refuses.
        agents = {
            name: (agent or {}) | (costless if agent or "grid" not in data else {})
            for name, agent in data["agents"].items()
        }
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
    facts = {
        "run": f"{len(result.agents):,} agents, engine {result.engine}, seed {result.seed}",
        "parameters": ", ".join(f"{name} = {_parameter(value)}" for name, value in result.parameters.items()),
        "iterations": "" if result.iterations is None else f"{result.iterations:,}",
        "steps": f"{result.steps:,} in {seconds['solve']:.3g} s"
        + (f" ({seconds['simulated']:.3g} s simulated)" if "simulated" in seconds else ""),
        "traffic": ", ".join([*(f"{network[key]:,} {key}" for key in ("messages", "bytes")), *describe_fates(network)]),
        "timing": describe_timing(network),
        "shielded": network.get("shielded") or "",
        "links": describe_links(network.get("links", [])),
        "objective": _number(result.objective) + (f" (reference {reference['objective']:.8g})" if reference else ""),
        "lower bound": "" if result.lower_bound is None else _number(result.lower_bound),
        "residuals": ", ".join(f"{name} {_number(value, '.1e')}" for name, value in result.residuals.items()),
        "error": "unknown: the run has no central reference",
    }
    if reference:
        how = "against the central solution" if reference["unique"] else "in objective and feasibility"
        facts["error"] = "" if reference["error"] is None else f"{reference['error']:.1e} {how}"
    return {name: text for name, text in facts.items() if text}
