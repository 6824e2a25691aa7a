"""The run's and the agent's state machines, with no sockets and no solves."""

import re

import msgspec
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from support import ROOT

from saddlenet.agents.algorithms.adaptation import Imbalance
from saddlenet.agents.graph import Graph
from saddlenet.agents.runtime import lifecycle
from saddlenet.agents.runtime.lifecycle import AgentLifecycle, AgentState
from saddlenet.broker.links.network import Network
from saddlenet.broker.links.traffic import Counts
from saddlenet.broker.protocol import messages as m
from saddlenet.broker.protocol.questions import (
    Appraise,
    Conclude,
    Conclusion,
    Resample,
    Resampled,
    RowAndEdgePrices,
    Unanswered,
)
from saddlenet.broker.state_machine import ImpossibleTransition, StateMachine
from saddlenet.broker.status import Status
from saddlenet.coordinator import states
from saddlenet.coordinator.attempt import Attempt
from saddlenet.coordinator.coordinator import Coordinator
from saddlenet.coordinator.events import Outcome, StageEnded
from saddlenet.coordinator.states import RunState
from saddlenet.planning.spec import RunSpec
from saddlenet.planning.stage import Stage
from saddlenet.verification.trace_point import Residuals, TracePoint
from saddlenet.verification.verifier import Verdict, Verifier, measured

SEATS = range(3)
SOLVED_AFTER = 4
"""Steps of an attempt, from which on an agent's x is the optimum."""


def spec_of(waits=False, target=0.0, **fields):
    """The outline is only the number that every agent's x should be."""
    run = m.Settings(Network(), 0, fields.pop("max_steps", 1000), False, 1, False)
    graph = Graph(3, (((0, 1), (1, 2)),))
    given = {"timeout": 1e6, "patience": 1e6, "backs_off": False, "carries_on": True} | fields
    return RunSpec(
        "abc",
        graph,
        [target],
        run,
        "toy",
        1e-6,
        waits=waits,
        rejoins=True,
        risky=False,
        adaptation=None,
        advice="",
        **given,
    )


class ToyVerifier(Verifier):
    def __init__(self, spec):
        self.spec = spec
        self.trigger = 1.0

    def renewed(self):
        return self

    def check_shape(self, agent, sample):
        pass

    def measure(self, samples):
        x = [sample.x[0] for sample in samples]
        error = max(abs(value - self.spec.outline[0]) for value in x)
        steps = max(sample.step for sample in samples)
        residuals = Residuals(error, 0, 0, 0)
        point = TracePoint(
            steps, steps, residuals, Imbalance(0, 0, 0, 0), error, 0, 0, 0, x, x, x, [], [], [], Counts()
        )
        return measured(point, samples)

    def worth_checking(self, measurement, last):
        return measurement.point.residuals.largest < self.trigger

    def check(self, measurement):
        for _ in range(2):
            yield [Appraise(RowAndEdgePrices([], []))] * 3
        self.trigger = 0.1  # as the real ones do, or paused agents would be checked for ever
        return Verdict(None if measurement.point.residuals.largest else Status.CONVERGED, "checked")

    def last_questions(self, measurement):
        return [Conclude([value], [], [], RowAndEdgePrices([], [])) for value in measurement.point.x]


def sample(step, x):
    return m.Sample(step, step, [x], [], [], [], [], 0.0, 0.0, Counts(), {})


def answer_to(question):
    if isinstance(question, Conclude):
        return Conclusion(question.x[0], 0.0, [], [], 0, {}, {})
    return Resampled() if isinstance(question, Resample) else Unanswered("")


