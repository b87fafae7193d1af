"""Small tables whose right values are known."""

import datetime as dt

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

VALUES = [0.25, 0.5, 0.75]

PLAIN = "time,p\n12:00,0.25\n12:01,0.5\n12:02,0.75\n"

QUICK = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))


HOUR = pd.Timedelta(hours=1)

DAY = dt.date(2023, 3, 14)

HOURS = pd.date_range("2023-03-13", periods=72, freq="h")


def table(row, top="", values=VALUES):
    """Rows a minute apart. In `row`, {m} is the minute, {s} the second, {v} the value and {c} that with a comma."""
    return top + "".join(
        row.format(m=m, s=60 * m, v=v, c=str(v).replace(".", ",")) + "\n" for m, v in enumerate(values)
    )


def share(time):
    """A value that tells every hour of a month from the others."""
    return (24 * time.day + time.hour) / 1000


def rows(row, times=HOURS, step=HOUR):
    """In `row`, {t} is the time, {e} the interval's end, {v} the share and {w} that in W/m²."""
    return "".join(row.format(t=t, e=t + step, v=share(t), w=round(1000 * share(t))) + "\n" for t in times)


def assert_follows(found, start, hours):
    """Assert that a series has the `share` of each hour from `start` on."""
    expected = [share(pd.Timestamp(start) + n * HOUR) for n in range(hours + 1)]
    during = (found.time_s >= 0) & (found.time_s <= 3600 * hours)
    assert found.time_s[during].tolist() == [3600 * n for n in range(hours + 1)]
    assert found.values[during] == pytest.approx(expected)
