"""What the tests of sockets, containers, namespaces and Ray share."""

import asyncio
import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT

# So that a documented `saddlenet` or `ray` is the one under test.
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def documented(heading):
    """The `sh` blocks of one section of docs/deployment.md."""
    sections = (ROOT / "docs" / "deployment.md").read_text().split("\n## ")
    (section,) = [text for text in sections if text.startswith(heading + "\n")]
    return [block.strip() for block in re.findall(r"```sh\n(.*?)```", section, re.DOTALL)]


def unavailable(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}, and CI must run these tests")
    pytest.skip(reason)


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.01)
