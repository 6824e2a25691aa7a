"""Repeats the papers' experiments, and writes a page of results for each paper."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from saddlenet.broker.errors import InputError, suggest
from saddlenet.report.canvas import paper_style
from saddlenet.report.page import Page
from saddlenet.results.result import RUN_FORMAT, json_ready
from saddlenet.results.run_folder import check_writable, csv_text, write_whole
from saddlenet.studies.reproduce import dual_papers, primal_papers
from saddlenet.studies.reproduce.findings import ComparedValue, Findings

Experiment = Callable[[], Findings]

PAPERS: dict[str, tuple[str, list[Experiment]]] = {
    "ddpg": (
        "Wang and Hu, Distributed Optimization with Coupling Constraints Based on Dual Proximal Gradient Method in "
        "Multi-Agent Networks",
        [dual_papers.ELECTRICITY],
    ),
    "cdpg": (
        "Wang and Hu, Distributed Optimization with Coupling Constraints in Multi-Cluster Networks Based on Dual "
        "Proximal Gradient Method",
        [dual_papers.COMMODITY, dual_papers.EMISSIONS],
    ),
    "asyn-ddpg": (
        "Wang and Hu, Duality-Based Distributed Optimization with Communication Delays in Multi-Cluster Networks",
        [dual_papers.DELAYED_COMMODITY],
    ),
    "push-sum": (
        "Zimmermann, Tatarenko, Willert and Adamy, Projected Push-Sum Gradient Descent-Ascent for Convex Optimization "
        "with Application to Economic Dispatch Problems",
        [primal_papers.economic_dispatch],
    ),
    "primal-dual": (
        "Zhu and Martínez, On distributed convex optimization under inequality and equality constraints via "
        "primal-dual subgradient methods",
        [primal_papers.NETWORK_UTILITY, primal_papers.PENALTY_EQUALITY],
    ),
}


def reproduce_papers(
    paper: str | None, out: Path, formats: Sequence[str]
) -> Iterator[tuple[Path, list[str], list[list[str]]]]:
    """Run the experiments of one paper, or of all if `paper` is None, and save the results under `out`.

    For each paper, yield the path of its page, and the header and the rows of its table.
    """
    if paper is not None and paper not in PAPERS:
        raise InputError(f"unknown paper '{paper}'; {suggest(paper, PAPERS)}")
    check_writable(out)
    for name in [paper] if paper else PAPERS:
        title, experiments = PAPERS[name]
        with paper_style():
            found = [experiment() for experiment in experiments]
            path = _page(name, title, found).save(out / name, formats)
        _save_numbers(out / name, found)
        rows = [[findings.history.result.scenario, *line] for findings in found for line in findings.lines]
        yield path, [name, *ComparedValue._fields], rows


def _page(name: str, title: str, found: Sequence[Findings]) -> Page:
    page = Page(f"{name}, as published")
    page.paragraph(f"{title}. `true` is the central solution of the printed data.")
    for findings in found:
        result = findings.history.result
        page.table(
            f"{result.scenario}: {result.algorithm}", ComparedValue._fields, findings.lines, range(4), scrolls=False
        )
        for note in findings.notes:
            page.paragraph(note)
        page.figures(findings.plates)
    return page


def _save_numbers(folder: Path, found: Sequence[Findings]) -> None:
    experiments = {}
    for findings in found:
        result = findings.history.result
        columns = {"steps": findings.history.steps, **findings.curves}
        rows = json_ready(np.column_stack(list(columns.values())))
        write_whole(folder / f"{result.scenario}.csv", csv_text(list(columns), rows).encode())
        experiments[result.scenario] = {
            "algorithm": result.algorithm,
            "parameters": result.parameters,
            "steps": result.steps,
            "values": [line._asdict() for line in findings.lines],
        }
    saved = json_ready({"format": RUN_FORMAT, "experiments": experiments})
    write_whole(folder / "values.json", json.dumps(saved, indent=1, ensure_ascii=False).encode())
