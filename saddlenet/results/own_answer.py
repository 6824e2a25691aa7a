"""One agent's part of the answer, as its own host prints and saves it."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from saddlenet.broker.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class OwnAnswer:
    x: Sequence[float]
    multipliers: Mapping[str, float]
    objective: float
    """Its own cost."""
    outputs: Sequence[tuple[str, str, float]]


def own_result(name: str, status: str, message: str, answer: OwnAnswer | None) -> dict[str, object]:
    """Strict JSON data."""

    def strict(value: float) -> float | None:
        return value if math.isfinite(value) else None

    outputs: dict[str, dict[str, float | None]] = {}
    for table, entry, value in answer.outputs if answer else ():
        outputs.setdefault(table, {})[entry] = strict(value)
    return {
        "format": FORMAT,
        "name": name,
        "status": status,
        "message": message,
        "x": list(map(strict, answer.x)) if answer else [],
        "multipliers": {row: strict(price) for row, price in answer.multipliers.items()} if answer else {},
        "objective": strict(answer.objective) if answer else None,
        "outputs": outputs,
    }


def save_own(folder: Path, result: Mapping[str, object]) -> Path:
    """As `result.json`, in `folder` or else in its first free `run-N`."""
    try:
        for number in count(1):
            path = (folder if number == 1 else folder / f"run-{number}") / "result.json"
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.exists():
                with path.open("x", encoding="utf-8") as file:
                    file.write(json.dumps(result, indent=1, ensure_ascii=False) + "\n")
                return path
    except OSError as error:
        raise InputError(f"{folder}: the answer could not be saved: {error.strerror}") from None
    raise AssertionError
