"""A network's keys from a `tc netem` line, as it is typed or as `tc qdisc show` prints it."""

import re
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.delays.measurements import MS_IN, in_ms, unit_named

_NETEM = re.compile(r"(?:^|\bqdisc .* )netem +[a-z]|\bnetem +(?:delay|latency|loss|rate|limit) ")
_PRINTED = re.compile(r"\bqdisc netem \w*:")
_MEASURED = re.compile(r"(?m)^ *\d|[,;\t] *[\d.]+$| : ")  # a row of a table, or a line that ping or fping prints
_OPTIONS_ALONE = re.compile(r"(?:delay|latency|loss|rate) +[\d.]+[a-z%][^\n]*", re.IGNORECASE)
_OTHER_SHAPER = re.compile(r"\b(?:qdisc|class)\b.*\b(tbf|htb|hfsc|cake|cbq)\b.*\b(?:rate|bandwidth)\b")
_HANDLE = re.compile(r"^\w*: (?:(?:dev|parent|refcnt) \S+ |root |offloaded )*")
_QUANTITY = re.compile(r"(\d+\.?\d*(?:e[-+]?\d{1,2})?|\.\d+)([a-z%]*)")
_RATE_UNIT = re.compile(r"(?:([kmgt])(i?))?(bit|bps)|")
_ALIASES = {"latency": "delay", "drop": "loss", "dist": "distribution", "dup": "duplicate"}
# Words that stand among the values of an option.
_LABELS = {"random", "p", "r", "1-h", "1-k", "p13", "p31", "p32", "p23", "p14"}
_LOSS_MODELS = ("gemodel", "state")
_NOT_MODELLED = {
    "corrupt": "a damaged packet is discarded, so add its share to `loss`",
    "reorder": "jitter reorders messages too",
    "gap": "it belongs to `reorder`",
    "slot": "messages are not sent in bursts",
    "ecn": "nothing reacts to congestion marks",
    "packetoverhead": "only a message's own bytes count",
    "cellsize": "only a message's own bytes count",
    "celloverhead": "only a message's own bytes count",
}

_DEFAULT_LIMIT = 1000  # packets in netem's queue. `tc qdisc show` prints it even if it was never asked for
_WIDEST_JITTER = 4.0  # netem's tables hold 16-bit numbers in units of 1/8192 of the jitter
_SAMPLES = 1000  # stand for a distribution that the link model has no formula for
_BITS_IN_A_BYTE = 8


def _pareto(share: float) -> float:
    """The quantile, in jitters, of netem's Pareto distribution: shape 3, less its mean, times 4/3."""
    return min(float((1 - share) ** (-1 / 3) - 1.5) * 4 / 3, _WIDEST_JITTER)


_QUANTILES: dict[str, Callable[[float], float]] = {
    "uniform": lambda share: 2 * share - 1,
    "normal": NormalDist().inv_cdf,
    "pareto": _pareto,
    "paretonormal": lambda share: (NormalDist().inv_cdf(share) + 3 * _pareto(share)) / 4,
}


def is_netem_line(text: str) -> bool:
    """Whether a network's name is such a line."""
    return bool(_NETEM.search(text) or _PRINTED.search(text) or _OPTIONS_ALONE.fullmatch(text.strip()))


def has_netem(text: str) -> bool:
    """Whether a file holds such a line. Above measurements, it only says how they were made."""
    return not _MEASURED.search(text.replace("\\\n", " ")) and any(map(is_netem_line, _commands(text)))


