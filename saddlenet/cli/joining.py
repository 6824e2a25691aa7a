"""`agent`. Apart from the other commands, so that an agent's host loads no more than it runs."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from saddlenet.broker.errors import InputError


def agent(
    bundle: Annotated[Path, Argument(metavar="BUNDLE", help="This agent's file from `saddlenet deploy`.")],
    broker: Annotated[str, Option(metavar="tcp://HOST:PORT", help="Where the broker listens.")],
    bind: Annotated[
        str | None, Option(metavar="HOST[:PORT]", help="Where to listen for neighbours. Default: any free port.")
    ] = None,
    advertise: Annotated[
        str | None, Option(metavar="HOST[:PORT]", help="What neighbours dial. Default: the address the broker sees.")
    ] = None,
    relay: Annotated[bool, Option("--relay", help="Listen nowhere: all data goes through the broker.")] = False,
    patience: Annotated[float, Option(metavar="S", help="Give up after this long without the broker.")] = 120.0,
    exit_zero: Annotated[
        bool, Option("--exit-zero", help="Exit 0 however the run ends, so that only a killed agent is restarted.")
    ] = False,
    allow_changes: Annotated[
        bool, Option("--allow-changes", help="Let a live network's broker change this agent's cost and bounds.")
    ] = False,
) -> None:
    """Run one agent of a deployment on this host."""
    from saddlenet.agents.runtime.process import AgentProcess, Contact
    from saddlenet.broker.transport import run_loop, split_address
    from saddlenet.deploy.agent_file import read_agent_file
    from saddlenet.deploy.bundle_file import DEFAULT_PORT

    if not patience > 0:
        raise InputError(f"--patience must be a positive number of seconds, not {patience:g}")
    if relay and (bind or advertise):
        raise InputError("with --relay an agent listens nowhere; remove --bind and --advertise, or --relay")
    host, port = split_address(broker, DEFAULT_PORT)
    if port == 0 or host == "0.0.0.0":
        raise InputError(f"--broker {broker}: cannot be dialled; give the broker's own name or address, and its port")
    if advertise and split_address(advertise)[0] == "0.0.0.0":
        raise InputError(f"--advertise {advertise}: cannot be dialled; give this host's name or address")
    file = read_agent_file(bundle)
    contact = Contact(file.run, f"tcp://{host}:{port}", file.keys, bind, advertise, relay, patience, allow_changes)
    name = file.bundle.agent.name
    print(f"agent {name!r} is calling the broker at {contact.broker}", file=sys.stderr)
    status, message = run_loop(AgentProcess([file.bundle], contact).run())
    print(f"agent {name!r}: {status}: {message}", file=sys.stderr)
    raise typer.Exit(0 if exit_zero or status in ("converged", "removed") else 1)
