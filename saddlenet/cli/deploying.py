"""`deploy`, `up` and `broker`."""

import shlex
import threading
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
    live: Annotated[bool, Option("--live", help="Have the network stay up, with a dashboard.")] = False,
    model: shared.ModelOption = None,
    areas: shared.AreasOption = None,
    susceptance: shared.SusceptanceOption = None,
    demand: shared.DemandOption = None,
    encoding: shared.EncodingOption = None,
) -> None:
    """Write a compose file, and a bundle for each agent to run on a host of its own."""
    from saddlenet.api import Overrides, make_job
    from saddlenet.cli.vetting import vet
    from saddlenet.deploy.folder import Choices, write_deployment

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
    vet(job)
    write_deployment(job, out, Choices(relay, reference, image, keep_keys, new_keys, live))
    print(
        f"{display.printable(job.scenario.name)}: {job.method.name}, bundles for {len(job.bundles):,} agents in {out}"
    )
    print(f"on this machine:    cd {shlex.quote(str(out))} && docker compose up")
    print(f"on separate hosts:  the commands are in {out / 'commands.txt'}")


def up(
    scenario: shared.ScenarioArgument,
    algorithm: shared.AlgorithmOption = None,
    network: shared.NetworkOption = None,
    seed: shared.SeedOption = None,
    tolerance: shared.ToleranceOption = None,
    max_steps: shared.MaxStepsOption = None,
    timeout: shared.TimeoutOption = None,
    assignments: shared.SetOption = None,
    out: shared.OutOption = None,
    as_json: shared.JsonOption = False,
    live: shared.LiveOption = False,
    port: shared.PortOption = 0,
    reference: Annotated[bool, Option(help="Give the broker the whole scenario, to report the error.")] = True,
    image: Annotated[str | None, Option(metavar="NAME", help="Use this image, and build none.")] = None,
    model: shared.ModelOption = None,
    areas: shared.AreasOption = None,
    susceptance: shared.SusceptanceOption = None,
    demand: shared.DemandOption = None,
    encoding: shared.EncodingOption = None,
) -> None:
    """Run a scenario with a container for each agent, and take them down again."""
    from saddlenet.api import Overrides, catching_interrupts, make_job
    from saddlenet.cli.vetting import vet
    from saddlenet.deploy.composing import run_in_containers
    from saddlenet.deploy.folder import Choices
    from saddlenet.results.run_folder import check_writable, save_run

    if port and not live:
        raise InputError("--port is for the dashboard; add --live")
    loaded = saddlenet.load(
        scenario, model=model, areas=areas, susceptance=susceptance, demand=demand, encoding=encoding
    )
    limits = Overrides(tolerance=tolerance, max_steps=max_steps, timeout=timeout)
    changes = shared.parse_assignments(assignments)
    job = make_job(loaded, Overrides(algorithm=algorithm, network=network, seed=seed, changes=changes) | limits)
    if out is not None:
        check_writable(out)
    vet(job)
    with catching_interrupts(stop := threading.Event()):
        result, saved = run_in_containers(job, Choices(reference=reference, image=image, live=live), port, stop)
        if out is not None:
            save_run(out, result, saved)
    display.finish(result, as_json)


def broker(
    bundle: Annotated[Path, Argument(metavar="BUNDLE", help="broker.json from `saddlenet deploy`.")],
    bind: Annotated[str, Option(metavar="HOST:PORT", help="Where to listen.")] = f"tcp://0.0.0.0:{DEFAULT_PORT}",
    scenario: Annotated[
        str | None, Option("--scenario", metavar="FILE", help="The whole problem, for the error and for changes.")
    ] = None,
    join_timeout: Annotated[float, Option(metavar="S", help="How long to wait for all agents to arrive.")] = 300.0,
    out: shared.OutOption = None,
    as_json: shared.JsonOption = False,
    live: shared.LiveOption = False,
    port: shared.PortOption = 0,
    listen: shared.ListenOption = "127.0.0.1",
) -> None:
    """Run the broker of a deployment on this host, and print the result."""
    from saddlenet.broker.transport import split_address
    from saddlenet.deploy.broker_host import read_broker_file, serve
    from saddlenet.live.session import address_of
    from saddlenet.results.run_folder import check_writable, save_run

    if not join_timeout > 0:
        raise InputError(f"--join-timeout must be a positive number of seconds, not {join_timeout:g}")
    dashboard = address_of(live, listen, port)
    host, port = split_address(bind, DEFAULT_PORT)
    file = read_broker_file(bundle)
    if out is not None:
        check_writable(out)
    with display.progress() as observer:
        result, saved = serve(file, f"{host}:{port}", join_timeout, scenario, observer, dashboard)
    if out is not None:
        save_run(out, result, saved)
    display.finish(result, as_json)
