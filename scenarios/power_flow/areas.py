"""What the DC and the AC model have in common: areas, their active power, and the rows between them."""

import math
from collections.abc import Sequence

from saddlenet.agents.problem import Row
from saddlenet.scenarios.power_flow.draft import Draft, Of
from saddlenet.scenarios.power_flow.generator import Generator, Polynomial
from saddlenet.scenarios.power_flow.grid import DcLine, Grid


class Areas:
    """Buses have their positions as numbers, and the positions of their agents as areas."""

    def __init__(self, grid: Grid, count: int, base: float) -> None:
        """`base` is the MW of a power of 1."""
        self.base = base
        self.reach = max(math.fsum(abs(bus.demand) for bus in grid.buses), grid.base_mva) / base
        self.drafts = [Draft(grid.base_mva / base, base, self.reach) for _ in range(count)]
        self.at = [self.drafts[bus.area] for bus in grid.buses]
        """By bus, as are `angle` and `balance`, which are those of the period that is being written."""
        self.angle: dict[int, int] = {}
        self.balance: dict[int, int] = {}
        self.period = ""
        """Ends the names of this period's rows and outputs."""
        self.hours = grid.hours
        """The length of this period. Costs are multiplied by it, so duals are divided by it to give prices."""
        self.rows: list[Row] = []
        self._latest: dict[str, int] = {}

    def coupling_row(self, name: str, target: float = 0.0) -> int:
        self.rows.append(Row(name + self.period, target, False))
        return len(self.rows) - 1

    def add_balance(self, bus: int, name: str, demand: float) -> None:
        """What flows into the bus equals its demand."""
        draft = self.at[bus]
        row = self.balance[bus] = draft.row(f"bus {name}{self.period}", demand / self.base, demand / self.base)
        draft.output("prices", name + self.period, [(Of.DUAL, row, -1 / (self.base * self.hours))])

    def add_generator(self, generator: Generator) -> None:
        draft, base = self.at[generator.bus], self.base
        output = draft.entry(generator.pmin / base, generator.pmax / base)
        draft.add(self.balance[generator.bus], [(output, 1.0)])
        draft.cost(output, generator.cost.times(self.hours))
        draft.output("dispatch", generator.name + self.period, [(Of.X, output, base)])
        earlier = self._latest.get(generator.name)
        if min(generator.ramp_up, generator.ramp_down) < math.inf and (earlier, generator.initial) != (None, None):
            start = (generator.initial or 0.0) if earlier is None else 0.0
            change = [(output, 1.0)] if earlier is None else [(output, 1.0), (earlier, -1.0)]
            limits = (start - generator.ramp_down) / base, (start + generator.ramp_up) / base
            draft.row(f"ramp of {generator.name}{self.period}", *limits, change)
        self._latest[generator.name] = output

    def add_dc_line(self, line: DcLine) -> None:
        sender, receiver, base = self.at[line.start], self.at[line.end], self.base
        sent = received = sender.entry(line.pmin / base, line.pmax / base)
        sender.add(self.balance[line.start], [(sent, -1.0)])
        sender.cost(sent, Polynomial((0.0, line.price * self.hours)))
        sender.output("flows", line.name + self.period, [(Of.X, sent, base)])
        if receiver is not sender:
            received = receiver.entry(line.pmin / base, line.pmax / base)
            row = self.coupling_row(f"flow {line.name}")
            sender.tie(row, [(sent, 1.0)])
            receiver.tie(row, [(received, -1.0)])
        receiver.add(self.balance[line.end], [(received, 1 - line.loss_rate)], -line.fixed_loss / base)

    def tie_the_untied(self, names: Sequence[str], fixed: dict[int, float]) -> None:
        """A scenario ties every agent to a row. An area without tie lines has a reference bus, whose angle serves."""
        self.period = ""
        for name, draft in zip(names, self.drafts, strict=True):
            if not draft.tied:
                bus = min(bus for bus in fixed if self.at[bus] is draft)
                row = self.coupling_row(f"reference {name.removeprefix('area')}", fixed[bus])
                draft.tie(row, [(self.angle[bus], 1.0)])
