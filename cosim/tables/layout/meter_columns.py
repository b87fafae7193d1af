"""Find the columns of the meter's name and of its value, in a table with a row for each meter and time.

Advanced metering (AMI) systems usually export this long form. `values.meters` then parts its rows by meter.
"""

import re
from collections.abc import Callable

from cosim.tables.cells import cell_kind
from cosim.tables.layout.roles import choice_hints, find_column, is_pandas_index
from cosim.tables.layout.table import TableColumn, TableLayout, label_words
from cosim.tables.layout.units import first_unit
from cosim.tables.spec import TableProfile

# Headings, as `label_words` writes them.
_ID_SUFFIX = r"( ?(id|no|nr|num|number|name|code|ref))?"
_BUS_HEADING = re.compile(rf"(bus|node|knoten){_ID_SUFFIX}")
_LOAD_HEADING = re.compile(rf"load{_ID_SUFFIX}")
_METER_HEADING = re.compile(
    r"((smart ?)?meter|customer|consumer|house(hold)?|site|account|premises?|nmi|mpan|ean|lcl|zähler|kunde)"
    + _ID_SUFFIX
)
_NAME_HEADING = re.compile("id|name")
_VALUE_HEADING = re.compile(r"\b(values?|val|wert|reading|power|energy|load|demand|consumption|usage|p)\b")
UNIT_HEADING = re.compile(r"units?|uom|unit of measure(ment)?|einheit")

#: A number that is not whole, and so is no name.
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")


def find_meter_columns(
    table: TableLayout, free: list[TableColumn], is_known: Callable[[str], bool], spec: TableProfile
) -> list[TableColumn]:
    """Return the column that names each row's meter, and then any that tell apart the meters of one bus.

    Numbers could as well be powers, so a column of numbers needs a heading such as "bus" or "meter".

    Args:
        table: The file's layout.
        free: The columns that have no other use.
        is_known: Says whether a cell names a bus, load, unit or meter of the scenario.
        spec: The profile's keys. If `meter_column` is set, it decides.
    """
    if spec.meter_column:
        return [find_column(table, name, "meter_column") for name in spec.meter_column]
    filled = [column for column in free if column.sample and not has_heading(column, UNIT_HEADING)]
    with_words = [column for column in filled if "word" in map(cell_kind, column.sample)]
    if sum(column.kind == "number" for column in table.columns) == 1:  # that one holds the values
        filled = [column for column in filled if column.kind != "number"]
    name_like = [column for column in filled if not any(map(_FRACTION.fullmatch, column.sample))]
    buses = [column for column in filled if has_heading(column, _BUS_HEADING)]
    loads = [
        column
        for column in name_like
        if has_heading(column, _LOAD_HEADING)
        and (column in with_words or label_words(column.labels[0]) != "load")  # numbers under "load" are powers
    ]
    meters = [column for column in name_like if has_heading(column, _METER_HEADING)]
    others = [column for column in name_like if column in with_words or has_heading(column, _NAME_HEADING)]

    def has_known_name(column: TableColumn) -> bool:
        numbers_are_names = column in loads + buses + meters or has_heading(column, _NAME_HEADING)
        names = (cell for cell in dict.fromkeys(column.sample) if numbers_are_names or cell_kind(cell) == "word")
        return any(map(is_known, names))

    for group in (loads, buses, meters, others):
        known = list(filter(has_known_name, group))
        if len(known) > 1:
            hints = choice_hints(table, "meter_column", known)
            raise table.messages.error("several columns may name the meters", *hints)
        if known:
            return known + (meters + loads if group is buses and not spec.columns else [])
    return (loads + buses + meters)[:1]


def find_value_column(
    table: TableLayout, free: list[TableColumn], reactive: bool, spec: TableProfile
) -> list[TableColumn]:
    """Return the column of P or of Q, or no column if neither the key `column` nor the units show which it is.

    Args:
        table: The file's layout.
        free: The columns that have no other use.
        reactive: Whether Q is wanted.
        spec: The profile's keys.
    """
    numeric = [column for column in free if column.kind == "number" and not is_pandas_index(column, table)]
    units = {column.index: first_unit(column.labels) for column in numeric}
    is_reactive = {index: unit.is_reactive for index, unit in units.items() if unit}
    in_right_unit = [column for column in numeric if is_reactive.get(column.index) == reactive]
    could_be_values = [
        column
        for column in numeric
        if not units[column.index] and _VALUE_HEADING.search(label_words(" ".join(column.labels)))
    ]
    if spec.column is not None and not (reactive and len(in_right_unit) == 1):
        chosen = [find_column(table, spec.column, "column")]
    elif len(in_right_unit) == 1 and not could_be_values:
        chosen = in_right_unit
    else:
        chosen = numeric if len(numeric) == 1 else []
    for column in chosen:
        if reactive and column not in in_right_unit and (units.get(column.index) or spec.kvar_path == spec.path):
            raise table.messages.error(f"kvar_path: no single column is headed by kvar, and column {column} is not Q")
    return chosen


def has_heading(column: TableColumn, heading: re.Pattern[str]) -> bool:
    """Return whether one of the column's labels, in lower case and without punctuation, matches `heading`."""
    return any(heading.fullmatch(label_words(label)) for label in column.labels)
