"""Work out the arithmetic that MATPOWER cases use. Every number is a 2-D array, as in MATLAB."""

from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from grid_models.readers.matpower.tokens import MatlabError, Token, tokenize

Matrix = NDArray[np.float64]
Value = Matrix | str

_MAX_CELLS = 20_000_000
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan")}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class Expressions:
    """A recursive-descent parser that evaluates as it goes. A struct's field is the variable ``struct.field``."""

    def __init__(self, source: str) -> None:
        self.variables: dict[str, Value] = {}
        self.row_lines: list[int] = []
        """The line of each row of the matrix literal that was read last."""
        self._tokens = tokenize(source)
        self.token, self._following = next(self._tokens), next(self._tokens)
        self._in_matrix = False
        self._end: int | None = None

    def take(self) -> Token:
        """Consume the current token."""
        taken, self.token, self._following = self.token, self._following, next(self._tokens)
        return taken

    def accept(self, text: str) -> bool:
        """Consume the current token if it is ``text``."""
        return self.token.text == text and bool(self.take())

    def expect(self, text: str) -> None:
        """Consume ``text`` or fail."""
        if not self.accept(text):
            raise self.unexpected()

    def unexpected(self) -> MatlabError:
        """Make the error for a token that has no place here."""
        what = {"eof": "end of the file", "newline": "end of the line"}.get(self.token.kind, f'"{self.token.text}"')
        return MatlabError(f"unexpected {what}; only numbers, arithmetic and assignments are understood")

    def name(self) -> str:
        """Consume a name with its fields, such as ``mpc.bus``."""
        if self.token.kind != "name":
            raise self.unexpected()
        name = self.take().text
        return f"{name}.{self.name()}" if self.accept(".") else name

    def lookup(self, name: str) -> Matrix:
        """Return a numeric variable or constant."""
        value = self.variables.get(name)
        if isinstance(value, np.ndarray):
            return value
        if value is None and name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        raise MatlabError(f'"{name}" is not a number defined above, nor a known function; write its value instead')

    def expression(self) -> Matrix:
        """Consume a sum, or a range ``first:last`` or ``first:step:last``."""
        parts = [self._sum()]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        if any(part.size != 1 or not np.isfinite(part).all() for part in parts):
            raise MatlabError("the ends and step of a range must be single finite numbers")
        first, last, step = parts[0].item(), parts[-1].item(), parts[1].item() if len(parts) == 3 else 1.0
        count = np.floor((last - first) / step + 1e-10) + 1 if step else 0
        _check_size(count)
        return first + step * np.arange(max(count, 0), dtype=float)[None]

    def subscripts(self, matrix: Matrix) -> tuple[NDArray[np.intp], ...]:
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
        if self.accept(":"):
            return np.arange(size)
        outer, self._end = self._end, size
        numbers = self._nested(in_matrix=False).ravel(order="F")
        self._end = outer
        if (wrong := numbers[~np.isin(numbers, np.arange(1, size + 1))]).size:
            raise MatlabError(f"there is no {what} {wrong[0]:g}; the matrix has {what}s 1 to {size}")
        return numbers.astype(np.intp) - 1

    def _nested(self, *, in_matrix: bool) -> Matrix:
        outer, self._in_matrix = self._in_matrix, in_matrix
        value = self.expression()
        self._in_matrix = outer
        return value

    def _sum(self) -> Matrix:
        value = self._product()
        while self.token.text in ("+", "-"):
            if self._in_matrix and self.token.spaced and not self._following.spaced:
                break  # the sign of the next cell
            value = _apply(self.take().text, value, self._product())
        return value

    def _product(self) -> Matrix:
        value = self._signed(self._power)
        while self.token.text in ("*", "/", ".*", "./"):
            value = _apply(self.take().text, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        if self.accept("-"):
            return -self._signed(operand)
        return self._signed(operand) if self.accept("+") else operand()

    def _power(self) -> Matrix:
        value = self._atom()
        while self.token.text in ("^", ".^", "'"):
            value = value.T if self.accept("'") else _apply(self.take().text, value, self._signed(self._atom))
        return value

    def _atom(self) -> Matrix:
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

    def _parenthesised(self) -> Matrix:
        self.expect("(")
        value = self._nested(in_matrix=False)
        self.expect(")")
        return value

    def _matrix(self) -> Matrix:
        opening = self.take().line
        rows: list[tuple[int, Matrix]] = []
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

    def _row(self) -> Matrix:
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


def _apply(operator: str, left: Matrix, right: Matrix) -> Matrix:
    """Apply an operator cell by cell, unless MATLAB would take it as linear algebra."""
    scalars = left.size == 1, right.size == 1
    if not {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True):
        raise MatlabError(f'"{operator}" on matrices is not understood; write ".{operator}" to work cell by cell')
    if not any(scalars) and left.shape != right.shape:
        raise MatlabError(f'the two sides of "{operator}" differ in size: {left.shape} and {right.shape}')
    return _OPERATORS[operator[-1]](left, right)


def _check_size(cells: float) -> None:
    if cells > _MAX_CELLS:
        raise MatlabError(f"this matrix is over the limit of {_MAX_CELLS:,} cells")
