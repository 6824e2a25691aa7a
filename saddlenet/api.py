"""Run a scenario."""

import os
import shlex
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypedDict, Unpack

from saddlenet.agents.algorithms.registry import BUILT_IN
from saddlenet.assembly import assembled
from saddlenet.broker.errors import InputError, suggest
from saddlenet.broker.status import Status
from saddlenet.engines.garbage_collection import rare_collections
from saddlenet.engines.processes import run_processes
from saddlenet.live.address import address_of
from saddlenet.planning.job import AlgorithmChoice, Job, advice_on_a_stall, default_algorithm, prepare
from saddlenet.results.recorder import Observer, Recorder, Setting
from saddlenet.results.result import Interrupted, Result
from saddlenet.results.run_folder import check_writable
from saddlenet.results.unfinished import Unfinished
from saddlenet.scenarios.delays.function import written_out
from saddlenet.scenarios.scenario import Scenario, load, parts_of

_STALLED_STEPS = 500  # a run with a lower limit was meant to be cut short

ScenarioSource = Scenario | Mapping[str, object] | str | os.PathLike[str]


class Overrides(TypedDict, total=False):
    """What may replace a scenario's own settings."""

    algorithm: AlgorithmChoice
    parameters: Mapping[str, object] | None
    network: str | os.PathLike[str] | Mapping[str, object] | None
    seed: int | None
    tolerance: float | None
    max_steps: int | None
    timeout: float | None
    changes: Mapping[str, object] | None


class Options(Overrides, total=False):
    engine: str
    workers: int | None
    launcher: str
    reference: bool
    record: bool
    out: str | os.PathLike[str] | None
    observer: Observer | None
    live: bool
    port: int
    listen: str


def run(scenario: ScenarioSource, **options: Unpack[Options]) -> Result:
    """Run a scenario to its end. The options are those of `saddlenet run`; see docs/api.md.

    Raises InputError for bad input, and on Ctrl-C `Interrupted`, which carries the result so far.
    """
    result = _run(scenario, options, threading.Event())
    if result.status == Status.INTERRUPTED:
        raise Interrupted(result)
    return result


async def run_async(scenario: ScenarioSource, **options: Unpack[Options]) -> Result:
    """`run`, awaitable. Cancelling it ends every process before the cancellation goes on."""
    import asyncio  # the command starts sooner without it

    stop = threading.Event()
    work = asyncio.ensure_future(asyncio.to_thread(_run, scenario, options, stop))
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        stop.set()
        await asyncio.gather(work, return_exceptions=True)
        raise


def as_scenario(source: ScenarioSource) -> Scenario:
    return source if isinstance(source, Scenario) else Scenario(source) if isinstance(source, Mapping) else load(source)


def make_job(source: ScenarioSource, overrides: Overrides, record: bool = False, live: bool = False) -> Job:
    scenario = as_scenario(source)
    choice, changes = overrides.get("algorithm"), dict[str, object]()
    title = choice.__name__ if isinstance(choice, type) else str(choice)
    if choice is not None and title != (parts_of(scenario).algorithm.get("name") or default_algorithm(scenario)):
        changes["algorithm"] = title  # the old parameters go
    keys = {"network": "network", "seed": "seed"} | {
        key: f"stop.{key}" for key in ("tolerance", "max_steps", "timeout")
    }
    changes |= {key: value for option, key in keys.items() if (value := overrides.get(option)) is not None}
    changes |= {f"algorithm.{name}": value for name, value in (overrides.get("parameters") or {}).items()}
    return prepare(scenario.changed(changes | dict(overrides.get("changes") or {})), choice, record=record, live=live)


def resume(folder: Path, algorithm: str | None, timeout: float | None, observer: Observer) -> Result:
    """Go on from the checkpoints of an interrupted run. An interrupted result is returned, not raised."""
    unfinished = Unfinished.find(folder)
    saved = unfinished.options
    if algorithm is None and (name := saved.get("algorithm")) not in BUILT_IN:
        raise InputError(f"{folder}: the run used your own {name}; name it with --algorithm FILE.py:{name}")
    options = Options(
        algorithm=algorithm, out=unfinished.folder.parent, observer=observer, changes={"stop.timeout": timeout}
    )
    options |= Options(
        engine=str(saved.get("engine")), workers=saved.get("workers"), reference=bool(saved.get("reference"))
    )
    return _run(unfinished.folder / "scenario.json", options, threading.Event(), unfinished)