def _commands(text: str) -> list[str]:
    """A remark counts only if there is nothing else, as `#` is also root's prompt."""
    lines = [line.strip() for line in text.replace("\\\n", " ").split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or [line.lstrip("# ") for line in lines]
    commands = [part for line in lines for part in re.split(r";|&&|\|\|", line.partition(" #")[0])]
    return [" ".join(command.split()) for command in commands if not re.search(r"\bqdisc del", command)]


def read_netem(text: str, name: str) -> dict[str, Any]:
    """The keys of a link. Raises InputError, naming every option that the link model has no equal for."""
    commands = _commands(text)
    for command in commands:
        shaper = _OTHER_SHAPER.search(command)
        if shaper:
            raise InputError(f"{name}: `{shaper[1]}` is not modelled; give its rate to netem, as `rate 1mbit`")
    lines = [command for command in commands if is_netem_line(command)]
    typed = [line for line in lines if not _PRINTED.search(line)]
    settings = {_HANDLE.sub("", line.rpartition("netem ")[2]) for line in typed or lines}
    if len(settings) != 1:
        raise InputError(f"{name} has {len(settings)} different netem lines; keep one, and give others under `links`")
    return _Line(settings.pop(), name, printed=not typed).keys()


class _Line:
    def __init__(self, text: str, name: str, printed: bool) -> None:
        self._name = name
        self._printed = printed
        self._obstacles: list[str] = []
        self._options: dict[str, list[str]] = {}
        option = ""
        for word in text.lower().split():
            names_a_model = option == "loss" and word in _LOSS_MODELS
            names_a_table = option == "distribution" and not self._options[option]
            if option and (names_a_model or names_a_table or not word[0].isalpha()) and word not in _LABELS:
                self._options[option].append(word)
            elif option == "slot" and word in ("distribution", "packets", "bytes", *_QUANTILES):
                continue
            elif word not in _LABELS:
                option = _ALIASES.get(word, word)
                if option in self._options:
                    raise InputError(f"{name}: netem's `{option}` is given twice; keep one")
                self._options[option] = []

    def keys(self) -> dict[str, Any]:
        rate = self._rate()
        keys = self._delay(may_reorder=not rate) | self._loss() | self._duplicate() | rate
        passed_over = self._check_the_rest()
        if self._obstacles:
            raise InputError(f"{self._name}: netem's " + "; ".join(self._obstacles) + ". Remove what is named")
        source = ", ".join([self._name, "a netem line", *(f"without its `{option}`" for option in passed_over)])
        keys["delay"] |= {"unit": "ms", "source": source}
        return keys

    def _take(self, option: str, most: int) -> list[str]:
        values = self._options.pop(option, None)
        if values is not None and not 1 <= len(values) <= most:
            expected = "one value" if most == 1 else f"from 1 to {most} values"
            raise InputError(f"{self._name}: netem's `{option}` takes {expected}, not '{' '.join(values)}'")
        return values or []

    def _quantity(self, word: str, is_unit: Callable[[str], object], example: str) -> tuple[float, str]:
        found = _QUANTITY.fullmatch(word)
        if not found or not is_unit(found[2]):
            raise InputError(f"{self._name}: '{word}' is not {example}")
        return float(found[1]), found[2]

    def _time(self, word: str) -> float:
        value, unit = self._quantity(word, lambda unit: not unit or unit_named(unit) in MS_IN, "a time, such as 20ms")
        if value and not unit:
            notes.warn(f"{self._name}: '{word}' has no unit, and so is in microseconds, as for tc; or write {word}ms")
        return in_ms(value, unit_named(unit) or "us")

    def _share(self, word: str) -> float:
        """For tc, a number is a percentage even without its sign."""
        percent, _ = self._quantity(word, lambda unit: unit in ("", "%"), "a percentage, such as 0.5%")
        if percent > 100:
            raise InputError(f"{self._name}: '{word}' is above 100%")
        return percent / 100

    def _correlation(self, words: list[str]) -> float:
        correlation = self._share(words[0]) if words else 0.0
        if correlation == 1:
            self._obstacles.append("correlation of 100% is not modelled (every draw would be the same)")
        return correlation

    def _delay(self, may_reorder: bool) -> dict[str, Any]:
        values = self._take("delay", 3)
        mean = self._time(values[0]) if values else 0.0
        jitter = self._time(values[1]) if values[1:] else 0.0
        shape = (self._take("distribution", 1) or ["uniform"])[0]
        if shape not in _QUANTILES:
            self._obstacles.append(f"`distribution {shape}` is not modelled (there are {', '.join(_QUANTILES)})")
        if not jitter or shape not in _QUANTILES:
            return {"delay": {"constant": mean}}
        if self._printed:
            notes.warn(
                f"{self._name}: `tc qdisc show` does not print a distribution, so the jitter is taken as {shape}; "
                "if another was set, give the line as it was typed"
            )
        keys: dict[str, Any] = {"reorder": may_reorder}  # with a rate, netem sends packets in their order
        if shape == "normal":
            keys |= {"delay": {"normal": [mean, jitter]}, "max_delay": mean + _WIDEST_JITTER * jitter}
        elif shape == "uniform" and jitter <= mean:
            keys["delay"] = {"uniform": [mean - jitter, mean + jitter]}
        else:
            delays = [mean + jitter * _QUANTILES[shape]((k + 0.5) / _SAMPLES) for k in range(_SAMPLES)]
            keys["delay"] = {"samples": [float(f"{max(delay, 0.0):.6g}") for delay in delays]}
        correlation = self._correlation(values[2:])
        if correlation:
            keys["delay"]["correlation"] = correlation
        return keys

    def _loss(self) -> dict[str, Any]:
        given = self._options.get("loss")
        if given and given[0] in _LOSS_MODELS:
            return {"loss": self._bursts(given.pop(0))}
        values = self._take("loss", 2)
        if not values:
            return {}
        rate = self._share(values[0])
        correlation = self._correlation(values[1:])
        if not correlation or rate in (0, 1):
            return {"loss": rate}
        notes.warn(
            f"{self._name}: a loss of {values[0]} with a correlation of {values[1]} is modelled as it is stated; "
            "netem itself then loses another share of packets, and `loss gemodel` means the same to both"
        )
        return {"loss": {"good_to_bad": rate * (1 - correlation), "bad_to_good": (1 - rate) * (1 - correlation)}}

    def _bursts(self, model: str) -> object:
        """Gilbert and Elliott's model, or the part of netem's four states that equals it. The defaults are tc's."""
        shares = [self._share(word) for word in self._take("loss", 4 if model == "gemodel" else 5)]
        enter = shares[0]
        leave = shares[1] if shares[1:] else 1 - enter
        if not leave:
            self._obstacles.append(f"`loss {model}` that never leaves its bad state is not modelled")
        rest = shares[2:]
        if model == "gemodel":
            return {"good_to_bad": enter, "bad_to_good": leave} | dict(zip(("bad", "good"), rest, strict=False))
        named = dict(zip(("p32", "p23", "p14"), rest, strict=False))
        if named.get("p32") or named.get("p14"):
            self._obstacles.append("`loss state` with more than two states is not modelled (`loss gemodel` is)")
        return {"good_to_bad": enter, "bad_to_good": leave}

    def _duplicate(self) -> dict[str, Any]:
        shares = [self._share(word) for word in self._take("duplicate", 2)]
        if any(shares[1:]):
            self._obstacles.append("correlation of `duplicate` is not modelled (copies are independent)")
        return {"duplicate": shares[0]} if shares else {}

    def _rate(self) -> dict[str, Any]:
        values = self._take("rate", 4)
        if not values:
            return {}
        if set(values[1:]) - {"0"}:
            self._obstacles.append(f"overhead after `rate` is not modelled ({_NOT_MODELLED['cellsize']})")
        rate, unit = self._quantity(values[0], _RATE_UNIT.fullmatch, "a rate, such as 10mbit")
        if unit[:1] in ("k", "m", "g", "t"):
            rate *= (1024 if unit[1] == "i" else 1000) ** ("kmgt".index(unit[0]) + 1)
        if not unit.endswith("bps"):  # which for tc is bytes a second
            rate /= _BITS_IN_A_BYTE
        return {"bandwidth": rate} if rate else {}

    def _check_the_rest(self) -> list[str]:
        """Returns the options that can be passed over."""
        passed_over: list[str] = [option for option in ("limit", "seed") if option in self._options]
        self._take("seed", 1)
        for word in self._take("limit", 1):
            if not word.isdecimal() or int(word) < _DEFAULT_LIMIT:
                self._obstacles.append(f"`limit {word}` is not modelled (a link's queue is not counted in packets)")
        for option, values in self._options.items():
            if option not in _NOT_MODELLED:
                self._obstacles.append(f"option `{option}` is unknown")
            elif values[:1] not in (["0"], ["0%"]) or option == "slot":
                self._obstacles.append(f"`{option}` is not modelled ({_NOT_MODELLED[option]})")
        return passed_over
