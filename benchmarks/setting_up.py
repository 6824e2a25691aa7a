"""What a new user waits for: the README's first command, and the Docker image. speed.py prints both."""

import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from measuring import HERE

sys.path.append(str(HERE.parent / "tests" / "helpers"))
from docker_support import import_base_image, output
from wheelhouse import download_wheels


@contextmanager
def clone():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", "HEAD"], cwd=HERE.parent, capture_output=True, check=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        yield Path(folder)


def first_command_seconds():
    """Without the installers' caches, as on a new machine."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    with clone() as folder:
        command = re.search(r"```sh\n(.+)", (folder / "README.md").read_text())[1]
        began = time.perf_counter()
        output("sh", "-c", command, cwd=folder, env=environment | {"PIP_NO_CACHE_DIR": "1", "UV_NO_CACHE": "1"})
        return time.perf_counter() - began


def image_megabytes():
    """Above a base that is made from this machine's Python, so that no registry is needed."""
    base = f"saddlenet-speed-{secrets.token_hex(4)}"
    with clone() as folder, tempfile.TemporaryDirectory() as scratch:
        try:
            download_wheels(folder / "wheels")
            import_base_image(base, f"{base}=1", Path(scratch))
            built = output("docker", "build", "--quiet", "--build-arg", f"BASE_IMAGE={base}", folder)
            whole, below = map(int, output("docker", "inspect", "--format", "{{.Size}}", built, base).split())
            return (whole - below) / 1e6
        finally:
            while images := output("docker", "images", "--quiet", "--filter", f"label={base}").split():
                output("docker", "rmi", "--force", images[0])
