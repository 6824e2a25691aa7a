"""Read a formula into expressions. Every value is a vector of scalars; a single one broadcasts."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from saddlenet.agents.convex.function import Function
from saddlenet.agents.convex.region import Region
from saddlenet.broker.errors import suggest
from saddlenet.scenarios.formula import rules
from saddlenet.scenarios.formula.data import Operand, Scope, as_vector, matrix_times, operand_of, scaled_matrix
from saddlenet.scenarios.formula.expression import Expression, FormulaError, total
from saddlenet.scenarios.formula.rules import Vector
from saddlenet.scenarios.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[A-Za-z_]\w*|\*\*|[<>=]=|\S")
# What word processors and PDFs put in place of the plain signs. One character each, so columns stay right.
_PLAIN = {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "**": "^", "=": "=="}
_COMPARISONS = ("<=", ">=", "==")


def parse_scalar(text: str, region: Region, scope: Scope | None = None) -> Expression:
    """A formula with one value. The region gives the size of x, and the bounds that settle whether x^3 is convex."""
    parser = _Parser(text, region, scope or Scope())
    value = parser.sum()
    parser.expect("")
    if len(value) != 1:
        raise FormulaError(f"the formula has {len(value)} values but must have one; wrap it in sum(...)")
    return value[0]


def parse_cost(text: str, region: Region, scope: Scope | None = None) -> Function:
    expression = parse_scalar(text, region, scope)
    if part := expression.non_convex_part():
        raise FormulaError(
            f"the cost is not convex because of the term '{part}'. Costs are minimized: "
            "negate a utility, and check this term's sign"
        )
    return expression.function(region.size)


def parse_constraint(text: str, region: Region, scope: Scope | None = None) -> list[tuple[Expression, str]]:
    """Pairs (left - right, comparison), one for each entry and each link of a chain like 0 <= x <= 1."""
    parser = _Parser(text, region, scope or Scope())
    sides, comparisons = [parser.sum()], []
    while parser.peek in _COMPARISONS:
        comparisons.append(parser.take())
        sides.append(parser.sum())
    if not comparisons and parser.peek in ("", "<", ">"):
        raise FormulaError("a constraint needs <=, >= or ==")
    parser.expect("")
    return [
        (total([a, b.scaled(-1)]), comparison)
        for (left, right), comparison in zip(pairwise(sides), comparisons, strict=True)
        for a, b in _broadcast(left, right, text)
    ]


def _broadcast(left: Vector, right: Vector, text: str) -> Iterator[tuple[Expression, Expression]]:
    if len(left) != len(right) and 1 not in (len(left), len(right)):
        raise FormulaError(f"'{text}' combines {len(left)} values with {len(right)}; the sizes must match")
    size = max(len(left), len(right))
    return zip(left * (size // len(left)), right * (size // len(right)), strict=True)


def _entry_by_entry(name: str, arguments: list[str]) -> str:
    """An elementwise max or min, spelled with pos."""
    first, *others = sorted(arguments, key=lambda written: written != "0")
    for other in others:
        if first == "0":
            first = f"pos({other})" if name == "max" else f"(-pos(-({other})))"
        else:
            first = (
                f"({first} + pos({other} - ({first})))" if name == "max" else f"({first} - pos({first} - ({other})))"
            )
    return first


class _Parser:
    def __init__(self, text: str, region: Region, scope: Scope) -> None:
        if len(text) > MAX_FORMULA_LENGTH:
            raise FormulaError(
                f"the formula has {len(text):,} characters and the limit is {MAX_FORMULA_LENGTH:,}; "
                "put large data under `data`"
            )
        self._text, self._region, self._depth, self._at = text, region, 0, 0
        self._tokens = [(_PLAIN.get(m[0], m[0]), m.start(), m.end()) for m in _TOKEN.finditer(text)]
        self._tokens.append(("", len(text), len(text)))
        self.peek = self._tokens[0][0]
        self._scope = scope
        self._collapsed: list[tuple[str, str]] = []
        """Each max or min that made one value of a vector and something else, and how to keep the entries apart."""

    def take(self) -> str:
        token = self.peek
        self._at = min(self._at + 1, len(self._tokens) - 1)
        self.peek = self._tokens[self._at][0]
        return token

    def expect(self, token: str) -> None:
        if self.peek != token:
            hint = "write products with *, as in 2*x" if self.peek[:1].isalnum() or self.peek == "(" else ""
            hint = "decimals take a point, as in 0.5" if self.peek == "," else hint
            raise self._unexpected(hint or (f"expected '{token}'" if token else "expected an operator"))
        self.take()

    def _unexpected(self, hint: str) -> FormulaError:
        found = f"'{self.peek}'" if self.peek else "end of the formula"
        return FormulaError(f"unexpected {found} at character {self._tokens[self._at][1] + 1}; {hint}")

    def _since(self, start: int) -> str:
        text = self._text[self._tokens[start][1] : self._tokens[self._at - 1][2]]
        return text if len(text) <= 80 else text[:77] + "..."

    def sum(self) -> Vector:
        start = self._at
        return as_vector(self._sum(), self._since(start))

    def _sum(self) -> Operand:
        start = self._at
        first = self._product()
        if not isinstance(first, list) and self.peek not in ("+", "-"):
            return first
        parts = [as_vector(first, self._since(start))]
        while self.peek in ("+", "-"):
            negate = self.take() == "-"
            part = as_vector(self._product(), self._since(start))
            parts.append([entry.scaled(-1) for entry in part] if negate else part)
        widest, text = max(parts, key=len), self._since(start)
        columns = [[entry for entry, _ in _broadcast(part, widest, text)] for part in parts]
        result = [total(entries) for entries in zip(*columns, strict=True)]
        for entry in result:
            weights = (weight for weight, _ in entry.atoms)
            if not all(
                map(math.isfinite, (entry.constant, *entry.linear.values(), *entry.products.values(), *weights))
            ):
                raise FormulaError(f"a number in '{text}' is too large")
        return result

    def _product(self) -> Operand:
        start = self._at
        value = self._signed()
        while self.peek in ("*", "/", "@"):
            sign = self.take()
            other = self._signed()
            text = self._since(start)
            if sign == "@":
                value = matrix_times(value, other, text)
                continue
            if sign == "/":
                other = [self._power(entry, -1.0, text) for entry in as_vector(other, text)]
            if (matrix := scaled_matrix(value, other)) is not None:
                value = matrix
            else:
                value = [a.times(b, text) for a, b in _broadcast(as_vector(value, text), as_vector(other, text), text)]
        return value

    def _signed(self) -> Operand:
        self._depth += 1
        if self._depth > MAX_FORMULA_DEPTH:
            raise FormulaError(f"the formula is nested more than {MAX_FORMULA_DEPTH} deep; flatten it")
        if self.peek in ("+", "-"):
            sign = -1.0 if self.take() == "-" else 1.0
            value = self._signed()
            value = [entry.scaled(sign) for entry in value] if isinstance(value, list) else sign * value
        else:
            start = self._at
            value = self._primary()
            if self.peek == "^":
                self.take()
                exponent = self._signed()
                text = self._since(start)
                pairs = _broadcast(as_vector(value, text), as_vector(exponent, text), text)
                value = [self._raised(base, entry, text) for base, entry in pairs]
        self._depth -= 1
        return value

    def _raised(self, base: Expression, exponent: Expression, text: str) -> Expression:
        if exponent.is_constant:
            return self._power(base, exponent.constant, text)
        if base.is_constant and base.constant > 0:
            return rules.ELEMENTWISE["exp"](exponent.scaled(math.log(base.constant)), text, self._region)
        raise FormulaError(f"the exponent in '{text}' must be a number")

    def _power(self, base: Expression, exponent: float, text: str) -> Expression:
        try:
            return rules.power(base, exponent, text, self._region)
        except FormulaError:
            raise
        except (ValueError, OverflowError):
            raise FormulaError(f"'{text}' has no finite value") from None

    def _primary(self) -> Operand:
        token, start = self.peek, self._at
        if token[:1] in tuple("0123456789.") and token != ".":
            return [Expression(float(self.take()))]
        if token == "[":
            self.take()
            return [entry for part, _ in self._arguments("]") for entry in part]
        if token == "(":
            self.take()
            value = self._sum()
            self.expect(")")
            return value
        if token == "x":
            self.take()
            self._transposed()
            return [Expression(0.0, {index: 1.0}) for index in self._indices("x", self._region.size)]
        if token in rules.FUNCTIONS:
            self.take()
            self.expect("(")
            return self._call(token, start)
        if token in self._scope.data:
            return self._named(self.take())
        if token[:1].isalpha() or token[:1] == "_":
            hint = suggest(token, ["x", *self._scope.data, *rules.FUNCTIONS])
            raise FormulaError(
                f"unknown name '{token}' (the decision is x, its entries x[0], ...; define others in `data`); {hint}"
            )
        raise self._unexpected("expected a number, x or a function")

    def _named(self, name: str) -> Operand:
        array = self._scope.data[name]
        if self.peek == "[":
            array = array.ravel() if 1 in array.shape or not array.ndim else array
            indices = self._indices(name, len(array))
            array = array[indices.start] if len(indices) == 1 else array[indices.start : indices.stop]
        return operand_of(np.asarray(array.T if self._transposed() else array))

    def _transposed(self) -> bool:
        if self.peek != "." or self._tokens[self._at + 1][0] != "T":
            return False
        self.take()
        self.take()
        return True

    def _call(self, name: str, start: int) -> Vector:
        earlier = len(self._collapsed)
        arguments = self._arguments(")", most={"huber": 2}.get(name, 1 if name in rules.ELEMENTWISE else None))
        entries = [entry for part, _ in arguments for entry in part]
        text = self._since(start)
        if name in ("max", "min") and len(entries) > len(arguments) > 1:
            self._collapsed.append((text, _entry_by_entry(name, [written for _, written in arguments])))
        for collapsed, spelling in self._collapsed[earlier:] if name == "sum" and len(entries) == 1 else ():
            self._scope.doubts.append(
                f"'{text}' sums one value, since '{collapsed}' reduces all its entries to one. "
                f"If it was meant entry by entry, write {text.replace(collapsed, spelling)}"
            )
        try:
            if name == "huber":
                widths = arguments[1][0] if len(arguments) > 1 else [Expression(1.0)]
                return [rules.huber(u, width, text) for u, width in _broadcast(arguments[0][0], widths, text)]
            if name in rules.ELEMENTWISE:
                return [rules.ELEMENTWISE[name](entry, text, self._region) for entry in entries]
            return [rules.REDUCTIONS[name](entries, text, self._region)]
        except FormulaError:
            raise
        except (ValueError, OverflowError):
            raise FormulaError(f"'{text}' has no finite value") from None

    def _arguments(self, bracket: str, most: int | None = None) -> list[tuple[Vector, str]]:
        """Each with its text."""
        arguments = []
        while True:
            start = self._at
            arguments.append((self.sum(), self._since(start)))
            if self.peek != "," or len(arguments) == most:
                self.expect(bracket)
                return arguments
            self.take()

    def _indices(self, name: str, size: int) -> range:
        start = self._at - 1
        if self.peek != "[":
            return range(size)
        self.take()
        first = 0 if self.peek == ":" else self._whole_number()
        last = first + 1
        if self.peek == ":":
            self.take()
            last = size if self.peek == "]" else self._whole_number()
        self.expect("]")
        if not first < last <= size:
            raise FormulaError(
                f"'{self._since(start)}' is outside {name}, which has size {size}: "
                f"entries run from {name}[0] to {name}[{size - 1}]"
            )
        return range(first, last)

    def _whole_number(self) -> int:
        if not (self.peek.isascii() and self.peek.isdigit() and len(self.peek) < 10):
            raise self._unexpected("an index is a whole number from 0")
        return int(self.take())
