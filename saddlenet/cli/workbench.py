"""`compare`, `report` and `reproduce`."""

import json
import signal
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import saddlenet
from saddlenet.broker.errors import InputError
from saddlenet.broker.status import Status
from saddlenet.cli import options as shared
from saddlenet.cli.display import printable, table
from saddlenet.scenarios.scenario import parts_of

if TYPE_CHECKING:
    from saddlenet.studies.comparison.summary import Row

FormatOption = Annotated[
    list[str] | None,
    Option("--format", metavar="png|svg|pdf", help="Of the figures; several with commas. Default: png."),
]


def _listed(given: list[str] | None) -> list[str]:
    """An option that may be repeated, or hold several names with commas between."""
    parts = (part for entry in given or () for part in ([entry] if Path(entry).is_file() else entry.split(",")))
    return [part.strip() for part in parts if part.strip()]


def _varied(assignments: list[str] | None) -> dict[str, list[object]]:
    varied: dict[str, list[object]] = {}
    for assignment in assignments or ():
        key, _, text = (part.strip() for part in assignment.partition("="))
        if not key or not text.strip(","):
            raise InputError(f"--vary {assignment}: write KEY=A,B,C, as in --vary step=0.01,0.1")
        try:
            values = shared.parse_assignments([f"{key}=[{text}]"])[key]
        except InputError as error:
            raise InputError(str(error).replace("--set", "--vary")) from None
        assert isinstance(values, list)
        known = varied.setdefault(key, [])
        known.extend(value for value in values if value not in known)
    return varied


def compare(
    scenario: shared.ScenarioArgument,
    algorithms: Annotated[
        list[str] | None,
        Option("--algorithm", "--algorithms", metavar="A,B", help="Names, or FILE.py:CLASS. Default: all that fit."),
    ] = None,
    networks: Annotated[
        list[str] | None,
        Option("--network", "--networks", metavar="A,B", help="Profiles or files. Default: the scenario's."),
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="How many seeds, counting up from the scenario's.")] = 3,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Values of a parameter or a scenario key. Repeatable.")
    ] = None,
    assignments: shared.SetOption = None,
    tolerance: Annotated[float, Option(metavar="X", help="The error that every run is to reach.")] = 1e-3,
    tune: Annotated[bool, Option("--tune", help="Try each method's step on a grid, and report its best.")] = False,
    max_steps: Annotated[int | None, Option(metavar="N", min=1, help="Default: the scenario's, or 20,000.")] = None,
    timeout: shared.TimeoutOption = None,
    engine: Annotated[str, Option(metavar="sim|processes", help="Virtual time, or real processes.")] = "sim",
    jobs: Annotated[int | None, Option(metavar="N", min=1, help="Runs at a time. Default: one for each core.")] = None,
    launcher: Annotated[str, Option(metavar="local|ray", help="Where the runs go.")] = "local",
    out: Annotated[Path, Option(metavar="DIR", help="Runs already saved there are not repeated.")] = Path("comparison"),
    formats: FormatOption = None,
    as_json: shared.JsonOption = False,
    model: shared.ModelOption = None,
    areas: shared.AreasOption = None,
    susceptance: shared.SusceptanceOption = None,
    demand: shared.DemandOption = None,
    encoding: shared.EncodingOption = None,
) -> None:
    """Compare algorithms, networks and parameter values by what it costs to reach the same error."""
    from saddlenet.studies.comparison.cells import Request
    from saddlenet.studies.comparison.study import run_comparison
    from saddlenet.studies.reporting import check_formats, write_report

    check_formats(kinds := _listed(formats) or ["png"])
    request = Request(
        saddlenet.load(scenario, model=model, areas=areas, susceptance=susceptance, demand=demand, encoding=encoding),
        _listed(algorithms),
        _listed(networks),
        _varied(vary),
        shared.parse_assignments(assignments),
        seeds,
        tolerance,
        max_steps,
        timeout,
        engine,
        tune,
    )
    for warning in parts_of(request.scenario).notes.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts background jobs with it ignored
    comparison = run_comparison(request, out, launcher, jobs, lambda line: print(line, file=sys.stderr))
    print(json.dumps(comparison) if as_json else _readable(comparison), flush=True)
    if comparison["interrupted"]:
        print("interrupted; give the same command again to go on", file=sys.stderr)
        raise typer.Exit(130)
    print(f"wrote {write_report(out, out, kinds)}, with the CSV files and figures/ beside it", file=sys.stderr)
    raise typer.Exit(int(any(cell["status"] == Status.FAILED for cell in comparison["cells"])))


def _readable(comparison: "Row") -> str:
    from saddlenet.studies.comparison.summary import explanation, readable_table

    header, rows = readable_table(comparison)
    lines = table(header[:-1], [row[:-1] for row in rows]).split("\n")
    noted = (f"{line}  {printable(row[-1])}".rstrip() for line, row in zip(lines, [header, *rows], strict=True))
    return "\n".join([*noted, "", textwrap.fill(explanation(comparison), 100)])


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A saved run, or a comparison.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to write. Default: the same folder.")] = None,
    formats: FormatOption = None,
) -> None:
    """Make one offline HTML page of a saved run or a comparison, and figures fit for a paper."""
    from saddlenet.studies.reporting import write_report

    print(f"wrote {write_report(folder, out or folder, _listed(formats) or ['png'])}, with figures/ beside it")
    if later := sorted(folder.glob("run-*/result.json"), key=lambda path: (len(str(path)), path)):
        print(f"note: that is the first run saved in {folder}; the latest is {later[-1].parent}", file=sys.stderr)


def reproduce(
    paper: Annotated[
        str | None, Argument(metavar="[PAPER]", help="ddpg, cdpg, asyn-ddpg, push-sum or primal-dual. Default: all.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Gets a folder for each paper.")] = Path("reproduction"),
    formats: FormatOption = None,
) -> None:
    """Run a paper's experiments with its method as published, and draw its figures."""
    from saddlenet.studies.reporting import check_formats
    from saddlenet.studies.reproduce.papers import reproduce_papers

    check_formats(kinds := _listed(formats) or ["png"])
    for page, header, rows in reproduce_papers(paper, out, kinds):
        print(f"{table(header, rows, numbers=False)}\nwrote {page}\n", flush=True)
