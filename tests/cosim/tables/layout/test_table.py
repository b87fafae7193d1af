"""Titles, names and footers, in the layouts of real exports."""

import pytest

from cosim.errors import InputError
from tests.cosim.tables.support import DAY, HOURS, assert_follows, rows, table

NSRDB = "Source,Location ID,City,Latitude,Time Zone,Elevation,Version\nNSRDB,149190,-,39.7,-7,1820,3.2.2\n"

PVGIS = "Latitude (decimal degrees):\t45.000\nElevation (m):\t250\nmonth,year\n"
PVGIS += "".join(f"{month},{2005 + month}\n" for month in range(1, 13))

LEGEND = "\nT2m: 2-m air temperature (degree Celsius)\nG(h): Global irradiance (W/m2)\n\nPVGIS (c), 2001-2024\n"

METER = "Meter,1\nFirst reading,3/13/2023 00:00\nLast reading,3/15/2023 23:00\nUnit,kWh\n"


@pytest.mark.parametrize(
    ("top", "row", "keys"),
    [
        ("Month,Day,Hour,AC", "{t.month},{t.day},{t.hour},{v}", {}),
        ("Month,Day,Hour,AC", "{t.month},{t.day},{t.hour},{v}", {"time_column": ["Month", "Day", "Hour"]}),
        ("a,b,c,AC", "{t.month},{t.day},{t.hour},{v}", {"time_column": [1, 2, 3]}),
        ("a,b,c,AC", "{t.year},{t.dayofyear},{t.hour},{v}", {"time_column": [1, 2, 3]}),
        ("a,b,c,d,AC", "{t.day},{t.month},{t.year},{t.hour},{v}", {"time_column": [1, 2, 3, 4]}),
        ("YEAR,MO,DY,HR,p", "{t.year},{t.month},{t.day},{t.hour},{v}", {}),
        ("yy,mm,dd,hh,mm,p", "{t:%y,%m,%d,%H,%M},{v}", {}),
        ("Stunde;Tag;Monat;Jahr;p", "{t:%H;%d;%m;%Y};{v}", {}),
        ("Year,DOY,MST,p", "{t.year},{t.dayofyear},{t.hour}00,{v}", {}),
        ("Day of year,Hour,p", "{t.dayofyear},{t.hour}.0,{v}", {}),
        ("Day,Hour,p", "{t.dayofyear},{t.hour},{v}", {}),
        ("Year,Month,Day,Hour,Min,Max", "{t:%Y,%m,%d,%H},0.01,{v}", {"column": "Max"}),
        ("Year,Month,Day,Hour,p,Rain\n,,,,kW,mm", "{t:%Y,%m,%d,%H},{v},3", {"column": "p"}),
        ("Year,Month,Day,Time,p", "{t:%Y,%m,%d,%H%M},{v}", {}),
        ("Year,Month,Day,Time,p", "{t:%Y,%m,%d,%R},{v}", {}),
        ("Date,Hour,p", "{t:%F},{t.hour},{v}", {}),
        ("YYYYMMDD,HH,p", "{t:%Y%m%d,%H},{v}", {}),
        ("Date/Time,p", " {t:%m/%d  %T},{v}", {}),
        ("Time stamp,p", '"{t:%b %d, %I:%M %p}",{v}', {}),
        ("Zeit;p", "{t:%d.%m. %R};{v}", {}),
        (NSRDB + "Year,Month,Day,Hour,Minute,GHI,DNI", "{t:%Y,%m,%d,%H,%M},{v},0", {"column": "GHI"}),
        (PVGIS + "time(UTC),T2m,G(h)", "{t:%Y%m%d:%H%M},4.5,{v}", {"column": "G(h)"}),
        (METER + "Meter,Date,Start Time,Used", "1,{t:%m/%d/%Y,%I:%M %p},{v}", {"column": "Used"}),
        (METER + "Meter,Start,Used", "1,{t:%F %R},{v}", {"column": "Used", "header": 5}),
        (METER.strip(), "1,{t:%F %R},{v}", {"column": 3, "header": 0}),
        ("Account,55\nTYPE,DATE,START TIME,END TIME,USAGE,COST", "Electric,{t:%F,%R,%H}:59,{v},$0.10", {}),
        ("2023-03-16 08:00,4711\nSite,Roof\nUnit,\nRows,72\nInterval,60\n\ntime,p", "{t:%F %R},{v}", {}),
        ("2023-03-16,,\nSite,,\nKind,,\ntime,1,2", "{t:%F %R},9,{v}", {"column": "2"}),
        ("Tag,Time,Value", "PV.P,{t:%d-%b-%y %T}.000,{v}\nPV.Q,{t:%d-%b-%y %T}.000,7", {"where": {"tag": "pv.p"}}),
        ("Meter,Time,kW", "07,{t:%F %R},{v}\n8,{t:%F %R},1", {"where": {1: 7}}),
        ("Time,On,kW", "{t:%F %R},False,1\n{t:%F %R},True,{v}", {"where": {"On": True}}),
    ],
)
def test_layouts(read, top, row, keys):
    content = f"{top}\n{rows(row)}" + LEGEND * top.startswith("Latitude")
    assert_follows(read(content, at=22, date=DAY, duration_s=4 * 3600, **keys), "2023-03-14 22:00", 4)


@pytest.mark.parametrize(
    "content",
    [
        "t,p,wind class\n0,0.1,2-3\n60,0.2,2-3\n120,0.3,2-3\n",
        "Year,Month,Day,Time,p\n2020,1,31,0,0.1\n2020,1,31,60,0.2\n2020,1,31,120,0.3\n",
        "t,p\n-,-\n0,0.1\n60,0.2\n120,0.3\n",
    ],
)
def test_elapsed_time_beside_lookalikes(read, content):
    found = read(content, column="p")
    assert (found.time_s.tolist(), found.values.tolist()) == ([0, 60, 120], [0.1, 0.2, 0.3])


def test_titles_may_be_longer_than_the_table(read):
    content = PVGIS + "time(UTC),T2m,G(h)\n" + rows("{t:%Y%m%d:%H%M},4.5,{v}", HOURS[12:15]) + LEGEND
    assert_follows(read(content, duration_s=7200, column="G(h)"), "2023-03-13 12:00", 2)


def test_the_names_come_from_below_the_titles(read):
    with pytest.raises(InputError, match='one of "GHI", "DNI"'):
        read(NSRDB + "Year,Month,Day,Hour,Minute,GHI,DNI\n" + rows("{t:%Y,%m,%d,%H,%M},{v},0"))


def test_a_lost_first_value_is_reported(read):
    assert "empty row" in read(table("{v}", "\n"), step_s=60).notices[0]
    assert "not a value" in read(table("{v}", "about 0.1\n"), step_s=60).notices[0]


def test_where_takes_a_list_and_a_name_may_lose_its_last_brackets(read):
    content = "time,rate,p (a) [kW],p (b) [kW]\n12:00,low,0,0.4\n12:00,out,0,0\n12:02,high,0,0.5\n12:02,out,0,0\n"
    assert read(content, column="P (b)", where={"rate": ["low", "high"]}).values.tolist() == [0.4, 0.5]
    with pytest.raises(InputError, match="several columns are named"):
        read(content, column="p")
