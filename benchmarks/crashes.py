"""Every algorithm as real processes, under `kill -9`: python benchmarks/crashes.py [ROUNDS] [--first SEED]

Each run has up to four kills at random moments, of agents and of the broker. For half of the agents' kills the newer
checkpoint is cut short, as a kill in the middle of writing it leaves it. A run passes if it ends by itself and is not
`failed`, if `converged` is right, and if a method that waits ends on the x of a run without kills. Linux only.
"""

import argparse
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import saddlenet
from saddlenet.agents.algorithms.registry import BUILT_IN
from saddlenet.planning.job import fitting

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from campaign_trials import problem_of

STEPS = 1500
NETWORK = {"delay": {"constant": 1, "unit": "ms"}}


def scenario_for(algorithm, seed):
    """The first generated problem from this seed on that the algorithm takes."""
    if algorithm in ("consensus", "gossip", "extra", "push-pull", "lead"):  # which take no constraints
        values = np.random.default_rng(seed).normal(size=4)
        return {"shared": {}, "agents": {f"a{k}": {"cost": f"(x - {v})^2"} for k, v in enumerate(values)}}, [
            values.mean()
        ]
    problems = (problem_of(number) for number in range(100 * seed, 100 * seed + 100))
    return next(problem for problem in problems if fitting(saddlenet.Scenario(problem[0]))[algorithm] is None)


def kill_some(random, names, folder, started, done, kills):
    started.wait()
    for _ in range(4):
        if done.wait(random.uniform(0.0, 0.8)):
            return
        slot = int(random.integers(-1, len(names)))
        title = f"sn:{names[slot] if slot >= 0 else 'broker'}"
        with suppress(psutil.Error, StopIteration, OSError):
            victim = next(child for child in psutil.Process().children(True) if child.name() == title)
            victim.suspend()
            time.sleep(0.02)
            files = sorted(folder.glob(f"unfinished-*/process-{slot}.*"), key=lambda path: path.stat().st_mtime_ns)
            torn = len(files) == 2 and random.random() < 0.5
            try:
                if torn:
                    files[-1].write_bytes(files[-1].read_bytes()[: random.integers(files[-1].stat().st_size)])
            finally:
                victim.kill()
            kills["broker" if slot < 0 else "torn" if torn else "agent"] += 1


def trial(algorithm, seed, kills):
    """What went wrong, if anything; and the result."""
    scenario, best = scenario_for(algorithm, seed)
    options = {"algorithm": algorithm, "network": NETWORK, "max_steps": STEPS, "reference": False, "timeout": 120}
    options |= {"tolerance": 0} if seed % 2 else {}
    started, done = threading.Event(), threading.Event()
    with tempfile.TemporaryDirectory() as folder:
        arguments = (
            np.random.default_rng([seed, len(algorithm)]),
            list(scenario["agents"]),
            Path(folder),
            started,
            done,
            kills,
        )
        (killer := threading.Thread(target=kill_some, args=arguments)).start()
        try:
            result = saddlenet.run(
                scenario, out=folder, observer=lambda news: "steps" in news and started.set(), **options
            )
        finally:
            started.set()
            done.set()
            killer.join()
    x = np.concatenate(list(result.x.values()))
    if result.status in ("timeout", "failed"):
        return result.message, result
    if result.converged and not np.abs(x - best).max() <= min(100 * result.tolerance, 0.1) * max(1, np.abs(best).max()):
        return "a false verdict", result
    if algorithm not in ("dual-admm", "push-sum") and not any(
        event["kind"] == "started_again" for event in result.events
    ):
        calm = saddlenet.run(scenario, engine="sim", **options | {"tolerance": 0, "max_steps": result.steps})
        if not np.abs(x - np.concatenate(list(calm.x.values()))).max() <= 1e-9:
            return "other iterates than without kills", result
    return None, result


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("rounds", nargs="?", type=int, default=6)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--only", nargs="*", choices=BUILT_IN, default=BUILT_IN)
    arguments = parser.parse_args()
    kills, outcomes = Counter(), Counter()
    for seed in range(arguments.first, arguments.first + arguments.rounds):
        for algorithm in arguments.only:
            problem, result = trial(algorithm, seed, kills)
            outcomes.update(
                [result.status, *["wrong"] * bool(problem), *{e["kind"] for e in result.events} & {"started_again"}]
            )
            if problem:
                print(
                    f"{algorithm}, seed {seed}: {problem}",
                    *(event["message"] for event in result.events),
                    sep="\n  ",
                    flush=True,
                )
    print(f"runs: {dict(outcomes)}; kills: {dict(kills)}")
    sys.exit(outcomes["wrong"] > 0)
