"""A base image and wheels made on this machine, so that the real Dockerfile builds without any registry of images."""

import importlib.util
import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tarfile
from pathlib import Path

from deployment_support import PATH, unavailable

_TOOLS = ("sh", "ls", "chown", "find", "install")
_FOR_WHEELS = ("libstdc++", "libgcc_s", "libz", "libm", "libpthread", "libdl", "librt", "libutil", "libresolv")


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def _works(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


def compose_command():
    """SADDLENET_TEST_COMPOSE names another one to try."""
    if sys.platform != "linux" or not _works("docker", "info"):
        unavailable("no Docker engine on Linux")
    for command in (os.environ.get("SADDLENET_TEST_COMPOSE"), "docker compose", "docker-compose"):
        if command and _works(*shlex.split(command), "version"):
            return command
    return unavailable("neither `docker compose` nor `docker-compose` is installed")


def import_base_image(name, label, scratch):
    """This interpreter, pip, a shell, and the libraries that those and the wheels link to."""
    output(sys.executable, "-m", "venv", "--without-pip", scratch / "venv")
    (site,) = scratch.glob("venv/lib/*/site-packages")
    shutil.copytree(importlib.util.find_spec("pip").submodule_search_locations[0], site / "pip")
    library = Path(sysconfig.get_path("stdlib"))
    programs = [Path(sys.executable).resolve(), os.readlink(scratch / "venv/bin/python")]
    programs = [path for path in programs if os.path.isabs(path)] + [sys._base_executable]
    tools = {f"/bin/{tool}": shutil.which(tool) for tool in _TOOLS}
    linked = output("ldd", programs[0], *tools.values(), *library.glob("lib-dynload/*.so"))
    shared = {Path(path) for path in re.findall(r"(/\S+) \(0x", linked)}
    (system,) = {path.parent for path in shared if path.name.startswith("libc.so")}
    shared.update(path for stem in _FOR_WHEELS for path in system.glob(f"{stem}.so.[0-9]"))

    def needed(entry):
        return None if re.search(r"/(site-packages|test|idlelib|config-3[^/]*|.*\.opt-\d\.pyc)$", entry.name) else entry

    with tarfile.open(scratch / "base.tar", "w") as archive:
        archive.add(library, filter=needed)
        archive.add(scratch / "venv", "/opt/venv")
        (scratch / "empty").mkdir()
        archive.add(scratch / "empty", "/tmp")
        archive.dereference = True
        for inside, path in ({str(path): path for path in (*programs, *shared)} | tools).items():
            archive.add(path, inside)
    changes = ("--change", "ENV PATH=/opt/venv/bin:/bin", "--change", f"LABEL {label}")
    output("docker", "import", *changes, scratch / "base.tar", name)


class Project:
    """A compose project with a name and an image of its own."""

    def __init__(self, compose, base, folder):
        self.compose, self.folder, self.name = compose, folder, f"saddlenet-test-{secrets.token_hex(4)}"
        self._environment = {key: value for key, value in os.environ.items() if not key.startswith("SADDLENET_")} | {
            "PATH": PATH,
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": "600",
            "SADDLENET_BASE_IMAGE": base,
            "SADDLENET_IMAGE": self.name,
        }

    def shell(self, script, **variables):
        script = f"exec 2>&1\n{script.replace('docker compose', self.compose)}"
        return output("sh", "-ec", script, cwd=self.folder, env=self._environment | variables)

    def container(self, service):
        (found,) = self._labelled("container", "--all", "--filter", f"label=com.docker.compose.service={service}")
        return found

    def inspect(self, service, template):
        return output("docker", "inspect", "--format", template, self.container(service))

    def down(self, command):
        """Returns what it leaves behind, unless the engine's own miscount stopped it."""
        printed = self.shell(f"{command} || echo FAILED")
        if self._miscounted(printed):
            return []
        assert "FAILED" not in printed, printed
        return self._labelled("container", "--all") + self._labelled("network") + self._labelled("volume")

    def _miscounted(self, printed):
        """When containers stop together, Docker 20.10 can miscount a network's endpoints (moby issue 42119).

        That network then cannot be removed until the engine restarts, although no container is left.
        """
        return "has active endpoints" in printed and not self._labelled("container", "--all")

    def _labelled(self, kind, *more):
        label = f"label=com.docker.compose.project={self.name}"
        return output("docker", kind, "ls", "--quiet", "--filter", label, *more).split()

    def remove(self):
        for kind, listing, removal in (
            ("container", ["--all"], ["--force", "--volumes"]),
            ("volume", [], []),
            ("network", [], []),
        ):
            if found := self._labelled(kind, *listing):
                done = subprocess.run(["docker", kind, "rm", *removal, *found], capture_output=True, text=True)
                assert done.returncode == 0 or self._miscounted(done.stderr), done.stderr
