"""Every hint, followed as a user would, leads to the right values."""

import ast
import datetime as dt
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

import openpyxl
import pytest
from ruamel.yaml import YAML

from cosim.errors import InputError
from cosim.tables.messages import Hint
from cosim.tables.opening import formats
from tests.cosim.tables.support import PLAIN, VALUES

BARE = "0.25\n0.5\n0.75\n"
TABLE = {"type": "table"}
SOURCES = sorted(Path(formats.__file__).parents[1].rglob("*.py"))


@dataclass
class Case:
    """A hint that spells out `key: value` is pasted as it stands. For any other, `change` is what the user does."""

    hint: Hint
    content: object
    keys: dict = field(default_factory=dict)
    change: dict | None = None
    says: str = ""  #: picks one of several hints of the same kind


def at(*times, values=VALUES, top="time,p\n", mark=","):
    return top + "".join(f"{time}{mark}{value}\n" for time, value in zip(times, values, strict=True))


def minutes(prefix="", **more):
    return at(*(f"{prefix}12:0{minute}" for minute in range(len(more.get("values", VALUES)))), **more)


def two_sheets():
    book = openpyxl.Workbook()
    book.active.title = 'Roof "A"'
    for line in PLAIN.splitlines():
        book.active.append(line.split(","))
    book.copy_worksheet(book.active)
    return book


def per_minute(row, top):
    return top + "".join(row.format(t=f"12:0{minute}", v=value) + "\n" for minute, value in enumerate(VALUES))


