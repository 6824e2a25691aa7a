"""The compose file and the commands for plain hosts. An agent's own name reaches them only as an escaped comment."""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from saddlenet.coordinator.liveness import MAX_RESTARTS
from saddlenet.deploy.bundle_file import DEFAULT_PORT

DASHBOARD_PORT = 7680


def service_names(agents: Sequence[str]) -> list[str]:
    """Distinct names that are safe as file names on any system, host names, compose services and shell words."""
    taken: dict[str, None] = {}
    for position, agent in enumerate(agents, 1):
        letters = unicodedata.normalize("NFKD", agent).encode("ascii", "ignore").decode().lower()
        name = "agent-" + (re.sub(r"[^a-z0-9]+", "-", letters)[:32].strip("-") or str(position))
        while name in taken:
            name += f"-{position}"
        taken[name] = None
    return list(taken)


@dataclass(frozen=True)
class Launch:
    agents: Sequence[str]
    crashes: Sequence[int]
    """How many each agent is scheduled to have."""
    relay: bool
    reference: bool
    image: str
    build: bool
    user: str
    live: bool = False
    changeable: bool = False

    @property
    def _agent_options(self) -> list[str]:
        return ["--relay"] * self.relay + ["--allow-changes"] * self.changeable

    def compose_file(self) -> str:
        scenario = ["--scenario", "/deployment/scenario.json"] * self.reference
        mounts = [_mount("broker"), *[_mount("scenario")] * self.reference, "./results:/results", "broker:/state"]
        arguments = {"BASE_IMAGE": "${SADDLENET_BASE_IMAGE:-python:3.12-slim}"}
        source: dict[str, object] = (
            {"build": {"context": "image", "args": arguments}, "pull_policy": "build"} if self.build else {}
        )
        command = ["broker", "/deployment/broker.json", *scenario, "--out", "/results", "--state", "/state"]
        if self.live:
            port = f"${{SADDLENET_PORT:-{DASHBOARD_PORT}}}"
            command += ["--live", "--listen", "0.0.0.0", "--port", port]
            source |= {
                "ports": [f"127.0.0.1:{port}:{port}"],
                "networks": ["default", "dashboard"],
                "environment": {"SADDLENET_TOKEN": "${SADDLENET_TOKEN:-}"},
            }
        outcome = "stays up, with a dashboard" if self.live else "prints the result, saves it in ./results, and ends"
        lines = [
            f"# Written by `saddlenet deploy`. `docker compose up` {outcome}.",
            "x-common: &common",
            f"  image: ${{SADDLENET_IMAGE:-{self.image}}}",
            f"  user: ${{SADDLENET_USER:-{self.user}}}",
            "  dns: 127.0.0.1  # names resolve among these containers only, so a missing one fails at once",
            "  read_only: true",
            "  tmpfs: [/tmp]",
            "  cap_drop: [ALL]",
            '  security_opt: ["no-new-privileges:true"]',
            "",
            "networks:",
            "  default: {internal: true}",
            *['  dashboard: {driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}}'] * self.live,
            "",
            "services:",
            *_service("broker", source | {"command": command, "volumes": mounts}),
        ]
        contact = ["--broker", f"tcp://broker:{DEFAULT_PORT}", *self._agent_options]
        for index, (agent, name) in enumerate(zip(self.agents, service_names(self.agents), strict=True)):
            settings: dict[str, object] = {
                "command": [
                    "agent",
                    f"/deployment/{name}.json",
                    *contact,
                    "--patience",
                    "60",
                    "--exit-zero",
                    "--state",
                    "/state",
                ],
                "restart": "on-failure" if self.live else f"on-failure:{MAX_RESTARTS + self.crashes[index]}",
                "volumes": [_mount(name), f"{name}:/state"],
            }
            lines += [
                "",
                f"  # {agent!a}",
                *_service(name, settings | ({"pull_policy": "never"} if self.build else {})),
            ]
        lines += [
            "",
            "volumes:  # for checkpoints",
            *(f"  {name}: {{}}" for name in ("broker", *service_names(self.agents))),
        ]
        return "\n".join(lines) + "\n"

    def commands(self) -> str:
        lines = [
            "# Copy each bundle to its own host, over a private channel: it holds a secret key.",
            "# Start these in any order, with BROKER_HOST set to the broker's DNS name or IPv4 address.",
            *["# For the error against the central solution, give the broker --scenario bundles/scenario.json."]
            * self.reference,
            "",
            f"saddlenet broker bundles/broker.json --bind tcp://0.0.0.0:{DEFAULT_PORT} --out results --state state"
            + " --scenario bundles/scenario.json" * (self.changeable and self.reference)
            + " --live" * self.live,
        ]
        contact = " ".join([f'--broker "tcp://$BROKER_HOST:{DEFAULT_PORT}"', *self._agent_options])
        for agent, name in zip(self.agents, service_names(self.agents), strict=True):
            lines += ["", f"# {agent!a}", f"saddlenet agent bundles/{name}.json {contact} --state state"]
        return "\n".join(lines) + "\n"


def _mount(name: str) -> str:
    return f"./bundles/{name}.json:/deployment/{name}.json:ro"


def _service(name: str, settings: dict[str, object]) -> list[str]:
    entries = (f"    {key}: {json.dumps(value)}" for key, value in settings.items())
    return [f"  {name}:", "    <<: *common", f"    hostname: {name}", *entries]
