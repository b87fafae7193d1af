"""Parquet's typed columns give the times, names and values that were written."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.tables.opening import formats, parquet

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

TIMES = pd.date_range("2024-06-01", periods=72, freq="h")
SHARES = np.arange(72) % 24 / 100
NOON = {"date": dt.date(2024, 6, 2), "duration_s": 3600}


def written(columns, **options):
    stream = io.BytesIO()
    pq.write_table(pa.table(columns), stream, **options)
    return stream.getvalue()


def at_start(series):
    return series.values[series.time_s == 0].item()


@pytest.mark.parametrize("year", [2024, 2040, 2300])
@pytest.mark.parametrize("int96", [False, True])
@pytest.mark.parametrize("keys", [{}, {"time_zone": "Europe/Berlin"}, {"at": 10, "utc_offset_s": 0}])
def test_stamps_keep_their_zone(read, year, int96, keys):
    utc = np.datetime64(f"{year}-05-31T22:00", "us") + np.arange(72) * np.timedelta64(1, "h")
    columns = {"time": pa.array(utc).cast(pa.timestamp("us", "Europe/Berlin")), "pv": SHARES}
    content = written(columns, use_deprecated_int96_timestamps=int96)
    assert at_start(read(content, date=dt.date(year, 6, 2), **keys)) == 0.12


def test_int96_with_no_zone_is_utc_unless_arrow_wrote_it(read):
    columns = {"time": TIMES, "pv": SHARES}
    from_arrow = written(columns, use_deprecated_int96_timestamps=True)
    assert at_start(read(from_arrow, time_zone="Europe/Berlin", **NOON)) == 0.12
    from_spark = written(columns, use_deprecated_int96_timestamps=True, store_schema=False)
    series = read(from_spark, time_zone="Europe/Berlin", **NOON)
    assert at_start(series) == 0.10
    assert "read as UTC" in series.notices[0]


@pytest.mark.parametrize(
    "time",
    [
        {"date": TIMES.normalize(), "hour": TIMES.hour},
        {"date": TIMES.normalize().tz_localize("Europe/Berlin"), "hour": TIMES.hour.astype(float)},
        {"date": TIMES.normalize().tz_localize("+05:30"), "hour": TIMES.hour},
        {"date": TIMES.date, "hour": TIMES.hour},
        {"date": TIMES.normalize(), "time": TIMES.time},
        {"date": TIMES.date, "time": pa.array(TIMES.time, pa.time32("s"))},
        {"year": TIMES.year * 1.0, "month": TIMES.month * 1.0, "day": TIMES.day * 1.0, "hour": TIMES.hour * 1.0},
        {"time": pa.array(TIMES).dictionary_encode()},
        {"time": TIMES.strftime("%Y%m%d%H%M").astype(float)},
        {"time": (TIMES - pd.Timestamp(0)).total_seconds()},
    ],
)
def test_a_time_in_any_types(read, time):
    assert at_start(read(written(time | {"pv": SHARES}), **NOON)) == 0.12


def test_hours_beside_a_zoned_date_follow_the_clock_change(read):
    times = pd.date_range("2024-03-31", periods=23, freq="h", tz="Europe/Berlin")
    content = written({"date": times.normalize(), "hour": times.hour, "pv": times.hour / 100})
    assert at_start(read(content, date=dt.date(2024, 3, 31), at=10, utc_offset_s=0)) == 0.12


def test_stamps_that_begin_with_many_midnights_are_no_dates(read):
    times = TIMES[np.concatenate([np.zeros(1200, dtype=int), np.arange(72)])]
    content = written({"time": times, "hour": times.hour, "pv": times.hour / 100})
    assert at_start(read(content, column="pv", **NOON)) == 0.12


@pytest.mark.parametrize("number", [float, int, Decimal, str, lambda number: str(number).encode()])
def test_long_meter_numbers_in_any_type(meters, number):
    numbers = [number(12345678901)] * 72 + [number(12345678902)] * 72
    frame = pd.DataFrame({"meter": numbers, "time": TIMES.append(TIMES), "kw": [*1000 * SHARES, *SHARES]})
    powers = meters(frame, meter_column="meter", columns={12345678901: 5}, at=12, **NOON)
    assert powers[5].tolist() == [120, 130]


def test_a_marker_in_single_precision_is_missing(read):
    shares = SHARES.astype(np.float32)
    shares[37] = -999.9
    assert 3600 not in read(written({"time": TIMES, "pv": shares}), **NOON).time_s


@pytest.mark.parametrize(
    ("limit", "size", "unread", "message"),
    [
        ("MAX_VALUES", 71, "_batches", "has 72 rows"),
        ("MAX_BYTES", 100_000, "_batches", "unpack to over"),
        ("MAX_VALUES", 100, "frames", "over 100 values"),
        ("MAX_LINES", 71, "frames", "over 71 rows"),
    ],
)
def test_an_oversized_file_is_refused_before_it_is_read(read, monkeypatch, limit, size, unread, message):
    content = written({"time": TIMES, "a": SHARES, "b": SHARES, "note": [f"{row:2000}" for row in range(72)]})
    monkeypatch.setattr(formats, limit, size)
    monkeypatch.delattr(parquet.ParquetReader, unread)
    with pytest.raises(InputError, match=message):
        read(content, type="table", columns={"a": 3, "b": 3}, **NOON)