class Run:
    """A coordinator, and what a test needs to speak for its agents."""

    def __init__(self, **fields):
        self.events = []
        self.coordinator = Coordinator(spec_of(**fields), self.events.append, ToyVerifier)
        self.coordinator.start()

    def tell(self, seat, finding, now=0.0):
        self.coordinator.hear(m.Report(seat, self.coordinator.attempt, finding), now)

    def report(self, step, x):
        for seat in SEATS:
            self.tell(seat, m.Progress(step, step, (sample(step, x),)))
        return self.coordinator.state

    def answer(self, seats=SEATS):
        inquiry = self.coordinator.inquiry
        for seat in seats:
            self.tell(seat, m.Answered(inquiry, answer_to(self.coordinator.question_for(seat))))
        return self.coordinator.state

    def until_confirming(self, step=10, x=0.0):
        assert (self.report(step, x), self.answer(), self.answer()) == (*[RunState.CHECKING] * 2, RunState.CONFIRMING)


def test_a_run_converges_only_after_a_check_and_everyones_confirmation():
    run = Run()
    assert run.report(1, 5.0) is RunState.SOLVING
    assert (run.report(2, 0.5), run.answer(), run.answer()) == (*[RunState.CHECKING] * 2, RunState.SOLVING)
    run.until_confirming()
    assert run.coordinator.instructions(SEATS).paused
    assert (run.answer([0, 1]), run.answer([1]), run.answer([2])) == (*[RunState.CONFIRMING] * 2, RunState.ENDED)
    assert run.coordinator.farewell().status is Status.CONVERGED


@pytest.mark.parametrize(("dead", "state"), [(0, RunState.CONFIRMING), (2, RunState.SOLVING)])
def test_a_death_withdraws_the_verdict_unless_that_agent_has_confirmed_it(dead, state):
    run = Run()
    run.until_confirming()
    run.answer([0])
    run.coordinator.lose(dead, "died", 1.0)
    assert run.coordinator.state is state


def test_silence_withdraws_a_verdict_but_not_a_failure():
    run = Run()
    run.until_confirming()
    run.coordinator.tick(10_000.0)
    assert run.coordinator.state is RunState.SOLVING
    run.report(11, 5.0)
    run.tell(0, m.Failed("oops"), 1.0)
    assert run.coordinator.state is RunState.CONCLUDING
    run.coordinator.tick(20_000.0)
    assert run.coordinator.farewell() == m.Bye(Status.FAILED, "agent 'a' failed: oops")
    assert run.coordinator.finished


def test_a_timeout_returns_the_samples_that_it_asks_for():
    run = Run(timeout=1.0, waits=True)
    run.report(1, 5.0)
    run.coordinator.tick(1001.0)
    assert run.coordinator.state is RunState.RESAMPLING
    for seat in SEATS:
        run.tell(seat, m.Progress(2 + seat, 2, (sample(2 + seat, 3.0),)))
    assert (run.answer(), run.answer()) == (RunState.CONCLUDING, RunState.ENDED)
    assert [(agent.steps, agent.conclusion.objective) for agent in run.coordinator.outcome().agents] == [
        (2, 3),
        (3, 3),
        (4, 3),
    ]


def test_divergence_backs_off_six_times_and_ignores_the_attempts_before():
    run = Run(backs_off=True)
    for attempt in range(6):
        run.tell(0, m.Overflowed())
        run.coordinator.hear(m.Report(1, attempt, m.Overflowed()), 0.0)
        assert (run.coordinator.attempt, run.coordinator.state) == (attempt + 1, RunState.SOLVING)
    run.tell(0, m.Overflowed())
    assert run.coordinator.status is Status.DIVERGED


def test_traffic_reported_before_a_back_off_is_not_counted_as_the_next_attempts():
    attempt = Attempt(spec_of(backs_off=True), ToyVerifier(spec_of()))
    attempt.hear(0, m.Progress(5, 5, traffic=Counts(messages=10)), 0.0)
    assert attempt.traffic.messages == 10
    attempt.back_off(1.0)
    attempt.hear(1, m.Progress(1, 1, traffic=Counts(messages=2)), 2.0)
    assert attempt.traffic.messages == 2


