"""Set-up: from a scenario and an algorithm to one bundle for each agent and a spec for the broker."""

import math
from dataclasses import dataclass
from pathlib import Path

from saddlenet.agents.algorithms import registry
from saddlenet.agents.algorithms.base import Algorithm, FederationTotals, Plan, Setup, Unfit
from saddlenet.agents.algorithms.common.checks import is_number
from saddlenet.agents.convex.precision import describe_precision
from saddlenet.agents.graph import Graph
from saddlenet.agents.grid.dense import densified
from saddlenet.agents.problem import Member, Problem
from saddlenet.agents.runtime.bundle import Bundle, Method
from saddlenet.broker.errors import InputError, suggest
from saddlenet.broker.links.effects import NO_EFFECTS
from saddlenet.broker.links.timing import Late, Pace
from saddlenet.broker.protocol.messages import Settings
from saddlenet.planning.bundles import bundles_of
from saddlenet.planning.links import check_links
from saddlenet.planning.spec import RunSpec, grid_outline_of, outline_of
from saddlenet.planning.timing import advice_on_divergence, check_record, check_timing, lag_of, network_to_tune_for
from saddlenet.scenarios.document import Mistake
from saddlenet.scenarios.scenario import Scenario, ScenarioParts, parts_of
from saddlenet.scenarios.schema import StopSection, TimingSection
from saddlenet.scenarios.text import read_text

MAX_LIFTED_SIZE = 1000
_SMALL_GRID = 300  # buses times periods, up to which the default method is quick enough
_LARGEST_DENSE_GRID = 1e8  # numbers in the areas' matrices

AlgorithmChoice = str | type[Algorithm] | None


@dataclass(frozen=True)
class Job:
    """A run that is ready to start."""

    scenario: Scenario
    method: Method
    cls: type[Algorithm]
    bundles: list[Bundle]
    spec: RunSpec
    parameters: dict[str, object]
    """As the result shows them."""
    problem: Problem
    """As the algorithm takes it, before any lifting."""
    warnings: tuple[str, ...] = ()

    @property
    def parts(self) -> ScenarioParts:
        return parts_of(self.scenario)

    @property
    def draws(self) -> bool:
        """Whether the seed makes any difference to a simulated run."""
        network = self.spec.settings.network
        drawn = self.bundles[0].agent.random_graph is not None or self.parameters.get("batch")
        drawn = drawn or self.spec.timing.pace == Pace.POISSON
        return bool(drawn) or network.effects != NO_EFFECTS or not network.perfect


def find_method(choice: str | type[Algorithm] | Method) -> tuple[Method, type[Algorithm]]:
    """A built-in name, `file.py:Class`, or a class."""
    if isinstance(choice, Method):
        method = choice
    elif isinstance(choice, type) and issubclass(choice, Algorithm):
        method = Method(choice.__name__, given=choice)
    elif not isinstance(choice, str):
        raise InputError(f"the algorithm must be a name or a subclass of saddlenet.Algorithm, not {choice!r}")
    elif ".py:" in choice:
        path, name = choice.rsplit(":", 1)
        method = Method(name, str(Path(path).absolute()), read_text(Path(path)))
    elif choice.endswith(".py"):
        raise InputError(f"name the class too, as in {choice}:MyMethod")
    else:
        method = Method(choice)
    cls = method.load()
    if missing := sorted(cls.__abstractmethods__):
        raise InputError(f"{method.name} must define {' and '.join(missing)}")
    for name, known in (("form", ("shared", "coupled", "any")), ("graphs", ("fixed", "undirected", "balanced", "any"))):
        if (value := getattr(cls, name)) not in known:
            raise InputError(f"{method.name}.{name} cannot be {value!r}; {suggest(str(value), known)}")
    return method, cls


