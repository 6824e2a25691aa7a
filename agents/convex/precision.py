"""Cost objects that compute in less than double precision, as those of JAX and PyTorch do by default.

`measured_precision` finds them. `steadied` lets the local solvers, which iterate down to double rounding, work on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from saddlenet.agents.convex.arrays import Array
from saddlenet.agents.convex.custom import DOUBLE_PRECISION, SINGLE_PRECISION, Custom
from saddlenet.agents.convex.function import Function

FINER = (
    "That limits the tolerance that can be met. For float64, "
    'call jax.config.update("jax_enable_x64", True) or torch.set_default_dtype(torch.float64) before making the data'
)

_HALF_PRECISION = float(np.finfo(np.float16).eps)
_HARMLESS_NOISE = 1e-11  # the local solvers take a residual that stalls below 1e-10 for rounding
_SPREAD = 4.0  # the largest rounding error, in standard deviations
_AGREEMENT = 16.0  # standard deviations: two errors add up, and the deviation is estimated from a few points


def measured_precision(custom: Custom, points: Sequence[Array]) -> float:
    """The relative error of the object's answers, from those at these points, where it must be finite."""
    answers = np.array([custom.answer(point) for point in points])
    if not np.ptp(answers, axis=0).any():
        return DOUBLE_PRECISION
    if _is_half_precision(custom, points[0]):
        return _HALF_PRECISION
    shares = []
    for point, answer in zip(points, answers, strict=True):
        change = custom.answer(point * (1 + custom.difference)) - answer
        size = np.abs(answer).max() + np.abs(change).max() / custom.difference
        shares.append(custom.noise(point, np.abs(point)).max() / size if size else 0.0)
    # The median passes over a point that happens to lie beside a kink.
    precision = max(_SPREAD * float(np.median(np.nan_to_num(shares))), _precision_of_digits(answers))
    return min(precision, 1.0) if precision > _HARMLESS_NOISE else DOUBLE_PRECISION


def _is_half_precision(custom: Custom, point: Array) -> bool:
    """By the type of its answer. Such rounding is so coarse that it looks like no change along a short line."""
    own = point[custom.part].copy()
    answer = custom.cost.gradient(own) if custom.smooth else custom.cost.prox(own, 1.0)
    return bool(np.asarray(answer).dtype == np.float16)


def _precision_of_digits(answers: Array) -> float:
    """Numbers that were computed in single precision still fit into it when they come as doubles."""
    mantissas = np.frexp(answers)[0]
    if (mantissas != mantissas.astype(np.float32)).any():
        return DOUBLE_PRECISION
    if (mantissas != mantissas.astype(np.float16)).any() and (answers != answers.round()).any():
        return SINGLE_PRECISION
    return DOUBLE_PRECISION  # short numbers, such as the signs of an absolute value, are exact


def describe_precision(precision: float) -> str:
    """Continues "the cost object "."""
    if SINGLE_PRECISION / 10 <= precision <= 10 * SINGLE_PRECISION:
        return "computes in single precision (float32)"
    return f"has a precision of only about {precision:.0e}"


def steadied(cost: Function) -> Function:
    """The same cost for one solver, with the rounding of its coarse objects smoothed over."""
    if not cost.coarse:
        return cost
    customs = [
        _Steady(c.cost, c.start, c.size, c.precision, c.convex) if c.coarse and c.smooth else c for c in cost.customs
    ]
    return replace(cost, customs=tuple(customs))


@dataclass
class _LinearModel:
    """The gradient near one point, over the object's own entries. The last two are worked out when first needed."""

    point: Array | None = None
    gradient: Array | None = None
    hessian: Array | None = None
    noise: Array | None = None


@dataclass(frozen=True)
class _Steady(Custom):
    """Answers from a linear model for as long as the object's own gradient agrees with that to within rounding.

    A rounded gradient is a staircase, on which Newton's method never settles. On the model it does.
    """

    model: _LinearModel = field(default_factory=_LinearModel)

    @property
    def _plain(self) -> Custom:
        return Custom(self.cost, 0, self.size, self.precision)

    def gradient(self, x: Array) -> Array:
        result = np.zeros_like(x)
        result[self.part] = self._own_gradient(x[self.part])
        return result

    def hessian(self, x: Array) -> Array:
        self._own_gradient(x[self.part])  # moves the model to x, unless it holds there
        result = np.zeros((len(x), len(x)))
        result[self.part, self.part] = self._model_hessian()
        return result

    def _own_gradient(self, x: Array) -> Array:
        model = self.model
        actual = self._plain.gradient(x)
        length = np.maximum(1.0, np.abs(x))
        if model.point is not None and (np.abs(x - model.point) <= self.difference * length).all():
            hessian = self._model_hessian()
            if model.noise is None:
                least = self.precision * (np.abs(actual) + np.abs(hessian) @ np.abs(x)) / _SPREAD
                model.noise = np.maximum(self._plain.noise(model.point, length), least)
            predicted: Array = model.gradient + hessian @ (x - model.point)
            if (np.abs(predicted - actual) <= _AGREEMENT * model.noise).all():
                return predicted
        model.point = x.copy()
        model.gradient = actual
        model.hessian = None
        model.noise = None
        return actual

    def _model_hessian(self) -> Array:
        assert self.model.point is not None
        if self.model.hessian is None:
            self.model.hessian = self._plain.hessian(self.model.point)
        return self.model.hessian