def test_a_live_run_rests_solves_again_and_keeps_its_verdict_when_stopped():
    run = Run(live=True, changing=True)
    run.until_confirming()
    assert run.answer() is RunState.RESTING
    renewals = dict.fromkeys(SEATS, m.ProblemUpdate(b"new"))
    run.coordinator.enter(Stage(1, "", spec_of(target=7.0, live=True, changing=True), SEATS, renewals), 1.0)
    assert run.coordinator.assignment(0).renewal == renewals[0]
    assert run.report(1, 0.0) is RunState.SOLVING
    assert run.coordinator.assignment(0).renewal is None
    run.until_confirming(x=7.0)
    run.answer()
    run.coordinator.stop(2.0)
    assert (run.coordinator.finished, run.coordinator.status) == (True, Status.CONVERGED)


def test_an_interruption_after_the_end_changes_nothing():
    run = Run()
    run.until_confirming()
    run.answer()
    run.coordinator.stop(1.0)
    assert run.coordinator.status is Status.CONVERGED


@pytest.mark.parametrize("table", [states.TRANSITIONS, lifecycle.TRANSITIONS], ids=["run", "agent"])
def test_every_state_can_be_reached_and_can_end_and_is_drawn(table):
    def reachable(state):
        found = {state}
        for _ in table:
            found |= {after for before in found for after in table[before].values()}
        return found

    everything = list(type(next(iter(table))))
    assert reachable(everything[0]) == set(everything)
    assert all(everything[-1] in reachable(state) for state in everything)
    with pytest.raises(ImpossibleTransition):
        StateMachine(table, everything[-1]).fire(next(iter(table[everything[0]])))
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for state, row in table.items():
        documented = [
            set(re.findall(r"(\w+) → (\w+)", line)) for line in page.splitlines() if f"| `{state.name}` |" in line
        ]
        assert {(trigger.name.lower(), after.name) for trigger, after in row.items()} in documented, state


class ToyProcess:
    """One agent's process. Its x reaches the target of the data that it holds after a few steps."""

    def __init__(self, seat, post):
        self.seat = seat
        self.post = post
        self.told = None
        self.target = 0.0
        self.steps = 0
        self.halted = False
        self.answered = None
        self.checkpoint = "old"
        self.ended = None
        self.machine = AgentLifecycle(self, m.Hello([], 0, "", None, None), "there", 100.0, 0.0)

    def tell(self, message):
        self.post(self, message)

    def seats(self):
        return [self.seat]

    def resumption(self):
        told = self.told
        return told and m.Resumption(told.session, told.attempt, 0, told.warm, 0.0, {self.seat: (0, 0)}, True)

    def help_to_tune(self, instructions):
        return False

    def obey(self, orders):
        assert not self.halted
        told = orders.instructions
        assignment = told.assignments[self.seat]
        if self.told is None or told.attempt != self.told.attempt:
            self.steps = 0
            if assignment.renewal is not None:
                self.target = float(assignment.renewal.bundle or 0)
        self.told = told
        self.answered = assignment.question and m.Answered(told.inquiry, answer_to(assignment.question))

    def beat(self):
        assert not self.halted
        self.steps += not self.told.paused
        x = self.target + 0.5 * max(SOLVED_AFTER - self.steps, 0)
        findings = [m.Progress(self.steps, self.steps, (sample(self.steps, x),)), self.answered]
        return [m.Report(self.seat, self.told.attempt, finding) for finding in findings if finding]

    def forget_answers(self):
        self.answered = None

    def halt(self):
        self.halted = True

    def save_checkpoint(self):
        self.checkpoint = "new"

    def clear_checkpoint(self):
        self.checkpoint = None

    def end(self, status, message):
        assert self.ended is None
        self.ended = status, message

    def die(self):
        self.ended = "killed", ""


def orders(paused=False, revision=1):
    told = Coordinator(spec_of(), lambda event: None, ToyVerifier).instructions([0])
    return m.Orders(revision, 0.0, {}, msgspec.structs.replace(told, paused=paused))


@pytest.fixture
def agent():
    sent = []
    process = ToyProcess(0, lambda _, message: sent.append(type(message)))
    process.sent = sent
    return process


