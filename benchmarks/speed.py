"""saddlenet beside its peers, measured in one run: python benchmarks/speed.py [--repeats N] [SECTION ...]

Every ratio has the same method on both sides. It needs Linux, git, Docker and an otherwise idle machine.
The peers are installed into .venv-peers on first use.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from measuring import HERE, SADDLENET, in_turn, measured, peer_python, under_mpi
from setting_up import first_command_seconds, image_megabytes
from workloads import averaging_ring, classifier_ring, market_by_allocation

import saddlenet

WORKLOAD = [sys.executable, "-P", HERE / "workloads.py"]
RING_ROUNDS = 3000


def shown(number):
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def summary(figures, unit):
    """The median of the turns, and their range if there are several."""
    figures = np.atleast_1d(figures)
    text = f"{shown(np.median(figures))}{unit}"
    if len(figures) > 1:
        text += f" ({shown(figures.min())} to {shown(figures.max())})"
    return text


def row(work, ours, theirs="", ratio=""):
    print(f"| {work} | {ours} | {theirs} | {ratio} |", flush=True)


def compare(work, ours, name, theirs, unit=None):
    """Print a row for two series of rates. Without a unit, it leaves out ours, which a row above has given."""
    our_rate = summary(median(ours), f" {unit}") if unit else ""
    row(work, our_rate, f"{name} {shown(median(theirs))}", summary(np.divide(ours, theirs), "×"))


def rates(runs):
    return [run["rate"] for run in runs]


def require_same_x(ours, theirs, within):
    if not np.allclose(ours, theirs, rtol=0, atol=within):
        raise RuntimeError(f"the two sides do not solve the same problem: {ours} and {theirs}")


def command(scenario, *arguments, memory=False):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "scenario.json").write_text(json.dumps(scenario))
        return measured([*SADDLENET, "run", path, *arguments, "--json"], memory=memory)


def exactly(steps):
    return {"tolerance": 0, "max_steps": steps, "reference": False}


def rate(result):
    return result.steps / result.seconds["solve"]


def same_method(repeats):
    """Each side runs for some seconds, so saddlenet makes more rounds."""
    market, classifier = market_by_allocation(), saddlenet.Scenario(classifier_ring(20))
    for work, scenario, rounds, script, count, within in (
        ("`primal-decomposition`, the market, 5 processes", market, 6000, "disropt_market.py", 5, 1.5),
        ("`gradient-tracking`, logistic regression, 20 processes", classifier, 3000, "disropt_tracking.py", 20, 1e-9),
    ):
        ours, theirs = in_turn(
            repeats,
            lambda scenario=scenario, rounds=rounds: rate(saddlenet.run(scenario, **exactly(rounds))),
            lambda script=script, count=count: measured(under_mpi(count, script, 300)),
        )
        same_rounds = saddlenet.run(scenario, engine="sim", **exactly(300))
        require_same_x(np.concatenate(list(same_rounds.x.values())), theirs[0]["x"], within)
        compare(work, ours, "DISROPT", rates(theirs), "rounds/s")


def ring(repeats):
    scenario = saddlenet.Scenario(averaging_ring(36))
    ours, quiet, bare = in_turn(
        2 * repeats + 1,  # these differences are smaller than the machine's noise
        lambda: rate(saddlenet.run(scenario, **exactly(RING_ROUNDS))),
        lambda: rate(saddlenet.run(scenario, changes={"stop.check_every": RING_ROUNDS}, **exactly(RING_ROUNDS))),
        lambda: measured([sys.executable, HERE / "peers" / "bare_ring.py", 36, RING_ROUNDS])["rate"],
    )
    compare("Consensus, ring of 36 processes", ours, "Bare sockets", bare, "rounds/s")
    percent = 100 * (np.divide(quiet, ours) - 1)
    row("Cost of telemetry there", "", f"{median(quiet):.0f} without samples", summary(percent, "%"))
    disropt = measured(under_mpi(36, "disropt_ring.py", 600))  # once: it takes long to start
    compare("The same ring", [median(ours)], "DISROPT", [disropt["rate"]])


def sim(repeats):
    for method in ("asyn-ddpg", "dual-admm"):
        runs = [workload(method, 200, 500) for _ in range(repeats)]
        row(f"`{method}`, 200 agents under `bounded-10`, `sim`", summary(median(rates(runs)), " agent-steps/s"))
    ours, tvopt, numpy = in_turn(
        2 * repeats + 1,
        lambda: workload("descent", 1000, 500),
        lambda: measured([peer_python(), HERE / "peers" / "tvopt_ring.py", 1000, 500]),
        lambda: measured([sys.executable, HERE / "peers" / "numpy_ring.py", 1000, 500]),
    )
    require_same_x(ours[0]["x"], numpy[0]["x"], 1e-9)
    require_same_x(ours[0]["x"], tvopt[0]["x"], 0.01)  # it takes the gradient before averaging
    work = "Gradient descent, ring of 1,000, perfect network, `sim`"
    compare(work, rates(ours), "tvopt", rates(tvopt), "agent-steps/s")
    compare("The same", rates(ours), "Vectorized numpy", rates(numpy))


def workload(*arguments):
    return measured([*WORKLOAD, *arguments], variables={"PYTHONPATH": f"{HERE.parent}:{HERE}"})


def start(repeats):
    market = [*SADDLENET, "run", "electricity-market", "--json"]
    runs = [measured(market) for _ in range(2 * repeats + 2)][1:]
    if any(run["status"] != "converged" or not run["reference"] for run in runs):
        raise RuntimeError("the market did not converge beside a reference")
    row("A second `saddlenet run electricity-market`", summary([run["wall"] for run in runs], " s"))
    (seconds, memory), (many_seconds, much_memory) = (start_of_ring(count, repeats) for count in (36, 200))
    timed, weighed = (measured(under_mpi(36, "disropt_ring.py", n), memory=n > 1) for n in (1, 300))
    theirs = timed["ready"] - timed["began"]
    sides = f"{median(seconds):.2f} s", f"DISROPT {theirs:.1f} s"
    row("Start-up, ring of 36 processes", *sides, summary(theirs / np.array(seconds), "×"))
    sides = f"{memory:.0f} MiB", f"DISROPT {weighed['memory']:,.0f} MiB"
    row("Their total memory (PSS)", *sides, summary(weighed["memory"] / memory, "×"))
    row("Start-up, 200 processes", summary(many_seconds, " s"))
    row("Their total memory (PSS)", summary(much_memory / 1024, " GiB"))


def start_of_ring(count, repeats):
    """The seconds of each start, and the memory of one run."""
    ring, steps = averaging_ring(count), 1000 if count < 100 else 100
    runs = [command(ring, "--tolerance", 0, "--max-steps", 100, "--no-reference") for _ in range(repeats)]
    seconds = [run["wall"] - run["seconds"]["total"] + run["seconds"]["startup"] for run in runs]
    return seconds, command(ring, "--tolerance", 0, "--max-steps", steps, memory=True)["memory"]


def install(repeats):
    row("The README's first command, on a fresh clone", f"{first_command_seconds():.0f} s")
    row("The Docker image, above its base", summary(image_megabytes(), " MB"))


def latency(repeats):
    """Times, and no ratio: the methods differ, and none is tuned."""
    network = {"delay": {"constant": 20, "unit": "ms"}}
    for method in ("ddpg", "asyn-ddpg", "dual-admm", "interior-point"):
        result = saddlenet.run("electricity-market", algorithm=method, network=network)
        last_above = np.flatnonzero(result.trace["error"] > 1e-4)[-1]
        steps, seconds = (result.trace[column][last_above + 1] for column in ("steps", "seconds"))
        row(f"The market to 1e-4 on 20 ms links, `{method}`", f"{shown(seconds)} s, {steps:,.0f} steps")


def scale(repeats):
    run = workload("dispatch", 10_000)
    if run["status"] != "converged":
        raise RuntimeError(f"the 10,000-generator dispatch ended as {run['status']}")
    row("10,000-generator dispatch, `sim`", f"{shown(run['wall'])} s, {run['steps']} steps, error {run['error']:.0e}")
    row("Its peak memory", f"{run['peak']:.0f} MiB")
    # Short runs on both sides of each long one, so that the two sizes meet the same slow spells of the machine.
    counts = (1000, 1000, 10_000, 1000, 1000)
    runs = [[workload("dispatch", count, 100) for count in counts] for _ in range(repeats)]
    for key, work, unit, factor in (
        ("setup", "Set-up", "s", 1),
        ("step", "Time per step", "ms", 1000),
        ("added", "Memory beyond the imports", "MiB", 1),
    ):
        figures = factor * np.array([[run[key] for run in turn] for turn in runs])
        small, large = np.median(np.delete(figures, 2, axis=1).mean(axis=1)), np.median(figures[:, 2])
        row(f"{work}, 10,000 agents", f"{large:.3g} {unit}", f"1,000 agents: {small:.3g}", summary(large / small, "×"))


SECTIONS = {section.__name__: section for section in (same_method, ring, sim, start, install, latency, scale)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    print("| work | saddlenet (range) | beside | ratio (range) |\n|---|---|---|---|")
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](arguments.repeats)
