"""Evaluate the MATLAB arithmetic found in case files. Every value is a 2-D array, as in MATLAB."""

import math
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Index = tuple[NDArray[np.intp], NDArray[np.intp]]

MAX_DEPTH = 32
MAX_ELEMENTS = 10_000_000
CONTINUED = "\v"  # stands for `...` and its line break, so that lines can still be counted

_TOKEN = re.compile(
    r"\s*((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|[<>=~]=|&&|\|\||\S)"
)
_BRACKET = re.compile(r"[\[\](){}]")
_ROW = re.compile(r"[^;\n]+")
_CONSTANTS = {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "pi": math.pi, "true": 1, "false": 0}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")
} | {"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan}
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


class NotEvaluatedError(Exception):
    """The text is wrong, or is more MATLAB than a case reader should interpret."""

    def __init__(self, reason: str, offset: int = 0) -> None:
        super().__init__(reason)
        self.offset = offset


def closing_bracket(text: str, opening: int) -> int:
    depth = 0
    for bracket in _BRACKET.finditer(text, opening):
        depth += 1 if bracket[0] in "[({" else -1
        if depth == 0:
            return bracket.start()
    raise NotEvaluatedError(f"'{text[opening]}' is never closed, so the file may be cut short", opening)


class MatlabExpression:
    """A recursive-descent evaluator. `lookup` gives a variable's value, or None if there is no such variable."""

    def __init__(self, text: str, lookup: Callable[[str], Matrix | None], depth: int = 0) -> None:
        self._text, self._lookup, self._depth = text, lookup, depth
        self._position = 0
        self._ends: list[int] = []  # what `end` means in each open subscript

    def value(self) -> Matrix:
        with np.errstate(all="ignore"):
            value = self._range()
        self._expect("")
        return value

    def subscripts(self, matrix: Matrix) -> Index:
        """Read `(rows, columns)` of `matrix`."""
        self._expect("(")
        rows = self._subscript(matrix.shape[0])
        self._expect(",")
        columns = self._subscript(matrix.shape[1])
        self._expect(")")
        _check_size(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def _peek(self) -> str:
        token = _TOKEN.match(self._text, self._position)
        return token[1] if token else ""

    def _take(self) -> str:
        token = _TOKEN.match(self._text, self._position)
        self._position = token.end() if token else len(self._text)
        return token[1] if token else ""

    def _expect(self, wanted: str) -> None:
        if (token := self._take()) != wanted:
            raise NotEvaluatedError(f"'{token}' is not understood here" if token else "the expression is incomplete")

    def _subscript(self, length: int) -> NDArray[np.intp]:
        if self._peek() == ":":
            self._take()
            return np.arange(length)
        self._ends.append(length)
        chosen = self._range().ravel()
        self._ends.pop()
        if not np.all((chosen >= 1) & (chosen <= length) & (chosen == np.round(chosen))):
            raise NotEvaluatedError("a subscript lies outside the table")
        return chosen.astype(np.intp) - 1

    def _range(self) -> Matrix:
        first = self._sum()
        if self._peek() != ":":
            return first
        self._take()
        last = self._sum()
        if first.size != 1 or last.size != 1:
            raise NotEvaluatedError("the ends of a range must be single numbers")
        _check_size(abs(last.item() - first.item()))
        return first + np.arange(math.floor(last.item() - first.item()) + 1)

    def _sum(self) -> Matrix:
        value = self._product()
        while self._peek() in ("+", "-"):
            value = _apply(self._take(), value, self._product())
        return value

    def _product(self) -> Matrix:
        value = self._sign() * self._power()
        while self._peek() in ("*", "/", ".*", "./"):
            value = _apply(self._take(), value, self._sign() * self._power())
        return value

    def _sign(self) -> float:
        sign = 1.0
        while self._peek() in ("+", "-"):
            sign = -sign if self._take() == "-" else sign
        return sign

    def _power(self) -> Matrix:
        value = self._operand()
        while self._peek() in ("^", ".^"):
            value = _apply(self._take(), value, self._sign() * self._operand())
        return value

    def _operand(self) -> Matrix:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise NotEvaluatedError(f"brackets are nested more than {MAX_DEPTH} deep")
        token = self._take()
        if token == "(":
            value = self._range()
            self._expect(")")
        elif token == "[":
            end = closing_bracket(self._text, self._position - 1)
            value = self._matrix(self._position, end)
            self._position = end + 1
        elif re.match(r"\.?\d", token):
            value = np.array([[float(token.lower().replace("d", "e"))]])
        else:
            value = self._named(token)
        self._depth -= 1
        return value

    def _named(self, name: str) -> Matrix:
        if name == "end" and self._ends:
            return np.array([[float(self._ends[-1])]])
        if (value := self._lookup(name)) is not None:
            return value[self.subscripts(value)] if self._peek() == "(" else value
        if name in _CONSTANTS:
            return np.array([[float(_CONSTANTS[name])]])
        if name in _FUNCTIONS and self._peek() == "(":
            return _FUNCTIONS[name](self._operand())
        raise NotEvaluatedError(f"'{name}' is not understood here" if name else "the expression is incomplete")

    def _matrix(self, start: int, end: int) -> Matrix:
        rows: list[list[float]] = []
        for line in _ROW.finditer(self._text, start, end):
            try:
                row = self._row(line[0])
            except NotEvaluatedError as error:
                raise NotEvaluatedError(str(error), line.start()) from None
            if rows and row and len(row) != len(rows[0]):
                reason = f"this row has {len(row)} values where the first has {len(rows[0])}"
                raise NotEvaluatedError(reason + (" (a decimal comma?)" if "," in line[0] else ""), line.start())
            if row:
                rows.append(row)
        return np.array(rows, dtype=np.float64) if rows else np.zeros((0, 0))

    def _row(self, text: str) -> list[float]:
        try:
            return [float(word) for word in text.replace(",", " ").split()]
        except ValueError:
            values = [MatlabExpression(element, self._lookup, self._depth).value() for element in _elements(text)]
        if any(value.shape[0] > 1 for value in values):
            raise NotEvaluatedError("tables are joined")
        _check_size(sum(value.size for value in values))
        return [float(number) for value in values for number in value.ravel()]


def _elements(row: str) -> list[str]:
    """Split a matrix row as MATLAB does: `1 - 2` is one element and `1 -2` is two."""
    row = " ".join(row.split())
    row = re.sub(r" ?(\.?[*/^]|:) ?", r"\1", row)
    row = re.sub(r" ?([+-]) ", r"\1", row)
    elements, depth = [""], 0
    for character in row:
        depth += (character in "[(") - (character in "])")
        if depth == 0 and character in " ,":
            elements.append("")
        else:
            elements[-1] += character
    return [element for element in elements if element]


def _apply(operator: str, left: Matrix, right: Matrix) -> Matrix:
    scalars = left.size == 1, right.size == 1
    if {"*": not any(scalars), "/": not scalars[1], "^": not all(scalars)}.get(operator):
        raise NotEvaluatedError(f"'{operator}' is matrix algebra here")
    if not any(scalars) and left.shape != right.shape:
        raise NotEvaluatedError(f"the two sides of '{operator}' differ in size")
    return _OPERATORS[operator[-1]](left, right)


def _check_size(count: float) -> None:
    if not count <= MAX_ELEMENTS:
        raise NotEvaluatedError(f"the result has more than {MAX_ELEMENTS:,} elements")
