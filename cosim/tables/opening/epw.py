"""Rewrite an EnergyPlus weather file (EPW) as a plain table, which the later steps read like any other.

An EPW file has eight lines of titles, and then a row for each hour or part of an hour. The format fixes the columns,
and the file does not name them.
"""

import re

from cosim.tables.cells import HOUR_S
from cosim.tables.messages import FileMessages, zone_name

#: The columns that follow the time, up to the last that a profile could need.
_QUANTITIES = (
    "Data Source and Uncertainty Flags",
    "Dry Bulb Temperature",
    "Dew Point Temperature",
    "Relative Humidity",
    "Atmospheric Station Pressure",
    "Extraterrestrial Horizontal Radiation",
    "Extraterrestrial Direct Normal Radiation",
    "Horizontal Infrared Radiation Intensity",
    "Global Horizontal Radiation",
    "Direct Normal Radiation",
    "Diffuse Horizontal Radiation",
    "Global Horizontal Illuminance",
    "Direct Normal Illuminance",
    "Diffuse Horizontal Illuminance",
    "Zenith Luminance",
    "Wind Direction",
    "Wind Speed",
)
#: The usual short names of the columns of irradiance [W/m²], by their number from 1.
SOLAR_COLUMNS = {14: "GHI", 15: "DNI", 16: "DHI"}
#: The column that PV follows by default: the global horizontal irradiance.
GHI_COLUMN = 14
#: The last two lines of titles are replaced by the names and the short names, so that each row keeps its line.
NAMES_LINE = 7
#: The number of lines before the data, and of columns in a row, which the EPW format fixes.
_TITLE_LINES = 8
_COLUMN_COUNT = 35
#: The most hours that a year has.
_HOURS_IN_LEAP_YEAR = 8784


def is_epw(lines: list[str]) -> bool:
    """Return whether a text file's `lines` begin with the format's block of titles."""
    titles = [line.lstrip('" ').upper() for line in lines[:_TITLE_LINES]]
    return len(lines) > _TITLE_LINES and titles[0].startswith("LOCATION,") and titles[-1].startswith("DATA PERIODS,")


def as_table(lines: list[str], messages: FileMessages) -> list[str]:
    """Return the `lines` with column names, and with each row stamped at the clock time at which its interval ends."""
    periods = re.match(r"[^,]*,[^,]*, *(\d+)", lines[_TITLE_LINES - 1])
    rows_per_hour = int(periods[1]) if periods else 1
    # The first line ends with the UTC offset [h] and the elevation.
    utc_offset = re.search(r",\s*([-+]?[01]?\d(?:\.\d*)?)\s*,[^,]+,*$", lines[0])
    rows = [line.split(",") for line in lines[_TITLE_LINES:]]

    # In a typical year, the first column only says which year each month was taken from.
    has_several_years = sum(len(row) > 1 for row in rows) > rows_per_hour * _HOURS_IN_LEAP_YEAR
    names = ["Year" if has_several_years else "Source year", "Month", "Day", "Hour", "Minute", *_QUANTITIES]
    hour = names.index("Hour")
    minute = names.index("Minute")
    names += [""] * (max(map(len, rows)) - len(names))
    short_names = [SOLAR_COLUMNS.get(number, "") for number in range(1, _COLUMN_COUNT + 1)]
    short_names[hour] = zone_name(HOUR_S * float(utc_offset[1])) if utc_offset else ""

    for row in rows:
        if len(row) > minute and row[hour].strip().isdecimal() and row[minute].strip().isdecimal():
            # Hour 1 is the first of the day. Hourly files write its end as minute 0 or 60.
            into_hour_min = (int(row[minute]) or 60) if rows_per_hour > 1 else 60
            end_min = 60 * (int(row[hour]) - 1) + into_hour_min
            row[hour] = str(end_min // 60)
            row[minute] = str(end_min % 60)
    messages.note("read as EPW: each value stands at the end of its interval, so hour 12 is 12:00")
    return [""] * (NAMES_LINE - 1) + [",".join(row) for row in (names, short_names, *rows)]
