"""Keeps the last two versions of some bytes, so that a crash in the middle of a write still leaves a whole one.

Each of the two files is one line, `saddlenet checkpoint FORMAT SERIAL LENGTH CHECKSUM`, and then the bytes. The older
file is overwritten in place. Renaming a new file over it would make some file systems flush it each time.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from saddlenet.broker.errors import InputError

FORMAT = 1
_MAGIC = b"saddlenet checkpoint"


class Store:
    """Writes versions of some bytes to two files in turn.

    With `durable`, a version is on the disk when `write` returns, and so outlasts a power cut.
    """

    def __init__(self, stem: Path, durable: bool) -> None:
        self._paths = [stem.with_name(f"{stem.name}.{k}.checkpoint") for k in (0, 1)]
        self._durable = durable
        self._serial = 0
        self._next = 0
        self.complaints: list[str] = []

    def read(self) -> bytes | None:
        """Return the newest whole version, if any.

        Call it before the first `write`. Damage is named in `complaints`.
        """
        newest = None
        for slot, path in enumerate(self._paths):
            try:
                serial, contents = _verified(path.read_bytes())
            except FileNotFoundError:
                continue
            except (OSError, ValueError) as error:
                self.complaints.append(f"{path} is damaged and was not used: {getattr(error, 'strerror', error)}")
                continue
            if serial > self._serial:
                self._serial, self._next, newest = serial, 1 - slot, contents
        return newest

    def write(self, contents: bytes, hurried: bool = False) -> None:
        """Write a new version over the older one, or raise OSError. With `hurried` it does not wait for the disk."""
        serial = self._serial + 1
        header = b"%s %d %d %d %s\n" % (_MAGIC, FORMAT, serial, len(contents), _checksum(serial, contents))
        with open(os.open(self._paths[self._next], os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            file.write(header + contents)
            file.truncate()
            if self._durable and not hurried:
                os.fsync(file.fileno())
        self._serial, self._next = serial, 1 - self._next

    def clear(self) -> None:
        for path in self._paths:
            with suppress(OSError):
                path.unlink()


def make_state_folder(folder: Path) -> None:
    """Create the folder for checkpoints if it is missing. Raises InputError if it cannot be written to."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; choose another --state") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be written to; choose another --state")


def _checksum(serial: int, contents: bytes) -> bytes:
    return hashlib.blake2b(b"%d " % serial + contents, digest_size=16).hexdigest().encode()


def _verified(data: bytes) -> tuple[int, bytes]:
    header, _, rest = data.partition(b"\n")
    words = header.removeprefix(_MAGIC).split()
    if not header.startswith(_MAGIC) or len(words) != 4 or not all(word.isdigit() for word in words[:3]):
        raise ValueError("it has no whole header")
    version, serial, length = map(int, words[:3])
    if version != FORMAT:
        raise ValueError(f"its format is {version}, and this release reads {FORMAT}")
    if _checksum(serial, rest[:length]) != words[3]:
        raise ValueError("its checksum is wrong")
    return serial, rest[:length]
