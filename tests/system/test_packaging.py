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


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_bundled_scenarios(tmp_path, source):
    copy, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, copy, symlinks=True, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "runs")
    )
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, copy], check=True)
        requirement = next(tmp_path.glob("*.whl"))
    else:
        git = [
            "git",
            "-C",
            copy,
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=false",
        ]
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
            subprocess.run([*git, *arguments], check=True)
        requirement = f"git+{copy.as_uri()}"
    subprocess.run([*PIP, "install", *ALONE, "--target", site, requirement], check=True)
    shutil.rmtree(copy)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import saddlenet.agents as a; print(a.__file__)").startswith(str(site))
    assert not (site / "agents").exists()
    for folder in ("agents", "broker", "scenarios", "saddlenet"):
        installed = site / "saddlenet" / (folder if folder != "saddlenet" else "")
        shipped = [
            path for path in (ROOT / folder).rglob("*.*") if path.suffix != ".pyc" and not path.name.startswith(".")
        ]
        assert [path for path in shipped if not (installed / path.relative_to(ROOT / folder)).exists()] == []
    result = json.loads(python(site / "bin" / "saddlenet", "run", "electricity-market", "--network", "lossy", "--json"))
    assert error_against(result["x"], OPTIMA["electricity-market"]) <= 1e-5
