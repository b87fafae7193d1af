"""Rows that are empty, or hold no number."""

import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.tables.rows import data_rows


def test_empty_rows_count_as_steps_on_request(read):
    assert "empty row" in read("0.1\n\n0.3\n0.4\n", step_s=60).notices[0]
    assert read("0.1\n\n0.3\n0.4\n", step_s=60, missing=[""]).time_s.tolist() == [0, 120, 180]


def test_a_first_row_with_only_a_status_counts_as_a_step(read):
    found = read("p,status\n,ok\n0.1,ok\n0.2,ok\n0.3,ok\n", step_s=60, start="11:59")
    assert (found.time_s.tolist(), found.values.tolist()) == ([0, 60, 120], [0.1, 0.2, 0.3])


def test_a_first_row_with_a_word_is_not_lost_in_silence(read):
    content = "Month,Day,Hour,p\n3,14,11,Bad\n3,14,12,0.1\n3,14,13,0.2\n"
    assert any("line 2 was read as part of the header" in notice for notice in read(content).notices)


@pytest.mark.parametrize("as_parquet", [False, True])
@pytest.mark.parametrize(("name", "others", "max_cells"), [("building_id", 0, 10**6), ("x", 1, 10**6), ("bldg", 0, 99)])
def test_stacked_series_are_told_apart_among_many_columns(read, monkeypatch, as_parquet, name, others, max_cells):
    monkeypatch.setattr(data_rows, "_MAX_IDENTIFIER_CELLS", max_cells)
    columns = {"Time": ["11:30", "12:00", "12:30"] * 2, "use": [0.41, 0.42, 0.43, 0.7, 0.8, 0.9]}
    frame = pd.DataFrame(columns | {f"part{number}": others for number in range(60)} | {name: [1, 1, 1, 2, 2, 2]})
    content = frame.to_csv(index=False)
    if as_parquet:
        pytest.importorskip("pyarrow")
        content = frame.to_parquet()
    with pytest.raises(InputError, match=rf'set where: {{"{name}": "1"}}'):
        read(content, column="use")
    assert read(content, column="use", where={name: "1"}).values.tolist() == [0.41, 0.42, 0.43]
