"""A row for each day, under each kind of heading."""

import datetime as dt

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("headings", "first_s"),
    [
        ([f"{hour}:00" for hour in range(24)], 0),
        ([f"{hour:02}:00:00 [kW]" for hour in range(1, 25)], 3600),
        ([f"{hour % 12 or 12}:00 {'AP'[hour % 24 // 12]}M" for hour in range(1, 25)], 3600),
        ([f"{hour % 24:02}00" for hour in range(6, 30)], 6 * 3600),
        ([f"{hour}-{hour + 1}" for hour in range(24)], 0),
        ([f"HE{hour:02}" for hour in range(1, 25)], 3600),
        ([f"hh_{number}" for number in range(48)], 0),
        ([str(number) for number in range(1, 97)], 0),
        ([str(number / 2) for number in range(48)], 0),
        ([f"{number / 2:g}" for number in range(1, 49)], 1800),
        ([f"{number / 4:.2f} h" for number in range(96)], 0),
        ([f"{number / 6:.2f}" for number in range(144)], 0),
        ([f'"{number // 2},{number % 2 * 5}"' for number in range(48)], 0),
        ([str(float(hour)) for hour in range(1, 25)], 3600),
        ([f"{number / 48:.5f}" for number in range(48)], 0),
        ([str(30 * number) for number in range(48)], 0),
    ],
)
@pytest.mark.parametrize("date", ["2024-03-{}", "202403{}", "{}.03.2024 00:00"])
def test_a_row_for_each_day(read, headings, first_s, date):
    count = len(headings)
    shares = np.arange(3 * count).reshape(3, count) / 1000
    rows = [[date.format(13 + day), *map(str, row), "9.5", "ok"] for day, row in enumerate(shares)]
    content = "\n".join(map(",".join, [["Date", *headings, "Total", "Status"], *rows]))
    series = read(content, at=10, date=dt.date(2024, 3, 14), duration_s=86_400, role="load")
    assert series.values == pytest.approx((series.time_s + 34 * 3600 - first_s) / (86_400 / count) / 1000)
    assert "each row was read as a day" in series.notices[0]


def test_decimal_hours_may_cover_only_the_daylight(read):
    hours = np.arange(12, 37) / 2
    content = "\n".join([",".join(map(str, ["date", *hours])), ",".join(map(str, ["2024-03-14", *hours / 100]))])
    series = read(content, at=10, duration_s=1800)
    assert series.values == pytest.approx(0.1 + series.time_s / 360_000)
