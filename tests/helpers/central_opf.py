"""Central DC and AC optimal power flow as PGLib defines them. They share no code with the package, so as to check it.

For example `solve_dc(read_case(path)).cost`, or `solve_ac(read_case(path)).prices["14"]`.
"""

import re
import time
from dataclasses import dataclass

import casadi
import clarabel
import numpy as np
import scipy.sparse as sparse
from grid_cases import table
from scipy.optimize import linprog

# PowerModels, which made BASELINE.md, turns a branch round if it has already met a parallel one that runs the other
# way, and it meets them in the order of a Julia hash table. Turning a transformer multiplies its impedance by tap²:
# the same AC network, but another DC susceptance. With these rows turned, case1803_snem has its published DC costs.
TURNED_IN_CASE1803 = (492, 862, 1226, 1251, 1431, 1432, 1436, 1850)


@dataclass(frozen=True)
class Case:
    """What is in service, in per unit and radians. Buses are referred to by their position in `names`."""

    base: float
    names: list[str]
    is_reference: np.ndarray
    demand: np.ndarray  # complex
    shunt: np.ndarray  # complex admittance
    voltage_limits: np.ndarray  # each of the limits is a row of lows and a row of highs
    generator_bus: np.ndarray
    active_limits: np.ndarray
    reactive_limits: np.ndarray
    costs: np.ndarray  # rows of quadratic, linear and constant terms
    start: np.ndarray
    end: np.ndarray
    impedance: np.ndarray
    charging: np.ndarray
    tap: np.ndarray
    shift: np.ndarray
    rating: np.ndarray
    angle_limits: np.ndarray

    def at(self, buses):
        """The matrix that sums a quantity of each generator, or branch end, into its bus."""
        return sparse.csc_matrix((np.ones(len(buses)), (buses, range(len(buses)))), (len(self.names), len(buses)))

    def prices(self, multipliers):
        return dict(zip(self.names, (np.ravel(multipliers) / self.base).tolist(), strict=True))


@dataclass(frozen=True)
class Solution:
    solved: bool
    status: str  # in the solver's words
    cost: float
    prices: dict[str, float]  # of active power, per MWh, by bus number
    iterations: int
    build_seconds: float
    solve_seconds: float


def read_case(path, turned=()):
    """`turned` has rows of the branch table, counted from 1, whose ends are to be exchanged."""
    text = path.read_text(encoding="latin-1")
    bus, gen, branch, gencost = (table(text, name) for name in ("bus", "gen", "branch", "gencost"))
    base = float(re.search(r"mpc.baseMVA\s*=\s*([\d.]+)", text)[1])
    for number in turned:
        _turn_round(branch[number - 1])
    bus = bus[bus[:, 1] != 4]
    online = (gen[:, 7] > 0) & np.isin(gen[:, 0], bus[:, 0])
    gen, gencost = gen[online], gencost[: len(gen)][online]
    branch = branch[(branch[:, 10] > 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1)]
    if not ((gencost[:, 0] == 2) & (gencost[:, 3] == 3)).all():
        raise ValueError(f"{path}: only costs written as quadratics are modelled")
    position = np.vectorize({number: k for k, number in enumerate(bus[:, 0])}.__getitem__)
    return Case(
        base=base,
        names=[f"{number:.0f}" for number in bus[:, 0]],
        is_reference=bus[:, 1] == 3,
        demand=(bus[:, 2] + 1j * bus[:, 3]) / base,
        shunt=(bus[:, 4] + 1j * bus[:, 5]) / base,
        voltage_limits=bus[:, [12, 11]].T,
        generator_bus=position(gen[:, 0]),
        active_limits=gen[:, [9, 8]].T / base,
        reactive_limits=gen[:, [4, 3]].T / base,
        costs=(gencost[:, 4:7] * [base**2, base, 1]).T,
        start=position(branch[:, 0]),
        end=position(branch[:, 1]),
        impedance=branch[:, 2] + 1j * branch[:, 3],
        charging=branch[:, 4],
        tap=np.where(branch[:, 8] == 0, 1, branch[:, 8]),
        shift=np.radians(branch[:, 9]),
        rating=np.where(branch[:, 5] > 0, branch[:, 5] / base, np.inf),
        angle_limits=np.radians(branch[:, 11:13].T),
    )


