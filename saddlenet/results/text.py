"""Plain text in columns."""

from collections.abc import Mapping, Sequence


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def table(
    header: Sequence[str], rows: Sequence[Sequence[str]], *, numbers: bool = True, most: int | None = None
) -> str:
    """Aligned columns: the first to the left, and with `numbers` the rest to the right."""
    hidden = len(rows) - most if most is not None and len(rows) > most + 1 else 0
    lines = [list(header), *([printable(cell) for cell in row] for row in rows[: len(rows) - hidden])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = [
        "  ".join(
            cell.rjust(w) if numbers and k else cell.ljust(w)
            for k, (cell, w) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    ]
    return "\n".join(text + ([f"... and {hidden:,} more (--json or --out has all)"] if hidden else []))


def aligned(facts: Mapping[str, str]) -> str:
    width = max(map(len, facts))
    return "\n".join(f"{name.ljust(width)}  {text}" for name, text in facts.items())
