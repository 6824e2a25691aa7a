"""The client of a live network's HTTP API."""

import http.client
import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.document import Mistake, Origin, read_document
from saddlenet.scenarios.inlining import Inliner, plain

_ANSWER_SECONDS = 600.0  # a change is answered once it has been set up, and its problem solved centrally


class Control:
    """Watches and changes a live network. `url` is what follows `live:`, with its token.

    A change returns once it is accepted, and raises InputError with the cause if it is refused.
    """

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            self._host, self._port = parts.hostname or "", parts.port or 80
        except ValueError:
            parts = urlsplit("")
        if parts.scheme != "http" or not parts.hostname:
            raise InputError(f"'{url}' is not the address of a live network; give what follows `live:`, in quotes")
        self._token = parse_qs(parts.query).get("token", [os.environ.get("SADDLENET_TOKEN", "")])[0]

    def status(self) -> dict[str, Any]:
        """`settled`, `x`, `multipliers`, `agents`, `links` and more; see docs/live.md."""
        return self._call("GET", "/api/status")

    def wait(self, timeout: float | None = None) -> dict[str, Any]:
        """The status, once the network has settled or given up; or as it is after `timeout` seconds."""
        began = time.monotonic()
        while (status := self.status())["state"] in ("starting", "solving"):
            if timeout is not None and time.monotonic() - began > timeout:
                break
            time.sleep(min(0.01 + (time.monotonic() - began) / 20, 0.25))
        return status

    def set(self, keys: Mapping[str, object]) -> None:
        """Set keys of the scenario, as `--set` does. Files that they name are read here."""
        self._change({"set": keys})

    def partition(self, *sides: Sequence[str]) -> None:
        """Let nothing pass between the sides. Agents that are not listed form one more."""
        self._change({"partition": sides})

    def cut(self, first: str, second: str) -> None:
        """Let nothing pass on the link between two agents."""
        self._change({"cut": [first, second]})

    def heal(self) -> None:
        """End the partition and every cut."""
        self._change({"heal": True})

    def crash(self, name: str) -> None:
        """Kill an agent's process. It may return after a second."""
        self._change({"crash": name})

    def remove(self, name: str) -> None:
        """Take an agent out of the problem and the graph."""
        self._change({"remove": name})

    def add(self, agent: Mapping[str, object] | str | os.PathLike[str]) -> None:
        """A mapping or a file, with `name`, the keys of one agent, and perhaps `neighbours`."""
        if isinstance(agent, Mapping):
            self._change({"add": agent})
        else:
            self._change({"add": read_document(Path(agent), Origin(os.fspath(agent)), ("add",))}, Path(agent).parent)

    def stop(self) -> None:
        """End the run, which then prints and saves its result."""
        self._call("POST", "/api/stop")

    def _change(self, change: Mapping[str, object], folder: Path = Path()) -> None:
        origin = Origin("refused")
        try:
            data = plain(change)
            Inliner(folder, origin, None).change(data)
            body = json.dumps(data)
        except Mistake as mistake:
            raise origin.error(mistake) from None
        except TypeError as error:
            raise InputError(f"refused: only plain data can be sent: {error}") from None
        self._call("POST", "/api/changes", body)

    def _call(self, method: str, path: str, body: str | None = None) -> dict[str, Any]:
        """Not through urllib, which would send the token to a proxy, or along a redirect."""
        connection = http.client.HTTPConnection(self._host, self._port, timeout=_ANSWER_SECONDS if body else 30.0)
        try:
            headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            answer = dict(json.loads(response.read()))
        except (OSError, http.client.HTTPException, ValueError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"no live network answers at {self._host}:{self._port} ({cause}); is it still up?"
            ) from None
        finally:
            connection.close()
        if response.status != 200:
            raise InputError(answer.get("error", response.reason))
        return answer