AUTUMN = at("2021-10-31 02:59", "2021-10-31 02:00", "2021-10-31 02:01", "2021-10-31 02:59", values=[*VALUES, 0])
SPRING = at("2021-03-28 01:59", "2021-03-28 03:00", "2021-03-28 03:01")
BERLIN = {"time_zone": "Europe/Berlin"}
EVEN = {"step_s": 60, "start": "12:00"}
SHORT_REGISTER = {"role": "load", "max_share": 1e4}
MENDED = {"content": PLAIN}
CASES = [
    Case(Hint.SAVE_AS, b"\xd0\xcf\x11\xe0", {}, MENDED),
    Case(Hint.SAVE_AS, b"PK\x03\x04junk", {}, MENDED),
    Case(Hint.SAVE_AS, b"\x1f\x8b", {}, MENDED),
    Case(Hint.INSTALL, b"PAR1\0", {}, MENDED),
    Case(Hint.CUT, PLAIN + "12:03,0\n" * 200, {}, MENDED),
    Case(Hint.ENCODING, minutes(top="čas,p\n").encode("cp1250"), {}, {"encoding": "cp1250"}),
    Case(Hint.ENCODING, minutes(top="čas,p\n").encode("cp1250"), {"encoding": "utf-8"}, {"encoding": "cp1250"}),
    Case(Hint.REMOVE, PLAIN, {"sheet": 1}),
    Case(Hint.REMOVE, PLAIN, {"start": "12:00"}),
    Case(Hint.REMOVE, PLAIN, {"time_unit": "s"}),
    Case(Hint.REMOVE, PLAIN, {"header": 9}),
    Case(Hint.REMOVE, PLAIN, {"step_s": 1, "time_column": 1}),
    Case(Hint.REMOVE, PLAIN, {"column": 2, "time_column": 2}),
    Case(Hint.REMOVE, BARE, {"step_s": 60, "time_zone": "UTC"}),
    Case(Hint.CORRECT, PLAIN.replace("12:01", "12:61"), {}, MENDED),
    Case(Hint.CORRECT, PLAIN.replace("0.5", "0,5"), {}, MENDED),
    Case(Hint.DELIMITER, minutes(mark="#", top=""), {}, {"delimiter": "#"}),
    Case(Hint.TWO_COLUMNS, "0,25\n60,50\n120,75\n", {"scale": 0.01}),
    Case(Hint.SEMICOLONS, PLAIN.replace(".", ","), {}, {"content": PLAIN.replace(",", ";").replace(".", ",")}),
    Case(Hint.HEADER, "\n" + PLAIN, {"header": 1}, {"header": 2}),
    Case(Hint.HEADER, "Roof\n" + PLAIN, {"header": 1}, {"header": 2}),
    Case(Hint.HEADER_HERE, minutes("2020-01-01 ", top="day,total\n") + PLAIN),
    Case(Hint.HEADER_HERE, "2024\npower\n" + BARE, {"step_s": 60}),
    Case(Hint.NO_HEADER, per_minute("1,2020-01-01 {t},{v}", "From,2020-01-01\nUnit,kW\n"), {"column": 3}),
    Case(Hint.ONE_OF, two_sheets()),
    Case(Hint.ONE_OF, two_sheets(), {"sheet": "x"}),
    Case(Hint.ONE_OF, PLAIN, {"column": "q"}),
    Case(Hint.ONE_OF, PLAIN, {"column": "time"}),
    Case(Hint.ONE_OF, PLAIN, {"time_column": "q"}),
    Case(Hint.ONE_OF, minutes(top=""), {"column": "q"}),
    Case(Hint.ONE_OF, per_minute("{t},{v},1", "time,p,p\n")),
    Case(Hint.ONE_OF, per_minute("{t},{v},1", f"time,{'long  name ' * 9},q\n")),
    Case(Hint.ONE_OF, per_minute("{t},{v},in", "time,p,way\n"), {"where": {"way": "x"}}, {"where": {"way": "in"}}),
    Case(Hint.QUOTE_NAME, per_minute("{t},0.1,{v}", "time,3,2\n"), {"column": 2}),
    Case(Hint.WHERE, per_minute("{t},in,{v}\n{t},out,0", "time,way,p\n")),
    Case(Hint.WHERE, per_minute("{t},1,{v}", "time,id,p\n") + per_minute("{t},2,0.25", ""), {"column": "p"}),
    Case(Hint.WHERE, per_minute("{t},a,in,{v}\n{t},a,out,0\n{t},b,in,1\n{t},b,out,0", "time,id,way,p\n")),
    Case(Hint.WHERE, per_minute("{t},a,in,{v}\n{t},a,out,0\n{t},b,in,1", "time,id,way,p\n"), {"where": {"id": "a"}}),
    Case(Hint.STEP, BARE, {}, {"step_s": 60}),
    Case(Hint.STEP, BARE, {"step_s": 1e20}, {"step_s": 60}),
    Case(Hint.STEP_AND_START, at("noon", "later", "last"), {}, EVEN),
    Case(Hint.STEP_AND_START, at(0, 1, 2, top="t (days),p\n"), {}, EVEN),
    Case(Hint.STEP_AND_START, at(*["12:00"] * 3, *["12:03"] * 3, values=VALUES * 2), {}, EVEN),
    Case(Hint.STEP_AND_START, at(*["2024-03-14"] * 3), {}, EVEN),
    Case(Hint.START, "0\n" + BARE, {"step_s": 60}, {"start": "11:59"}),
    Case(Hint.START, BARE, {"step_s": 60, "time_zone": "UTC"}, {"start": "12:00"}),
    Case(Hint.TIME_COLUMN, at(0, 60, 120, top="x,p\n"), {"column": "p"}, {"time_column": "x"}),
    Case(
        Hint.TIME_COLUMN,
        per_minute("{t}:30,{t},{v}", "a,b,p\n"),
        {"at": 12.01, "duration_s": 60},
        {"time_column": "b", "at": 12, "duration_s": 120},
    ),
    Case(
        Hint.NAME_PARTS,
        at("12,0", "12,1", "12,2", top="a,b,p\n"),
        {"time_column": [1, 2]},
        {"content": at("12,0", "12,1", "12,2", top="Hour,Minute,p\n")},
    ),
    Case(Hint.TIME_UNIT, at(0, 60_000, 120_000), {}, {"time_unit": "ms"}),
    Case(Hint.UNIT, at(0, 1, 2, top="minute,p\n")),
    Case(Hint.UNIT, at(43831.5, 43831.75, 43832), {"duration_s": 43200}),
    Case(Hint.FROM_MIDNIGHT, at(720, 721, 722, top="minute,p\n")),
    Case(Hint.FROM_MIDNIGHT, at(43200, 43260, 43320)),
    Case(Hint.DATE_ORDER, minutes("03/06/2012 ")),
    Case(Hint.DATE_ORDER, minutes("13/06/2012 "), {"date_order": "mdy"}),
    Case(
        Hint.AM_PM,
        at("12:58", "12:59", "1:00"),
        {"at": 12 + 58 / 60},
        {"content": at("12:58 PM", "12:59 PM", "1:00 PM")},
    ),
    Case(Hint.TIME_ZONE, AUTUMN, {"at": 179 / 60, "duration_s": 0}, BERLIN | {"duration_s": 120}),
    Case(Hint.TIME_ZONE, SPRING, {"at": 119 / 60}, BERLIN),
    Case(Hint.OFFSET, PLAIN, BERLIN, {"time_zone": "+01:00"}),
    Case(Hint.OFFSET, SPRING.replace("03:", "02:"), BERLIN | {"at": 119 / 60}, {"time_zone": "+01:00"}),
    Case(Hint.MOVE_RUN, PLAIN, {"at": 11}, {"at": 12}),
    Case(Hint.SHORTEN_RUN, BARE, {"step_s": 60, "duration_s": 180}, {"duration_s": 120}),
    Case(
        Hint.RUN_DATE,
        minutes("2020-01-01 ", values=[0] * 3) + minutes("2020-01-02 ", top=""),
        {},
        {"date": dt.date(2020, 1, 2)},
    ),
    Case(Hint.MAX_GAP, at("11:59:59", "12:00", "12:00:01", "12:02", values=[0, *VALUES])),
    Case(Hint.EMPTY_STEPS, "0.25\n\n0.5\n0.75\n0\n", {"step_s": 40}),
    Case(Hint.DECIMAL, minutes(values=["2.500", "5.000", "7.500"], mark=";", top=""), {"scale": 0.1}, says='"."'),
    Case(Hint.DECIMAL, minutes(values=["2.500", "5.000", "7.500"], mark=";", top=""), {"scale": 1e-4}, says='","'),
    Case(Hint.DECIMAL, PLAIN, {"decimal": ","}),
    Case(Hint.DECIMAL, "1,5\n3,0\n4,5\n", {"step_s": 60, "scale": 1 / 6}),
    Case(
        Hint.MISSING, PLAIN + "12:00:20,Bad\n12:00:30,I/O  Timeout\n12:00:40,off\n", {"missing": "off", "max_gap_s": 60}
    ),
    Case(Hint.MISSING, PLAIN + "12:00:20,-3\n12:00:40,-4\n", {"max_share": 5}),
    Case(Hint.MISSING, PLAIN + "12:00:30,77.7\n"),
    Case(Hint.SCALE, minutes(values=[250, 500, 750], top="time,GHI\n")),
    Case(Hint.SCALE, minutes(values=[25, 50, 75, 100])),
    Case(Hint.SCALE, minutes(values=[-25, -50, -75, -100])),
    Case(Hint.SCALE, minutes(values=[-0.25, -0.5, -0.75])),
    Case(Hint.MAX_SHARE, minutes(values=[*VALUES, 5.5, 5.5])),
    Case(Hint.CUMULATIVE, minutes(values=[900, 900.25, 900.75, 901.5, 902.5], top="time,kWh\n"), SHORT_REGISTER),
    Case(Hint.NOT_CUMULATIVE, minutes(top="time,counter\n")),
    Case(Hint.COLUMNS, PLAIN, TABLE, {"columns": {"p": 3}}),
    Case(
        Hint.COLUMNS,
        "time,3,bus 3\n12:00,0,0.25\n12:01,0.25,0.25\n12:02,0.5,0.25\n",
        TABLE,
        {"columns": {3: 3, "bus 3": 3}},
    ),
    Case(Hint.METER_COLUMN, per_minute("{t},3,{v}", "time,spot,p\n"), TABLE, {"meter_column": "spot"}),
    Case(Hint.REMOVE, per_minute("{t},{v}", "time,3\n"), TABLE | {"column": "3"}),
    Case(Hint.IGNORE, per_minute("{t},3,{v}\n{t},4,1", "time,bus,p\n"), TABLE),
    Case(Hint.WHERE, per_minute("{t},3,in,{v}\n{t},3,out,0", "time,bus,way,p\n"), TABLE),
    Case(Hint.WHERE, per_minute("{t},a,{v}\n{t},b,0", "time,rate,p\n"), {"where": {"rate": ["a", "b"]}}),
    Case(Hint.IGNORE, "time,3,sum\n12:00,0.25,1\n12:01,0.5,2\n12:02,0.75,1\n", TABLE),
    Case(Hint.HEADER, "3\n" + BARE, TABLE | {"step_s": 60}, {"header": 1}),
    Case(Hint.SCALE, minutes(values=[250, 500, 750], top="time,3 [W]\n"), TABLE),
]


