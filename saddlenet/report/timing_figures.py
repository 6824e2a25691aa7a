"""The figures on a run's timing: the ages that steps read, and a space-time diagram of the first messages."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from saddlenet.report.canvas import COLOURS, GREY, Plate, legend_below, literal, one_column
from saddlenet.results.result import Result
from saddlenet.results.timing_facts import timing_in_words

_MOST_BARS = 60
_LONGEST_NAME = 12
_STUB = 0.35  # of the way to the next agent's line: where a message that never arrives ends
_ENDS: dict[str, dict[str, Any]] = {
    "dropped": {"color": COLOURS[1], "marker": "x"},
    "withheld": {"color": COLOURS[4], "marker": "o", "markerfacecolor": "white"},
}


def ages(result: Result) -> Iterator[Plate]:
    """Nothing if every message was read at once, or the result is of an earlier release."""
    pairs = result.network.get("ages")
    if not pairs or not pairs[-1][0]:
        return
    values, counts = np.array(pairs, dtype=float).T
    figure, axes = one_column("age when read (steps)", "messages read")
    if values[-1] < _MOST_BARS:
        axes.bar(values, counts, color=COLOURS[2])
    else:
        axes.hist(values, _MOST_BARS, range=(0, values[-1] + 1), weights=counts, color=COLOURS[2])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    mean = float(values @ counts / counts.sum())
    entries: list[tuple[Artist, str]] = [(axes.axvline(mean, color=GREY, linestyle=":"), f"mean, {mean:.3g}")]
    lag = result.parameters.get("lag")
    if isinstance(lag, int) and lag:
        entries.append((axes.axvline(lag, color=COLOURS[1], linestyle="--"), "the algorithm's lag"))
    legend_below(figure, entries)
    caption = f"The ages of the messages that steps read, under {timing_in_words(result.network['timing'])}."
    yield Plate("ages", caption, figure)


def first_messages(result: Result) -> Iterator[Plate]:
    """A line for each agent, and an arrow for each message, from when it was sent to when it arrived."""
    log = result.network.get("first_messages") or {}
    messages = log.get("messages")
    if not messages:
        return
    shown = {name for message in messages for name in message[:2]}
    rows = {name: row for row, name in enumerate(name for name in result.agents if name in shown)}
    figure, axes = one_column("step clock" if log["unit"] == "steps" else "time (ms)", "")
    for row in rows.values():
        axes.axhline(row, color=GREY, linewidth=0.6)
    for sender, receiver, _, fate, sent, arrived in messages:
        if sender in rows and receiver in rows:
            _draw(axes, rows[sender], rows[receiver], fate, sent, arrived)
    axes.set_yticks(list(rows.values()), [literal(name, _LONGEST_NAME) for name in rows])
    axes.set_ylim(len(rows) - 0.6, -0.4)
    axes.grid(False)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=log["unit"] == "steps"))
    fates = {message[3] for message in messages}
    entries: list[tuple[Artist, str]] = [
        (Line2D([], [], color="black", marker=".", linestyle=""), "sent"),
        (Line2D([], [], color=COLOURS[0], linewidth=0.6), "delivered"),
        *((Line2D([], [], linestyle="", markersize=4, **_ENDS[fate]), fate) for fate in _ENDS if fate in fates),
    ]
    legend_below(figure, entries)
    stamps = 1 + max(message[2] for message in messages)
    among = "" if len(rows) == len(result.agents) else f", among {len(rows)} of the {len(result.agents):,} agents"
    yield Plate("first-messages", f"The messages of the first {stamps} steps{among}.", figure)


def _draw(axes: Axes, sender: int, receiver: int, fate: str, sent: float, arrived: float | None) -> None:
    axes.plot([sent], [sender], color="black", marker=".", markersize=3, zorder=4)
    if arrived is None:
        end = sender + _STUB * np.sign(receiver - sender)
        axes.plot([sent, sent], [sender, end], linewidth=0.6, markersize=4, markevery=[1], zorder=3, **_ENDS[fate])
        return
    arrow = {"arrowstyle": "->", "color": COLOURS[0], "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0, "alpha": 0.8}
    axes.annotate("", (arrived, receiver), (sent, sender), arrowprops=arrow | {"mutation_scale": 5})
    axes.update_datalim([(arrived, receiver)])
