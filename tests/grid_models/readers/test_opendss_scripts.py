"""Opening a user's script: what is guarded, what is repaired, and what is refused."""

import sys
from pathlib import Path

import pytest

from grid_models import FeederError
from grid_models.ac.opendss import engine
from grid_models.readers import read_network
from grid_models.readers.opendss.syntax import Word, words
from tests.opendss_support import SMALL, write


def read(path):
    return read_network(str(path), Path())


def load_kw(path):
    return 1000 * read(path).unbalanced.to_feeder(1.0).load_p.sum()


def test_words_are_split_as_the_engine_splits_them():
    assert words('New a.b  kW = 3,x=(1 2 /) "c d"\t[4]=y ! no') == [
        Word("", "New"),
        Word("", "a.b"),
        Word("kW", "3"),
        Word("x", "1 2 /", "("),
        Word("", "c d", '"'),
        Word("4", "y"),
    ]
    assert words("a=4/0// no") == [Word("a", "4/0")]


@pytest.mark.parametrize(
    ("line", "left_out"),
    [
        ("DOScmd touch {out}/made", "doscmd"),
        ("var @verb=dos\n@verb touch {out}/made", "doscmd"),
        ("Solve\nExport Voltages {out}/made.csv", "export"),
        ("Solve\nsh voltages", "show"),
        ("Plot circuit", "plot"),
        ("Save circuit dir={out}/saved", "save"),
        ("Dump debug", "dump"),
        ("FileEdit Master.dss", "fileedit"),
        ("Set editor=true", "editor"),
        ("Set DataPath={out}/new", "folder"),
        ("CD {out}\nSet tracecontrol=yes\nSolve", "tracecontrol"),
        ("Set DataPath={out}\nNew EnergyMeter.m line.one\nSolve mode=daily number=2 demand=true", "demandinterval"),
        ("Set DataPath={out}\nNew Loadshape.s npts=2 mult=[1 2] act=dblsave", "action"),
        ("Set DataPath={out}\nNew Loadshape.s npts=2 mult=[1 2] stddev=1\n~ dblfile=() sngsave", "action"),
        ("New Generator.g bus1=a kv=12.47 kw=0 debug=yes", "debugtrace"),
        ("New Generator.g bus1=a kv=12.47 kw=0\nGenerator.g.userm={out}/none.so", "usermodel"),
        ("New Generator.g bus1=a kv=12.47 kw=0 d=1 {out}/none.so", "usermodel"),
        ("New Storage.g bus1=a kv=12.47\nBatchEdit Storage..* dynadll={out}/none.so", "dynadll"),
    ],
)
def test_what_would_act_outside_the_circuit_is_left_out(tmp_path, monkeypatch, line, left_out):
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path, line.format(out=tmp_path))
    found = read(path)
    assert any(left_out in notice and "Master.dss:" in notice for notice in found.notices)
    assert list(tmp_path.iterdir()) == [path]
    assert Path.cwd() == tmp_path
    assert not any(str(tmp_path) in command.text for command in found.unbalanced._script.commands)


def test_a_script_saved_on_windows_opens_as_it_is(tmp_path):
    (tmp_path / "Sub Dir").mkdir()
    (tmp_path / "Sub Dir" / "Loads.DSS").write_bytes(
        "New Load.é bus1=a kv=12.47 kw=50 daily=d\r\n\x1a".encode("cp1252")
    )
    (tmp_path / "Sub Dir" / "Day.CSV").write_bytes(b"\xef\xbb\xbf0.5\r\n1.0\r\n")
    (tmp_path / "Sub Dir" / "empty.dss").write_bytes(b"")
    (tmp_path / "xy.csv").write_text("bus,x,y\nA, 1, 2\n")
    more = r"""
        New Loadshape.d npts=2 mult=[File="sub dir\day.csv"]
        Redirect "sub dir\loads.dss"
        Compile (C:\Users\me\feeder\sub dir\EMPTY)
        /* New Load.no bus1=a kw=1000
        */
        BusCoords ..\XY.csv
        BusCoords missing.csv"""
    path = tmp_path / "Master.DSS"
    path.write_bytes(SMALL.format(more=more).replace("\n", "\r\n").encode("utf-16"))
    before, found = Path.cwd(), read(path)
    feeder = found.unbalanced.to_feeder(1.0)
    assert 1000 * feeder.load_p.sum() == pytest.approx(350)
    assert (feeder.phases.site_x[1], feeder.phases.site_y[1]) == (1, 2)
    assert {file.name for file in found.other_files} == {"Loads.DSS", "Day.CSV", "empty.dss", "xy.csv"}
    assert any("coordinates is missing" in notice for notice in found.notices)
    assert Path.cwd() == before