def pasted(hint, text):
    """The keys that a user copies from the text of a hint. Of several choices, the first."""
    if hint is Hint.REMOVE:
        return {text.split()[1]: None}
    value = r'\[.*?\](?= |$)|\{.*\}|"(?:\\.|[^"])*"|[^ ,]+'
    key, copied = re.match(rf"set (\w+)(?::| to one of) ({value})", text).groups()
    return {key: YAML(typ="safe").load(copied)}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.hint.name)
def test_a_hint_works_when_followed(read, monkeypatch, case):
    monkeypatch.setattr(formats, "MAX_LINES", 100)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    try:
        messages = read(case.content, **case.keys).notices
    except InputError as error:
        messages = error.problems
    offered = [part for message in messages for part in re.split("; |, or ", message)]
    pattern = ".+".join(map(re.escape, re.split(r"\{.*?\}", case.hint)))
    matching = [part for part in offered if re.fullmatch(pattern, part) and case.says in part]
    assert matching, messages

    keys = {"content": case.content} | case.keys | (case.change or pasted(case.hint, matching[0]))
    series = read(**keys)
    during = (series.time_s >= 0) & (series.time_s <= keys.get("duration_s", 120))
    assert series.values[during] == pytest.approx(VALUES)


def test_every_hint_has_a_case():
    assert {case.hint for case in CASES} == set(Hint)


def advice_in(source):
    """The strings in a module that tell the user what to do. Docstrings do not count."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    verbs = "set|use|try|check|give|add|put|save|remove|delete|correct|change|move|choose|keep|cut|quote|shorten"
    return [text for text in texts if isinstance(text, str) and re.search(rf"(^|[;,:.] |\bor )({verbs}) ", text, re.I)]


def test_no_message_has_a_hint_of_its_own():
    assert advice_in('messages.error(f"{cause}; set header: 0")') == ["; set header: 0"]
    found = {path.name: advice_in(path.read_text(encoding="utf-8")) for path in SOURCES if path.name != "messages.py"}
    assert {name: texts for name, texts in found.items() if texts} == {}
