"""The HTTP API and the dashboard, served from a thread of their own. See docs/live.md."""

import asyncio
import base64
import hashlib
import ipaddress
import json
import os
import re
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path

from aiohttp import web

from saddlenet.broker.errors import InputError
from saddlenet.engines.steering import Steering
from saddlenet.live.status import Board
from saddlenet.results.recorder import Recorder
from saddlenet.scenarios.document import Mistake, Origin, parse_document, read_assignments
from saddlenet.scenarios.inlining import plain
from saddlenet.scenarios.schema import ChangeSection, validated

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_PAGE = Path(__file__).parent / "page"
_LARGEST_REQUEST = 8 * 2**20
_HEADERS = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff"}


class Server:
    """Listens as soon as it is made, and answers between `start` and `close`."""

    def __init__(self, recorder: Recorder, steering: Steering, stop: threading.Event, host: str, port: int) -> None:
        self._board = Board(recorder, steering)
        self._steering = steering
        self._stop = stop
        self._token = os.environ.get("SADDLENET_TOKEN") or secrets.token_urlsafe(24)
        if not re.fullmatch(r"[\w-]{16,}", self._token, re.ASCII):
            raise InputError("SADDLENET_TOKEN must have at least 16 letters, digits, - or _; or leave it unset")
        if not 0 <= port < 2**16:
            raise InputError(f"--port must be from 0 to 65535, not {port}")
        try:
            self._socket = socket.create_server((host, port))
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"the dashboard cannot listen on {host}:{port}: {cause}; choose another --port") from None
        self._names = {"localhost", host.lower(), socket.gethostname().lower()}
        shown = "127.0.0.1" if host == "0.0.0.0" else host
        self.url = f"http://{shown}:{self._socket.getsockname()[1]}/?token={self._token}"
        self._closing = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="dashboard", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._socket.close()

    async def _serve(self) -> None:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            try:
                self._admit(request)
                response = await handler(request)
            except web.HTTPException as refusal:
                response = web.json_response({"error": refusal.text}, status=refusal.status)
            response.headers.update(_HEADERS)
            return response

        app = web.Application(middlewares=[guard], client_max_size=_LARGEST_REQUEST)
        app.router.add_get("/", self._page)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/api/history", self._history)
        app.router.add_get("/api/setting", self._setting)
        app.router.add_post("/api/changes", self._change)
        app.router.add_post("/api/stop", self._end)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=2.0)  # a log would hold the token
        await runner.setup()
        await web.SockSite(runner, self._socket).start()
        while not self._closing.is_set():
            await asyncio.sleep(0.1)
        await runner.cleanup()

    def _admit(self, request: web.Request) -> None:
        """Another site can reach this port through the user's browser, under a name of its own or from its origin."""
        host = request.headers.get("Host", "")
        name = re.sub(r":\d*$", "", host).lower()
        if name not in self._names and not _is_address(name):
            raise web.HTTPForbidden(text="unknown Host; use the address that was printed")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="requests from another origin are refused")
        given = request.headers.get("Authorization", "").removeprefix("Bearer ") or request.query.get("token", "")
        if not secrets.compare_digest(given.encode(errors="replace"), self._token.encode()):
            raise web.HTTPUnauthorized(text="a wrong or missing token; use the whole address that follows `live:`")

    async def _page(self, _: web.Request) -> web.Response:
        text, policy = _assembled()
        return web.Response(text=text, content_type="text/html", headers={"Content-Security-Policy": policy})

    async def _status(self, _: web.Request) -> web.Response:
        return web.json_response(self._board.status())

    async def _history(self, request: web.Request) -> web.Response:
        if not re.fullmatch(r"[0-9]{1,15}", since := request.query.get("since", "0")):
            raise web.HTTPBadRequest(text="`since` must be a whole number")
        return web.json_response(self._board.history(int(since)))

    async def _setting(self, _: web.Request) -> web.Response:
        return web.json_response(await asyncio.to_thread(self._board.setting))

    async def _change(self, request: web.Request) -> web.Response:
        try:
            change = _read_change(await request.read())
            if self._stop.is_set():
                raise web.HTTPConflict(text="the network is stopping")
            number = await asyncio.wrap_future(self._steering.request(change))
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        return web.json_response({"changes": number})

    async def _end(self, _: web.Request) -> web.Response:
        self._stop.set()
        return web.json_response({"stopping": True})


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return False
    return True


def _read_change(body: bytes) -> ChangeSection:
    try:
        data = plain(json.loads(body))
        if isinstance(data, dict) and isinstance(data.get("set"), str):
            data["set"] = read_assignments(data["set"].splitlines())
        if isinstance(data, dict) and isinstance(data.get("add"), str):
            data["add"] = parse_document(data["add"], "add", Origin("add"))
        change = validated(ChangeSection, data)
    except Mistake as mistake:
        raise Origin("refused").error(mistake) from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"refused: not valid JSON: {error}") from None
    if change.model_fields_set & {"at", "unit"}:
        raise InputError("refused: a live change is made at once; remove `at` and `unit`")
    return change


@cache
def _assembled() -> tuple[str, str]:
    """One page, so that one token opens it; and a policy under which nothing else can load or run."""
    style = (_PAGE / "style.css").read_text("utf-8")
    script = "".join((_PAGE / f"{name}.js").read_text("utf-8") for name in ("graph", "charts", "controls", "main"))
    text = (_PAGE / "index.html").read_text("utf-8").replace("/*style*/", style).replace("/*script*/", script)
    hashes = [base64.b64encode(hashlib.sha256(part.encode()).digest()).decode() for part in (style, script)]
    sources = f"style-src 'sha256-{hashes[0]}'; script-src 'sha256-{hashes[1]}'; connect-src 'self'; img-src data:"
    return text, f"default-src 'none'; {sources}; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
