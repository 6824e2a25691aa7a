"""What the readers say of a user's files: how they were understood, and what was left out or guessed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_MOST_NAMED = 8


@dataclass
class Notes:
    reading: list[str] = field(default_factory=list)
    doubts: dict[str, None] = field(default_factory=dict)
    sheets: dict[str, bool] = field(default_factory=dict)
    """Whether each sheet with numbers was used. One reader may pass over the sheet that another needs."""

    @property
    def warnings(self) -> list[str]:
        return [*self.doubts, *(f"{sheet} is not used" for sheet, used in self.sheets.items() if not used)]


_current: ContextVar[Notes] = ContextVar("notes")


@contextmanager
def taking_notes() -> Iterator[Notes]:
    token = _current.set(notes := Notes())
    try:
        yield notes
    finally:
        _current.reset(token)


def are_taken() -> bool:
    """A reader may guess only if the user will be told."""
    return _current.get(None) is not None


def understood(text: str) -> None:
    _current.get(Notes()).reading.append(text)


def warn(text: str) -> None:
    _current.get(Notes()).doubts[text] = None


def note_sheet(source: str, used: bool) -> None:
    sheets = _current.get(Notes()).sheets
    sheets[source] = used or sheets.get(source, False)


def some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(f"'{name}'" for name in names[:_MOST_NAMED]) + more
