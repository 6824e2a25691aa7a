"""Run a scenario."""

import asyncio
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypedDict, Unpack

from saddlenet.broker.errors import InputError, suggest
from saddlenet.engines.garbage_collection import rare_collections
from saddlenet.engines.processes import run_processes
from saddlenet.engines.sim import simulate
from saddlenet.live.session import address_of, session_for
from saddlenet.planning.job import AlgorithmChoice, Job, default_algorithm, prepare
from saddlenet.planning.replanning import Standing
from saddlenet.results.labels import Labels
from saddlenet.results.recorder import Observer, Recorder, attach_reference
from saddlenet.results.replay_log import replay_log
from saddlenet.results.result import Interrupted, Result
from saddlenet.results.run_folder import check_writable, save_run
from saddlenet.scenarios.scenario import Scenario, load, parts_of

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
    if result.status == "interrupted":
        raise Interrupted(result)
    return result


async def run_async(scenario: ScenarioSource, **options: Unpack[Options]) -> Result:
    """`run`, awaitable. Cancelling it ends every process before the cancellation goes on."""
    stop = threading.Event()
    work = asyncio.ensure_future(asyncio.to_thread(_run, scenario, options, stop))
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        stop.set()
        await asyncio.gather(work, return_exceptions=True)
        raise


def make_job(source: ScenarioSource, overrides: Overrides, record: bool = False, live: bool = False) -> Job:
    scenario = (
        source if isinstance(source, Scenario) else Scenario(source) if isinstance(source, Mapping) else load(source)
    )
    choice, changes = overrides.get("algorithm"), dict[str, object]()
    if choice is not None and choice != (parts_of(scenario).algorithm.get("name") or default_algorithm(scenario)):
        changes["algorithm"] = choice.__name__ if isinstance(choice, type) else str(choice)  # the old parameters go
    keys = {"network": "network", "seed": "seed"} | {
        key: f"stop.{key}" for key in ("tolerance", "max_steps", "timeout")
    }
    changes |= {key: value for option, key in keys.items() if (value := overrides.get(option)) is not None}
    changes |= {f"algorithm.{name}": value for name, value in (overrides.get("parameters") or {}).items()}
    return prepare(scenario.changed(changes | dict(overrides.get("changes") or {})), choice, record=record, live=live)


def _run(source: ScenarioSource, options: Options, stop: threading.Event) -> Result:
    began = time.monotonic()
    _check(options)
    address = address_of(options.get("live", False), options.get("listen", "127.0.0.1"), options.get("port", 0))
    engine, out = options.get("engine", "processes"), options.get("out")
    with rare_collections():
        job = make_job(source, options, options.get("record", False), options.get("live", False))
    if job.spec.changing and options.get("record"):
        raise InputError("--record cannot follow a run through changes; remove it. Its saved scenario runs it again")
    recorder = Recorder(job.spec, Labels.of(job), engine, options.get("observer"))
    if job.spec.described is not None and engine == "sim":
        recorder.warnings.append(
            "the network has `inject: false`, so it was not simulated; remove that key to see its effect"
        )
    standing = Standing.at_start(job.scenario, job.spec, job) if job.spec.changing else None
    reference = options.get("reference", True)
    set_up = time.monotonic() - began

    def solve_reference() -> None:
        if reference:
            attach_reference(job.scenario, recorder, stop)
        session.begin()

    with catching_interrupts(stop), session_for(job.scenario, standing, recorder, stop, reference, address) as session:
        if engine == "sim":
            solve_reference()
            outcome = simulate(job, recorder, stop, session.steering)
        else:
            launcher = options.get("launcher", "local")
            with ThreadPoolExecutor(1) as background:  # CVXPY loads while the processes boot
                solved = background.submit(solve_reference).result
                outcome = run_processes(job, recorder, stop, solved, options.get("workers"), launcher, session.steering)
        result = recorder.result(outcome)
        result.seconds |= {"startup": result.seconds["startup"] + set_up, "total": time.monotonic() - began}
        if out is not None:
            record = replay_log(job, recorder.record, outcome) if options.get("record") else None
            save_run(Path(out), result, session.saved_scenario(), record)
    return result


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


@contextmanager
def catching_interrupts(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM sets `stop`, so that the run ends in order. A second one does not wait."""

    def handle(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in signals}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
