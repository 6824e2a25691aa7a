"""The checkpoints of a run with `--out`. They stay in a folder of their own there, until the run is over."""

import json
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.results.result import RUN_FORMAT, json_ready
from saddlenet.results.run_folder import read_saved

_PREFIX = "unfinished-"


@dataclass(frozen=True)
class Unfinished:
    folder: Path
    made_its_parent: bool = False

    @classmethod
    def begin(cls, out: Path, scenario: Mapping[str, object], options: Mapping[str, object]) -> "Unfinished | None":
        """None if the scenario holds Python objects, or nothing can be written: the run must go on all the same."""
        made = None
        try:
            texts = {"scenario.json": scenario, "options.json": {"format": RUN_FORMAT, **options}}
            written = {name: json.dumps(json_ready(data)) for name, data in texts.items()}
            new = not out.exists()
            out.mkdir(parents=True, exist_ok=True)
            made = cls(Path(tempfile.mkdtemp(prefix=_PREFIX, dir=out)), new)
            for name, text in written.items():
                (made.folder / name).write_text(text, encoding="utf-8")
        except (OSError, TypeError):
            if made is not None:
                made.remove()
            return None
        return made

    @classmethod
    def find(cls, folder: Path) -> "Unfinished":
        """That folder itself, or the newest in it. A run saved as `run-2` has its own one level up."""
        if folder.name.startswith(_PREFIX) and folder.is_dir():
            return cls(folder)
        places = [folder, *[folder.parent] * folder.name.startswith("run-")]
        if found := [path for place in places for path in place.glob(f"{_PREFIX}*/options.json")]:
            return cls(max(found, key=lambda path: path.parent.stat().st_mtime).parent)
        raise InputError(
            f"{folder}: holds no unfinished run. Only a run with --out that was interrupted, killed or timed out "
            "can be resumed, and not one with changes"
        )

    @property
    def options(self) -> dict[str, Any]:
        return read_saved(self.folder, "options.json")

    @property
    def has_checkpoints(self) -> bool:
        return any(self.folder.glob("*.checkpoint"))

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            if self.made_its_parent:
                self.folder.parent.rmdir()
