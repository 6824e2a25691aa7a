"""Round trips from the text that `ping` and `fping` print, on Linux, BSD, macOS, BusyBox and Windows."""

import re
from dataclasses import dataclass, field

import numpy as np

from saddlenet.broker.errors import InputError
from saddlenet.scenarios import notes
from saddlenet.scenarios.delays.measurements import MOST_PACKETS, Measurements, Series, in_ms, in_sequence, unit_named

_NUMBER = r"\d+(?:[.,]\d*)?"
_HEADER = re.compile(r"\b(?:PING|Pinging) ([^\s(]+).*(?:bytes of data|data bytes)|\bPING6\(.*--> (\S+)")
_COUNTS_FROM_ZERO = re.compile(r": \d+ data bytes|\bPING6\(")  # the headers of BSD, macOS and BusyBox
_SEQUENCE = re.compile(r"\b(?:icmp_seq|icmp_req|seq)[= ](\d{1,9})\b")
# Windows translates its words, so a reply is also known by its form: an address, a colon, and one time.
_TIME = re.compile(rf"\b(?:time|rtt)([=<]) ?({_NUMBER}) ?([mµμun]?s(?:ec)?)\b")
_TRANSLATED_TIME = re.compile(rf"[:：][^,]*[^\W\d] ?([=<])({_NUMBER}) ?(ms|мс)(?: TTL=\d+)?$")
_REPLIER = re.compile(r"\bfrom (\S+?)[:,]?(?: |$)")
_FAILURE = re.compile(r"timed out|unreachable|general failure|transmit failed|expired in transit", re.IGNORECASE)
_COUNTS = re.compile(r"(\d+) packets transmitted, (\d+) (?:packets )?received")
_WINDOWS_COUNTS = re.compile(r"[:：]\D+ = (\d+)[,，、]\D+ = (\d+)[,，、]\D+ = \d+")
_STATISTICS = re.compile(rf"min/avg/max\S* = ({_NUMBER})/({_NUMBER})/({_NUMBER})(?:/({_NUMBER}))?")
_WINDOWS_STATISTICS = re.compile(r"= (\d+) ?(?:ms|мс)\D+= (\d+) ?(?:ms|мс)\D+= (\d+) ?(?:ms|мс)")
_FPING = re.compile(r"(?:\[[^\]]+\] )?(\S+)(?: \(\S+\))? +(?:: |(?=is ))(.+)")
_FPING_PACKET = re.compile(rf"\[(\d{{1,9}})\], (?:\d+ bytes, ({_NUMBER}) ms|timed out)")
_FPING_LIST = re.compile(r"(?:(?:\d+(?:\.\d+)?|-)(?: +|$))+")
_FPING_ONCE = re.compile(rf"is alive \(({_NUMBER}) ms\)|is unreachable")
_FPING_COUNTS = re.compile(r"xmt/rcv/%\w+ = (\d+)/(\d+)/")
_FPING_INTERVAL = re.compile(r"\[\d\d:\d\d:\d\d\]")

_SEQUENCE_NUMBERS = 2**16  # ICMP has 16 bits for them, and then starts again
_LONGEST_GAP_AT_WRAP = 5000  # a larger step back, to a number already seen, is another run of the program
_SUMMARY_SAMPLES = 200  # stand for a fitted distribution: one for every half percent
_LEAST_CONCENTRATION = 0.5  # of the beta distribution. At 0 it is two points, and cannot be computed with


@dataclass
class _Run:
    """One run of the program, for one host."""

    first: int | None = None
    """The first sequence number, if the header tells it."""
    delays: dict[int, float | None] = field(default_factory=dict)
    latest: int = 0
    sent: int | None = None
    received: int = 0
    statistics: tuple[float, float, float, float | None] | None = None
    """The least, mean and greatest round trip, and the standard deviation."""

    def unwrapped(self, number: int) -> int:
        turns = round((self.latest - number) / _SEQUENCE_NUMBERS)
        nearest = number + turns * _SEQUENCE_NUMBERS
        return nearest if abs(nearest - self.latest) <= _LONGEST_GAP_AT_WRAP else number

    @property
    def replies(self) -> int:
        return sum(delay is not None for delay in self.delays.values())


