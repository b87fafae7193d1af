"""Times that are numbers: hours that start again each day, and days of the year."""

import pytest

from tests.cosim.tables.support import DAY, HOURS, assert_follows, rows, share


@pytest.mark.parametrize("keys", [{}, {"start": "00:00"}])
def test_hours_that_start_again_pass_midnight(read, keys):
    assert_follows(read("Hour,p\n" + rows("{t.hour},{v}"), at=22, duration_s=4 * 3600, **keys), "2023-03-13 22:00", 4)


def test_a_day_of_the_year_with_a_fraction(read):
    content = "doy,p\n" + "".join(f"{t.dayofyear + t.hour / 24:.6f},{share(t)}\n" for t in HOURS)
    assert_follows(read(content, date=DAY, duration_s=86400), "2023-03-14 12:00", 24)
