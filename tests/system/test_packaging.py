"""The package works when installed, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support import OPTIMA, ROOT, error_against

PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-build-isolation", "--no-index"]
LAYERS = ("agents", "broker", "scenarios")
NEW_FILES = ("agents/new/__init__.py", "agents/new/deeper/code.py", "saddlenet/new/data/table.csv")


@pytest.fixture
def clone(tmp_path):
    """A copy of the checkout, with some new folders that no file lists."""
    folder = tmp_path / "source"
    ignored = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "runs")
    shutil.copytree(ROOT, folder, symlinks=True, ignore=ignored)
    for name in NEW_FILES:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


def remove_symlinks(clone):
    """Where git cannot make a link, it writes a plain file that holds the link's target."""
    for layer in LAYERS:
        link = clone / "saddlenet" / layer
        link.unlink()
        link.write_text(f"../{layer}")


def wheel(clone):
    subprocess.run([*PIP, "wheel", *ALONE, "--wheel-dir", clone.parent, clone], check=True)
    return next(clone.parent.glob("*.whl"))


def sdist_without_symlinks(clone):
    remove_symlinks(clone)
    program = "import sys, setuptools.build_meta as backend; backend.build_sdist(sys.argv[1])"
    subprocess.run([sys.executable, "-c", program, clone.parent], cwd=clone, check=True)
    return next(clone.parent.glob("*.tar.gz"))


def git_address(clone):
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
        subprocess.run(["git", "-C", clone, *settings, *arguments], check=True)
    return f"git+{clone.as_uri()}"


def source_files(tree):
    """The contents of what the package and its image are built from, by path within the tree."""
    paths = [tree / name for name in ("Dockerfile", "pyproject.toml", "setup.py")]
    for folder in ("saddlenet", *LAYERS):
        paths += [path for path in (tree / folder).rglob("*.*") if path.suffix != ".pyc"]
    return {path.relative_to(tree).as_posix(): path.read_bytes() for path in paths}


@pytest.mark.parametrize("package", [wheel, sdist_without_symlinks, git_address])
def test_an_installed_copy_runs_a_bundled_scenario_and_deploys_its_whole_source(tmp_path, clone, package):
    site = tmp_path / "site"
    source = source_files(clone)
    subprocess.run([*PIP, "install", *ALONE, "--target", site, package(clone)], check=True)
    shutil.rmtree(clone)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import saddlenet.agents.new.deeper.code as c; print(c.__file__)").startswith(str(site))
    assert not (site / "agents").exists()
    command = site / "bin" / "saddlenet"
    result = json.loads(python(command, "run", "electricity-market", "--network", "lossy", "--json"))
    assert error_against(result["x"], OPTIMA["electricity-market"]) <= 1e-5
    python(command, "deploy", "electricity-market", "--out", "deployed")
    assert source_files(tmp_path / "deployed" / "image") == source
