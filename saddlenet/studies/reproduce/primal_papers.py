"""The experiments of the push-sum paper, and of the primal-dual subgradient paper."""

from dataclasses import dataclass

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.scenarios.scenario import load
from saddlenet.studies.reproduce.figures import errors, trajectories
from saddlenet.studies.reproduce.findings import ComparedValue, Findings, listed
from saddlenet.studies.reproduce.history import History, history_of

_PUSH_SUM_STEPS = 4000
_PRIMAL_DUAL_STEPS = 10_000


def economic_dispatch() -> Findings:
    """Run the push-sum paper's economic dispatch, on data of our own."""
    history = history_of("directed-dispatch", _PUSH_SUM_STEPS, {})
    steps, best, names = history.steps, history.optimum, history.job.spec.names
    gaps = np.abs(np.array(history.states["x"]) / best - 1)
    largest = gaps.max(axis=(0, 2))
    after_1000 = int(np.searchsorted(steps, 1000))
    lines = [
        ComparedValue("x", "-", listed(best), listed(history.result.x["shared"])),
        ComparedValue(
            f"largest relative error after {steps[after_1000]:,} steps", "below 0.04", "-", f"{largest[after_1000]:.3f}"
        ),
        ComparedValue(f"largest relative error after {steps[-1]:,} steps", "below 0.01", "-", f"{largest[-1]:.3f}"),
    ]
    own = {f"δ{k + 1}": gaps[0, :, k] for k in range(len(best))}
    copies = np.column_stack([history.states["x"][k][:, k] for k in range(len(best))])
    plates = [
        errors(
            "directed-dispatch-error",
            f"Fig. 1: the relative error of each entry of {names[0]}'s x.",
            "relative error",
            steps,
            own,
        ),
        trajectories(
            "directed-dispatch-x",
            "Each generator's estimate of its own output.",
            "x",
            steps,
            copies,
            names,
            best.tolist(),
        ),
        trajectories(
            "directed-dispatch-mu", "The multipliers of the private limits.", "μ", steps, history.stacked("mu")
        ),
    ]
    note = (
        "The paper prints no costs, limits or graph, so these are ours, with its step 15 / t^0.6. Its errors are for "
        "its own data, on which it chose that step. Its theorem gives no rate."
    )
    return Findings(history, [note], lines, plates, {**own, "largest_error": largest})


@dataclass(frozen=True)
class PrimalDualExperiment:
    """One example of the primal-dual subgradient paper. Call it to run the example and get its findings."""

    scenario: str
    entries: tuple[str, ...]
    first_figure: int
    printed_steps: tuple[str, str]
    """What the paper says about the steps that the distributed method needs, and the centralized one."""

    def __call__(self) -> Findings:
        history = history_of(self.scenario, _PRIMAL_DUAL_STEPS, {})
        central, projected = (self._centralized(history, name) for name in (None, "projected-gradient"))
        steps, best, names = history.steps, history.optimum, history.job.spec.names
        plates = [
            trajectories(
                f"{self.scenario}-{entry}",
                f"Fig. {self.first_figure + k}: the estimates of {entry}, and the centralized methods'.",
                entry,
                steps,
                np.column_stack(
                    [x[:, k] for x in (*history.states["x"], *central.states["x"], *projected.states["x"])]
                ),
                [*names, "centralized", "centralized, projected"],
                [best[k]],
            )
            for k, entry in enumerate(self.entries)
        ]
        assert history.result.reference is not None
        value = history.result.reference["objective"]
        curves = {
            "distributed": _largest_error(history),
            "centralized": _largest_error(central),
            "centralized, projected": _largest_error(projected),
        }
        plates += [
            errors(f"{self.scenario}-error", "The largest error of any entry of any agent.", "error", steps, curves),
            trajectories(
                f"{self.scenario}-value",
                "The agents' estimates y of the optimal value.",
                "y",
                steps,
                history.stacked("optimal_value"),
                names,
                [value],
            ),
            trajectories(
                f"{self.scenario}-mu", "The agents' multipliers.", "multiplier", steps, history.stacked("mu"), names
            ),
        ]
        lines = [
            ComparedValue("x", "1, 1, 1, 1, 1", listed(best), listed(history.result.x["shared"])),
            ComparedValue("optimal value", "-", listed([value]), listed([history.result.optimal_value or np.nan])),
            ComparedValue("x, centralized", "1, 1, 1, 1, 1", listed(best), listed(central.result.x["shared"])),
        ]
        for (name, curve), printed in zip(curves.items(), (*self.printed_steps, self.printed_steps[1]), strict=True):
            last = np.flatnonzero(curve > 0.05).max(initial=-1) + 1
            obtained = f"{steps[last]:,}" if last < len(steps) else f"over {steps[-1]:,}"
            lines.append(ComparedValue(f"steps until the error stays below 0.05, {name}", printed, "-", obtained))
        note = (
            f"{_PRIMAL_DUAL_STEPS:,} steps of length 1 / (k + 1). The ring, the start and the threshold of 0.05 "
            "are ours. The paper does not define its centralized method, so there are two: the same recursion "
            "for one agent that holds every cost, and subgradient steps projected onto the feasible set. "
            "The theorem gives no rate."
        )
        return Findings(history, [note], lines, plates, curves)

    def _centralized(self, history: History, algorithm: str | None) -> History:
        data = load(self.scenario).to_dict()
        problem = history.job.parts.problem
        region = problem.region_of(problem.decisions[0])
        data["shared"]["bounds"] = [region.lower, region.upper]
        data["agents"] = {"centralized": {"cost": [agent["cost"] for agent in data["agents"].values()]}}
        if algorithm is not None:
            data["algorithm"] = {"name": algorithm, "step": 1, "decay": 1}
        return history_of(data, _PRIMAL_DUAL_STEPS, {})


def _largest_error(history: History) -> Array:
    return np.asarray(np.abs(np.array(history.states["x"]) - history.optimum).max(axis=(0, 2)))


NETWORK_UTILITY = PrimalDualExperiment("network-utility", ("z1", "z2", "z3", "z4", "z5"), 1, ("10,000", "200"))
PENALTY_EQUALITY = PrimalDualExperiment("penalty-equality", tuple("abcde"), 6, ("more than centralized", "-"))