def prepare(
    scenario: Scenario,
    choice: AlgorithmChoice | Method = None,
    *,
    record: bool = False,
    live: bool = False,
    totals: FederationTotals | None = None,
) -> Job:
    """`choice` replaces the scenario's algorithm by name only: the parameters are the scenario's."""
    parts = parts_of(scenario)
    given = dict(parts.algorithm)
    named = str(given.pop("name", None) or default_algorithm(scenario))
    try:
        if choice is None and named not in registry.BUILT_IN:
            own = ". A scenario never runs code: pass your own with --algorithm FILE.py:CLASS" * (".py" in named)
            raise Mistake(("algorithm",), f"unknown algorithm '{named}'; {suggest(named, registry.BUILT_IN)}{own}")
        method, cls = find_method(choice or named)
        _check_parameters(cls, method.name, given)
        problem, plan = _plan(parts, cls, cls.defaults | given, totals)
    except Mistake as mistake:
        raise parts.origin.error(mistake) from None
    except Unfit as reason:
        others = [name for name, why in fitting(scenario).items() if why is None]
        advice = f"Use {', '.join(others)}" if others else "No built-in algorithm fits; see `saddlenet check`"
        raise InputError(f"{parts.origin.name}: {method.name} {reason}. {advice}") from None

    timing = parts.timing.resolved(plan.waits)
    in_lock_step = timing.late == Late.WAIT
    lag, doubts = lag_of(cls, method.name, plan, timing)
    if record:
        check_record(plan, timing, parts.network.injected)
    if parts.delay_function is not None and (live or parts.changes):
        raise InputError(f"{parts.origin.name}: a delay function cannot follow a run through changes; give a `trace`")
    # Stale, skipped and false messages make a lack of progress normal.
    undisturbed = (in_lock_step or not plan.waits) and not any(
        event.kind == "bad_data" for event in parts.network.events
    )
    stop = parts.stop
    tolerance = _tolerance(parts, cls)
    _check_precision(parts)
    graph = parts.graph if plan.links is None else Graph(parts.graph.count, (tuple(plan.links),))
    settings = Settings(
        network=parts.network.injected,
        seed=parts.seed,
        max_steps=stop.max_steps,
        exact=tolerance == 0,
        sample_gap=stop.check_every or plan.sample_gap or (5 if len(problem.members) <= 100 else 25),
        record=record and not in_lock_step,
        keep_every=_keep_every(problem),
        timing=timing,
    )
    bundles = bundles_of(problem, graph, method, plan, lag, parts)
    power = parts.grid.periods[0].base_mva if parts.grid else None
    carried = [bundle.agent.rows for bundle in bundles]
    spec = RunSpec(
        names=[member.name for member in problem.members],
        graph=graph,
        outline=grid_outline_of(problem) if problem.areas else outline_of(problem, carried, power),
        settings=settings,
        algorithm=method.name,
        tolerance=tolerance,
        timeout=stop.timeout or math.inf,
        patience=stop.patience,
        waits=in_lock_step,
        rejoins=cls.rejoins,
        backs_off=plan.backs_off,
        risky=plan.risky and undisturbed,
        adaptation=plan.adaptation,
        advice=advice_on_divergence(cls, given, plan, timing),
        min_steps=plan.min_steps,
        carries_on=cls.carries_on(),
        described=None if parts.network.inject else parts.network,
        changing=live or bool(parts.changes),
        live=live,
        next_change=(parts.changes[0].at, parts.changes[0].unit) if parts.changes else None,
        lag=lag if plan.waits or in_lock_step else None,
        doubt=plan.doubt if undisturbed else "",
        needs_every_message=cls.needs_every_message,
    )
    shown = {name: value for name, value in {**plan.parameters, **plan.shown}.items() if value is not None}
    warnings = (*parts.notes.warnings, *parts.warnings, *plan.warnings, *doubts)
    return Job(scenario, method, cls, bundles, spec, shown, problem.original or problem, warnings)


def _tolerance(parts: ScenarioParts, cls: type[Algorithm]) -> float:
    return cls.tolerance if parts.stop.tolerance is None else parts.stop.tolerance


def _coarsest(problem: Problem) -> Member:
    return max(problem.members, key=lambda member: member.cost.precision)


def _check_precision(parts: ScenarioParts) -> None:
    """Refuses a tolerance that was asked for, and is finer than a cost object can show."""
    member = _coarsest(parts.problem)
    tolerance = parts.stop.tolerance
    if member.cost.coarse and tolerance and tolerance < member.cost.precision:
        raise InputError(
            f"{parts.origin.name}: a tolerance of {tolerance:g} cannot be checked, because the cost object of "
            f"'{member.name}' {describe_precision(member.cost.precision)}. Raise the tolerance, or compute in float64"
        )


