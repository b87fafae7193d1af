"""Evaluate the MATLAB arithmetic that MATPOWER cases use. Every number is a 2-D array, as in MATLAB.

The parser has one method for each level of precedence. From the lowest, these are range, sum, product, sign, power or
transpose, and operand. `m_file` adds the statements.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from grid_models.readers.matpower.tokens import MatlabError, Token, tokenize

MatlabMatrix = NDArray[np.float64]
#: What a variable can hold. A string also stands in for a value that is not read, such as a cell array.
MatlabValue = MatlabMatrix | str

#: The most cells in one matrix (160 MB), so that a mistyped range cannot use up the memory.
_MAX_CELLS = 20_000_000
#: The constants, functions and operators that a case file may use.
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan")}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class ExpressionParser:
    """The parser evaluates the MATLAB expressions of a case file as it reads them, by recursive descent.

    A struct's field is the variable ``struct.field``.
    """

    def __init__(self, source: str) -> None:
        self.variables: dict[str, MatlabValue] = {}
        self.row_lines: list[int] = []
        """The line of each row of the matrix literal that was read last."""
        self._tokens = tokenize(source)
        self.token = next(self._tokens)
        self._following = next(self._tokens)
        self._in_matrix = False
        self._end: int | None = None

    def take(self) -> Token:
        """Consume the current token."""
        taken = self.token
        self.token = self._following
        self._following = next(self._tokens)
        return taken

    def accept(self, text: str) -> bool:
        """Consume the current token if it is ``text``."""
        if self.token.text != text:
            return False
        self.take()
        return True

    def expect(self, text: str) -> None:
        """Consume ``text`` or fail."""
        if not self.accept(text):
            raise self.unexpected()

    def unexpected(self) -> MatlabError:
        """Return the error for a current token that is not allowed here."""
        what = {"eof": "end of the file", "newline": "end of the line"}.get(self.token.kind, f'"{self.token.text}"')
        return MatlabError(f"unexpected {what}; only numbers, arithmetic and assignments are understood")

    def name(self) -> str:
        """Consume a name with its fields, such as ``mpc.bus``."""
        if self.token.kind != "name":
            raise self.unexpected()
        name = self.take().text
        return f"{name}.{self.name()}" if self.accept(".") else name

    def lookup(self, name: str) -> MatlabMatrix:
        """Return a numeric variable or constant."""
        value = self.variables.get(name)
        if isinstance(value, np.ndarray):
            return value
        if value is None and name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        raise MatlabError(f'"{name}" is not a number defined above, nor a known function; write its value instead')

    def expression(self) -> MatlabMatrix:
        """Consume a sum, or a range ``first:last`` or ``first:step:last``."""
        parts = [self._sum()]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        if any(part.size != 1 or not np.isfinite(part).all() for part in parts):
            raise MatlabError("the ends and step of a range must be single finite numbers")
        first = parts[0].item()
        last = parts[-1].item()
        step = parts[1].item() if len(parts) == 3 else 1.0
        count = (
            np.floor((last - first) / step + 1e-10) + 1 if step else 0
        )  # 1e-10 keeps the last value despite rounding
        _check_size(count)
        return first + step * np.arange(max(count, 0), dtype=float)[None]

    def subscripts(self, matrix: MatlabMatrix) -> tuple[NDArray[np.intp], ...]:
        """Consume ``(rows, columns)`` and return the NumPy index for them."""
        self.expect("(")
        rows = self._subscript(matrix.shape[0], "row")
        if not self.accept(","):
            raise MatlabError("only subscripts of the form (rows, columns) are understood")
        columns = self._subscript(matrix.shape[1], "column")
        self.expect(")")
        _check_size(rows.size * columns.size)
        return np.ix_(rows, columns)

    def _subscript(self, size: int, what: str) -> NDArray[np.intp]:
        """Consume one subscript of a dimension that has ``size`` entries, and return its indices counted from 0."""
        if self.accept(":"):
            return np.arange(size)
        outer = self._end
        self._end = size
        numbers = self._nested(in_matrix=False).ravel(order="F")
        self._end = outer
        wrong = numbers[~np.isin(numbers, np.arange(1, size + 1))]
        if wrong.size:
            raise MatlabError(f"there is no {what} {wrong[0]:g}; the matrix has {what}s 1 to {size}")
        return numbers.astype(np.intp) - 1

    def _nested(self, *, in_matrix: bool) -> MatlabMatrix:
        """Consume an inner expression. ``in_matrix`` says that blanks separate cells, as they do inside ``[]``."""
        outer = self._in_matrix
        self._in_matrix = in_matrix
        value = self.expression()
        self._in_matrix = outer
        return value

    def _sum(self) -> MatlabMatrix:
        """Consume terms joined by ``+`` or ``-``."""
        value = self._product()
        while self.token.text in ("+", "-"):
            if self._in_matrix and self.token.spaced and not self._following.spaced:
                break  # the sign of the next cell
            value = _apply(self.take().text, value, self._product())
        return value

    def _product(self) -> MatlabMatrix:
        """Consume factors joined by ``*``, ``/``, ``.*`` or ``./``."""
        value = self._signed(self._power)
        while self.token.text in ("*", "/", ".*", "./"):
            value = _apply(self.take().text, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], MatlabMatrix]) -> MatlabMatrix:
        """Consume any leading signs, and then what ``operand`` parses."""
        if self.accept("-"):
            return -self._signed(operand)
        return self._signed(operand) if self.accept("+") else operand()

    def _power(self) -> MatlabMatrix:
        """Consume an operand with its powers and transposes, which MATLAB applies from left to right."""
        value = self._operand()
        while self.token.text in ("^", ".^", "'"):
            if self.accept("'"):
                value = value.T
            else:
                operator = self.take().text
                value = _apply(operator, value, self._signed(self._operand))
        return value

    def _operand(self) -> MatlabMatrix:
        """Consume a number, a matrix, an expression in parentheses, a function call or a variable."""
        if self.token.kind == "number":
            if self._following.kind in ("name", "number") and not self._following.spaced:
                raise MatlabError(f'"{self.token.text}{self._following.text}" is not a real number; correct it')
            return np.array([[float(self.take().text.lower().replace("d", "e"))]])
        if self.token.text == "[":
            return self._matrix()
        if self.token.text == "(":
            return self._parenthesised()
        if self._end is not None and self.accept("end"):
            return np.array([[float(self._end)]])
        name = self.name()
        called = self.token.text == "(" and not (self._in_matrix and self.token.spaced)
        if called and name in _FUNCTIONS and name not in self.variables:
            return _FUNCTIONS[name](self._parenthesised())
        value = self.lookup(name)
        return value[self.subscripts(value)] if called else value

    def _parenthesised(self) -> MatlabMatrix:
        """Consume ``(expression)``."""
        self.expect("(")
        value = self._nested(in_matrix=False)
        self.expect(")")
        return value

    def _matrix(self) -> MatlabMatrix:
        """Consume ``[...]``, and keep the source line of each of its rows in ``row_lines``."""
        opening = self.take().line
        rows: list[tuple[int, MatlabMatrix]] = []
        while not self.accept("]"):
            if self.token.kind == "eof":
                raise MatlabError('this "[" is never closed; the file may be cut short', opening)
            if not (self.accept(";") or self.accept("\n")):
                rows.append((self.token.line, self._row()))
        rows = [(line, row) for line, row in rows if row.size]
        if not rows:
            return np.empty((0, 0))
        width = Counter(row.shape[1] for _, row in rows).most_common(1)[0][0]
        for line, row in rows:
            if row.shape[1] != width:
                raise MatlabError(
                    f"this row has {row.shape[1]} values where the others have {width}; "
                    "look for a missing value or a decimal comma",
                    line,
                )
        _check_size(sum(row.size for _, row in rows))
        self.row_lines = [line for line, row in rows for _ in row]
        return np.vstack([row for _, row in rows])

    def _row(self) -> MatlabMatrix:
        """Consume one row of a matrix, whose parts may be matrices themselves."""
        if self.token.kind == "row":
            return np.array([self.take().text.split()], dtype=float)
        cells = []
        while self.token.text not in (";", "\n", "]", ""):
            cells.append(self._nested(in_matrix=True))
            if not (self.accept(",") or self.token.spaced or self.token.text in (";", "\n", "]", "")):
                raise self.unexpected()
        cells = [cell for cell in cells if cell.size] or [np.empty((0, 0))]
        if len({len(cell) for cell in cells}) > 1:
            raise MatlabError("the parts of this row differ in height")
        _check_size(sum(cell.size for cell in cells))
        return np.hstack(cells)


def _apply(operator: str, left: MatlabMatrix, right: MatlabMatrix) -> MatlabMatrix:
    """Apply an operator cell by cell. Raise an error where MATLAB would do linear algebra instead."""
    left_is_scalar = left.size == 1
    right_is_scalar = right.size == 1
    has_scalar = left_is_scalar or right_is_scalar
    cell_by_cell = {"*": has_scalar, "/": right_is_scalar, "^": left_is_scalar and right_is_scalar}
    if not cell_by_cell.get(operator, True):
        raise MatlabError(f'"{operator}" on matrices is not understood; write ".{operator}" to work cell by cell')
    if not has_scalar and left.shape != right.shape:
        raise MatlabError(f'the two sides of "{operator}" differ in size: {left.shape} and {right.shape}')
    return _OPERATORS[operator[-1]](left, right)


def _check_size(cells: float) -> None:
    """Refuse a matrix with too many cells, before it is allocated."""
    if cells > _MAX_CELLS:
        raise MatlabError(f"this matrix is over the limit of {_MAX_CELLS:,} cells")
