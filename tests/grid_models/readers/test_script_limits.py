"""Scripts that would take the engine, and the process with it, down."""

import platform

import pytest

from grid_models import FeederError
from grid_models.ac.opendss import dry_run
from grid_models.readers.opendss import limits
from tests.opendss_support import network, write


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("New Loadshape.s npts=2000000000 mult=(1 2 3)", "npts is 2,000,000,000, over the limit of 40,000,000"),
        ("New Loadshape.s 2e9", "npts is 2,000,000,000, over"),
        ("New XYcurve.s NP=(2 31 ^)", "npts is 2,147,483,648, over"),
        ("var @n=50000\nNew Tshape.s\n~ n=(@n @n *)", "npts is 2,500,000,000, over"),
        ("New Loadshape.s npts=-1", "npts is -1; give a number from 0"),
        ("New Loadshape.s npts=many", '"many"'),
        ("\n".join(f"New Loadshape.s{k} npts=4e7" for k in range(7)), "limit of 250,000,000 points"),
        ("Line.one.ph=4294967299", "phases is 4,294,967,299, over the limit of 50"),
        ("BatchEdit Load..* phases=999", "phases is 999, over"),
        ("New Transformer.t 3 99999", "windings is 99,999, over"),
        ("New Transformer.t numtaps=1e9", "numtaps is 1,000,000,000, over"),
        ("New LineGeometry.g nc=99999", "nconds is 99,999, over"),
        ("New Capacitor.c nums=1e8", "numsteps is 100,000,000, over"),
        ("Solve minit=2e9", "miniterations is 2,000,000,000, over"),
        ("var @a=(1 @a *)\nLoad.one.kw=@a", "limit of 5 deep"),
    ],
)
def test_a_size_past_its_limit_is_refused_at_its_line(tmp_path, more, message):
    with pytest.raises(FeederError, match=rf"Master.dss:{4 + len(more.splitlines())}: .*{message}"):
        network(write(tmp_path, more))


@pytest.mark.parametrize("what", ["redirects", "lines", "files", "bytes in files that it reads again"])
def test_files_that_each_redirect_twice_are_refused(tmp_path, monkeypatch, what):
    monkeypatch.setitem(limits.MAX_TOTALS, what, 20)
    for depth in range(25):
        (tmp_path / f"f{depth}.dss").write_text(f"Redirect f{depth + 1}.dss\n" * 2 * (depth < 24))
    with pytest.raises(FeederError, match=rf"f\d+.dss:[12]: the script is over the limit of 20 {what}"):
        network(write(tmp_path, "Redirect f0.dss"))


@pytest.mark.parametrize(
    "line",
    [
        "New Load.two bus1=a.-1",
        pytest.param(
            "New Load.two like=one bus1=a phases=3",
            marks=pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc checks its heap"),
        ),
    ],
)
def test_a_crash_of_the_engine_is_an_error_at_the_line_that_causes_it(tmp_path, line):
    with pytest.raises(FeederError, match=r"Master.dss:5: the OpenDSS engine crashes"):
        network(write(tmp_path, line))


def test_a_command_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(dry_run, "MOST_CPU_S", 0.5)
    with pytest.raises(FeederError, match=r"Master.dss:6: .*over the limit of 1 s"):
        network(write(tmp_path, f'New Load.{"a" * 60} bus1=a\nBatchEdit "Load.(a|aa)+b" kw=1'))
