"""The keys of a scenario. Those with several forms are left open here, and read where they are used."""

from collections.abc import Iterator
from typing import Annotated, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from saddlenet.broker.errors import suggest
from saddlenet.scenarios.document import KeyPath, Mistake
from saddlenet.scenarios.limits import MAX_DECISION_SIZE

FORMAT = 1

Size = Annotated[int, Field(ge=1, le=MAX_DECISION_SIZE)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Chance = Annotated[float, Field(ge=0.001, le=1)]
Pair = Annotated[list[str], Field(min_length=2, max_length=2)]
Unit = Literal["steps", "ms"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)


class RowSection(Section):
    equals: float | None = None
    at_most: float | None = None
    at_least: float | None = None


class SetSection(Section):
    size: Size | None = None
    bounds: object = None
    constraints: object = None


class ClusterSection(Section):
    size: Size = 1
    coupling: dict[str, object] = {}


class AgentSection(SetSection):
    data: dict[str, object] = {}
    cost: object = 0
    cluster: str | None = None
    coupling: dict[str, object] = {}
    outputs: dict[str, dict[str, object]] = {}


class GridSection(Section):
    model: Literal["dc-opf", "ac-opf"]
    base_mva: Positive = 100.0
    susceptance: Literal["pglib", "matpower"] = "pglib"
    periods: Annotated[int, Field(ge=1, le=1000)] = 1
    hours: Positive | list[Positive] = 1.0
    buses: Annotated[dict[str, dict[str, object]], Field(min_length=1)]
    generators: dict[str, dict[str, object]] = {}
    branches: dict[str, dict[str, object]] = {}
    dc_lines: dict[str, dict[str, object]] = {}


class PhaseSection(Section):
    edges: list[Pair]
    weights: object = None


class GraphSection(Section):
    edges: list[Pair] | None = None
    kind: Literal["ring", "path", "star", "complete", "grid", "random-regular", "erdos-renyi"] | None = None
    file: str | None = None
    format: None = None  # used up in reading the file; listed so that a misspelling of it is recognized
    sequence: Annotated[list[PhaseSection], Field(min_length=1)] | None = None
    directed: bool = False
    degree: Annotated[int, Field(ge=1)] | None = None
    probability: Probability | None = None
    weights: object = None
    seed: int = 0


Trace = Annotated[list[NotNegative | None], Field(min_length=1)]
Samples = Annotated[list[NotNegative], Field(min_length=1)]
DELAY_KINDS = ("constant", "uniform", "normal", "lognormal", "exponential", "trace", "samples", "pairs", "function")


class PairSection(Section):
    """The delays from one agent or region to another. Without `from`, those to it from anywhere."""

    sender: str | None = Field(None, alias="from")
    to: str
    trace: Trace | None = None
    samples: Samples | None = None
    loss: Probability | None = None


class DelaySection(Section):
    constant: NotNegative | None = None
    uniform: tuple[NotNegative, NotNegative] | None = None
    normal: tuple[NotNegative, NotNegative] | None = None
    lognormal: tuple[Positive, Annotated[float, Field(ge=0, le=10)]] | None = None
    exponential: Positive | None = None
    trace: Trace | None = None
    samples: Samples | None = None
    pairs: Annotated[list[PairSection], Field(min_length=1)] | None = None
    function: object = None
    aligned: bool = False
    unit: Unit = "steps"
    every: NotNegative = 0.0
    correlation: Annotated[float, Field(ge=0, lt=1)] = 0.0
    round_trip: bool = False
    source: str = ""
    """The file that the delays were read from, and the part of it."""
    column: None = None  # these two are used up in reading the file; listed so that a misspelling is recognized
    host: None = None

    @property
    def file_name(self) -> str:
        """What a message calls these delays."""
        return self.source.partition(", ")[0] or "network.delay"


class BurstSection(Section):
    rate: Annotated[float, Field(ge=0, lt=1)] | None = None
    burst: Annotated[float, Field(ge=1)] | None = None
    good_to_bad: Probability | None = None
    bad_to_good: Annotated[float, Field(gt=0, le=1)] | None = None
    good: Probability = 0.0
    bad: Probability = 1.0


class ImpairmentSection(Section):
    delay: DelaySection | None = None
    max_delay: NotNegative | None = None
    loss: object = None
    duplicate: Probability | None = None
    reorder: bool | None = None
    bandwidth: Positive | None = None


class LinkSection(ImpairmentSection):
    between: Pair | None = None
    sender: str | None = Field(None, alias="from")
    to: str | None = None


class EventSection(Section):
    at: NotNegative
    until: Positive | None = None
    unit: Unit = "steps"
    partition: Annotated[list[list[str]], Field(min_length=1)] | None = None
    cut: Pair | None = None
    crash: str | None = None
    delay: DelaySection | None = None
    max_delay: NotNegative | None = None
    agents: list[str] | None = None
    bad_data: str | None = None
    add: float | None = None
    scale: float | None = None
    stuck: Literal[True] | None = None


class CompressionSection(Section):
    quantize: Annotated[int, Field(ge=1, le=32)] | None = None
    top_k: Annotated[int, Field(ge=1)] | None = None
    random_k: Annotated[int, Field(ge=1)] | None = None


class NetworkSection(ImpairmentSection):
    profile: None = None  # merged in before validation; listed so that a misspelling of it is recognized
    description: str = ""
    links: list[LinkSection] = []
    regions: dict[str, str] = {}
    events: list[EventSection] = []
    slow: dict[str, Annotated[float, Field(ge=1)]] = {}
    step_ms: Annotated[float, Field(ge=0.001)] = 1.0
    inject: bool = True
    compression: CompressionSection | None = None
    noise: NotNegative = 0.0
    activation: Chance = 1.0
    availability: Chance = 1.0


class JoiningSection(AgentSection):
    name: str
    neighbours: list[str] | None = None


class ChangeSection(Section):
    at: NotNegative = 0.0
    unit: Unit = "steps"
    remove: str | None = None
    add: JoiningSection | None = None
    set: dict[str, object] = {}
    heal: bool = False
    partition: Annotated[list[Annotated[list[str], Field(min_length=1)]], Field(min_length=1)] | None = None
    cut: Pair | None = None
    crash: str | None = None


class TimingSection(Section):
    late: Literal["wait", "stale", "skip"] | None = None
    pace: Literal["adaptive", "periodic", "poisson"] | None = None


class StopSection(Section):
    tolerance: NotNegative | None = None
    max_steps: Annotated[int, Field(ge=1, lt=2**31)] = 200_000
    timeout: Positive | None = None
    patience: Positive = 60.0
    check_every: Annotated[int, Field(ge=1)] | None = None


class ScenarioSection(Section):
    format: int = FORMAT
    name: str = ""
    description: str = ""
    data: dict[str, object] = {}
    coupling: dict[str, RowSection] = {}
    clusters: dict[str, ClusterSection] = {}
    shared: SetSection | None = None
    agents: Annotated[dict[str, AgentSection], Field(min_length=1)]
    grid: GridSection | None = None
    graph: GraphSection = Field(default_factory=lambda: GraphSection())
    network: NetworkSection = Field(default_factory=lambda: NetworkSection())
    timing: TimingSection = Field(default_factory=lambda: TimingSection())
    algorithm: dict[str, object] = {}
    stop: StopSection = Field(default_factory=lambda: StopSection())
    seed: Annotated[int, Field(ge=0, lt=2**62)] = 0
    changes: list[ChangeSection] = []


Model = TypeVar("Model", bound=Section)


def validated(model: type[Model], data: object, at: KeyPath = ()) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also makes the right one go missing; the misspelling is the cause.
        error = min(failure.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
        path = tuple(error["loc"])
        if error["type"] == "extra_forbidden":
            message = f"unknown key '{path[-1]}'; {suggest(str(path[-1]), _keys(model, path[:-1]))}"
        elif error["type"] == "missing":
            message = "this key is required" if isinstance(path[-1], str) else "too few entries"
        elif error["type"] in ("model_type", "dict_type"):
            message = f"must be a mapping of `key: value` pairs, not {_shown(error['input'])}"
        else:
            message = f"{error['msg'].replace('Input should', 'must')}, not {_shown(error['input'])}"
        raise Mistake((*at, *path), message) from None


def _keys(model: type[Section], path: KeyPath) -> list[str]:
    """The keys of the section at `path`."""
    steps = list(path)
    while steps:
        annotation = model.model_fields[str(steps.pop(0))].annotation
        model = next(_sections(annotation))
        if "dict[" in str(annotation) or (steps and isinstance(steps[0], int)):
            steps.pop(0)
    return [field.alias or name for name, field in model.model_fields.items()]


def _sections(annotation: object) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _shown(value: object) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def exactly_one(section: Section, keys: tuple[str, ...], at: KeyPath) -> str:
    given = [key for key in keys if getattr(section, key) is not None]
    if len(given) != 1:
        raise Mistake(at, f"give exactly one of {', '.join(keys)}" + (f", not {' and '.join(given)}" if given else ""))
    return given[0]
