"""Meter data as utilities keep it: every layout gives the powers that went into it."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.tables.opening import formats
from cosim.tables.rows import chunks

SEEDS = range(3)

LONG = "time,bus,kw\n" + "".join(
    f"2024-03-14 10:{m}0,{bus},{kw + m}\n" for m in range(3) for bus, kw in ((5, 41), (6, 7))
)

POWERS = {5: [41, 42, 43], 6: [7, 8, 9]}


def values(powers):
    return {bus: series.tolist() for bus, series in powers.items()}


def by_day(frame, headings):
    """A row for each meter and day."""
    frame = frame.assign(date=frame.time.dt.strftime("%Y-%m-%d"), slot=frame.time - frame.time.dt.normalize())
    days = frame.pivot(index=["bus", "date"], columns="slot", values="kw")
    return days.set_axis(headings(list(days.columns)), axis=1).reset_index()


def clock(slot):
    return f"{slot // pd.Timedelta('1h')}:{slot.components.minutes:02}"


@pytest.mark.parametrize("seed", SEEDS)
def test_every_layout_gives_the_same_powers(meters, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    step = pd.Timedelta(minutes=rng.choice([15, 30]))
    times = pd.date_range("2024-03-13", "2024-03-16", freq=step, inclusive="left")
    wide = pd.DataFrame(rng.integers(-500, 9000, (len(times), 3)) / 100, times, rng.permutation(59)[:3] + 1)
    wide.iloc[rng.integers(len(times) // 3 + 1, len(times) // 2, 4), 0] = np.nan
    long = wide.rename_axis("time").reset_index().melt("time", var_name="bus", value_name="kw").astype({"bus": int})
    messy = pd.concat([long.dropna(), long.sample(9, random_state=seed)]).sample(frac=1, random_state=seed)
    messy = messy.assign(quality="ok", volts=230.5)[rng.permutation(["time", "bus", "kw", "quality", "volts"])]
    text = {"index": False} | ({"sep": ";", "decimal": ","} if seed % 2 else {})
    frames = [
        wide.rename_axis("time").rename(columns=str).reset_index(),
        long,
        long.sort_values("time"),
        messy,
        by_day(long, lambda slots: [clock(slot) for slot in slots]).sample(frac=1, random_state=seed),
        by_day(long, lambda slots: [f"{clock(slot)}-{clock(slot + step)}" for slot in slots]),
        by_day(long, lambda slots: [str(number + 1) for number in range(len(slots))]),
        by_day(
            long.assign(time=long.time - step).query("time >= '2024-03-13'"),
            lambda slots: [clock((s + step) % pd.Timedelta("1D")) for s in slots],
        ),
    ]
    expected = wide.loc["2024-03-14":"2024-03-15 00:00"]
    expected.index = (expected.index - expected.index[0]).total_seconds()
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 1000)
    for frame in frames:
        monkeypatch.setattr(formats, "BULK_BYTES", rng.choice([0, 10**6]))
        for content in (frame.to_csv(**text), frame):
            powers = meters(content, at=0, duration_s=86_400)
            assert sorted(powers) == sorted(expected)
            for bus, series in powers.items():
                pd.testing.assert_series_equal(series, expected[bus].dropna(), check_names=False)


@pytest.mark.parametrize("day", [dt.date(2024, 3, 31), dt.date(2024, 10, 27)])
def test_summer_time_in_every_layout(meters, either_reader, day):
    times = pd.date_range(day - dt.timedelta(1), day + dt.timedelta(2), freq="30min", tz="Europe/London")[:-1]
    long = pd.concat(pd.DataFrame({"time": times, "bus": bus, "kw": bus + np.arange(len(times))}) for bus in (5, 6))
    wall = long.assign(time=long.time.dt.tz_localize(None))
    dated = wall.assign(date=wall.time.dt.date)
    periods = dated.assign(n=dated.groupby(["bus", "date"]).cumcount() + 1)
    contents = [long, long.to_csv(), wall.to_csv(index=False), wall.iloc[::-1].to_csv(index=False)]
    contents.append(periods.pivot(index=["bus", "date"], columns="n", values="kw").to_csv())
    for content in contents:
        powers = meters(content, day, at=0, duration_s=26 * 3600, time_zone="Europe/London")
        assert powers[6].index.tolist() == list(range(0, 26 * 3600 + 1, 1800))
        assert values(powers) == {bus: list(range(bus + 48, bus + 101)) for bus in (5, 6)}
    if day.month == 10:
        with pytest.raises(InputError, match=r"after its 48 usual ones; set time_zone"):
            meters(contents[-1], day)
        meters(wall.sample(frac=1, random_state=1).to_csv(index=False), day, time_zone="Europe/London", duration_s=1800)
        assert any("occurs twice" in notice for notice in meters.notices)


def with_column(name, cells):
    return "".join(f"{row},{cell}\n" for row, cell in zip(LONG.splitlines(), [name, *cells * 6], strict=False))


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (LONG, {}, POWERS),
        ("Export of 15 March\n\n" + LONG + "\n" + LONG + "Total,,150\n", {}, POWERS),
        (LONG.replace("bus", "spot"), {"meter_column": "spot"}, POWERS),
        (LONG.replace(",5,", ",A,").replace("bus", "x"), {"columns": {"a": 9}}, {9: POWERS[5]}),
        (LONG.replace(",5,", ",002,").replace("bus", "Meter ID"), {"columns": {2: 9, 6: 9}}, {9: [48, 50, 52]}),
        (LONG.replace("bus", "meter"), {"columns": {3: 9}, "where": {"meter": 6}}, {9: POWERS[6]}),
        (LONG, {"ignore": 6}, {5: POWERS[5]}),
        (LONG, {"where": {"bus": [5, 6]}}, POWERS),
        (LONG, {"step_s": 600}, POWERS),
        (LONG.replace("kw", "kWh"), {"scale": 6}, {5: [246, 252, 258], 6: [42, 48, 54]}),
        (LONG.replace(",42", ",Bad"), {"missing": "Bad"}, POWERS | {5: [41, 43]}),
        (LONG.replace(",42", ",-9999"), {}, POWERS | {5: [41, 43]}),
        (with_column("bus", [9]).replace("bus", "meter", 1), {}, {9: [48, 50, 52]}),
        (with_column("kvar", [1, 2]), {}, POWERS),
        (with_column("kvar", [1, 2]), {"reactive": True}, {5: [1, 1, 1], 6: [2, 2, 2]}),
        (with_column("export kW", [1, 2]), {"column": "kw"}, POWERS),
        (",1,2\n0,80,70\n1,82,72\n", {"step_s": 1200}, {1: [80, 82], 2: [70, 72]}),
        (",1,2\n0,80,70\n1,82,72\n", {"step_s": 1200, "ignore": [1]}, {1: [80, 82], 2: [70, 72]}),
        (",1,2\n0,80,70\n1,82,72\n", {"step_s": 1200, "ignore": ["1"]}, {2: [70, 72]}),
        ("time,1,2\n10:00,80,70\n10:20,82,72\n", {"ignore": [1]}, {2: [70, 72]}),
        ("time,W,var1\n10:00,80,70\n10:20,82,72\n", {"columns": {"W": 1, "var1": 1}}, {1: [150, 154]}),
    ],
)
def test_forms(meters, either_reader, content, keys, expected):
    assert values(meters(content, **keys)) == expected


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (LONG.replace(",6,", ",77,"), {}, r'name of meter "77".*ignore: \["77"\]'),
        (LONG, {"columns": {5: 5, 66: 6}}, 'no row has "66" in column "bus"'),
        (LONG, {"where": {"bus": [5, 66]}}, 'no row has "66"'),
        (LONG.replace(",42", ",ERR"), {}, r'm.csv:4: "ERR".*missing: \["ERR"\]'),
        (LONG.replace(",42", ",4,2"), {}, "m.csv:4: this row has"),
        (LONG.replace("10:10,6", "10:61,6"), {}, "m.csv:5: .* is not a time"),
        (LONG + "2024-03-14 10:00,5,1\n", {}, 'm.csv:2: .*comes again.*in column "5"'),
        (LONG.replace("kw", "kWh"), {}, "set scale: 6 "),
        (with_column("unit", ["kWh"]).replace("kw", "value"), {}, "set scale: 6 "),
        (with_column("export kW", [1]), {}, 'set column to one of "kw", "export kW"'),
        (with_column("channel", ["kWh in"]), {"where": {"channel": "kWh in"}}, "set scale: 6 "),
        (LONG, {"reactive": True}, 'column "kw" is not Q'),
        (LONG.replace("kw", "kWh") + "2024-03-14 10:00,9,1\n2024-03-14 10:20,9,1\n", {"scale": 6}, '"9".*scale: 3 '),
        ("date,0:00,8:00,16:00\n2024-03-14,1,2,3\n2024-03-15,1,2,3\n", {}, "no column names its meter"),
        ("time,5 kWh export\n10:00,1\n10:20,2\n", {}, "no column is headed"),
        ("PAR1\0junk", {}, "Parquet"),
    ],
)
def test_refusals(meters, either_reader, content, keys, message):
    with pytest.raises(InputError, match=message):
        meters(content, **keys)


def test_the_index_of_shuffled_rows_is_no_value_and_a_numeric_time_is_not_left_out(meters):
    frame = pd.DataFrame({"time_s": [0, 0, 1200, 1200], "bus": [5, 6, 5, 6], "x": [1, 2, 3, 4]}).iloc[[2, 0, 3, 1]]
    for content in (frame, frame.to_csv(index_label="Unnamed: 0")):
        assert values(meters(content)) == {5: [1, 3], 6: [2, 4]}
        assert not any('"time_s" was left out' in notice for notice in meters.notices)


def test_only_rows_for_each_meter_may_pass_the_limit_on_size(meters, monkeypatch):
    monkeypatch.setattr(formats, "BULK_BYTES", 0)
    monkeypatch.setattr(formats, "MAX_BYTES", 10)
    assert values(meters(LONG * 60)) == POWERS
    with pytest.raises(InputError, match="MB"):
        meters("time,5\n" + "10:00,1\n10:20,2\n" * 200)
