"""What the readers say of a user's files: how they were understood, and what was left out or guessed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_MOST_NAMED = 8

Key = tuple[str | int, ...]
DERIVED: Key = ("derived",)
"""Stands for the key of notes that are made from a scenario's keys, and so are made again after every change."""


@dataclass
class Notes:
    reading: list[str] = field(default_factory=list)
    doubts: dict[str, None] = field(default_factory=dict)
    sheets: dict[str, bool] = field(default_factory=dict)
    """Whether each sheet with numbers was used. One reader may pass over the sheet that another needs."""
    keys: dict[str, Key] = field(default_factory=dict)
    """The scenario key that a line, a doubt or a sheet is about. The others are about the problem."""

    def take_over(self, earlier: "Notes", same_problem: bool) -> None:
        """Begin with the notes on the scenario that this one is a changed copy of."""
        self.reading += [line for line in earlier.reading if same_problem or line in earlier.keys]
        self.doubts |= earlier.doubts
        self.sheets |= earlier.sheets
        self.keys |= earlier.keys
        self.forget(DERIVED)

    def forget(self, replaced: Key) -> None:
        """Drop the notes about this key, and about the keys under it."""
        outdated = {text for text, key in self.keys.items() if key[: len(replaced)] == replaced}
        self.reading = [line for line in self.reading if line not in outdated]
        for text in outdated:
            self.doubts.pop(text, None)
            self.sheets.pop(text, None)
            del self.keys[text]

    @property
    def warnings(self) -> list[str]:
        return [*self.doubts, *(f"{sheet} is not used" for sheet, used in self.sheets.items() if not used)]


_current: ContextVar[Notes] = ContextVar("notes")
_subject: ContextVar[Key] = ContextVar("subject", default=())


@contextmanager
def taking_notes() -> Iterator[Notes]:
    token = _current.set(notes := Notes())
    try:
        yield notes
    finally:
        _current.reset(token)


@contextmanager
def about(key: Key) -> Iterator[None]:
    """The notes taken inside are about this key of the scenario, and last until it is set anew."""
    token = _subject.set(key)
    try:
        yield
    finally:
        _subject.reset(token)


def are_taken() -> bool:
    """A reader may guess only if the user will be told."""
    return _current.get(None) is not None


def understood(text: str) -> None:
    _notes_for(text).reading.append(text)


def warn(text: str) -> None:
    _notes_for(text).doubts[text] = None


def note_sheet(source: str, used: bool) -> None:
    sheets = _notes_for(source).sheets
    sheets[source] = used or sheets.get(source, False)


def _notes_for(text: str) -> Notes:
    """The notes being taken, in which `text` is now filed under the current key."""
    notes = _current.get(Notes())
    if _subject.get():
        notes.keys[text] = _subject.get()
    return notes


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(f"'{name}'" for name in names[:_MOST_NAMED]) + more
