"""Whatever is dumped reads back the same."""

import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cosim.scenario.text.yaml_text import dump, parse, with_numbers

AWKWARD = [*"\\ \"'\n\r\t#:-,\x00\x85\xa0\u2028\ufeff\udc80é", "\\\\", "  ", "Users", "x" * 37, "<<", "null", "1e3"]
texts = st.text() | st.lists(st.sampled_from(AWKWARD), max_size=150).map("".join)


@settings(max_examples=150)
@given(texts)
@example("<<")
@example("\U0010ffff" * 110)
@example("a" * 2000)
def test_any_text_survives_as_a_value_an_item_and_a_key(text):
    data = {"block": {text: [[text, text]]}, "flow": {text: text}}
    read, _, problems = parse(dump(data), "x")
    assert (read, problems) == (data, [])


def test_a_windows_path_of_any_length_survives_in_another_reader_too():
    for length in range(60, 200):
        data = {"grid": {"source": "C:\\" + "d" * length + "\\Feeder studies\\2024\\net.json"}}
        assert parse(dump(data), "x")[0] == yaml.safe_load(dump(data)) == data


@given(st.floats())
@example(float("inf"))
@example(float("nan"))
def test_any_number_survives(number):
    assert with_numbers(parse(dump([number]), "x")[0]) == [pytest.approx(number, rel=0, abs=0, nan_ok=True)]
