"""`control` and `profile`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import saddlenet
from saddlenet.broker.errors import InputError, suggest
from saddlenet.cli import display
from saddlenet.cli import options as shared
from saddlenet.live.control import Control
from saddlenet.scenarios.document import read_assignments

# Each action, with its arguments, and the least and the most that it takes.
_ACTIONS = {
    "status": ("", 0, 0),
    "set": ("KEY=VALUE...", 1, sys.maxsize),
    "partition": ("A,B C,D", 1, sys.maxsize),
    "cut": ("A B", 2, 2),
    "heal": ("", 0, 0),
    "crash": ("NAME", 1, 1),
    "remove": ("NAME", 1, 1),
    "add": ("FILE", 1, 1),
    "stop": ("", 0, 0),
}
_USAGE = " | ".join(f"{action} {arguments}".strip() for action, (arguments, _, _) in _ACTIONS.items())


def control(
    url: Annotated[str, Argument(metavar="URL", help="What follows `live:`, with its token.")],
    action: Annotated[str, Argument(metavar="ACTION", help=_USAGE)],
    arguments: Annotated[list[str] | None, Argument(metavar="...")] = None,
    wait: Annotated[bool, Option("--wait", help="Then wait until it settles, and exit 1 if it gives up.")] = False,
    as_json: shared.JsonOption = False,
) -> None:
    """Watch or change a live network."""
    given = arguments or []
    if action not in _ACTIONS:
        raise InputError(f"unknown action '{action}'; {suggest(action, _ACTIONS)}")
    usage, least, most = _ACTIONS[action]
    if not least <= len(given) <= most:
        raise InputError(f"write: saddlenet control URL {action} {usage}".strip())
    network = Control(url)
    if action == "set":
        network.set(read_assignments(given))
    elif action == "partition":
        network.partition(*([name.strip() for name in side.split(",")] for side in given))
    elif action != "status":
        getattr(network, action)(*given)
    if action == "stop" or not (action == "status" or wait):
        print(json.dumps({"accepted": True}) if as_json else "accepted")
        return
    status = network.wait() if wait else network.status()
    print(json.dumps(status) if as_json else _readable(status))
    raise typer.Exit(int(wait and not status["settled"]))


def _readable(status: dict[str, Any]) -> str:
    heading = f"{status['scenario']}: {status['algorithm']}, {status['state']} at step {status['steps']:,}"
    blocks = [display.printable(heading + f": {status['message']}" * bool(status["message"]))]
    if status["x"]:
        blocks.append(display.compared(("decision", "x"), display.entries(status["x"]), None))
    if status["multipliers"]:
        blocks.append(display.compared(("row", "multiplier"), status["multipliers"], None))
    if down := [name for name, agent in status["agents"].items() if agent["state"] != "up"]:
        blocks.append(display.printable("down: " + ", ".join(down)))
    links = sorted(status["links"], key=lambda link: (link["state"] == "up", -(link["rtt_ms"] or 0)))
    rows = [
        (f"{link['from']} -> {link['to']}", link["state"], "-" if link["rtt_ms"] is None else f"{link['rtt_ms']:.1f}")
        for link in links
    ]
    return "\n\n".join([*blocks, display.table(("link", "state", "round trip (ms)"), rows, most=20)])


def profile(
    folder: Annotated[Path, Argument(metavar="RUN", help="A folder saved with --out.")],
    out: Annotated[Path, Option(metavar="FILE", help="The profile to write.")],
) -> None:
    """Write the network that a run measured as a profile, for --network."""
    from saddlenet.results.profile import profile_text

    text = profile_text(saddlenet.load_run(folder))
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}; choose another --out") from None
    print(f"wrote {out}; use it with --network")
