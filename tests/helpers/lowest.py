"""Prints each dependency at the lowest version that pyproject.toml declares, for `pip install -r`."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    print(*(requirement.replace(">=", "==") for requirement in project["dependencies"]), sep="\n")