def _keep_every(problem: Problem) -> int:
    """Fewer steps where the kept messages would take much memory: about 1 MB an agent, and 100 MB in all."""
    width = len(problem.rows) + max(decision.size for decision in problem.decisions)
    return max(min(512, 2**15 // width, 2**19 // len(problem.members)), 32)


def default_algorithm(scenario: Scenario) -> str:
    parts = parts_of(scenario)
    if (grid := parts.grid) is not None:
        large = len(grid.periods) * len(grid.periods[0].buses) > _SMALL_GRID
        if grid.ac or (large and not parts.algorithm and _why_unfit(parts, registry.SECOND_ORDER) is None):
            return registry.SECOND_ORDER
    return registry.default_name(parts.graph.directed)


def fitting(scenario: Scenario) -> dict[str, str | None]:
    """Every built-in algorithm, with why it cannot solve this scenario, or None if it can."""
    return {name: _why_unfit(parts_of(scenario), name) for name in registry.BUILT_IN}


def advice_on_a_stall(job: Job) -> str:
    """To follow the message of a run that diverged, or ran out of steps or time."""
    for member in job.problem.members:
        if member.cost.shown_not_convex:
            return f". The cost of '{member.name}' is not convex, so no number of steps makes this run `converged`"
    coarsest = _coarsest(job.problem)
    if coarsest.cost.coarse and job.spec.tolerance:
        precision = describe_precision(coarsest.cost.precision)
        return f". The cost object of '{coarsest.name}' {precision}, which may be too coarse for this tolerance"
    faulty = job.spec.settings.network.events or not job.spec.tolerance
    own_class = job.method.name not in registry.BUILT_IN  # then the method is what the user is studying
    better = registry.SECOND_ORDER
    if faulty or own_class or job.method.name == better or _why_unfit(job.parts, better):
        return ""
    return f". --algorithm {better} fits this problem, and is hardly slowed by its conditioning"


def _why_unfit(parts: ScenarioParts, name: str) -> str | None:
    cls = registry.built_in(name)
    try:
        _plan(parts, cls, dict(cls.defaults))
    except Unfit as reason:
        return str(reason)
    return None


def _check_parameters(cls: type[Algorithm], name: str, given: dict[str, object]) -> None:
    for key, value in given.items():
        for title, section in (("stop", StopSection), ("timing", TimingSection)):
            if key not in cls.defaults and key in section.model_fields:
                raise Mistake(("algorithm", key), f"{name} has no parameter '{key}'; did you mean {title}.{key}?")
        if key not in cls.defaults:
            raise Mistake(("algorithm", key), f"{name} has no parameter '{key}'; {suggest(key, cls.defaults)}")
        if is_number(cls.defaults[key]) and not is_number(value):
            raise Mistake(("algorithm", key), f"must be a number, not {value!r}")


def _plan(
    parts: ScenarioParts, cls: type[Algorithm], parameters: dict[str, object], totals: FederationTotals | None = None
) -> tuple[Problem, Plan]:
    problem, graph = parts.problem, parts.graph
    check_links(cls, graph, parts.network.effects, [member.name for member in problem.members])
    check_timing(cls, parts.timing, parts.network.injected)
    if problem.areas and parts.grid and ("ac-opf" if parts.grid.ac else "dc-opf") not in cls.grid_models:
        problem = _as_convex(problem, parts.grid.ac)
    if cls.form == "coupled" and problem.shared:
        raise Unfit("solves coupled problems, not ones with a shared decision")
    if cls.form != "shared" and problem.clustered and not cls.clusters:
        raise Unfit("does not handle clusters")
    if cls.form == "shared" and not problem.shared:
        if (size := problem.starts()[-1]) > MAX_LIFTED_SIZE:
            raise Unfit(f"would have every agent hold all {size:,} variables, and the limit is {MAX_LIFTED_SIZE:,}")
        problem = problem.lifted(publish_sets=not cls.private_sets)
    for member in problem.members if not cls.private_sets else ():
        if not member.region.is_everywhere:
            raise Unfit(f"needs one common set, and '{member.name}' has bounds or constraints of its own")
    network = network_to_tune_for(parts.timing, parts.network)
    try:
        return problem, cls.plan(
            Setup(problem, graph, network, parameters, totals, _tolerance(parts, cls), parts.timing)
        )
    except Unfit:
        raise
    except InputError as error:
        raise InputError(f"{parts.origin.places.get(('algorithm',), parts.origin.name)}: {error}") from None


def _as_convex(problem: Problem, ac: bool) -> Problem:
    if ac:
        raise Unfit("needs a convex problem, and ac-opf is not one")
    if sum(area.size * len(area.at_most) for area in problem.areas) > _LARGEST_DENSE_GRID:
        raise Unfit("works with dense matrices, and these areas are too large for that")
    return densified(problem)
