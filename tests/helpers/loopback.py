"""A deployment's broker and agents as processes on this machine."""

import json
import subprocess

from support import COMMAND


class Hosts:
    """Starts from the bundles in `folder`/out/bundles."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self, *arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.processes.append(subprocess.Popen([*COMMAND, *map(str, arguments)], cwd=self.folder, **pipes, **options))
        return self.processes[-1]

    def broker(self, *options, bundle="out/bundles/broker.json"):
        process = self.start("broker", *filter(None, [bundle]), "--bind", "localhost:0", "--json", *options)
        self.address = f"tcp://localhost:{read_until(process, 'on port').split()[-1]}"
        return process

    def agent(self, name, *options, folder="out"):
        return self.start("agent", f"{folder}/bundles/agent-{name}.json", "--broker", self.address, *options)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
            process.stdout.close()
            process.stderr.close()


def read_until(process, words):
    return next(line for line in process.stderr if words in line)


def ended(process, status):
    out, errors = process.communicate(timeout=300)
    assert process.returncode == status and "Traceback" not in errors, errors
    return json.loads(out) if out.startswith("{") else errors + out
