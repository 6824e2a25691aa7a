"""`agent`. Apart from the other commands, so that an agent's host loads no more than it runs."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from saddlenet.broker.errors import InputError
from saddlenet.broker.hosts import require_posix
from saddlenet.broker.status import Status

FederationOption = Annotated[Path | None, Option("--federation", metavar="FILE", help="A federation's public file.")]
KeyOption = Annotated[Path | None, Option("--key", metavar="FILE", help="Your secret key, from `saddlenet keygen`.")]


def agent(
    file: Annotated[
        Path, Argument(metavar="FILE", help="Its bundle from `saddlenet deploy`; or, in a federation, its own file.")
    ],
    broker: Annotated[str, Option(metavar="tcp://HOST:PORT", help="Where the broker listens.")],
    federation: FederationOption = None,
    key: KeyOption = None,
    state: Annotated[Path | None, Option(metavar="DIR", help="Keep checkpoints there, to go on after a crash.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save its own answer there.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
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
    """Run one agent of a deployment or a federation on this host, and print its own answer."""
    require_posix("`saddlenet agent`", "Docker")
    from saddlenet.agents.runtime.contact import Contact
    from saddlenet.broker.hosts import split_address
    from saddlenet.deploy.agent_host import deployed_agent, federated_agent, take_part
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
    if federation is not None and key is not None and not allow_changes:
        own = federated_agent(file, federation, key)
    elif federation is not None or key is not None:
        raise InputError("an agent of a federation needs both --federation and --key, and takes no --allow-changes")
    else:
        own = deployed_agent(file)
    contact = Contact(own.run, f"tcp://{host}:{port}", own.keys, bind, advertise, relay, patience, allow_changes)
    result = take_part(own, contact, state, out)
    print(json.dumps(result) if as_json else _readable(result), end="\n" * bool(as_json or result["x"]))
    raise typer.Exit(0 if exit_zero or result["status"] in (Status.CONVERGED, Status.REMOVED) else 1)


def _readable(result: dict[str, Any]) -> str:
    x = result["x"]
    figures = {"x" if len(x) == 1 else f"x[{k}]": value for k, value in enumerate(x)}
    figures |= {f"multiplier of {row!r}": price for row, price in result["multipliers"].items()}
    figures |= {
        f"{table!r}: {name!r}": value for table, named in result["outputs"].items() for name, value in named.items()
    }
    figures |= {"own cost": result["objective"]} if x else {}
    width = max(map(len, figures), default=0)
    return "\n".join(
        f"{name.ljust(width)}  {math.nan if value is None else value:.8g}" for name, value in figures.items()
    )
