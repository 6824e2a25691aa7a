"""What keeps a network from being imported, gathered so that one refusal names all of it."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes


class Obstacles:
    """The costs and limits of a network that saddlenet cannot model."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, table: str, name: str, place: str, cause: str) -> None:
        """Note an obstacle at the element `name` of a table. The words of `cause` follow those of `place`."""
        self._found[table, cause][name] = place

    def lines(self) -> Iterator[str]:
        """Give one line for each cause in each table: its first element in full, and the others by name."""
        for (_, cause), places in self._found.items():
            first, *others = places
            line = f"{places[first]} {cause}"
            if others:
                line += f" (likewise {notes.some_of(others)})"
            yield line


@contextmanager
def refusing_obstacles(path: Path) -> Iterator[Obstacles]:
    """Refuse the network at the end of the block if it has obstacles. A mistake in a file does not hide them."""
    obstacles = Obstacles()
    mistakes = []
    try:
        yield obstacles
    except InputError as error:
        if not obstacles:
            raise
        mistakes.append(str(error))
    if obstacles:
        heading = f"{path} has what is not modelled; change or remove each of these:"
        raise InputError("\n  ".join([heading, *obstacles.lines(), *mistakes]))
