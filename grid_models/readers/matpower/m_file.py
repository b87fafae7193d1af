"""Read the statements of a MATPOWER .m file. The file is parsed, never executed."""

import numpy as np

from grid_models.readers.findings import Findings
from grid_models.readers.matpower.case import fill_base_kv
from grid_models.readers.matpower.columns import INDEX_FUNCTIONS
from grid_models.readers.matpower.expressions import Expressions, Value
from grid_models.readers.matpower.tokens import MatlabError

_TERMINATORS = (";", ",", "\n", "")


def read_m(source: str, base_kv: float | None, findings: Findings) -> dict[str, Value]:
    """Return the fields of the case as they stand after the file's last statement."""
    try:
        case = _CaseFile(source, base_kv, findings)
        with np.errstate(all="ignore"):  # NaN and infinity are refused later, by cell
            case.read()
    except MatlabError as error:
        raise findings.fatal(str(error), error.line) from None
    prefix = case.prefix()
    findings.positions = {name.removeprefix(prefix): at for name, at in case.lines.items() if name.startswith(prefix)}
    return {
        name.removeprefix(prefix): value
        for name, value in case.variables.items()
        if name.startswith(prefix) and (prefix or name in ("baseMVA", "bus", "gen", "branch"))
    }


class _CaseFile(Expressions):
    """The statements around the expressions: a header, column names and assignments."""

    def __init__(self, source: str, base_kv: float | None, findings: Findings) -> None:
        super().__init__(source)
        self.lines: dict[str, list[int]] = {}
        self._source = source
        self._base_kv = base_kv
        self._findings = findings
        self._outputs: list[str] = []

    def read(self) -> None:
        """Work through the whole file."""
        try:
            if self._more() and self.accept("function"):
                self._header()
            while self._more() and self.token.text not in ("end", "endfunction", "return"):
                self._statement()
                if self.token.text not in _TERMINATORS:
                    raise self.unexpected()
            while self._more():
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
            raise self._findings.fatal(f"there are several cases ({'bus, '.join(structs)}bus); keep one")
        return structs[0] if structs else ""

    def _more(self) -> bool:
        while self.token.kind != "eof" and self.token.text in _TERMINATORS:
            self.take()
        return self.token.kind != "eof"

    def _header(self) -> None:
        self._outputs = self._names() if self.token.text == "[" else [self.name()]
        self.expect("=")
        while self.token.text not in _TERMINATORS and self.token.text != "(":
            self.take()  # the function's name, which a copied file may have with a dash in it
        if self.accept("("):
            self.expect(")")

    def _statement(self) -> None:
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
        text = self._source.split("\n")[line - 1].strip()[:60]
        return MatlabError(
            f"the statement {text!r} is not understood, and the file is never executed; "
            "remove it, or load the case in MATPOWER and write it out with savecase",
            line,
        )

    def _names(self) -> list[str]:
        self.expect("[")
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.name())
            self.accept(",")
        return names

    def _define(self, names: list[str], columns: dict[str, int]) -> None:
        for name, number in zip(names, columns.values(), strict=False):
            self.variables[name] = np.array([[float(number)]])

    def _assign(self, name: str) -> None:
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
                value = fill_base_kv(value, self._base_kv, self._findings)
            self.variables[name] = value
            self.lines[name] = self.row_lines if len(self.row_lines) == len(value) else [self.token.line] * len(value)

    def _assign_cells(self, name: str) -> None:
        matrix = self.lookup(name).copy()
        cells = self.subscripts(matrix)
        self.expect("=")
        value, shape = self.expression(), matrix[cells].shape
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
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
