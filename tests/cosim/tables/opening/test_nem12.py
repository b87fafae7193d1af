"""NEM12 files give the energies that were written into their 300 records."""

import datetime as dt

import numpy as np
import pytest

from cosim.errors import InputError

DAY = dt.date(2024, 3, 14)
RUN = {"date": DAY, "at": 10, "duration_s": 1800}
HEADER = "100,NEM12,202403160100,MDPX,RETX\n"


def channel(nmi="0000000001", suffix="E1", minutes=30, first=0.2, days=(13, 14, 15), flag="A"):
    """Return a channel whose energy per half hour rises by 0.01 through the day, and by 0.1 from day to day."""
    text = f"200,{nmi},E1B1,{suffix},{suffix},N1,M1,KWH,{minutes},\n"
    for day in days:
        energies = np.repeat(first + (day - 13) / 10 + np.arange(48) / 100, 30 // minutes) * minutes / 30
        text += f"300,202403{day},{','.join(f'{energy:.9g}' for energy in energies)},{flag},,,20240316010000,\n"
    return text


def during(series):
    return series.values[(series.time_s >= 0) & (series.time_s <= 1800)]


PLAIN = HEADER + channel() + "900\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        channel(),
        "sep=,\n\n" + PLAIN.replace("\n", ",,,\r\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        HEADER + channel(days=[14], flag="V") + "400,1,20,A,,\n400,21,48,S53,9,\n500,O,S01,20240315,\n900\n",
        HEADER + channel(days=[13]) + channel(days=[14, 15], minutes=5),
    ],
    ids=["plain", "no header", "padded", "semicolons", "one day with events", "new meter of 5 minutes"],
)
def test_one_channel(read, content):
    series = read(content, role="load", **RUN)
    assert during(series) == pytest.approx([0.50, 0.51])
    assert any("read as NEM12" in notice for notice in series.notices)


def test_the_market_has_no_summer_time(read):
    assert during(read(PLAIN, time_zone="Australia/Sydney", **RUN | {"at": 11})) == pytest.approx([0.50, 0.51])
    assert during(read(PLAIN, utc_offset_s=0, **RUN | {"at": 0})) == pytest.approx([0.50, 0.51])


def test_null_intervals_are_missing_and_not_zero(read):
    series = read(HEADER + channel(days=[14], flag="V") + "400,22,22,N,,\n", **RUN)
    assert 1800 not in series.time_s
    assert 3600 in series.time_s


def test_meters_and_channels(read, meters):
    content = HEADER + channel(suffix="B1", first=0) + channel() + channel("NB00000002", first=0.4) + "900\n"
    keys = {"columns": {"0000000001": 5, "NB00000002": 6}, "duration_s": 1800}
    with pytest.raises(InputError, match=r'channels B1, E1 .*where: \{"Suffix": "E1"\}'):
        meters(content, **keys)
    keys["where"] = {"Suffix": "E1"}
    with pytest.raises(InputError, match="set scale: 2 "):
        meters(content, **keys)
    powers = meters(content, scale=2, **keys)
    assert powers[5].tolist() == pytest.approx([1.0, 1.02])
    assert powers[6].tolist() == pytest.approx([1.4, 1.42])
    with pytest.raises(InputError, match="hold P, and not Q"):
        meters(content, scale=2, kvar_path="m.csv", reactive=True, **keys)
    with pytest.raises(InputError, match='"NMI": "0000000001"'):
        read(content, where={"Suffix": "E1"}, **RUN)
    assert during(read(content, where={"Suffix": "B1"}, **RUN)) == pytest.approx([0.30, 0.31])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("NEM12", "NEM13"), "NEM13 file"),
        (HEADER + "900\n", "no 300 record"),
        (PLAIN.replace("KWH,30", "KWH,15"), ":3: this 300 record has 48 values.* has 96"),
        (PLAIN.replace("KWH,30", "KWH,"), ":2: .*not an interval"),
        (PLAIN.replace("20240314", "14/3/24"), ":4: .*no date"),
        (PLAIN.replace("900", "400,40,49,N"), ":6: this 400 record"),
        (PLAIN[:-90], ":5: this 300 record has"),
    ],
    ids=range(7),
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, **RUN)
