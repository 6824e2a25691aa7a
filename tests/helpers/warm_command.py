"""Runs `saddlenet` in a new process that is forked with its imports done, which saves two seconds a call."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
_CONTEXT.set_forkserver_preload(
    [
        "saddlenet.reference.solution",
        "saddlenet.cli.scenario_files",
        "saddlenet.cli.deploying",
        "networkx",
        "saddlenet.studies.reporting",
    ]
)


def _command(arguments, cwd, environment, streams):
    from saddlenet.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams, 1):
        with open(path, "w") as file:
            os.dup2(file.fileno(), number)
    sys.argv = ["saddlenet", *arguments]
    main()


def run_command(arguments, cwd, timeout):
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_command, args=(arguments, cwd or os.getcwd(), dict(os.environ), streams))
        process.start()
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(arguments, timeout)
        finally:
            process.kill()
            process.join()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in streams))
