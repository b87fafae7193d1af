"""Fixtures that write a file and read it as a profile."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest

from cosim.tables.opening import formats
from cosim.tables.powers import read_powers
from cosim.tables.rows import chunks
from cosim.tables.series import ProfileSeries, read_series
from cosim.tables.spec import FileProfile, TableProfile
from cosim.tables.times.clocks import RunPeriod
from cosim.tables.values.meters import MeterOwner

BUSES = {str(bus): MeterOwner("bus", bus) for bus in range(1, 60)}


@pytest.fixture
def read(tmp_path):
    """Read text, bytes or a workbook as a series, for a run from the hour `at`. `keys` are the profile's."""

    def read(content, at=12, date=None, duration_s=120, role="generation", utc_offset_s=None, solar=False, **keys):
        path = tmp_path / "p.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        run = RunPeriod(date, at * 3600, utc_offset_s, duration_s)
        if keys.get("type") == "table":  # of a feeder whose only bus is 3
            spec = TableProfile(path=path.name, **keys)
            bus = MeterOwner("bus", 3)
            stated = dict.fromkeys(spec.columns or (), bus)
            columns, notices = read_powers(spec, path, run, {"3": bus, "bus 3": bus}.get, stated)
            return ProfileSeries(columns[0].time_s, sum(column.power for column in columns), tuple(notices))
        spec = FileProfile(type="file", path=path.name, **keys)
        assert FileProfile(**spec.model_dump(mode="json")) == spec
        return read_series(spec, path, run, role, solar)

    return read


@pytest.fixture(params=["rows", "bulk"])
def either_reader(request, monkeypatch):
    """Run a test once with the reader of small files, and once with that of large ones."""
    if request.param == "bulk":
        monkeypatch.setattr(formats, "BULK_BYTES", 0)
        monkeypatch.setattr(chunks, "CHUNK_CELLS", 40)


@pytest.fixture
def meters(tmp_path):
    """Read text, or a frame as Parquet, and return each bus's power during the run. `.notices` has the notices."""

    def read(content, date=dt.date(2024, 3, 14), at=10, duration_s=1200, reactive=False, **keys):
        path = tmp_path / "m.csv"
        if isinstance(content, pd.DataFrame):
            pytest.importorskip("pyarrow")
            content.to_parquet(path)
        else:
            path.write_text(content, encoding="utf-8")
        spec = TableProfile(type="table", path=path.name, **keys)
        assert TableProfile(**spec.model_dump(mode="json")) == spec
        stated = {key: MeterOwner("bus", bus) for key, bus in (spec.columns or {}).items()}
        found, read.notices = read_powers(
            spec, path, RunPeriod(date, 3600 * at, None, duration_s), BUSES.get, stated, reactive
        )
        powers = {}
        for each in found:
            during = (each.time_s >= 0) & (each.time_s <= duration_s)
            powers[each.owner.name] = powers.get(each.owner.name, 0) + pd.Series(each.power, each.time_s)[during]
        return powers

    return read
