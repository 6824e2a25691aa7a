"""What a broker with `--state` keeps for its successor. The run itself lives in the agents; this is only its story."""

import time
from contextlib import suppress
from pathlib import Path

import msgspec

from saddlenet.agents.runtime.store import Store, make_state_folder
from saddlenet.broker.protocol.wire import encode_typed
from saddlenet.coordinator.events import RunEvent
from saddlenet.results.recorder import Recorder
from saddlenet.results.trace import TraceRow

_PERIOD_SECONDS = 2.0


class _Story(msgspec.Struct, frozen=True):
    session: int
    rows: list[TraceRow]
    events: list[RunEvent]
    saved_in: str | None
    """Where its result so far was saved, which the final one is to replace."""


class BrokerState:
    def __init__(self, folder: Path, recorder: Recorder) -> None:
        make_state_folder(folder)
        self._store = Store(folder / "broker", durable=False)
        self._recorder = recorder
        self._earlier: _Story | None = None
        with suppress(msgspec.DecodeError):
            self._earlier = msgspec.msgpack.decode(self._store.read() or b"", type=_Story)
        recorder.warnings += self._store.complaints
        self._due = 0.0
        self._session: int | None = None
        self.provisional: Path | None = None

    def take_up(self, session: int) -> None:
        if self._earlier is not None and self._earlier.session == session:
            self._recorder.recall(self._earlier.rows, self._earlier.events)
            self.provisional = Path(self._earlier.saved_in) if self._earlier.saved_in else None

    def follow(self, session: int) -> None:
        self._session = session
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _PERIOD_SECONDS
            self.save(self.provisional)

    def save(self, saved_in: Path | None) -> None:
        if self._session is not None:
            story = _Story(
                self._session, self._recorder.trace_rows, self._recorder.events, str(saved_in) if saved_in else None
            )
            with suppress(OSError):  # the run is worth more than its story
                self._store.write(encode_typed(story))

    def clear(self) -> None:
        self._store.clear()
