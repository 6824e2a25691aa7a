"""Follow the assignments of a MATLAB case file, without running it.

Many cases rescale their tables in statements after them, so a reader that only collects the tables misreads them.
Here plain arithmetic is evaluated. Any other assignment makes its target unknown, which is an error once that
variable is asked for; any other statement might change anything, and is an error at once.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.importers.matlab_expression import (
    CONTINUED,
    MatlabExpression,
    Matrix,
    NotEvaluatedError,
    closing_bracket,
)

# What MATPOWER's idx_* functions return, in order: a name for each column number.
_COLUMN_NAMES = {
    "idx_bus": "PQ=1 PV=2 REF=3 NONE=4 BUS_I=1 BUS_TYPE=2 PD=3 QD=4 GS=5 BS=6 BUS_AREA=7 VM=8 VA=9 BASE_KV=10 ZONE=11 "
    "VMAX=12 VMIN=13 LAM_P=14 LAM_Q=15 MU_VMAX=16 MU_VMIN=17",
    "idx_brch": "F_BUS=1 T_BUS=2 BR_R=3 BR_X=4 BR_B=5 RATE_A=6 RATE_B=7 RATE_C=8 TAP=9 SHIFT=10 BR_STATUS=11 PF=14 "
    "QF=15 PT=16 QT=17 MU_SF=18 MU_ST=19 ANGMIN=12 ANGMAX=13 MU_ANGMIN=20 MU_ANGMAX=21",
    "idx_gen": "GEN_BUS=1 PG=2 QG=3 QMAX=4 QMIN=5 VG=6 MBASE=7 GEN_STATUS=8 PMAX=9 PMIN=10 MU_PMAX=22 MU_PMIN=23 "
    "MU_QMAX=24 MU_QMIN=25 PC1=11 PC2=12 QC1MIN=13 QC1MAX=14 QC2MIN=15 QC2MAX=16 RAMP_AGC=17 RAMP_10=18 RAMP_30=19 "
    "RAMP_Q=20 APF=21",
    "idx_cost": "PW_LINEAR=1 POLYNOMIAL=2 MODEL=1 STARTUP=2 SHUTDOWN=3 NCOST=4 COST=5",
}
_NOISE = re.compile(r"""[%#].*|\.\.\..*\n?|'(?<![\w)\]}.']')(?:[^'\n]|'')*'|"[^"\n]*\"""")
_STATEMENT_END_OR_BRACKET = re.compile(r"[;,\n\[({]")
_ASSIGNMENT = re.compile(r"(?P<name>[A-Za-z]\w*(?:\.\w+)*)\s*(?P<subscripts>[({].*?)??(?<![<>=~])=(?!=)", re.DOTALL)
_MULTIPLE_ASSIGNMENT = re.compile(r"\[(?P<names>[\w\s,~]*)\]\s*=\s*(?P<function>idx_\w+)\s*(\(\s*\))?")
_BLOCK_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_BLOCK_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")
_HARMLESS = ("disp", "fprintf", "warning", "clc", "format")


@dataclass(frozen=True)
class _Statement:
    line: int
    text: str

    @property
    def keyword(self) -> str:
        word = re.match(r"\w*", self.text)
        return word[0] if word else ""

    def line_at(self, offset: int) -> int:
        return self.line + _line_breaks(self.text, 0, offset)


class Workspace:
    """The variables that a case file leaves behind."""

    def __init__(self, text: str, path: Path) -> None:
        self._path = path
        self._values: dict[str, Matrix | InputError] = {}
        self._struct = "mpc."
        self._run(self._statements(_without_comments(text)))
        declared = re.search(r"""(?m)^[^%#\n]*\.version\s*=\s*['"]?(\d)""", text)
        self.version = "1" if not self._struct else declared[1] if declared else None

    def names(self) -> list[str]:
        """Of the case's fields. Format 1 has no others than its tables."""
        inside = (
            key.removeprefix(self._struct) for key in self._values if self._struct and key.startswith(self._struct)
        )
        return list(dict.fromkeys(key.partition(".")[0] for key in inside))

    def field(self, name: str) -> Matrix | None:
        """A field of the case, or None if the file does not set it."""
        return self._lookup(self._struct + name)

    def has(self, name: str) -> bool:
        """Whether the file sets this field, or a part of it, to anything but an empty table."""
        full = self._struct + name
        values = [value for key, value in self._values.items() if key == full or key.startswith(full + ".")]
        return any(isinstance(value, InputError) or value.size for value in values)

    def _lookup(self, name: str) -> Matrix | None:
        value = self._values.get(name, self._values.get(name.partition(".")[0]) if "." in name else None)
        if isinstance(value, InputError):
            raise value
        return value

    def _statements(self, code: str) -> Iterator[_Statement]:
        start, position, line = 0, 0, 1
        code += "\n"
        while found := _STATEMENT_END_OR_BRACKET.search(code, position):
            if found[0] in "[({":
                try:
                    position = closing_bracket(code, found.start())
                except NotEvaluatedError as error:
                    line += _line_breaks(code, start, error.offset)
                    raise InputError(f"{self._path}, line {line}: {error}; close it, or copy the file again") from None
                continue
            if text := code[start : found.start()].strip():
                yield _Statement(line, text)
            position = found.end()
            line += _line_breaks(code, start, position)
            start = position

    def _run(self, statements: Iterator[_Statement]) -> None:
        for count, statement in enumerate(statements):
            keyword = statement.keyword
            if keyword == "function" and count == 0:
                # Version 1 of the format returns its tables one by one.
                output = re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", statement.text)
                self._struct = f"{output[1]}." if output else "" if "=" in statement.text else "mpc."
            elif keyword in ("function", "return"):
                return
            elif keyword == "if":
                self._enter_if(statement, statements)
            elif keyword in ("else", "elseif"):  # reached at the end of a branch that ran
                _skip_block(statements, _BLOCK_ENDS)
            elif keyword in _BLOCK_OPENERS:
                raise self._refusal(statement, f"'{keyword}' blocks are not run")
            elif keyword in ("clear", "close") and not self._values:
                continue
            elif keyword not in _BLOCK_ENDS + _HARMLESS:
                self._execute(statement)

    def _enter_if(self, statement: _Statement | None, statements: Iterator[_Statement]) -> None:
        """Move to the first statement of the branch whose condition holds."""
        while statement and statement.keyword in ("if", "elseif"):
            try:
                condition = MatlabExpression(statement.text.removeprefix(statement.keyword), self._lookup).value()
            except NotEvaluatedError as error:
                raise self._refusal(statement, str(error)) from None
            if condition.size and condition.all():
                return
            statement = _skip_block(statements, ("else", "elseif", *_BLOCK_ENDS))
        if statement and statement.keyword == "else" and statement.text != "else":
            raise self._refusal(statement, "'else' needs a line of its own")

    def _execute(self, statement: _Statement) -> None:
        several = _MULTIPLE_ASSIGNMENT.fullmatch(statement.text)
        if statement.keyword == "define_constants":
            for function in _COLUMN_NAMES:
                self._values.update(_columns(function))
        elif several and several["function"] in _COLUMN_NAMES:
            names = several["names"].replace(",", " ").split()
            self._values.update(zip(names, _columns(several["function"]).values(), strict=False))
        elif assignment := _ASSIGNMENT.match(statement.text):
            self._assign(statement, assignment)
        else:
            raise self._refusal(statement, "it is not an assignment")

    def _assign(self, statement: _Statement, assignment: re.Match[str]) -> None:
        name = assignment["name"]
        outcome: Matrix | InputError
        try:
            outcome = MatlabExpression(statement.text[assignment.end() :], self._lookup).value()
            if assignment["subscripts"]:
                outcome = self._with_part_replaced(name, assignment["subscripts"], outcome)
        except NotEvaluatedError as error:
            if error.offset:
                line = statement.line_at(assignment.end() + error.offset)
                outcome = InputError(f"{self._path}, line {line}, in {name}: {error}; correct that row")
            else:
                outcome = self._refusal(statement, str(error))
        except InputError as error:
            outcome = error
        if re.fullmatch(r"\s*struct\s*(\(\s*\))?", statement.text[assignment.end() :]) and not self._values:
            return
        self._values = {key: value for key, value in self._values.items() if not key.startswith(name + ".")}
        self._values[name] = outcome

    def _with_part_replaced(self, name: str, subscripts: str, value: Matrix) -> Matrix:
        whole = self._lookup(name)
        if whole is None or closing_bracket(subscripts, 0) != len(subscripts.rstrip()) - 1:
            raise NotEvaluatedError(f"{name} is not a table that was set before")
        index = MatlabExpression(subscripts, self._lookup).subscripts(whole)
        shape = whole[index].shape
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise NotEvaluatedError("its two sides differ in size")
        changed = whole.copy()
        changed[index] = value if value.size == 1 else value.reshape(shape)
        return changed

    def _refusal(self, statement: _Statement, reason: str) -> InputError:
        excerpt = " ".join(statement.text[:200].split())[:70]
        return InputError(
            f"{self._path}, line {statement.line}: the MATLAB statement `{excerpt}` may change the case's data and "
            f"cannot be evaluated ({reason}); write the case out as plain tables with MATPOWER's savecase"
        )


def _columns(function: str) -> dict[str, Matrix]:
    pairs = (entry.split("=") for entry in _COLUMN_NAMES[function].split())
    return {name: np.array([[float(number)]]) for name, number in pairs}


def _skip_block(statements: Iterator[_Statement], stops: tuple[str, ...]) -> _Statement | None:
    depth = 0
    for statement in statements:
        if depth == 0 and statement.keyword in stops:
            return statement
        depth += (statement.keyword in _BLOCK_OPENERS) - (statement.keyword in _BLOCK_ENDS)
    return None


def _line_breaks(text: str, start: int, end: int) -> int:
    return text.count("\n", start, end) + text.count(CONTINUED, start, end)


def _without_comments(text: str) -> str:
    """Remove comments and the contents of strings, keeping the line count."""
    if "%{" in text:
        lines, depth = text.split("\n"), 0
        for index, line in enumerate(lines):
            depth += line.strip() == "%{"
            if depth:
                lines[index] = ""
                depth -= line.strip() == "%}"
        text = "\n".join(lines)
    return _NOISE.sub(lambda noise: {"%": "", "#": "", ".": CONTINUED}.get(noise[0][0], "''"), text)
