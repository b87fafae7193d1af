"""MATPOWER files, held to the power flow equations of their raw matrices."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from grid_models.errors import FeederError
from grid_models.readers import read_network
from grid_models.readers.matpower.expressions import ExpressionParser

CASE = """\
function feeder = sample  % in Ω and kVA
feeder.version = '2';
feeder.baseMVA = 30/3;
%{
feeder.baseMVA = 1;
%}
feeder.bus = [ %% it's kVA; [not MW]
    1   3  0     0  0  0  1  1  0  20*sqrt(3)/sqrt(3)  1  1.1  0.9
    5,  1, 1e3,  0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9;
    7   1  -200  0  0  0  1  1  0  ... the rest follows
        20  1  1.1  0.9;
];
feeder.gen = [1 0 0 Inf -Inf 1.02 10 1 10 0];
feeder.branch = [
    1  5  4      2  0  0  0  0  0  0  1;
    5  7  3 - 1  1  0  0  0  0  1  0  1;
    1  7  8      8  0  0  0  0  0  0  0;
];
feeder.bus_name = {'50% [a]'; 'it''s }'; "c"};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = feeder.bus(1, BASE_KV) * 1e3;
Sbase = feeder.baseMVA * 1e6;
feeder.branch(:, [BR_R BR_X]) = feeder.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
feeder.bus(:, [PD, QD]) = feeder.bus(:, [PD, QD]) / 1e3;
pf = 0.8;
feeder.bus(:, QD) = feeder.bus(:, PD) * sin(acos(pf));
feeder.bus(:, PD) = feeder.bus(:, PD) * pf;
"""
NO_VOLTAGE = CASE.replace("20*sqrt(3)/sqrt(3)", "0").replace(" 20,", " 0,").replace(" 20 ", " 0 ")


def read(folder, text, encoding="utf-8", **options):
    (folder / "case.M").write_bytes(text.encode(encoding, errors="replace"))
    return read_network("case.M", folder, **options)


def assert_is_sample(net):
    assert list(net.bus.index) == [1, 5, 7]
    assert net.sn_mva == 10
    assert list(net.line.in_service) == [True, True, False]
    np.testing.assert_allclose(net.line[["r_ohm_per_km", "x_ohm_per_km"]], [[4, 2], [2, 1], [8, 8]])
    np.testing.assert_allclose(net.load[["bus", "p_mw", "q_mvar"]], [[5, 0.8, 0.6], [7, -0.16, -0.12]])
    assert net.sgen.empty and net.trafo.empty
    assert list(net.ext_grid.vm_pu) == [1.02]


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_ohms_kilovoltamperes_and_odd_syntax(tmp_path, encoding, end):
    network = read(tmp_path, CASE.replace("\n", end), encoding)
    assert_is_sample(network.net)
    assert (network.path, network.notices) == (tmp_path / "case.M", ())


def test_base_voltage_of_zero_is_named_and_settled_by_the_key(tmp_path):
    with pytest.raises(FeederError, match=r"case\.M:8: .*bus 1 has a base voltage of 0.*grid\.base_kv"):
        read(tmp_path, NO_VOLTAGE)
    network = read(tmp_path, NO_VOLTAGE, base_kv=20)
    assert_is_sample(network.net)
    assert "grid.base_kv = 20 kV" in network.notices[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pf = 0.8;", "disp('hello');", ":27: the statement .* is not understood"),
        ("pf = 0.8;", "if true, pf = 0.8; end", ":27: the statement"),
        ("pf = 0.8;", "pf = rand(1);", ':27: "rand" is not'),
        ("pf = 0.8;", "feeder = scale_load(2, feeder);", ":27: "),
        ("pf = 0.8;", "pf = 0.8i;", ":27: .*not a real number"),
        ("pf = 0.8;", "pf = 1:1e12;", ":27: .*over the limit"),
        ("pf = 0.8;", "pf = feeder.bus(4, 1);", ":27: there is no row 4"),
        ("pf = 0.8;", "pf = [1 2] * [1 2];", ":27: .*on matrices"),
        ("pf = 0.8;", "return", ":28: there is code after"),
        ("pf = 0.8;", "pf = 1.2;", ":8: bus row 1: QD is nan"),
        ("%}", "", ":4: .*never closed"),
        ("3 - 1", "3 -1", ":16: this row has 12 values"),
        ("3 - 1", "2,5", ":16: .*decimal comma"),
        ("5  7  3", "5  6  3", ":16: branch row 2: there is no bus 6"),
        ("8      8", "0 0", ":17: .*zero impedance"),
        ("7   1  -200", "5   1  -200", ":10: .*bus 5 is listed twice"),
        ("1.02 10 1", "1.02 10 0", "no reference bus has a generator in service"),
        ("1.02", "20.4", ":13: gen row 1: VG is 20.4"),
        ("feeder.gen =", "feeder.gens =", "no gen found"),
    ],
)
def test_faults_are_refused_by_line(tmp_path, old, new, message):
    with pytest.raises(FeederError, match=message):
        read(tmp_path, CASE.replace(old, new))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("[1 -2 + 3, 4-1 (2) -(1)]", [[1, 1, 3, 2, -1]]),
        ("[-2^2 2^-1 2^3^2 8/2/2 1d2 2.^2]", [[-4, 0.5, 64, 2, 100, 4]]),
        ("[1:3; 6:-2:2]'", [[1, 6], [2, 4], [3, 2]]),
        ("[1 2 - ...\n 3 4\n 5 6 7\n]", [[1, -1, 4], [5, 6, 7]]),
    ],
)
def test_arithmetic_follows_matlab(source, expected):
    assert ExpressionParser(source).expression().tolist() == expected


def test_tiny_and_purely_resistive_branches_can_be_solved(tmp_path):
    network = read(tmp_path, CASE.replace("4      2", "0 1e-9").replace("3 - 1  1", "2 0"))
    pp.runpp(network.net, numba=False)
    assert network.net.res_bus.vm_pu[5] == pytest.approx(1.02, abs=1e-7)
    assert network.net.res_bus.vm_pu[7] == pytest.approx(1.02 + 2 * 0.16 / 400 / 1.02, abs=1e-5)
    assert "branch row 1 was raised" in network.notices[0]


def random_case(seed):
    """A meshed case with gaps in its numbering, two voltage levels, taps, shifts, charging, shunts and generators."""
    rng = np.random.default_rng(seed)
    size = 8
    bus = np.ones((size, 13))
    bus[:, 0] = rng.choice(np.arange(1, 90), size, replace=False)
    bus[:2, 1] = 3, 2
    bus[:, 2:6] = rng.uniform(-1, 2, (size, 4))
    bus[:, 8] = 10
    bus[:, 9] = rng.choice([20, 110], size)
    gen = np.ones((4, 10))
    gen[:, 0], gen[:, 1:3], gen[:, 5], gen[3, 7] = bus[:4, 0], rng.uniform(0, 2, (4, 2)), 1.01, 0
    ends = [rng.permutation([child, rng.integers(child)]) for child in (*range(1, size), 5, 7)]
    branch = np.ones((len(ends), 11))
    branch[:, :2] = bus[ends, 0]
    branch[:, 2:5] = rng.uniform(0.01, 0.05, (len(ends), 3))
    for column, choices in ((5, [0, 40]), (8, [0, 0, 1, 0.97, 1.04]), (9, [0, 0, 0, 3])):
        branch[:, column] = rng.choice(choices, len(ends))
    branch[-1, 10] = 0
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def assert_solves(case, net):
    """Check pandapower's solution against the branch model of MATPOWER, written out here."""
    pp.runpp(net, numba=False)
    bus, gen = case["bus"], case["gen"]
    result = net.res_bus.loc[bus[:, 0].astype(int)]
    v = (result.vm_pu * np.exp(1j * np.radians(result.va_degree))).to_numpy()
    current = v * (bus[:, 4] + 1j * bus[:, 5]) / 100
    for start, end, r, x, b, _, _, _, tap, shift, closed in case["branch"]:
        i, j = list(bus[:, 0]).index(start), list(bus[:, 0]).index(end)
        ratio = (tap or 1) * np.exp(1j * np.radians(shift))
        series = (v[i] / ratio - v[j]) / (r + 1j * x)
        current[i] += closed * (series + 0.5j * b * v[i] / ratio) / ratio.conjugate()
        current[j] += closed * (0.5j * b * v[j] - series)
    mismatch = 100 * v * current.conj() + bus[:, 2] + 1j * bus[:, 3]
    mismatch[:4] -= (gen[:, 1] + 1j * gen[:, 2]) * gen[:, 7]
    np.testing.assert_allclose([mismatch[1].real, *mismatch[2:]], 0, atol=1e-5)
    np.testing.assert_allclose([v[0], abs(v[1])], [1.01 * np.exp(1j * np.radians(10)), 1.01])


@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10_000))
def test_random_cases_keep_their_equations(tmp_path_factory, seed):
    case = random_case(seed)
    text = "".join(
        f"mpc.{name} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in np.atleast_2d(value)) + "];\n"
        for name, value in case.items()
    )
    assert_solves(case, read(tmp_path_factory.mktemp("case"), text).net)


@pytest.mark.parametrize("struct", ["my_grid", None])
def test_mat_files_whatever_the_struct_is_named(tmp_path, struct):
    case = random_case(1)
    savemat(tmp_path / "case.mat", {struct: case | {"version": "2"}, "note": "hello"} if struct else case)
    assert_solves(case, read_network("case.mat", tmp_path).net)


def test_bad_mat_files_are_refused(tmp_path):
    savemat(tmp_path / "two.mat", {"summer": random_case(1), "winter": random_case(2)})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "two.mat").read_bytes()[:500])
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for name, message in (("two", "summer, winter"), ("cut", "not a readable MAT-file"), ("new", "v7.3")):
        with pytest.raises(FeederError, match=message):
            read_network(f"{name}.mat", tmp_path)
