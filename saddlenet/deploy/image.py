"""A Docker build context made from the installed package, however it was installed."""

import hashlib
import re
from importlib import import_module
from pathlib import Path

import saddlenet
from saddlenet.agents.algorithms import registry
from saddlenet.planning.job import Job

_LAYERS = ("agents", "broker", "scenarios")
_BUILD_FILES = ("Dockerfile", "pyproject.toml", "setup.py")
_PACKAGED_BUILD_FILES = Path(__file__).parent / "build_files"  # setup.py adds this folder to a wheel


def image_context(job: Job) -> dict[str, bytes]:
    """The source tree as the repository lays it out, so that the repository's Dockerfile builds it."""
    files = _build_files()
    needs_ipopt = job.problem.areas and job.method.name in registry.NEEDS_IPOPT_FOR_AC
    extras = b"ipopt" if needs_ipopt else b""
    # Inside an image, the packaged Dockerfile has the extras that the image was built with.
    files["Dockerfile"] = re.sub(rb"ARG EXTRAS=\w*", b"ARG EXTRAS=" + extras, files["Dockerfile"])
    files["README.md"] = b"The source of saddlenet, from which compose builds its image.\n"
    for folder in ("saddlenet", *_LAYERS):
        root = Path(import_module(f"saddlenet.{folder}" if folder in _LAYERS else folder).__path__[0])
        for path in sorted(root.rglob("*")):
            parts = path.relative_to(root).parts
            is_generated = "__pycache__" in parts or path.parent == _PACKAGED_BUILD_FILES
            is_in_a_layer = folder == "saddlenet" and parts[0] in _LAYERS
            if path.is_file() and not is_generated and not is_in_a_layer:
                files["/".join((folder, *parts))] = path.read_bytes()
    return files


def _build_files() -> dict[str, bytes]:
    """Read the files that build the package and its image: those that came in the wheel, or else the clone's."""
    folder = _PACKAGED_BUILD_FILES
    if not folder.is_dir():
        folder = Path(saddlenet.__file__).resolve().parents[1]
    return {name: (folder / name).read_bytes() for name in _BUILD_FILES}


def image_name(context: dict[str, bytes]) -> str:
    """Named after its contents, so that compose never takes an older build for it."""
    digest = hashlib.sha256(b"".join(context.values())).hexdigest()
    return f"saddlenet:{saddlenet.__version__}-{digest[:12]}"
