"""Formats a comparison's table as LaTeX, for use in a paper."""

from saddlenet.studies.comparison.summary import Row, explanation, readable_table

_ESCAPED = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # or the start of a row would be read as an argument of the line break before it
    "*": "{*}",
    "±": r"$\pm$",
}
_LONGEST_NOTE = 60


def _escaped(text: str) -> str:
    return "".join(_ESCAPED.get(character, character if character.isprintable() else " ") for character in text)


def latex_table(comparison: Row) -> str:
    """Return the comparison's table as a LaTeX `tabular` that needs no package."""
    header, rows = readable_table(comparison)
    names = header.index("reached")
    for row in rows:
        row[-1] = row[-1] if len(row[-1]) <= _LONGEST_NOTE else row[-1][: _LONGEST_NOTE - 3] + "..."
    kept = len(header) - (not any(row[-1] for row in rows))
    columns = ("l" * names + "r" * (len(header) - names - 1) + "l")[:kept]
    head, *body = (" & ".join(map(_escaped, row[:kept])) + r" \\" for row in (header, *rows))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join([f"% {explanation(comparison)}", *lines, ""])
