"""`deploy` and `broker`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import saddlenet
from saddlenet.broker.errors import InputError
from saddlenet.cli import display
from saddlenet.cli import options as shared
from saddlenet.deploy.bundle_file import DEFAULT_PORT


def deploy(
    scenario: shared.ScenarioArgument,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    algorithm: shared.AlgorithmOption = None,
    network: shared.NetworkOption = None,
    seed: shared.SeedOption = None,
    tolerance: shared.ToleranceOption = None,
    max_steps: shared.MaxStepsOption = None,
    timeout: shared.TimeoutOption = None,
    assignments: shared.SetOption = None,
    relay: Annotated[bool, Option("--relay", help="Start every agent with --relay.")] = False,
    reference: Annotated[bool, Option(help="Write the whole scenario too, for the broker to report the error.")] = True,
    image: Annotated[str | None, Option(metavar="NAME", help="Have compose use this image, not build one.")] = None,
    keep_keys: Annotated[bool, Option("--keep-keys", help="Rewrite a deployment in DIR, with the same keys.")] = False,
    new_keys: Annotated[bool, Option("--new-keys", help="Rewrite a deployment in DIR, with new keys.")] = False,
    model: shared.ModelOption = None,
    areas: shared.AreasOption = None,
    susceptance: shared.SusceptanceOption = None,
    demand: shared.DemandOption = None,
    encoding: shared.EncodingOption = None,
) -> None:
    """Write a compose file, and a bundle for each agent to run on a host of its own."""
    from saddlenet.api import Overrides, make_job
    from saddlenet.deploy.folder import Choices, write_deployment
    from saddlenet.results.labels import Labels
    from saddlenet.results.recorder import Recorder, attach_reference

    loaded = saddlenet.load(
        scenario, model=model, areas=areas, susceptance=susceptance, demand=demand, encoding=encoding
    )
    overrides = Overrides(
        algorithm=algorithm,
        network=network,
        seed=seed,
        tolerance=tolerance,
        max_steps=max_steps,
        timeout=timeout,
        changes=shared.parse_assignments(assignments),
    )
    job = make_job(loaded, overrides)
    recorder = Recorder(job.spec, Labels.of(job), "deploy")
    attach_reference(job.scenario, recorder)  # refuses an infeasible problem
    for warning in recorder.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    write_deployment(job, out, Choices(relay, reference, image, keep_keys, new_keys))
    print(
        f"{display.printable(job.scenario.name)}: {job.method.name}, bundles for {len(job.bundles):,} agents in {out}"
    )
    print(f"on this machine:    cd {shlex.quote(str(out))} && docker compose up")
    print(f"on separate hosts:  the commands are in {out / 'commands.txt'}")


def broker(
    bundle: Annotated[Path, Argument(metavar="BUNDLE", help="broker.json from `saddlenet deploy`.")],
    bind: Annotated[str, Option(metavar="HOST:PORT", help="Where to listen.")] = f"tcp://0.0.0.0:{DEFAULT_PORT}",
    scenario: Annotated[
        str | None, Option("--scenario", metavar="FILE", help="The whole problem, only to report the error.")
    ] = None,
    join_timeout: Annotated[float, Option(metavar="S", help="How long to wait for all agents to arrive.")] = 300.0,
    out: shared.OutOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Run the broker of a deployment on this host, and print the result."""
    from saddlenet.broker.transport import split_address
    from saddlenet.deploy.broker_host import read_broker_file, serve
    from saddlenet.results.run_folder import check_writable, save_run

    if not join_timeout > 0:
        raise InputError(f"--join-timeout must be a positive number of seconds, not {join_timeout:g}")
    host, port = split_address(bind, DEFAULT_PORT)
    file = read_broker_file(bundle)
    if out is not None:
        check_writable(out)
    with display.progress() as observer:
        result = serve(file, f"{host}:{port}", join_timeout, scenario, observer)
    if out is not None:
        save_run(out, result, None)
    display.finish(result, as_json)
