"""This module defines the keys of a profile that comes from a file, and the looser spellings that they accept.

`cosim.scenario.schema` includes these classes under `profiles`. The `#:` comment above each key is its description in
docs/reference/keys.md.
"""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from cosim.files.fields import AnyCase, Integer, Number, Positive, Section


def _name_or_number(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("expected a name, or a number that counts from 1")
    if isinstance(value, int) and value < 1:
        raise ValueError("numbers count from 1")
    return value


def _as_list(value: Any) -> Any:
    """Accept a single item, or none, where a list is expected."""
    if value is None:
        return ()
    return value if isinstance(value, list | tuple) else (value,)


def _time_as_text(value: Any) -> Any:
    """Write a date or time back as text, since YAML parses one that is not quoted."""
    return value.isoformat() if hasattr(value, "isoformat") else value


def _cell_text(value: Any) -> str:
    """Return a value under `where` as a file's cell would have it."""
    if isinstance(value, bool):
        return str(value).lower()
    text = "" if value is None else _time_as_text(value)
    if not isinstance(text, str | int | float):
        raise ValueError("expected a cell's value, or a list of them")
    return str(text)


def _cell_texts(value: Any) -> Any:
    return tuple(map(_cell_text, value)) if value and isinstance(value, list | tuple) else _cell_text(value)


def _delimiter(value: Any) -> Any:
    """Accept a delimiter as its character or by its name."""
    names = {"tab": "\t", "\\t": "\t", "space": " ", "blank": " ", "comma": ",", "semicolon": ";"}
    if isinstance(value, str):
        value = names.get(value.lower(), value)
        if len(value) != 1 or value in '"\r\n\0':
            raise ValueError('expected one character such as ";", or "tab" or "space"')
    return value


def _decimal(value: Any) -> Any:
    """Accept a decimal mark as its character or by its name."""
    return {"point": ".", "dot": ".", "comma": ","}.get(value.lower(), value) if isinstance(value, str) else value


#: A column or a sheet, by its name or by its number from 1.
NameOrNumber = Annotated[int | str, BeforeValidator(_name_or_number)]
TimeUnit = Literal["ms", "s", "min", "h", "epoch_s", "epoch_ms", "epoch_us", "epoch_ns", "excel", "excel_1904"]


class FileProfile(Section):
    """This is a measured profile: one column of a text table, an Excel sheet, or a Parquet, EPW or NEM12 file."""

    #: One column of a file. What these keys leave open about its layout is found from the file.
    type: Annotated[Literal["file"], AnyCase]
    #: The file, relative to the scenario.
    path: str = Field(min_length=1)
    #: The values' name, or their number from 1. It is needed only if there are several.
    column: NameOrNumber | None = None
    #: Reads only the rows with these values, as in `{Meter: 4711, Rate: [day, night]}`.
    where: dict[str, Annotated[str | tuple[str, ...], BeforeValidator(_cell_texts)]] | None = None
    #: The factor from the file's unit to a share, or for a `table` to kW.
    scale: Number = 1.0
    #: Whether the values are readings of a cumulative register, of which differences are taken. By default the
    #: heading and the values decide that.
    cumulative: bool | None = None
    #: The time between rows. It replaces any time in the file.
    step_s: Positive | None = None
    #: The clock time of the first row, with `step_s`, or of elapsed time 0. By default it is the run's start.
    start: Annotated[str | None, BeforeValidator(_time_as_text)] = None
    #: A column, `[date, time]`, or the columns of a time's parts from the largest down.
    time_column: Annotated[tuple[NameOrNumber, ...], BeforeValidator(_as_list)] = Field((), max_length=6)
    #: What a numeric time counts: `ms`, `s`, `min`, `h`, `epoch_s`, `epoch_ms`, `epoch_us`, `epoch_ns`, `excel` or
    #: `excel_1904`.
    time_unit: Annotated[TimeUnit | None, AnyCase] = None
    #: `dmy`, `mdy` or `ymd`.
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, AnyCase] = None
    #: The file's clock, such as `Europe/Berlin` or `"+01:00"`. Stamps with an offset are converted to it.
    time_zone: str | None = None
    #: `"."` or `","`.
    decimal: Annotated[Literal[".", ","] | None, BeforeValidator(_decimal)] = None
    #: One character, `tab` or `space`.
    delimiter: Annotated[str | None, BeforeValidator(_delimiter)] = None
    #: Such as `cp1250`. By default it is UTF-8, UTF-16 or UTF-32, or else Windows-1252.
    encoding: str | None = None
    #: The name of a workbook's sheet, or its number from 1.
    sheet: NameOrNumber | None = None
    #: The line of the column names, or 0 for none.
    header: Annotated[Integer, Field(ge=0)] | None = None
    #: Further numbers or words that mark a missing value. With `[""]`, empty rows count as steps of `step_s`.
    missing: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = ()
    #: The longest gap that is bridged; by default five usual steps.
    max_gap_s: Positive | None = None
    #: The largest plausible value, as a share of the rating or nominal load; by default 2 for generation and 10 for
    #: load. For a `table`, the sum of the columns' peaks is compared with the whole feeder's load.
    max_share: Positive | None = None


def _meter_names(value: Any) -> Any:
    """Accept the names under `columns` or `ignore`.

    Meters go by numbers as often as by words, so here a number is first a column's name, and only then its position.
    """
    if isinstance(value, dict):
        return {str(key): owner for key, owner in value.items()}
    if value is None:
        return value
    return tuple(each if type(each) is int else str(each) for each in _as_list(value))


def _bus_or_unit(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("expected a bus's number or a unit's name")
    return value


class TableProfile(FileProfile):
    """This holds powers in kW, with a column or rows for each bus, load or unit that follows the profile."""

    #: Powers in kW, for each bus, load or unit that follows the profile. It takes the keys of `file` too.
    type: Annotated[Literal["table"], AnyCase]  # type: ignore[assignment]
    #: The bus, load or unit of each column or meter to read, as in `{4711: 17, 4712: 17}`. Columns for the same one are
    #: added up. By default the headings name them.
    columns: Annotated[
        dict[str, Annotated[int | str, BeforeValidator(_bus_or_unit)]] | None, BeforeValidator(_meter_names)
    ] = None
    #: With a row for each meter and time, the column or columns that name the meter.
    meter_column: Annotated[tuple[NameOrNumber, ...], BeforeValidator(_as_list)] = ()
    #: Columns or meters to leave out.
    ignore: Annotated[tuple[int | str, ...], BeforeValidator(_meter_names)] = ()
    #: For a unit or a load that has no column: `refuse`, `zero` or `nominal`.
    without_column: Annotated[Literal["refuse", "zero", "nominal"], AnyCase] = "refuse"
    #: A table of the same form with the buses' Q in kvar. Positive is inductive.
    kvar_path: str | None = Field(None, min_length=1)
    #: The loads' inductive power factor where no table gives Q; by default that of the bus's nominal load.
    power_factor: Annotated[Number, Field(gt=0, le=1)] | None = None