class _Reader:
    def __init__(self) -> None:
        self.runs: dict[str, list[_Run]] = {}
        self.program = "ping"
        self.duplicates = 0
        self.below_resolution = 0
        self._host = ""
        self._has_headers = False
        self._is_numbered = False
        self._unknown_lines = 0

    def read(self, line: str) -> None:
        fping = _FPING.fullmatch(line)
        if fping and self._fping(fping[1], fping[2]):
            self.program = "fping"
            return
        header = _HEADER.search(line)
        if header:
            self._host = header[1] or header[2]
            self._has_headers = True
            self._begin(self._host).first = 0 if _COUNTS_FROM_ZERO.search(line) else 1
        elif not (self._summary(line) or self._packet(line)):
            self._unknown_lines += 1
            return
        self._unknown_lines = 0

    def _begin(self, host: str) -> _Run:
        self.runs.setdefault(host, []).append(_Run())
        return self.runs[host][-1]

    def _latest_run(self, host: str) -> _Run:
        return self.runs[host][-1] if host in self.runs else self._begin(host)

    def _open_run(self, host: str) -> _Run:
        """A summary ends a run."""
        run = self._latest_run(host)
        return run if run.sent is None else self._begin(host)

    def _add(self, host: str, number: int | None, delay: float | None) -> None:
        run = self._open_run(host)
        number = run.latest + 1 if number is None else run.unwrapped(number)
        if run.delays.get(number) is not None:
            if delay is None:  # a message about a packet that did arrive
                return
            run = self._begin(host)
        run.delays[number] = delay
        run.latest = number

    def _packet(self, line: str) -> bool:
        sequence = _SEQUENCE.search(line)
        number = int(sequence[1]) if sequence else None
        time = _TIME.search(line) or _TRANSLATED_TIME.search(line)
        self._is_numbered |= sequence is not None
        if time is None:
            # Where packets have numbers, a message without one only explains a gap in them.
            is_failure = bool(sequence or (_FAILURE.search(line) and not self._is_numbered))
            if is_failure:
                self._add(self._host, number, None)
            return is_failure
        if "DUP!" in line:
            self.duplicates += 1
            return True
        replier = _REPLIER.search(line)
        if replier and not self._has_headers:
            self._name_host(replier[1])
        if number is None and self._open_run(self._host).delays:
            for _ in range(self._unknown_lines):  # between two replies, Windows prints only failures, in any language
                self._add(self._host, None, None)
        delay = in_ms(_number(time[2]), unit_named(time[3]) or "ms")
        if time[1] == "<":
            self.below_resolution += 1
            delay /= 2
        self._add(self._host, number, delay)
        return True

    def _name_host(self, host: str) -> None:
        """With no header, the failures before the first reply belong to the host that then replies."""
        if "" in self.runs and host not in self.runs:
            self.runs[host] = self.runs.pop("")
        self._host = host

    def _summary(self, line: str) -> bool:
        windows = _WINDOWS_STATISTICS.search(line)
        if windows:
            least, greatest, mean = map(float, windows.groups())
            self._latest_run(self._host).statistics = (least, mean, greatest, None)
            return True
        counts = _COUNTS.search(line) or _WINDOWS_COUNTS.search(line)
        if counts:
            self._count(self._host, counts)
        return self._statistics(self._host, line) or bool(counts)

    def _count(self, host: str, counts: re.Match[str]) -> None:
        run = self._open_run(host)
        run.sent = int(counts[1])
        run.received = min(int(counts[2]), run.sent)  # some programs count duplicates as received

    def _statistics(self, host: str, line: str) -> bool:
        found = _STATISTICS.search(line)
        if found:
            least, mean, greatest = map(_number, found.groups()[:3])
            self._latest_run(host).statistics = (least, mean, greatest, _number(found[4]) if found[4] else None)
        return bool(found)

    def _fping(self, host: str, rest: str) -> bool:
        packet = _FPING_PACKET.match(rest)
        once = _FPING_ONCE.match(rest)
        counts = _FPING_COUNTS.match(rest)
        if packet:
            self._add(host, int(packet[1]), _number(packet[2]) if packet[2] else None)
        elif once:
            self._add(host, None, _number(once[1]) if once[1] else None)
        elif counts:
            self._count(host, counts)
            self._statistics(host, rest)
        elif rest.startswith("duplicate for"):
            self.duplicates += 1
        elif _FPING_LIST.fullmatch(rest):  # the whole run once more, after any lines for its packets
            run = self._open_run(host)
            run.delays = {k: None if word == "-" else float(word) for k, word in enumerate(rest.split())}
            run.sent = len(run.delays)
            run.received = run.replies
        else:
            return False
        return True


