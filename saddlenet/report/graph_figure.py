"""The communication graph."""

from collections.abc import Iterator

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from saddlenet.report.canvas import COLOURS, COLUMN, Plate, literal
from saddlenet.scenarios.graph_layout import layout
from saddlenet.scenarios.scenario import Scenario, parts_of

_MOST_NAMED = 40
_MOST_EDGES = 20_000


def graph(scenario: Scenario) -> Iterator[Plate]:
    links, problem = parts_of(scenario).graph, parts_of(scenario).problem
    edges = sorted({edge for phase in links.phases for edge in phase})
    if not 0 < len(edges) <= _MOST_EDGES:
        return
    count, places = links.count, layout(links)
    figure = Figure(figsize=(COLUMN[0], 2.9))
    axes = figure.add_subplot()
    axes.set_axis_off()
    axes.margins(0.12 if count <= _MOST_NAMED else 0.03)
    if links.directed and count <= _MOST_NAMED:
        arrow = {"arrowstyle": "-|>", "color": "#888888", "shrinkA": 4, "shrinkB": 4, "linewidth": 0.8}
        for sender, receiver in edges:
            axes.annotate("", tuple(places[receiver]), tuple(places[sender]), arrowprops=arrow, zorder=1)
    else:
        width = 0.8 if len(edges) <= 150 else 0.25
        axes.add_collection(LineCollection(list(places[np.array(edges)]), colors="#999999", linewidths=width, zorder=1))
    colours = [COLOURS[member.decision % len(COLOURS) if problem.clustered else 0] for member in problem.members]
    axes.scatter(places[:, 0], places[:, 1], s=float(np.clip(800 / count, 3, 60)), c=colours, linewidths=0, zorder=2)
    size, longest, lift = (7, 20, 5) if count <= 12 else (4.5, 10, 3)
    for member, place in zip(problem.members if count <= _MOST_NAMED else (), places, strict=False):
        label = literal(member.name, longest)
        axes.annotate(label, tuple(place), (0, lift), textcoords="offset points", ha="center", fontsize=size)
    caption = f"The graph: {count:,} agents and {len(edges):,} {'directed ' * links.directed}edges"
    caption += f", over a sequence of {len(links.phases)} graphs" * links.varying
    yield Plate("graph", caption + ", coloured by cluster" * problem.clustered + ".", figure)
