"""Text files in any encoding and with any delimiter, and the limit on size."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.errors import InputError
from cosim.tables.opening import formats
from tests.cosim.tables.support import PLAIN, QUICK, table


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="MB"):
        read(PLAIN)


@QUICK
@given(
    hundredths=st.lists(st.integers(0, 100), min_size=2, max_size=9),
    stamp=st.sampled_from(["12:0{m}", "2020-01-31T12:0{m}:00+01:00", "31.01.2020 12:0{m}", "{s}"]),
    style=st.sampled_from([",{v}", ";{v}", ";{c}", "\t{c}", " {v}", " {c}", ',"{c}"']),
    title=st.sampled_from(["", "Süd roof\n\n"]),
    named=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_way_of_saving_gives_the_same_values(read, hundredths, stamp, style, title, named, encoding):
    top = f"{title}time{style[0]}p\n" if named else ""
    content = table(stamp + style, top, [f"{n / 100:.2f}" for n in hundredths])
    series = read(content.encode(encoding), duration_s=60 * (len(hundredths) - 1))
    assert series.values.tolist() == [n / 100 for n in hundredths]
