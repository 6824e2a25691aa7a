"""What a process saves, so that its agents can go on after it has been killed."""

from collections.abc import Callable, Mapping
from pathlib import Path
from time import monotonic

import msgspec
from msgspec import Struct

from saddlenet.agents.runtime.store import Store
from saddlenet.broker.protocol.messages import Instructions, Reading, Resumption
from saddlenet.broker.protocol.wire import encode_typed

_SHARE_OF_TIME = 0.03  # at most, for checkpoints that only the clock asks for


class Snapshot(Struct, frozen=True):
    """One agent between two steps."""

    steps: int
    clock: int
    state: bytes
    """The algorithm's, as msgpack of plain data."""
    sent: list[bytes | dict[int, bytes]]
    """Its latest messages, up to the one stamped `steps`: one body for all neighbours, or one for each."""
    batches: int = 0
    held: list[Reading] = []
    """What `inbox.latest` and `inbox.history` would give."""
    falsified: bytes = b""
    """Under bad data: its latest messages before any compression, as msgpack of plain data."""


class Checkpoint(Struct, frozen=True):
    edition: str
    resumption: Resumption
    agents: dict[int, Snapshot]
    """By seat. Without the agents whose algorithm cannot save its state."""


class Checkpointer:
    """Reads and writes one process's checkpoints. No trouble with them ever stops the run."""

    def __init__(self, stem: Path, durable: bool, edition: str, period: float = 1.0) -> None:
        self._store = Store(stem, durable)
        self._edition = edition
        self._period = period
        self._due_at = monotonic() + period
        self._stem = stem
        self.complaints = self._store.complaints
        self.found = self._read()
        """The checkpoint that was there at the start."""

    def _read(self) -> Checkpoint | None:
        data = self._store.read()
        try:
            checkpoint = None if data is None else msgspec.msgpack.decode(data, type=Checkpoint)
        except msgspec.DecodeError as error:
            self.complaints.append(f"{self._stem}.*.checkpoint is damaged and was not used: {error}")
            return None
        if checkpoint is not None and checkpoint.edition != self._edition:
            self.complaints.append(f"{self._stem}.*.checkpoint was saved with other files or data, and was not used")
            return None
        return checkpoint

    def take(self, instructions: Instructions) -> dict[int, Snapshot]:
        """Return the snapshots that were found, if they belong to this attempt. Later calls return none."""
        found = self.found
        self.found = None
        if found is None or instructions.settings.record:  # a record needs a cold start
            return {}
        saved = found.resumption
        if saved.session != instructions.session or saved.attempt != instructions.attempt:
            return {}
        return found.agents

    @property
    def due(self) -> bool:
        return monotonic() >= self._due_at

    def save(
        self, resumption: Resumption, snapshots: Callable[[], Mapping[int, Snapshot | None]], hurried: bool = False
    ) -> None:
        began = monotonic()
        agents = {seat: snapshot for seat, snapshot in snapshots().items() if snapshot is not None}
        try:
            self._store.write(encode_typed(Checkpoint(self._edition, resumption, agents)), hurried)
        except OSError as error:
            self._store.clear()  # an old one would be taken for the latest
            complaint = f"no checkpoint can be saved in {self._stem.parent}: {error.strerror}"
            if complaint not in self.complaints:
                self.complaints.append(complaint)
        if not hurried:
            self._due_at = monotonic() + max(self._period, (monotonic() - began) / _SHARE_OF_TIME)

    def clear(self) -> None:
        self._store.clear()
