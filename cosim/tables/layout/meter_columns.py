"""Find the columns of the meters and their values, in a table with rows for each meter."""

import re
from collections.abc import Callable

from cosim.tables.cells import kind_of
from cosim.tables.layout.choice import find_column, is_index, one_of
from cosim.tables.layout.table import Column, Table, words
from cosim.tables.layout.units import first_unit
from cosim.tables.spec import TableProfile

_ID = r"( ?(id|no|nr|num|number|name|code|ref))?"
_BUS = re.compile(rf"(bus|node|knoten){_ID}")
_LOAD = re.compile(rf"load{_ID}")
_METER = re.compile(
    rf"((smart ?)?meter|customer|consumer|house(hold)?|site|account|premises?|nmi|mpan|ean|lcl|zähler|kunde){_ID}"
)
_NAME = re.compile("id|name")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_VALUE = re.compile(r"\b(values?|val|wert|reading|power|energy|load|demand|consumption|usage|p)\b")
UNIT_HEADING = re.compile(r"units?|uom|unit of measure(ment)?|einheit")


def find_meter_columns(
    table: Table, free: list[Column], is_known: Callable[[str], bool], spec: TableProfile
) -> list[Column]:
    """The column among those `free` that says whose each row is, then any that tell apart the meters of one bus.

    Numbers could as well be powers, so those need a heading such as "bus" or "meter".
    """
    if spec.meter_column:
        return [find_column(table, key, "meter_column") for key in spec.meter_column]
    filled = [column for column in free if column.sample and not is_headed(column, UNIT_HEADING)]
    worded = [column for column in filled if "word" in map(kind_of, column.sample)]
    if sum(column.kind == "number" for column in table.columns) == 1:  # that one holds the values
        filled = [column for column in filled if column.kind != "number"]
    whole = [column for column in filled if not any(map(_FRACTION.fullmatch, column.sample))]
    buses = [column for column in filled if is_headed(column, _BUS)]
    loads = [c for c in whole if is_headed(c, _LOAD) and (c in worded or words(c.labels[0]) != "load")]
    meters = [column for column in whole if is_headed(column, _METER)]
    others = [column for column in whole if column in worded or is_headed(column, _NAME)]

    def names_meters(column: Column) -> bool:
        numbers_count = column in loads + buses + meters or is_headed(column, _NAME)
        return any(is_known(cell) for cell in dict.fromkeys(column.sample) if numbers_count or kind_of(cell) == "word")

    for group in (loads, buses, meters, others):
        if known := list(filter(names_meters, group)):
            if len(known) > 1:
                raise table.messages.error("several columns may name the meters", *one_of(table, "meter_column", known))
            return known + (meters + loads if group is buses and not spec.columns else [])
    return (loads + buses + meters)[:1]


def find_values(table: Table, free: list[Column], reactive: bool, spec: TableProfile) -> list[Column]:
    """The column of P, or of Q, if `column` or its unit shows it. With none, the table must have just one."""
    numeric = [column for column in free if column.kind == "number" and not is_index(column, table)]
    units = {column.index: first_unit(column.labels) for column in numeric}
    fitting = [column for column in numeric if (unit := units[column.index]) and unit.is_reactive == reactive]
    rivals = [c for c in numeric if not units[c.index] and _VALUE.search(words(" ".join(c.labels)))]
    if spec.column is not None and not (reactive and len(fitting) == 1):
        chosen = [find_column(table, spec.column, "column")]
    elif len(fitting) == 1 and not rivals:
        chosen = fitting
    else:
        chosen = numeric if len(numeric) == 1 else []
    for column in chosen:
        if reactive and column not in fitting and (units.get(column.index) or spec.kvar_path == spec.path):
            raise table.messages.error(f"kvar_path: no single column is headed by kvar, and column {column} is not Q")
    return chosen


def is_headed(column: Column, name: re.Pattern[str]) -> bool:
    """Whether one of its labels is such a name."""
    return any(name.fullmatch(words(label)) for label in column.labels)
