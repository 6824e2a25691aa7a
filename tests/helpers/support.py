"""Helpers that several test files share."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from warm_command import run_command

ROOT = Path(__file__).resolve().parents[2]
COMMAND = [sys.executable, "-P", "-m", "saddlenet"]

# Found apart from this package, by bisection on the multiplier or in closed form.
OPTIMA = {
    "electricity-market": [0, 150, 48.535309, 50.193079, 51.271613],
    "electricity-market-delayed": [0, 150, 48.535309, 50.193079, 51.271613],
    "commodity-market": [3.33, 0, 1.67],
    "emission-dispatch": [1.117870, 1.274496, 2.607635],
    "commodity-market-36": [1.8, 0.789474, 0.82, 0.833333, 0.538462],
    "commodity-market-36-scarce": [1.508981, 0.577913, 0.82, 0.586793, 0.506314],
    "directed-dispatch": [60, 64.825581, 41.279070, 33.895349],
    "network-utility": [1] * 5,
    "penalty-equality": [1] * 5,
}


def cli(*arguments, cwd=None, timeout=300):
    return run_command(list(map(str, arguments)), cwd, timeout)


def cli_json(*arguments, status=0, **options):
    done = cli(*arguments, "--json", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def stacked(x):
    return np.concatenate([np.atleast_1d(part) for part in x.values()])


def error_against(x, best):
    return np.abs(stacked(x) - best).max() / max(1, np.abs(best).max())


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value
