"""The part of a file that a run gets, and its repairs."""

import datetime as dt

import pytest

from cosim.errors import InputError
from tests.cosim.tables.support import PLAIN, VALUES, table


def test_repairs_are_reported(read):
    series = read(table("12:0{m},{v}", "time,p\n", [-0.01, -9999, "NaN", "off", 1.1]), duration_s=240, missing="off")
    assert (series.time_s.tolist(), series.values.tolist()) == ([0, 240], [0, 1.1])
    assert series.notices == (
        "p.csv: 1 gap of up to 240 s bridged by interpolation (line 2)",
        "p.csv: 3 missing values left out (first at line 3)",
        "p.csv: 1 small negative value set to 0 (line 2)",
        "p.csv: 1 value of up to 1.1 times the rating will be clipped to it (line 6)",
    )
    assert read(PLAIN).notices == ()


def test_two_samples_are_kept_on_each_side(read):
    series = read(table("{v}", values=range(60)), step_s=1, start="11:59:30", duration_s=0.5, role="load", max_share=60)
    assert (series.time_s.tolist(), series.values.tolist()) == ([-2, -1, 0, 1, 2, 3], [28, 29, 30, 31, 32, 33])


def test_the_first_day_that_covers_the_run_is_used(read):
    series = read(table("2020-01-01 17:0{m},0.1") + table("2020-01-02 12:0{m},{v}"))
    assert series.values[series.time_s >= 0].tolist() == VALUES
    assert "2020-01-02 was used" in series.notices[0]


def half_hours(numbers, date=""):
    return "time,3\n" + "".join(f"{date}{n // 2:02}:{n % 2 * 30:02},{0.3 + n / 100:.2f}\n" for n in numbers)


@pytest.mark.parametrize("date", ["", "2024-03-14 "])
@pytest.mark.parametrize("keys", [{}, {"type": "table"}, {"date": dt.date(2024, 3, 14)}])
@pytest.mark.parametrize(("first", "ends", "midnight"), [(1, [0.31, 0.78], "00:00"), (0, [0.30, 0.77], "24:00")])
def test_a_whole_day_of_intervals_serves_the_whole_day(read, date, keys, first, ends, midnight):
    series = read(half_hours(range(first, first + 48), date), at=0, duration_s=86_400, **keys)
    assert series.time_s.tolist() == list(range(0, 86_401, 1800))
    assert series.values[[0, -1, 20]].tolist() == [*ends, 0.5]
    assert any(f"also stands for {midnight}" in notice for notice in series.notices)


def test_no_midnight_is_added_unless_the_run_needs_it(read):
    assert read(half_hours(range(1, 49)), at=0.5).time_s[0] == 0


def test_a_midnight_with_no_value_is_not_made_up(read):
    with pytest.raises(InputError, match="does not cover"):
        read(half_hours(range(49)).replace("0.30", "NaN"), at=0)


@pytest.mark.parametrize(("last", "shown"), [(48, "24:00:00"), (50, "01:00:00 of day 2")])
def test_a_part_of_a_day_is_refused_with_its_times_in_order(read, last, shown):
    with pytest.raises(InputError, match=rf"from 01:00:00 \(line 2\) to {shown} "):
        read(half_hours(range(2, last + 1)), at=0, duration_s=86_400)
