"""Which packets of a table were lost, from a column that gives the status of each."""

import re
from collections.abc import Sequence

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.tables.cells import column_key, keys_in

_SUCCESS = keys_in(
    "1 true yes y ok okay 200ok success successful succeeded ipsuccess pass passed good up alive reachable reply "
    "replied echoreply answered received delivered done complete completed"
)
_FAILURE = keys_in("0 false no n down dead lost loss drop dropped noreply noresponse noanswer")
_OF_FAILURE = re.compile(r"fail|error|unreachable|timed?out|expired|exceeded|refused")
_NO_ERROR = keys_in("0 false no n none null nan na noerror ok success") | {""}


def _word(text: str) -> str:
    return column_key(text.removesuffix(".0"))  # pandas writes 1 as 1.0 in a column that has gaps


def are_flags(texts: Sequence[str]) -> bool:
    return set(map(_word, texts)) <= {"0", "1", ""}


def failed_by_error(texts: Sequence[str]) -> list[bool]:
    """Read a column of errors, in which any message means a loss."""
    return [_word(text) not in _NO_ERROR for text in texts]


def failed_by_status(texts: Sequence[str], column: str) -> list[bool]:
    """Only a known word of success passes. `column` is what a message calls the column, with its file."""
    words = {text: _word(text) for text in texts}
    passed = {text for text, word in words.items() if word in _SUCCESS}
    if not passed:  # some programs give a status only when a packet fails
        passed = {text for text, word in words.items() if not word}
    failed = {text for text, word in words.items() if word in _FAILURE or _OF_FAILURE.search(word)}
    unknown = [text for text in words if text not in passed | failed]
    fix = "write 'ok' for a packet that arrived and 'lost' for one that did not, or remove the column"
    if unknown and not passed:
        raise InputError(f"{column} has no known word of success, but has {notes.some_of(unknown)}; {fix}")
    if unknown:
        notes.warn(f"{column}: {notes.some_of(unknown)} is no known status, and was taken as a loss; {fix}")
    return [text not in passed for text in texts]
