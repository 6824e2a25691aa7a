"""The experiments of the DDPG, CDPG and Asyn-DDPG papers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

import saddlenet
from saddlenet.agents.convex.arrays import Array
from saddlenet.report.canvas import Plate
from saddlenet.studies.reproduce.dual_problem import DualProblem, SaddlePoint
from saddlenet.studies.reproduce.figures import errors, trajectories
from saddlenet.studies.reproduce.findings import ComparedValue, Findings, listed
from saddlenet.studies.reproduce.history import History, history_of

Curves = dict[str, Array]


@dataclass(frozen=True)
class DualExperiment:
    """One example of the DDPG, CDPG or Asyn-DDPG paper. Call it to run the example and get its findings."""

    scenario: str
    figure: str
    """The paper's name for the figure, such as "Fig. 2".

    Its parts are (a) the multipliers, (b) the edge multipliers and (c) the dual value or its error.
    """
    steps: int
    penalty: float
    """The penalty parameter, which the papers do not give.

    This value did best with the theorem's step, among values that were a factor of three apart.
    """
    printed: Mapping[str, str]
    """The values that the paper prints, by the name of the quantity."""
    note: str
    delay_bound: int | None = None

    def __call__(self) -> Findings:
        delay = {} if self.delay_bound is None else {"delay_bound": self.delay_bound}
        history = history_of(self.scenario, self.steps, {"step_rule": "paper", "penalty": self.penalty, **delay})
        dual = DualProblem(history)
        saddle = dual.saddle_point()
        constant = dual.constant(saddle, self.penalty, history.job.bundles[0].lag)
        curves = _curves(history, dual, saddle, constant)
        lines = self._lines(history, dual, saddle, curves)
        ours = saddlenet.run(
            self.scenario, engine="sim", network="ideal", parameters=delay, tolerance=1e-4, max_steps=self.steps
        )
        x = listed(np.concatenate(list(ours.x.values())))
        lines.append(
            ComparedValue(f"x, by our modified method in {ours.steps:,} steps", "-", listed(history.optimum), x)
        )
        setting = (
            f"{self.steps:,} steps from zero, with the largest step that the theorem allows and a penalty of "
            f"{self.penalty:g}. The paper gives neither."
        )
        return Findings(history, [setting, self.note], lines, self._plates(history, saddle, curves, constant), curves)

    def _plates(self, history: History, saddle: SaddlePoint, curves: Curves, constant: float) -> list[Plate]:
        steps, names, price = history.steps, history.job.spec.names, float(saddle.multipliers[-1])
        at, stem = self.figure, self.scenario

        def drawn(name: str, caption: str, label: str, state: str, limits: list[float]) -> Plate:
            series = history.stacked(state)
            named = names if series.shape[1] == len(names) and "edge" not in name else ()
            return trajectories(f"{stem}-{name}", caption, label, steps, series, named, limits)

        plates = [
            drawn("x", "Each agent's x, recovered from its multipliers.", "x", "x", history.optimum.tolist()),
            drawn("theta", f"{at}(a): each agent's estimate θ of the price.", "θ", "multipliers", [price]),
            drawn("mu", f"{at}(a): the multipliers μ of the bounds.", "μ", "mu", []),
        ]
        if "gamma" in history.states:
            plates += [
                drawn("gamma", f"{at}(a): the multipliers γ of agreement in the clusters.", "γ", "gamma", []),
                drawn("edges-gamma", f"{at}(b): the edge multipliers of γ.", "ξ", "agreement_multipliers", []),
            ]
        label = "ζ" if "gamma" in history.states else "ξ"
        values = np.column_stack([curves["dual_value"], curves["smooth_part"]])
        plates += [
            drawn("edges-theta", f"{at}(b): the edge multipliers of θ.", label, "edge_multipliers", []),
            trajectories(
                f"{stem}-dual-value",
                f"{at}(c): the dual function.",
                "Φ",
                steps,
                values,
                ["Φ", "its smooth part"],
                [saddle.value],
            ),
            errors(
                f"{stem}-error",
                f"{at}(c): the relative error of the dual value.",
                "relative error",
                steps,
                {"error": curves["relative_error"]},
            ),
            errors(
                f"{stem}-bound",
                f"The theorem's bound, {constant:.4g} / (T + 1), over the two things that it bounds. "
                "m is the mean of the iterates so far.",
                "error of the mean",
                steps,
                {
                    "|Φ(m) − Φ*|": curves["ergodic_gap"],
                    "‖ω*‖ ‖Z m‖": curves["ergodic_disagreement"],
                    "bound": curves["bound"],
                },
            ),
        ]
        return plates

    def _lines(self, history: History, dual: DualProblem, saddle: SaddlePoint, curves: Curves) -> list[ComparedValue]:
        result, count = history.result, len(history.job.bundles)
        compared: dict[str, tuple[Iterable[float], Iterable[float]]] = {
            "x": (history.optimum, np.concatenate(list(result.x.values()))),
            "price": (saddle.multipliers[-1:], list(result.multipliers.values())),
            "μ": (saddle.multipliers[:count], dual.iterates()[-1, :count]),
            "dual value Φ": ([saddle.value], curves["dual_value"][-1:]),
            "smooth part of Φ": ([dual.smooth_part(saddle.multipliers)], curves["smooth_part"][-1:]),
        }
        return [
            ComparedValue(quantity, self.printed.get(quantity, "-"), listed(true), listed(obtained))
            for quantity, (true, obtained) in compared.items()
            if quantity in self.printed or quantity in ("price", "dual value Φ")
        ]


def _curves(history: History, dual: DualProblem, saddle: SaddlePoint, constant: float) -> Curves:
    steps, iterates, edges = history.steps, dual.iterates(), dual.edge_iterates()
    lag = history.job.bundles[0].lag
    means = dual.iterates(ergodic=True)
    curves = {
        "dual_value": np.array(list(map(dual.value, iterates))),
        "smooth_part": np.array(list(map(dual.smooth_part, iterates))),
        "ergodic_gap": np.abs(np.array(list(map(dual.value, means))) - saddle.value),
        "ergodic_disagreement": np.linalg.norm(saddle.edge_multipliers)
        * np.linalg.norm(means @ dual.consensus.T, axis=1),
        # The mean of t iterates has T = t - 1. Asyn-DDPG's theorem holds from T = 2 d + 1.
        "bound": np.where(steps > 2 * lag + bool(lag), constant / np.maximum(steps, 1), np.nan),
    }
    lagrangian = curves["dual_value"] + (edges * (iterates @ dual.consensus.T)).sum(axis=1)
    # CDPG's paper measures the Lagrangian, and the other two the dual function.
    measured = lagrangian if history.result.algorithm == "cdpg" else curves["dual_value"]
    curves["relative_error"] = np.abs(measured / saddle.value - 1)

    return curves


_OUR_GRAPH = "The graph is ours, as the paper's is only in a picture."
ELECTRICITY = DualExperiment(
    "electricity-market",
    "Fig. 2",
    steps=3000,
    penalty=3,
    printed={
        "x": "0, 150, 48.5, 50.2, 51.3",
        "price": "-8.1",
        "μ": "-0.61, 2.34, 0, 0, 0",
        "dual value Φ": "756.53",
        "smooth part of Φ": "-",
    },
    note="The printed dual value is the smooth part alone: it leaves out the bounds' term.",
)
COMMODITY = DualExperiment(
    "commodity-market",
    "Fig. 4",
    steps=10_000,
    penalty=0.3,
    printed={"x": "3.33, 0, 1.67"},
    note=f"The printed x is the optimum with each region's utilities summed. The text averages them. {_OUR_GRAPH}",
)
EMISSIONS = DualExperiment(
    "emission-dispatch",
    "Fig. 6",
    steps=20_000,
    penalty=1,
    printed={"x": "2.38, 2.57, 0.05"},
    note=(
        "The printed x is not the optimum of the paper's table. The published method does not reach the optimum here: "
        "the NOx terms have almost no curvature, so the theorem allows those agents almost no step. "
        f"Its bound still holds. {_OUR_GRAPH}"
    ),
)
DELAYED_COMMODITY = DualExperiment(
    "commodity-market-36",
    "Fig. 3",
    steps=50_000,
    penalty=0.03,
    printed={"x": "0.38, 0.89, 1.44, 1.34, 0.95"},
    note=(
        "The printed x breaks the paper's own bounds. Agents read messages 21 steps old, so these are the iterates "
        f"under any delays of up to 10 steps. {_OUR_GRAPH}"
    ),
    delay_bound=10,
)