def _run(
    source: ScenarioSource, options: Options, stop: threading.Event, unfinished: Unfinished | None = None
) -> Result:
    began = time.monotonic()
    _check(options)
    address = address_of(options.get("live", False), options.get("listen", "127.0.0.1"), options.get("port", 0))
    engine, out, reference = options.get("engine", "processes"), options.get("out"), options.get("reference", True)
    with rare_collections():
        job = make_job(source, options, options.get("record", False), options.get("live", False))
    if job.spec.changing and options.get("record"):
        raise InputError("--record cannot follow a run through changes; remove it. Its saved scenario runs it again")
    recorder = Recorder(Setting.of(job), engine, options.get("observer"))
    if job.spec.described is not None and engine == "sim":
        recorder.warnings.append(
            "the network has `inject: false`, so it was not simulated; remove that key to see its effect"
        )
    if unfinished is None and out is not None and not (job.spec.changing or options.get("record")):
        kept = {
            "algorithm": job.method.name,
            "engine": engine,
            "workers": options.get("workers"),
            "reference": reference,
        }
        unfinished = Unfinished.begin(Path(out), job.scenario.to_dict(), kept)
    set_up = time.monotonic() - began

    def solve_reference() -> None:
        if reference:
            recorder.attach_reference(job.problem, job.parts.origin.name, stop)
        assembly.begin()

    with assembled(job.scenario, job, recorder, stop, reference=reference, dashboard=address) as assembly:
        state = unfinished.folder if unfinished else None
        ended = False
        try:
            if engine == "sim":
                from saddlenet.engines.sim import simulate

                solve_reference()
                outcome = simulate(job, recorder, stop, assembly.steering, state)
            else:
                workers, launcher = options.get("workers"), options.get("launcher", "local")
                with ThreadPoolExecutor(1) as background:  # CVXPY loads while the processes boot
                    solved = background.submit(solve_reference).result
                    outcome = run_processes(job, recorder, stop, solved, workers, launcher, assembly.steering, state)
            ended = not outcome.status.is_cut_short
        finally:
            if unfinished is not None and (ended or not unfinished.has_checkpoints):
                unfinished.remove()
        recorder.seconds["startup"] += set_up
        result = assembly.result(outcome, began)
        stalled = result.status == Status.TIMEOUT or (
            result.status == Status.MAX_STEPS and result.steps >= _STALLED_STEPS
        )
        if stalled or (result.status == Status.DIVERGED and result.reference):
            result.message += advice_on_a_stall(job)
        if state is not None and state.exists():
            result.warnings.append(f"to go on from here: saddlenet resume {shlex.quote(str(out))}")
        if out is not None:
            from saddlenet.results.replay_log import replay_log

            record = replay_log(job, recorder.record, outcome) if options.get("record") else None
            saved = assembly.saved_scenario()
            if job.parts.delay_function is not None:
                saved = _with_delays_written_out(job.scenario, result)
            assembly.save(Path(out), result, saved, record)
    return result


def _with_delays_written_out(scenario: Scenario, result: Result) -> dict[str, object]:
    """A saved scenario holds no code, so it gets the delays that the function gives for the run's steps."""
    try:
        return written_out(scenario, min(2 * result.steps, parts_of(scenario).stop.max_steps))
    except InputError as error:
        result.warnings.append(str(error))
        return scenario.to_dict()


def _check(options: Options) -> None:
    for name in options.keys() - Options.__optional_keys__:
        raise TypeError(f"run() has no option '{name}'; {suggest(name, sorted(Options.__optional_keys__))}")
    for name, known in (("engine", ("processes", "sim")), ("launcher", ("local", "ray"))):
        if (value := options.get(name, known[0])) not in known:
            raise InputError(f"unknown {name} '{value}'; {suggest(str(value), known)}")
    workers, out = options.get("workers"), options.get("out")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}")
    if options.get("engine") == "sim" and (workers or options.get("launcher") == "ray"):
        raise InputError("--workers and --launcher place real processes; remove them, or --engine sim")
    if options.get("record") and out is None:
        raise InputError("--record needs a folder to save to; add --out DIR")
    if out is not None:
        check_writable(Path(out))
