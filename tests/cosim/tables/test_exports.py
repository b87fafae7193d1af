"""Files in the layouts of real exports. pandas writes each from known times, which the reader must find again."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from cosim.errors import InputError
from cosim.tables import series
from cosim.tables.clocks import Run
from cosim.tables.spec import FileProfile

HOUR = pd.Timedelta(hours=1)
DAY = dt.date(2023, 3, 14)
HOURS = pd.date_range("2023-03-13", periods=72, freq="h")


def share(time):
    """A value that tells every hour of a month from the others."""
    return (24 * time.day + time.hour) / 1000


def rows(row, times=HOURS, step=HOUR):
    """In `row`, {t} is the time, {e} the interval's end, {v} the share and {w} that in W/m²."""
    return "".join(row.format(t=t, e=t + step, v=share(t), w=round(1000 * share(t))) + "\n" for t in times)


def assert_follows(found, start, hours):
    expected = [share(pd.Timestamp(start) + n * HOUR) for n in range(hours + 1)]
    during = (found.time_s >= 0) & (found.time_s <= 3600 * hours)
    assert found.time_s[during].tolist() == [3600 * n for n in range(hours + 1)]
    assert found.values[during] == pytest.approx(expected)


@pytest.mark.parametrize(
    "stamp",
    [
        *(f"{{t:%F %R}}{until}{{e:%R}}" for until in ("-", " - ", "–", " — ", " to ", " bis ", "~", "/", " -", "..")),
        "{t:%d.%m.%Y %R} - {e:%d.%m.%Y %R}",
        "{t:%d.%m.%Y %R}-{e:%d.%m.%Y %R}",
        "{t:%d/%m/%Y %T} - {e:%d/%m/%Y %T} (CET/CEST)",
        "{t:%FT%R}Z/{e:%FT%R}Z",
        "{t:%FT%T}-07:00/{e:%FT%T}-07:00",
        "{t:%Y%m%dT%H%M}/{e:%Y%m%dT%H%M}",
        "{t:%FT%R}/PT1H",
        '"[{t:%F %T}, {e:%F %T})"',
        "{t:%F %T} to {e:%F %T}",
        "{t:%m/%d/%Y %I:%M %p} - {e:%I:%M %p}",
        "{t:%F},{t:%I:%M}-{e:%I:%M %p}",
        "{t:%F},{t:%I %p} - {e:%I %p}",
        "{t:%F},{t:%R}-{e:%R}",
        "{t:%F},{t:%R}-{t:%H}:59",
        "{t:%F},{t:%R} - {e:%R} Uhr",
        "{t:%F},{t:%H}\xa0-\xa0{e:%H}",
        "{t:%F},{t:%H%M}-{e:%H%M}",
        "{t:%F},{t:%H.%M}-{e:%H.%M}",
        "{t:%F},{t:%Hh%M}-{e:%Hh%M}",
    ],
)
def test_an_interval_stands_at_its_start(read, stamp):
    assert_follows(read(rows(stamp + ",{v}"), at=5, date=DAY, duration_s=24 * 3600), "2023-03-14 05:00", 24)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("count", [2, 8])
def test_an_end_is_told_from_an_offset(read, order, count):
    times = pd.date_range("2023-03-14 06:00", periods=count, freq="15min")[::order]
    for stamp, offsets in (("{t:%R}-{e:%R}", False), ("{t:%R}-06:15", True)):
        found = read(rows(stamp + ",{v}", times, HOUR / 4), at=6, duration_s=900)
        assert found.time_s[:2].tolist() == [0, 900]
        assert any("UTC-06:15" in notice for notice in found.notices) == offsets


def test_offsets_that_change_with_summer_time_stay_offsets(read):
    times = pd.date_range("2023-03-12 01:00", periods=2, freq="h", tz="America/New_York")
    assert read(rows("{t:%F %R%z},{v}", times), at=1, duration_s=3600).time_s.tolist() == [0, 3600]


@pytest.mark.parametrize("day", ["2021-03-28", "2021-10-31"])
def test_entsoe_across_a_clock_change(read, day):
    times = pd.date_range(day, periods=7, freq="h", tz="Europe/Berlin")
    wall = times.tz_localize(None)
    lines = [f'"{t:%d.%m.%Y %R} - {t + HOUR:%d.%m.%Y %R}","0.{n}"' for n, t in enumerate(wall)]
    if day == "2021-03-28":
        lines.insert(2, '"28.03.2021 02:00 - 28.03.2021 03:00",""')
    content = "\n".join(['"Time (CET/CEST)","Actual Total Load [MW]"', *lines])
    utc = times[0].tz_convert("UTC")
    found = read(content, at=utc.hour, date=utc.date(), utc_offset_s=0, duration_s=6 * 3600)
    assert found.time_s.tolist() == [3600 * n for n in range(7)]
    assert found.values.tolist() == [n / 10 for n in range(7)]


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


