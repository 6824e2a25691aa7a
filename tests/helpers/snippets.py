"""Runs the code blocks of a page in order, in one folder and one Python session.

A block whose first line is a comment with just a file's name is saved under it. A command that is meant to fail ends
with `# exits N`.
"""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import contextmanager

from deployment_support import PATH
from support import cli

SKIPPED_LINES = [r"python benchmarks/"]
SKIPPED_IN_README = [
    r"git clone ",
    r"cd saddlenet\b",
    r"python3? -m venv ",
    r"(source|\.) \S*activate\b",
    r"(python3? -m )?pip install ",
    r"(python3? -m )?pytest\b",
    r"(\./)?\.ci/run\b",
    r"docker ",
]
SESSION = """
def session():
    import ast, asyncio, json, os, sys

    for line in sys.stdin:
        place, text = json.loads(line)
        if waiting := eval(compile(text, place, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), globals()):
            asyncio.run(waiting)
        os.write(int(sys.argv[1]), b".")

session()
"""
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def steps_of(page):
    source = page.read_text(encoding="utf-8")
    skipped = SKIPPED_LINES + SKIPPED_IN_README * (page.name == "README.md")
    for match in BLOCK.finditer(source):
        indent, language, text = match.groups()
        text, number = re.sub(f"(?m)^{indent}", "", text), source[: match.start()].count("\n") + 1
        place = f"{page.name}:{number}"
        assert language not in ("bash", "shell", "console", "py", "yml"), f"{place}: write sh, python or yaml"
        if named := re.match(r"# ([\w.-]+\.\w+)\n", text):
            yield named[1], "file", text
        if language == "sh":
            lines = [line for line in text.replace("\\\n", " ").splitlines() if not re.match("|".join(skipped), line)]
            yield from ((place, "sh", line) for line in lines)
        elif language == "python":
            yield place, "python", text
        elif language == "yaml" and re.search(r"(?m)^agents:", text):
            yield f"line{number}.yaml", "file", text
            yield place, "python", f"__import__('saddlenet').load('line{number}.yaml')"


def run_line(line, folder):
    if line.startswith("saddlenet ") and not re.search(r"[$|&;<>*?`~]", line):  # nothing for a shell to do
        return cli(*shlex.split(line, comments=True)[1:], cwd=folder, timeout=900)
    options = {"capture_output": True, "text": True, "timeout": 900, "env": os.environ | {"PATH": PATH}}
    return subprocess.run(["bash", "-euo", "pipefail", "-c", line], stdin=subprocess.DEVNULL, cwd=folder, **options)


@contextmanager
def python_session(folder):
    """Gives a function that runs a block, and returns whether it ran to its end."""
    ours, theirs = socket.socketpair()
    with theirs:
        command, options = [sys.executable, "-c", SESSION, str(theirs.fileno())], {"cwd": folder, "text": True}
        process = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()], **options)

    def run_block(place, text):
        print(json.dumps([place, text]), file=process.stdin, flush=True)
        return ours.recv(1) == b"."

    with ours, process:
        yield run_block


def first_failure(page, folder):
    with python_session(folder) as run_block:
        for place, language, text in steps_of(page):
            if language == "file":
                (folder / place).write_text(text, encoding="utf-8")
            elif language == "sh":
                done, stated = run_line(text, folder), re.search(r"# exits (\d+)\b", text)
                if done.returncode != (int(stated[1]) if stated else 0):
                    return f"{place}: {text} exited {done.returncode}\n{done.stderr[-3000:]}"
            elif not run_block(place, text):
                return f"{place}: see the captured traceback"
    return None
