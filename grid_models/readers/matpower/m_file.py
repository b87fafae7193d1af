"""Read the statements of a MATPOWER .m file. The file is parsed, and never executed.

Besides the matrices, it understands the assignments with which many distribution cases convert from Ω and kW.
"""

import numpy as np

from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.matpower.case import INDEX_FUNCTIONS, fill_base_kv
from grid_models.readers.matpower.expressions import ExpressionParser, MatlabValue
from grid_models.readers.matpower.tokens import MatlabError

#: The tokens that end a statement. The empty one is the end of the file.
_TERMINATORS = (";", ",", "\n", "")


def read_m(source: str, base_kv: float | None, diagnostics: Diagnostics) -> dict[str, MatlabValue]:
    """Return the fields of the case as they stand after the file's last statement.

    Parameters
    ----------
    source
        The file's text.
    base_kv
        The voltage [kV] that replaces a base voltage of 0, if the scenario gives one.
    diagnostics
        Collects the notices, and is told the source line of each matrix row for later errors.
    """
    try:
        case = _CaseParser(source, base_kv, diagnostics)
        with np.errstate(all="ignore"):  # NaN and infinity are refused later, by cell
            case.read()
    except MatlabError as error:
        raise diagnostics.fatal(str(error), error.line) from None
    prefix = case.prefix()
    diagnostics.positions = {
        name.removeprefix(prefix): at for name, at in case.lines.items() if name.startswith(prefix)
    }
    return {
        name.removeprefix(prefix): value
        for name, value in case.variables.items()
        if name.startswith(prefix) and (prefix or name in ("baseMVA", "bus", "gen", "branch"))
    }


class _CaseParser(ExpressionParser):
    """The parser reads a case file's statements: the function header, the column names and the assignments."""

    def __init__(self, source: str, base_kv: float | None, diagnostics: Diagnostics) -> None:
        super().__init__(source)
        self.lines: dict[str, list[int]] = {}
        self._source = source
        self._base_kv = base_kv
        self._diagnostics = diagnostics
        self._outputs: list[str] = []

    def read(self) -> None:
        """Evaluate every statement of the file, and leave the results in ``variables``."""
        try:
            if self._has_statement() and self.accept("function"):
                self._header()
            while self._has_statement() and self.token.text not in ("end", "endfunction", "return"):
                self._statement()
                if self.token.text not in _TERMINATORS:
                    raise self.unexpected()
            while self._has_statement():
                if self.token.text not in ("end", "endfunction", "return"):
                    raise MatlabError("there is code after the end of the case; remove it")
                self.take()
        except MatlabError as error:
            error.line = error.line or self.token.line
            raise
        except RecursionError:
            raise MatlabError("this expression is nested too deeply; write its value", self.token.line) from None

    def prefix(self) -> str:
        """Return ``"mpc."`` or whatever the struct is named, or nothing for format 1's separate variables."""
        if self._outputs:
            return f"{self._outputs[0]}." if len(self._outputs) == 1 else ""
        structs = [name.removesuffix("bus") for name in self.variables if name.endswith(".bus")]
        if len(structs) > 1:
            raise self._diagnostics.fatal(f"there are several cases ({'bus, '.join(structs)}bus); keep one")
        return structs[0] if structs else ""

    def _has_statement(self) -> bool:
        """Skip empty statements, and tell whether another statement follows."""
        while self.token.kind != "eof" and self.token.text in _TERMINATORS:
            self.take()
        return self.token.kind != "eof"

    def _header(self) -> None:
        """Consume the rest of ``function mpc = name``, and keep the names of its outputs."""
        self._outputs = self._names() if self.token.text == "[" else [self.name()]
        self.expect("=")
        while self.token.text not in _TERMINATORS and self.token.text != "(":
            self.take()  # the function's name, which a copied file may have with a dash in it
        if self.accept("("):
            self.expect(")")

    def _statement(self) -> None:
        """Consume one statement: ``define_constants``, a call such as ``[...] = idx_bus``, or an assignment."""
        line = self.token.line
        if self.accept("define_constants"):
            for columns in INDEX_FUNCTIONS.values():
                self._define(list(columns), columns)
        elif self.token.text == "[":
            names = self._names()
            self.expect("=")
            function = self.name()
            if len(names) > len(INDEX_FUNCTIONS.get(function, ())):
                raise self._not_understood(line)
            self._define(names, INDEX_FUNCTIONS[function])
            if self.accept("("):
                self.expect(")")
        elif self.token.kind != "name":
            raise self._not_understood(line)
        else:
            name = self.name()
            if self.accept("="):
                self._assign(name)
            elif self.token.text == "(" and name in self.variables:
                self._assign_cells(name)
            else:
                raise self._not_understood(line)

    def _not_understood(self, line: int) -> MatlabError:
        """Return the error for an unsupported statement, which quotes its line."""
        text = self._source.split("\n")[line - 1].strip()[:60]
        return MatlabError(
            f"the statement {text!r} is not understood, and the file is never executed; "
            "remove it, or load the case in MATPOWER and write it out with savecase",
            line,
        )

    def _names(self) -> list[str]:
        """Consume a list of outputs, such as ``[PQ, PV, ~]``."""
        self.expect("[")
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.name())
            self.accept(",")
        return names

    def _define(self, names: list[str], columns: dict[str, int]) -> None:
        """Assign the column numbers that an ``idx_`` function returns to ``names``, in order."""
        for name, number in zip(names, columns.values(), strict=False):
            self.variables[name] = np.array([[float(number)]])

    def _assign(self, name: str) -> None:
        """Consume the right-hand side of ``name = ...``, and store its value."""
        if any(other.startswith(f"{name}.") for other in self.variables):
            raise MatlabError(f'this statement replaces the whole struct "{name}"; remove it')
        if self.token.kind == "string":
            self.variables[name] = self.take().text[1:-1]
        elif self.token.text == "{":
            self._skip_cell_array()
            self.variables[name] = "{...}"
        elif self.accept("struct"):
            if self.accept("("):
                self.expect(")")
        else:
            self.row_lines = []
            value = self.expression()
            if name.rpartition(".")[2] == "bus":  # now, because a conversion from Ω may divide by it
                value = fill_base_kv(value, self._base_kv, self._diagnostics)
            self.variables[name] = value
            self.lines[name] = self.row_lines if len(self.row_lines) == len(value) else [self.token.line] * len(value)

    def _assign_cells(self, name: str) -> None:
        """Consume the rest of ``name(rows, columns) = ...``, and change those cells."""
        matrix = self.lookup(name).copy()
        cells = self.subscripts(matrix)
        self.expect("=")
        value = self.expression()
        shape = matrix[cells].shape
        is_transposed_vector = 1 in shape and value.shape == shape[::-1]
        if value.size != 1 and value.shape != shape and not is_transposed_vector:
            raise MatlabError(f"the two sides of this assignment differ in size: {shape} and {value.shape}")
        matrix[cells] = value if value.size == 1 else value.reshape(shape)
        self.variables[name] = matrix

    def _skip_cell_array(self) -> None:
        """Pass over a list of names, such as ``mpc.bus_name``."""
        opening = self.take().line
        while not self.accept("}"):
            if self.token.kind == "eof":
                raise MatlabError('this "{" is never closed; the file may be cut short', opening)
            if self.token.kind == "name" or self.token.text == "{":
                raise self.unexpected()
            self.take()