@pytest.mark.parametrize("keys", [{}, {"start": "00:00"}])
def test_hours_that_start_again_pass_midnight(read, keys):
    assert_follows(read("Hour,p\n" + rows("{t.hour},{v}"), at=22, duration_s=4 * 3600, **keys), "2023-03-13 22:00", 4)


def test_a_day_of_the_year_with_a_fraction(read):
    content = "doy,p\n" + "".join(f"{t.dayofyear + t.hour / 24:.6f},{share(t)}\n" for t in HOURS)
    assert_follows(read(content, date=DAY, duration_s=86400), "2023-03-14 12:00", 24)


def test_a_first_row_with_only_a_status_counts_as_a_step(read):
    found = read("p,status\n,ok\n0.1,ok\n0.2,ok\n0.3,ok\n", step_s=60, start="11:59")
    assert (found.time_s.tolist(), found.values.tolist()) == ([0, 60, 120], [0.1, 0.2, 0.3])


def test_a_first_row_with_a_word_is_not_lost_in_silence(read):
    content = "Month,Day,Hour,p\n3,14,11,Bad\n3,14,12,0.1\n3,14,13,0.2\n"
    assert any("line 2 was read as part of the header" in notice for notice in read(content).notices)


def test_titles_may_be_longer_than_the_table(read):
    content = PVGIS + "time(UTC),T2m,G(h)\n" + rows("{t:%Y%m%d:%H%M},4.5,{v}", HOURS[12:15]) + LEGEND
    assert_follows(read(content, duration_s=7200, column="G(h)"), "2023-03-13 12:00", 2)


def test_the_names_come_from_below_the_titles(read):
    with pytest.raises(InputError, match='one of "GHI", "DNI"'):
        read(NSRDB + "Year,Month,Day,Hour,Minute,GHI,DNI\n" + rows("{t:%Y,%m,%d,%H,%M},{v},0"))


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
    at, keys = pd.Timestamp(start), {"solar": True} if kind == "epw" else {"scale": 0.001}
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


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
@pytest.mark.parametrize("day", ["2012-03-03", "2012-03-04"])
def test_the_date_of_the_run_settles_the_order(read, form, day):
    content = rows(f"{{t:{form} %R}},{{v}}", pd.date_range("2012-03-02", periods=96, freq="h"))
    assert_follows(read(content, date=dt.date.fromisoformat(day), duration_s=86400), f"{day} 12:00", 24)


def test_a_date_that_both_orders_have_settles_nothing(read):
    with pytest.raises(InputError, match="ambiguous"):
        read("01/02/2012 12:00,0.1\n02/01/2012 12:00,0.2\n", date=dt.date(2012, 1, 2))


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("form", ["h:mm", "[h]:mm", "yyyy-mm-dd h:mm", "General"])
def test_both_date_systems_under_a_block_of_titles(read, epoch, form):
    book = openpyxl.Workbook()
    book.epoch, sheet = epoch, book.active
    for row in ([dt.datetime(2024, 5, 1, 8)], ["Meter", 4711], ["From", DAY], ["Rows", 25], [], ["Date", "P"]):
        sheet.append(row)
    first = 0 if form.endswith("]:mm") or form == "h:mm" else (DAY - epoch.date()).days
    for hour in range(25):
        sheet.append([first + hour / 24, hour / 24])
        sheet.cell(sheet.max_row, 1).number_format = form
    found = read(book, at=22, date=DAY, duration_s=7200)
    assert found.values[found.time_s >= 0] == pytest.approx([22 / 24, 23 / 24, 1])


def test_many_columns_are_read_in_one_pass(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(1).random((72, 5)), HOURS, list("abcde"))
    frame.iloc[3, 1] = np.nan
    frame.to_csv(path := tmp_path / "meters.csv")
    run = Run(HOURS[0].date(), 0, None, 71 * 3600)
    found = series.read_columns(FileProfile(type="file", path=path.name), path, list(frame), run, "load")
    assert [one.values.tolist() for one in found] == [frame[name].dropna().tolist() for name in frame]
    assert [bool(one.notices) for one in found] == [name == "b" for name in frame]
