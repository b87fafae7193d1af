"""Typical years, which serve for whichever year the run is in."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError
from tests.cosim.tables.support import DAY, HOUR, assert_follows, rows, share


def typical(years):
    """The hours of a year without 29 February, each month in its own year."""
    return [t.replace(year=years[t.month - 1]) for t in pd.date_range("2001-01-01", periods=8760, freq="h")]


@pytest.fixture(scope="module")
def typical_files():
    times = typical([1999, 1996, 1988, 2003, 2003, 1977, 1990, 1991, 2005, 1980, 1994, 1985])
    ending = [(t, (24 * (t + HOUR).day + (t + HOUR).hour)) for t in typical([2001] * 12)]
    ends = [(t, watts) for t, (_, watts) in zip(times, ending, strict=True)]
    titles = "LOCATION,Town,-,DEU,x,1,52.5,13.4,1.0,49\nDESIGN CONDITIONS,0\nTYPICAL/EXTREME PERIODS,0\n"
    titles += 'GROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\nCOMMENTS 1,"open\nCOMMENTS 2,\n'
    titles += "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n"
    return {
        "pvgis": "time(UTC),G(h)\n" + rows("{t:%Y%m%d:%H%M},{w}", times),
        "tmy3": "Date (MM/DD/YYYY),Time,GHI\n" + "".join(f"{t:%m/%d/%Y},{t.hour + 1}:00,{w}\n" for t, w in ends),
        "epw": titles + "".join(f"{t:%Y,%m,%d},{t.hour + 1},60,?9{',1' * 7},{w}{',2' * 21}\n" for t, w in ends),
    }


@pytest.mark.parametrize("kind", ["pvgis", "tmy3", "epw"])
@pytest.mark.parametrize("start", ["1999-01-31 12:00", "2023-02-28 12:00", "2023-12-31 12:00", "2030-01-01 00:00"])
def test_a_typical_year_runs_on_in_any_year(read, typical_files, kind, start):
    at = pd.Timestamp(start)
    keys = {"solar": True} if kind == "epw" else {"scale": 0.001}
    assert_follows(read(typical_files[kind], at=at.hour, date=at.date(), duration_s=25 * 3600, **keys), start, 25)


def test_a_typical_year_has_a_leap_day_made(read, typical_files):
    found = read(typical_files["pvgis"], date=dt.date(2024, 2, 28), duration_s=2 * 86400, scale=0.001)
    noons = found.values[np.isin(found.time_s, [0, 86400, 2 * 86400])]
    assert noons == pytest.approx([share(pd.Timestamp(f"2023-{day} 12:00")) for day in ("02-28", "02-28", "03-01")])
    assert any("28 February was repeated" in notice for notice in found.notices)


def test_a_typical_year_begins_in_january(read, typical_files):
    assert_follows(read(typical_files["pvgis"], duration_s=3600, scale=0.001), "2001-01-01 12:00", 1)


def test_epw_names_its_columns_and_its_zone(read, typical_files):
    found = read(typical_files["epw"], at=11, utc_offset_s=0, date=DAY, duration_s=3600, column="ghi", scale=0.001)
    assert_follows(found, "2023-03-14 12:00", 1)
    with pytest.raises(InputError, match="Wind Speed"):
        read(typical_files["epw"])


@pytest.mark.parametrize("days", [("2019-01-31", "2019-02-01", "2021-01-31"), ("2019-01-20", "2021-02-10")])
def test_measured_years_are_not_typical(read, days):
    content = "".join(rows("{t:%F %R},{v}", pd.date_range(day, periods=24, freq="h")) for day in days)
    with pytest.raises(InputError, match=r"after this one.* s; change time.start"):
        read(content, date=dt.date.fromisoformat(days[0]).replace(year=2020))
