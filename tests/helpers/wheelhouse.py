"""Downloads what the Dockerfile installs, for a build with no network: python tests/helpers/wheelhouse.py FOLDER"""

import subprocess
import sys
import tomllib
from pathlib import Path


def download_wheels(folder):
    project = tomllib.loads((Path(__file__).resolve().parents[2] / "pyproject.toml").read_text())
    needed = [*project["build-system"]["requires"], "wheel", *project["project"]["dependencies"]]
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", folder, *needed], check=True)


if __name__ == "__main__":
    download_wheels(sys.argv[1])
