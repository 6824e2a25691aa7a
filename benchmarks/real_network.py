"""Runs over a network with real delay and loss that the scenario does not mention: python benchmarks/real_network.py

Each agent has a network namespace. Needs root, iproute2, nftables, vde-switch, vde-wirefilter and ping.
"""

import argparse
import statistics
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import saddlenet

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "helpers"))
from namespace_support import hosts_on_a_bridge

ONE_WAY_MS = 20  # on each agent's own line, so twice that between two agents
LOSS = 0.07
OUTAGE_SECONDS = 20


@contextmanager
def network(names):
    with tempfile.TemporaryDirectory() as folder, hosts_on_a_bridge(["broker", *names], Path(folder)) as hosts:
        for name in names:
            hosts.impair(name, ONE_WAY_MS, LOSS)
        yield hosts


def deployed(hosts, names, options, meanwhile=lambda: None):
    """The result, and its profile."""
    run = f"run-{time.monotonic_ns()}"
    hosts.run("broker", f"saddlenet deploy {options} --image unused --out {run}")
    broker = hosts.start(
        "broker",
        f"saddlenet broker {run}/bundles/broker.json --scenario {run}/bundles/scenario.json --out {run}/results",
    )
    agents = [
        hosts.start(name, f"saddlenet agent {run}/bundles/agent-{name}.json --broker broker.example") for name in names
    ]
    meanwhile()
    for process in (broker, *agents):
        process.communicate(timeout=900)
    hosts.run("broker", f"saddlenet profile {run}/results --out {run}/measured.yaml")
    return saddlenet.load_run(hosts.folder / run / "results"), hosts.folder / run / "measured.yaml"


def seconds_to(result, error):
    above = np.flatnonzero(result.trace["error"] > error)[-1]
    return result.trace["seconds"][above + 1] if above + 1 < len(result.trace["error"]) else np.inf


def round_trips(result, ping):
    ratios = [link["rtt_ms"]["median"] / ping for link in result.network["links"]]
    return f"round trips {min(ratios):.2f} to {max(ratios):.2f} times ping's {ping:.0f} ms"


def market(repeats):
    names = ["uc1", "uc2", "user1", "user2", "user3"]
    with network(names) as hosts:
        ping = hosts.ping("uc1", "uc2", 100)
        for algorithm in ["dual-admm"] * repeats + ["asyn-ddpg"]:
            options = f"electricity-market --algorithm {algorithm}" + " --set delay_bound=3" * (
                algorithm != "dual-admm"
            )
            result, profile = deployed(hosts, names, f"{options} --tolerance 1e-5")
            same = {"algorithm": algorithm, "parameters": {"delay_bound": 3} if algorithm != "dual-admm" else {}}
            simulated = statistics.median(
                seconds_to(saddlenet.run("electricity-market", network=profile, engine="sim", seed=seed, **same), 1e-4)
                for seed in range(5)
            )
            times = f"to 1e-4 in {seconds_to(result, 1e-4):.1f} s, and {simulated:.1f} s simulated"
            print(f"{algorithm}: {result.status}; {round_trips(result, ping)}; {times}", flush=True)


def outage(repeats):
    names = ["uc1", "uc2", "user1", "user2", "user3"]
    with network(names) as hosts:

        def cut_off():
            time.sleep(8)
            hosts.lose("user2", 1.0)
            time.sleep(OUTAGE_SECONDS)
            hosts.lose("user2", LOSS)

        result, _ = deployed(hosts, names, "electricity-market --algorithm dual-admm --tolerance 1e-9", cut_off)
        print(f"an outage of {OUTAGE_SECONDS} s: {result.status}; {round_trips(result, hosts.ping('uc1', 'uc2', 100))}")
        for event in result.events:
            print(f"  {event['seconds']:.1f} s: {event['message']}", flush=True)


def push_sum(repeats):
    names = ["g1", "g2", "g3", "g4"]
    with network(names) as hosts:
        ping = hosts.ping("g1", "g2", 100)
        for steps in ["", "--set algorithm=push-sum"] * repeats:  # the example's own step, and the default
            result, _ = deployed(hosts, names, f"directed-dispatch {steps} --set synchronous=false --timeout 60")
            errors = f"error {result.reference['error']:.3f}, within 5% from {seconds_to(result, 0.05):.0f} s"
            print(
                f"push-sum, {'default' if steps else 'given'} step: {errors}, "
                f"{result.steps:,} steps; {round_trips(result, ping)}",
                flush=True,
            )


if __name__ == "__main__":
    sections = {section.__name__: section for section in (market, outage, push_sum)}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", metavar="|".join(sections))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.sections or sections:
        sections[name](arguments.repeats)