def test_an_agent_says_hello_until_it_has_orders_and_again_to_a_new_broker(agent):
    machine = agent.machine
    for message in (None, m.Unknown(), orders(), m.Unknown(), m.Unknown(), orders(paused=True)):
        machine.receive(message or m.Alive())
        machine.heartbeat(1.0)
    assert agent.sent == [m.Hello, m.Hello, m.Heartbeat, m.Hello, m.Hello, m.Hello, m.Heartbeat]
    assert machine.state is AgentState.PAUSED


def test_a_crashing_agent_ignores_orders_and_dies_once_it_is_heard(agent):
    agent.machine.receive(orders())
    agent.machine.crash([])
    agent.machine.receive(orders(revision=2))
    agent.machine.heartbeat(1000.0)
    assert (agent.sent, agent.ended) == ([m.Dying, m.Dying], None)
    agent.machine.receive(m.Bye(Status.FAILED, ""))
    assert (agent.ended[0], agent.checkpoint) == ("killed", "old")


@pytest.mark.parametrize(
    ("status", "checkpoint"), [(Status.TIMEOUT, "new"), (Status.FAILED, "old"), (Status.CONVERGED, None)]
)
def test_a_farewell_is_answered_each_time_and_obeyed_once(agent, status, checkpoint):
    agent.machine.receive(orders())
    for message in (m.Bye(status, "first"), orders(revision=2), m.Bye(Status.MAX_STEPS, "second")):
        agent.machine.receive(message)
    assert (agent.sent, agent.ended, agent.checkpoint) == ([m.Leaving] * 2, (status, "first"), checkpoint)


@pytest.mark.parametrize(("joined", "words"), [(False, "got no answer from"), (True, "lost")])
def test_an_agent_gives_up_on_a_silent_broker(agent, joined, words):
    agent.machine.receive(orders() if joined else m.Alive())
    agent.machine.heard_the_broker(50.0)
    agent.machine.heartbeat(149.0)
    assert agent.ended is None
    agent.machine.heartbeat(151.0)
    assert agent.ended[1].startswith(f"{words} the broker at there for 100 s")


