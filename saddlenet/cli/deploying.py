"""`deploy`, `up`, `keygen` and `broker`."""

import shlex
import threading
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import saddlenet
from saddlenet.broker.errors import InputError
from saddlenet.cli import display
from saddlenet.cli import options as shared
from saddlenet.cli.joining import FederationOption, KeyOption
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
    from saddlenet.api import Overrides, make_job
    from saddlenet.cli.vetting import vet
    from saddlenet.deploy.composing import run_in_containers
    from saddlenet.deploy.folder import Choices
    from saddlenet.engines.interrupts import catching_interrupts
    from saddlenet.results.recorder import Setting
    from saddlenet.results.run_folder import check_writable, save_or_warn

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
        # The broker saves only the public part of a scenario, and a plug-in's report and files need the whole.
        auditor = Setting.of(job).auditor if reference and not job.spec.changing else None
        if out is not None:
            save_or_warn(out, result, job.scenario.to_dict() if auditor else saved, auditor=auditor)
    display.finish(result, as_json, job.scenario if auditor else None)


def keygen(out: Annotated[Path, Option(metavar="FILE", help="Where to write the secret key.")]) -> None:
    """Make a key for one party of a federation, and print its public half."""
    from saddlenet.federation.keys import write_new_key

    print(write_new_key(out))


def broker(
    bundle: Annotated[Path | None, Argument(metavar="BUNDLE", help="broker.json from `saddlenet deploy`.")] = None,
    federation: FederationOption = None,
    key: KeyOption = None,
    state: Annotated[Path | None, Option(metavar="DIR", help="Keep the trace there, for the next broker.")] = None,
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
    """Run the broker of a deployment or a federation on this host, and print the result."""
    from saddlenet.broker.hosts import require_posix, split_address

    require_posix("`saddlenet broker`", "Docker")
    from saddlenet.deploy.broker_host import Hosting, federation_file, read_broker_file, serve
    from saddlenet.live.address import address_of
    from saddlenet.results.run_folder import check_writable

    if not join_timeout > 0:
        raise InputError(f"--join-timeout must be a positive number of seconds, not {join_timeout:g}")
    dashboard = address_of(live, listen, port)
    host, port = split_address(bind, DEFAULT_PORT)
    if bundle is not None and federation is None and key is None:
        file = read_broker_file(bundle)
    elif bundle is not None or federation is None or key is None:
        raise InputError("give either a bundle, or --federation FILE and --key FILE")
    elif live or scenario:
        raise InputError("a federation's broker holds no problem and changes none; remove --live and --scenario")
    else:
        file = federation_file(federation, key)
    if out is not None:
        check_writable(out)
    with display.progress() as observer:
        result = serve(file, Hosting(f"{host}:{port}", join_timeout, scenario, dashboard, state, out), observer)
    display.finish(result, as_json)