def _turn_round(branch):
    tap = branch[8] or 1
    branch[[0, 1]] = branch[[1, 0]]
    branch[2:5] *= [tap**2, tap**2, tap**-2]
    branch[8:10] = 1 / tap, -branch[9]
    branch[[11, 12]] = -branch[[12, 11]]


def _dc_rows(case):
    """Equations and upper limits, each a matrix and its right side, on the generators' powers and then the angles."""
    susceptance = -(1 / case.impedance).imag
    across = (case.at(case.start) - case.at(case.end)).T
    outflow = across.T @ sparse.diags(susceptance) @ across
    reference = sparse.eye(len(case.names), format="csr")[case.is_reference]
    equations = sparse.bmat([[-case.at(case.generator_bus), outflow], [None, reference]])
    equal_to = np.concatenate([-(case.demand + case.shunt).real, np.zeros(reference.shape[0])])
    # One row serves for a branch's rating and its angle limit. In units of power, a stiff line's is not lost.
    weight = np.where(susceptance == 0, 1, abs(susceptance))
    rating = np.where(susceptance == 0, np.inf, case.rating)
    low, high = np.clip(weight * case.angle_limits, -rating, rating)
    flow = sparse.hstack([sparse.csr_matrix((len(weight), len(case.generator_bus))), sparse.diags(weight) @ across])
    return equations, equal_to, sparse.vstack([flow, -flow]), np.concatenate([high, -low])