def read_ping(text: str, name: str) -> Measurements | None:
    """None if the text is not the output of such a program."""
    reader = _Reader()
    lines = [line.strip() for line in text.split("\n")]
    if not _is_ping_output(lines):
        return None
    for line in lines:
        if line and not line.startswith("#"):
            reader.read(line)
    if reader.program == "fping":
        reader.runs.pop("", None)  # its messages about unreachable hosts, which are no packets
    has_intervals = any(map(_FPING_INTERVAL.fullmatch, lines))
    series = []
    remarks = [f"the output of {reader.program}"]
    summarized = 0
    for host, runs in reader.runs.items():
        if any(run.replies for run in runs) or not any(run.received for run in runs):
            series.append(Series([delay for run in runs for delay in _packets(run, name)], receiver=host))
            continue
        if has_intervals and (runs[-1].sent or 0) >= sum(run.sent or 0 for run in runs[:-1]):
            runs = runs[-1:]  # after its intervals, `fping -Q` prints their total
        series.append(_from_summaries(runs, host, name))
        summarized += sum(run.sent or 0 for run in runs)
    if summarized:
        remarks.append(f"a summary of {notes.counted(summarized, 'packet')}")
        notes.warn(
            f"{name} has only a summary, so delays are drawn from a distribution with its range, mean and deviation; "
            "for the delays themselves, keep the line that is printed for each packet"
        )
    if reader.duplicates:
        remarks.append(f"without {notes.counted(reader.duplicates, 'duplicate')}")
    if reader.below_resolution:
        remarks.append(f"with half the limit for {notes.counted(reader.below_resolution, 'time')} such as '<1ms'")
    return Measurements(", ".join(remarks), series, "ms", round_trip=True)


def _is_ping_output(lines: list[str]) -> bool:
    signs = (_HEADER, _TIME, _TRANSLATED_TIME, _SEQUENCE, _COUNTS, _STATISTICS, _WINDOWS_STATISTICS)
    fping_signs = (_FPING_PACKET.match, _FPING_ONCE.match, _FPING_COUNTS.match, _FPING_LIST.fullmatch)
    for line in lines:
        if line.startswith("#") or not any(mark in line for mark in ("=", "<", " : ", " is ", "PING")):
            continue
        fping = _FPING.fullmatch(line)
        if any(sign.search(line) for sign in signs) or (fping and any(sign(fping[2]) for sign in fping_signs)):
            return True
    return False


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _packets(run: _Run, name: str) -> list[float | None]:
    """The run's round trips in order. Only its summary tells of the packets lost after the last reply."""
    first = min(run.delays, default=0)
    if run.first is not None:
        first = min(first, run.first) if run.delays else run.first
    if max(max(run.delays, default=0) - first, run.sent or 0) > MOST_PACKETS:
        raise InputError(f"{name}: its numbers say that over {MOST_PACKETS:,} packets were sent; keep a part of it")
    delays = in_sequence(run.delays, first)
    if run.sent is None:
        return delays
    if not run.replies <= run.received <= len(run.delays):  # Windows counts a router's refusal as received
        notes.warn(
            f"{name} has times for {notes.counted(run.replies, 'packet')}, but its summary counts "
            f"{run.received:,} of {run.sent:,}; the lines were used, and a gap in their numbers is a loss"
        )
        return delays
    return delays + [None] * (run.sent - len(delays))


def _from_summaries(runs: list[_Run], host: str, name: str) -> Series:
    answered = [(run.received, run.statistics) for run in runs if run.received and run.statistics]
    if not answered:
        raise InputError(f"{name} counts the packets, but has no times; keep the line with their minimum and maximum")
    weights = [received for received, _ in answered]
    least, means, greatest, deviations = zip(*(statistics for _, statistics in answered), strict=True)
    mean = float(np.average(means, weights=weights))
    variance = None
    if None not in deviations:
        variance = float(np.average(np.square(deviations) + np.square(np.subtract(means, mean)), weights=weights))
    loss = 1 - sum(run.received for run in runs) / sum(run.sent or 0 for run in runs)
    return Series([*_fitted(min(least), mean, max(greatest), variance)], receiver=host, loss=loss, in_order=False)


def _fitted(least: float, mean: float, greatest: float, variance: float | None) -> list[float]:
    """Equally likely values of the beta distribution with this range, mean and variance.

    With no variance, it is the one whose density falls steadily from the end that is nearer to the mean.
    """
    from scipy.special import betainc, betaincinv

    if not least < mean < greatest or variance == 0:
        return [mean]
    near, far = sorted((least, greatest), key=lambda end: abs(end - mean))
    share = (mean - near) / (far - near)
    concentration = 1 / share
    if variance is not None:
        concentration = max(share * (1 - share) * (far - near) ** 2 / variance - 1, _LEAST_CONCENTRATION)
    alpha = share * concentration
    beta = concentration - alpha
    # Each value is the mean of its slice of the distribution, so that the overall mean is kept even in a long tail.
    edges = betaincinv(alpha, beta, np.linspace(0, 1, _SUMMARY_SAMPLES + 1))
    slices = share * _SUMMARY_SAMPLES * np.diff(betainc(alpha + 1, beta, edges))
    return sorted(float(f"{near + (far - near) * value:.6g}") for value in np.clip(slices, 0, 1))
