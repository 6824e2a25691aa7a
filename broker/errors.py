"""The error every layer raises for input that the user can fix."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The user's input is wrong. The message names the file, the place and the fix."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Say which of `choices` a misspelt `word` was meant to be, or list them."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    if close:
        return f"did you mean '{close[0]}'?"
    return "choose from: " + (", ".join(known[:20]) or "(none)") + (", ..." if len(known) > 20 else "")