def solve_dc(case):
    """By Clarabel."""
    began = time.perf_counter()
    equations, equal_to, limits, at_most = _dc_rows(case)
    power = sparse.eye(len(case.generator_bus), equations.shape[1])
    rows = sparse.vstack([equations, limits, power, -power], format="csc")
    sides = np.concatenate([equal_to, at_most, case.active_limits[1], -case.active_limits[0]])
    cones = [clarabel.ZeroConeT(len(equal_to)), clarabel.NonnegativeConeT(len(sides) - len(equal_to))]
    quadratic, linear, constant = case.costs @ power
    curvature = sparse.diags(2 * quadratic, format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    built = time.perf_counter()
    answer = clarabel.DefaultSolver(curvature, linear, rows, sides, cones, settings).solve()
    ended = time.perf_counter()
    return Solution(
        solved=answer.status == clarabel.SolverStatus.Solved,
        status=str(answer.status),
        cost=float(answer.obj_val + constant.sum()),
        prices=case.prices(answer.z[: len(case.names)]),
        iterations=answer.iterations,
        build_seconds=built - began,
        solve_seconds=ended - built,
    )


def solve_linear_dc(case):
    """By HiGHS, which is the faster up to a few thousand buses. SciPy gives it only linear costs."""
    if case.costs[0].any():
        raise ValueError("the case has quadratic costs; use solve_dc")
    began = time.perf_counter()
    equations, equal_to, limits, at_most = _dc_rows(case)
    bounds = np.vstack([case.active_limits.T, np.tile([-np.inf, np.inf], (len(case.names), 1))])
    slopes = np.concatenate([case.costs[1], np.zeros(len(case.names))])
    built = time.perf_counter()
    answer = linprog(slopes, limits, at_most, equations, equal_to, bounds)
    ended = time.perf_counter()
    return Solution(
        solved=answer.success,
        status=answer.message,
        cost=float(answer.fun + case.costs[2].sum()) if answer.success else np.nan,
        prices=case.prices(-answer.eqlin.marginals[: len(case.names)]) if answer.success else {},
        iterations=answer.nit,
        build_seconds=built - began,
        solve_seconds=ended - built,
    )


def _branch_flows(case, angle, voltage):
    """Active and reactive power into the branches, at their starts and then at their ends."""
    series = 1 / case.impedance
    own, mutual = series + 0.5j * case.charging, series / case.tap
    start, end = case.start.tolist(), case.end.tolist()
    across = angle[start] - angle[end] - case.shift
    product = voltage[start] * voltage[end]
    cosine, sine, square = product * casadi.cos(across), product * casadi.sin(across), voltage**2
    near, far = square[start] / case.tap**2, square[end]
    active = casadi.vertcat(
        near * own.real - cosine * mutual.real - sine * mutual.imag,
        far * own.real - cosine * mutual.real + sine * mutual.imag,
    )
    reactive = casadi.vertcat(
        -near * own.imag + cosine * mutual.imag - sine * mutual.real,
        -far * own.imag + cosine * mutual.imag + sine * mutual.real,
    )
    return active, reactive


def _stacked(blocks):
    """One column of expressions, its lows and its highs, from blocks of the same three."""
    columns, lows, highs = zip(*blocks, strict=True)
    sizes = [column.numel() for column in columns]
    return casadi.vertcat(*columns), *(np.concatenate([*map(np.full, sizes, side)]) for side in (lows, highs))


def _ac_program(case, flow_variables):
    """The cost, the variables and the constraints. Angles and voltages come first, as does the active balance."""
    angle, voltage = (casadi.SX.sym(name, len(case.names)) for name in ("angle", "voltage"))
    active, reactive = (casadi.SX.sym(name, len(case.generator_bus)) for name in ("active", "reactive"))
    widest, rating = np.where(case.is_reference, 0, np.inf), np.tile(case.rating, 2)
    variables = [
        (angle, -widest, widest),
        (voltage, *case.voltage_limits),
        (active, *case.active_limits),
        (reactive, *case.reactive_limits),
    ]
    flows, definitions = _branch_flows(case, angle, voltage), []
    if flow_variables:
        formulas, flows = flows, [casadi.SX.sym(name, len(rating)) for name in ("active_flow", "reactive_flow")]
        variables += [(flow, -rating, rating) for flow in flows]
        definitions = [(flow - formula, 0, 0) for flow, formula in zip(flows, formulas, strict=True)]
    active_flow, reactive_flow = flows
    of_generators = casadi.DM(case.at(case.generator_bus))
    of_ends = casadi.DM(case.at(np.concatenate([case.start, case.end])))
    constraints = [
        (of_ends @ active_flow + voltage**2 * case.shunt.real + case.demand.real - of_generators @ active, 0, 0),
        (of_ends @ reactive_flow - voltage**2 * case.shunt.imag + case.demand.imag - of_generators @ reactive, 0, 0),
        (active_flow**2 + reactive_flow**2, -np.inf, rating**2),
        (angle[case.start.tolist()] - angle[case.end.tolist()], *case.angle_limits),
        *definitions,
    ]
    quadratic, linear, constant = case.costs
    return casadi.sum1(active**2 * quadratic + active * linear + constant), _stacked(variables), _stacked(constraints)


def solve_ac(case, flow_variables=True, give_up_seconds=1800):
    """The polar model by Ipopt, with exact sparse derivatives, a flat start and the default tolerance.

    With `flow_variables` it is written as in PowerModels. Without, it is smaller and often faster, but may stall.
    """
    began = time.perf_counter()
    cost, (variables, lower, upper), (constraints, at_least, at_most) = _ac_program(case, flow_variables)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": give_up_seconds}}
    ipopt = casadi.nlpsol("opf", "ipopt", {"x": variables, "f": cost, "g": constraints}, options)
    buses, flat = len(case.names), np.zeros(len(lower))
    flat[buses : 2 * buses] = 1
    built = time.perf_counter()
    answer = ipopt(x0=flat, lbx=lower, ubx=upper, lbg=at_least, ubg=at_most)
    ended, report = time.perf_counter(), ipopt.stats()
    return Solution(
        solved=report["success"],
        status=report["return_status"],
        cost=float(answer["f"]),
        prices=case.prices(answer["lam_g"].full()[:buses]),
        iterations=report["iter_count"],
        build_seconds=built - began,
        solve_seconds=ended - built,
    )