@pytest.mark.parametrize(
    "more",
    [
        "New Load.two 3 a 12.47 50",
        "New object=Load.two bus=a kv=12.47\nmore kw=(25 2 *)",
        "var @p=50 @b=a\nNew Load.two bus1=@b.1.2.3 kv=12.47 kw=@p",
        "New Load.two like=one\nLoad.two.kw=50",
        "New Load.two like=one\nNew Line.l bus1=a bus2=b\nSelect Load.two\n~ kw=50",
        "New Load.two like=one kw=50\nNew Load.off like=one\nDisable Load.off",
        "BatchEdit Load.^o.* kw=350",
        "New Load.one kw=350",
        "Load.one.kw=700\nSet loadmult=0.5 ' a remark, as on Windows",
    ],
)
def test_every_way_to_write_a_property(tmp_path, more):
    assert load_kw(write(tmp_path, more)) == pytest.approx(350)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("Nwe Load.two", r'Master.dss:5: "Nwe" is no OpenDSS command'),
        ("New Load.two kwatt=3", r'Master.dss:5: load has no property "kwatt"'),
        ("New Lod.two", r"Master.dss:5: .*names no class"),
        ("\nNew Load.two kw=many", r"Master.dss:6: .*many"),
        ("New Line.two bus1=a bus2=b linecode=none_such", r"Master.dss:5: .*none_such"),
        ("Redirect gone.dss", r'Master.dss:5: there is no file "gone.dss"'),
        ("Redirect master.dss", r"Master.dss:5: .*never end"),
        ("New Load.two kw=@p", r"Master.dss:5: the variable @p has no value"),
        ("MakePosSeq", r"Master.dss:5: makeposseq is not supported"),
        ("New Isource.i bus1=a amps=1", r"Master.dss:5: isource.i: .*not modelled"),
        ("New Generator.g bus1=a kv=12.47 kw=10 model=6", r"Master.dss:5: generator.g: a user-written model"),
        ("New Load.two kw=3 pf=0.9 ; remark", r'Master.dss:5: Invalid inline math entry: ";"$'),
        ("New Load.two bus1=a.1.2.3.4 kv=12.47 kw=10", r"Master.dss:5: load.two: node a.4 is on no line"),
        ("Open Line.one 1 2", r"Master.dss:3: line.one: some of its phases are open"),
        ("Set cktmodel=positive", r"positive-sequence"),
        ("\x00\x01", r"Master.dss:5: this is not the text"),
    ],
)
def test_errors_name_file_and_line(tmp_path, more, message):
    with pytest.raises(FeederError, match=message):
        read(write(tmp_path, more))


def test_a_script_needs_a_circuit_and_base_voltages(tmp_path):
    path = tmp_path / "part.dss"
    path.write_text("New Linecode.a nphases=3\n")
    with pytest.raises(FeederError, match=r"part.dss.*[Cc]ircuit"):
        read(path)
    path.write_text(SMALL.partition("{more}")[0])
    with pytest.raises(FeederError, match="no base voltage"):
        read(path)
    wrong = read(write(tmp_path, "New Transformer.t buses=[a b] kvs=[12.47 2.4]")).unbalanced
    assert "far from their base voltage, such as b.1" in wrong.notices()[0]


@pytest.mark.parametrize(
    ("more", "notice"),
    [
        ("New Transformer.t phases=1 buses=[a.1 b.1] kvs=[7.2 0.102]", "base voltage, such as b.1 at 0.86"),
        (
            "New Transformer.t buses=[a b] conns=[wye delta] kvs=[12.47 0.48]\nNew Load.b bus1=b kv=0.48",
            "load.b, are in wye where nothing earths",
        ),
    ],
)
def test_slips_that_the_engine_lets_pass_get_a_notice(tmp_path, more, notice):
    assert notice in read(write(tmp_path, more)).unbalanced.notices()[0]


def test_one_scripts_frequency_does_not_reach_the_next(tmp_path):
    path = write(tmp_path)
    before = read(path).unbalanced.to_feeder(1.0).phases.admittances.value
    (tmp_path / "eu.dss").write_text(SMALL.format(more="").replace("Clear", "Clear\nSet DefaultBaseFrequency=50"))
    assert (read(tmp_path / "eu.dss").unbalanced.to_feeder(1.0).phases.admittances.value != before).any()
    assert (read(path).unbalanced.to_feeder(1.0).phases.admittances.value == before).all()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    engine._library.cache_clear()
    with pytest.raises(FeederError, match=r"pc-cosim\[opendss\]"):
        read(write(tmp_path))