class UnreliableControl(RuleBasedStateMachine):
    """Both machines, joined by control messages that are lost, repeated and reordered, through restarts and changes.

    The few lines that stand for the broker do what broker/server.py does: admit, pass on, and repeat the orders.
    """

    @initialize(waits=st.booleans(), live=st.booleans())
    def begin(self, waits, live):
        self.fields = {"waits": waits, "live": live, "changing": live}
        self.now = 0.0
        self.in_flight = []
        self.verdicts = 0
        self.deaths = 0
        self.processes = [ToyProcess(seat, self.post) for seat in SEATS]
        self.new_broker()

    def post(self, process, message):
        self.in_flight.append((process, message))

    def new_broker(self):
        self.stage = 0
        self.target = 0.0
        self.hellos = {}
        self.admitted = set()
        self.coordinator = Coordinator(spec_of(**self.fields), self.hear_event, ToyVerifier)

    def hear_event(self, event):
        if isinstance(event, StageEnded):
            self.check_outcome(event.outcome)

    def check_outcome(self, outcome: Outcome):
        """The point of it all: `converged` is confirmed by everyone, and is of the problem as it now is."""
        if outcome.status is Status.CONVERGED:
            self.verdicts += 1
            assert [agent.conclusion.objective for agent in outcome.agents] == [self.target] * 3

    def deliver(self, process, message):
        if process is not self.processes[process.seat] or process.ended:
            return
        if isinstance(message, m.ToAgent):
            process.machine.heard_the_broker(self.now / 1000)
            process.machine.receive(message)
        elif self.coordinator.finished:
            self.post(process, self.coordinator.farewell())
        elif isinstance(message, m.Hello):
            self.register(process, message)
        elif process in self.admitted:
            for report in getattr(message, "reports", ()):
                self.coordinator.hear(report, self.now)
        elif process.seat not in self.hellos:
            self.post(process, m.Unknown())
        if isinstance(message, m.Hello | m.Heartbeat) and process in self.admitted and not self.coordinator.finished:
            self.post(
                process,
                m.Orders(self.coordinator.revision, self.now, {}, self.coordinator.instructions([process.seat])),
            )

    def register(self, process, hello):
        self.hellos[process.seat] = hello
        if self.coordinator.state is RunState.ASSEMBLING:
            if len(self.hellos) == len(SEATS):
                self.coordinator.start([hello.resumption for hello in self.hellos.values()])
                self.admitted = set(self.processes)
        elif self.coordinator.readmit(process.seat, self.now):
            self.admitted.add(process)

    @rule(seats=st.sets(st.sampled_from(SEATS), min_size=1))
    def heartbeat(self, seats):
        for seat in seats:
            self.processes[seat].machine.heartbeat(self.now / 1000)

    @precondition(lambda self: self.in_flight)
    @rule(place=st.integers(0, 50), fate=st.sampled_from(["arrives", "lost", "repeated"]))
    def one_message(self, place, fate):
        place %= len(self.in_flight)
        entry = self.in_flight[place] if fate == "repeated" else self.in_flight.pop(place)
        if fate != "lost":
            self.deliver(*entry)

    @rule(rounds=st.integers(1, 4))
    def all_goes_well(self, rounds):
        for _ in range(rounds):
            self.heartbeat(SEATS)
            while self.in_flight:
                self.deliver(*self.in_flight.pop(0))

    @rule(ms=st.sampled_from([10.0, 1000.0, 4000.0]))
    def time_passes(self, ms):
        self.now += ms
        for process in self.processes:
            process.machine.heard_the_broker(self.now / 1000)  # giving up has a test of its own
        if self.coordinator.state is not RunState.ASSEMBLING:
            self.coordinator.tick(self.now)

    @precondition(lambda self: self.deaths < 5 and self.coordinator.state not in (RunState.ASSEMBLING, RunState.ENDED))
    @rule(seat=st.sampled_from(SEATS))
    def restart_agent(self, seat):
        self.deaths += 1
        self.processes[seat] = ToyProcess(seat, self.post)
        self.hellos.pop(seat, None)
        self.coordinator.lose(seat, "died", self.now)

    @precondition(lambda self: not self.coordinator.finished)
    @rule()
    def restart_broker(self):
        self.in_flight.clear()  # its connections end with it
        self.new_broker()

    @precondition(lambda self: self.fields["live"] and self.coordinator.state is not RunState.ASSEMBLING)
    @rule(new_data=st.booleans())
    def change(self, new_data):
        self.stage += 1
        self.target += 10 * new_data
        renewals = dict.fromkeys(SEATS, m.ProblemUpdate(str(self.target).encode())) if new_data else None
        stage = Stage(self.stage, "", spec_of(target=self.target, **self.fields), SEATS, renewals)
        self.coordinator.enter(stage, self.now)

    @invariant()
    def agents_are_paused_whenever_there_is_an_outcome(self):
        if self.coordinator.status is not None:
            assert self.coordinator.instructions(SEATS).paused
        assert (self.coordinator.status is None) == (self.coordinator.state in (RunState.ASSEMBLING, *states.WORKING))

    def teardown(self):
        """However it has gone so far, the run settles on the right answer once messages arrive again."""
        if not hasattr(self, "coordinator"):
            return
        for _ in range(60):
            self.all_goes_well(1)
            self.time_passes(100.0)
        assert self.coordinator.state is (RunState.RESTING if self.fields["live"] else RunState.ENDED)
        assert self.coordinator.status is Status.CONVERGED
        self.check_outcome(self.coordinator.outcome())
        self.coordinator.stop(self.now)
        self.all_goes_well(1)
        assert [process.ended[0] for process in self.processes] == [Status.CONVERGED] * 3


TestUnreliableControl = UnreliableControl.TestCase
TestUnreliableControl.settings = settings(max_examples=150, stateful_step_count=40)
