"""pandas writes each file from known times, which the reader must find again."""

import datetime as dt

import pandas as pd
import pytest

from cosim.errors import InputError
from tests.cosim.tables.support import DAY, HOUR, assert_follows, rows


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


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
@pytest.mark.parametrize("day", ["2012-03-03", "2012-03-04"])
def test_the_date_of_the_run_settles_the_order(read, form, day):
    content = rows(f"{{t:{form} %R}},{{v}}", pd.date_range("2012-03-02", periods=96, freq="h"))
    assert_follows(read(content, date=dt.date.fromisoformat(day), duration_s=86400), f"{day} 12:00", 24)


def test_a_date_that_both_orders_have_settles_nothing(read):
    with pytest.raises(InputError, match="ambiguous"):
        read("01/02/2012 12:00,0.1\n02/01/2012 12:00,0.2\n", date=dt.date(2012, 1, 2))
