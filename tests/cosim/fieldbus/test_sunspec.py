"""The devices, as pysunspec2's own client finds them."""

import contextlib
import re
import socket
import subprocess
import sys
from pathlib import Path
from struct import pack
from types import SimpleNamespace

import numpy as np
import pytest
from dss import DSS
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

import cosim
from cosim.fieldbus.adapter import SunSpecDevices
from cosim.loop.core import Core
from cosim.report.verdict import verdict
from tests.support import COSIM, constant

UNITS = [
    {"name": "roof", "type": "pv", "bus": 17, "rating_kw": 800, "inverter_kva": 1000},
    {"name": "battery", "type": "storage", "bus": 31, "charge_kw": 100, "discharge_kw": 200},
]
KEYS = {"ders": UNITS, "plant.capability": "circle", "measurement.noise_pu": 0.01, **constant(0.5, 0, 1)}
TAN_PHI = 0.75  # at a power factor of 0.8


def started(scenario):
    core = Core(scenario)
    core.start()
    return core


@contextlib.contextmanager
def served(scenario, core):
    """Give a client of each device by its name, the clock, and `kw`: what an inverter then asks of its unit."""
    bus = SimpleNamespace(time_s=0.0)
    bus.devices = SunSpecDevices(scenario, core, lambda: bus.time_s)
    bus.gateway = bus.devices.gateway
    bus.kw = lambda unit=0: pytest.approx(scenario.grid.true.base_kw * np.array(bus.devices.exchange())[:, unit])
    with bus.gateway.listening("127.0.0.1", 0) as bus.port, contextlib.ExitStack() as stack:
        for unit_id, name in enumerate([*scenario.fleet.name, "meter"], start=1):
            device = SunSpecModbusClientDeviceTCP(slave_id=unit_id, ipaddr="127.0.0.1", ipport=bus.port)
            device.scan()
            device.connect()
            stack.callback(device.disconnect)
            setattr(bus, name, device)
        yield bus


@pytest.fixture(scope="module")
def scenario():
    return cosim.load_scenario("normal", KEYS)


@pytest.fixture(scope="module")
def core(scenario):
    core = started(scenario)
    core.advance(np.array([0.03, -0.005]), np.array([-0.01, 0.0]))
    return core


@pytest.fixture
def bus(scenario, core):
    with served(scenario, core) as bus:
        yield bus


def read(device, model, *names):
    points = device.models[model][0]
    points.read()
    return [getattr(points, name).cvalue for name in names]


def write(device, model, **values):
    for name, value in values.items():
        getattr(device.models[model][0], name).cvalue = value
    device.models[model][0].write()


def test_ratings_and_readings_are_the_scenarios_and_the_samples(bus, core):
    roof, battery = (
        {number: device.models[number][0] for number in device.models} for device in (bus.roof, bus.battery)
    )
    assert {1, 103, 120, 121, 123, 701, 702, 704} <= set(roof) and {124, 713} <= set(battery) - set(roof)
    assert (roof[1].SN.value, roof[120].WRtg.cvalue, roof[702].VAMaxRtg.cvalue) == ("roof", 8e5, 1e6)
    assert roof[120].VArRtgQ3.cvalue == -roof[702].VarMaxAbsRtg.cvalue == -1e6
    assert (roof[103].W.cvalue, roof[701].Var.cvalue, battery[701].W.cvalue) == (3e5, -1e5, -5e4)
    noisy = core.observation.measurement.voltage[17]
    assert abs(noisy - core.truth.v_ac[17]) > 3e-4  # two steps of the register
    assert roof[103].PhVphA.cvalue == roof[701].LNV.cvalue == round(noisy * 12660 / 3**0.5)
    assert battery[713].SoC.cvalue == battery[124].ChaState.cvalue == 62.5
    assert bus.meter.models[203][0].W.cvalue == pytest.approx(1e7 * core.truth.source_p, abs=500)


@pytest.mark.parametrize(
    ("unit", "model", "values", "kw"),
    [
        (0, 123, {"WMaxLimPct": 25}, [800, 0]),
        (0, 123, {"WMaxLimPct": 25.5, "WMaxLim_Ena": 1}, [204, 0]),
        (0, 123, {"VArWMaxPct": -10, "VArPct_Mod": 1}, [800, 0]),
        (0, 123, {"VArWMaxPct": -10, "VArPct_Mod": 1, "VArPct_Ena": 1}, [800, -80]),
        (0, 123, {"VArMaxPct": 10, "VArPct_Mod": 2, "VArPct_Ena": 1}, [800, 100]),
        (0, 123, {"Conn": 0}, [0, 0]),
        (0, 704, {"WMaxLimPct": 50, "WMaxLimPctEna": 1, "VarSetPct": -20, "VarSetEna": 1}, [400, -160]),
        (0, 704, {"VarSetPct": -20, "VarSetMod": 3, "VarSetEna": 1}, [800, -200]),
        (0, 704, {"VarSet": -123_456, "VarSetMod": 4, "VarSetEna": 1}, [800, -123.456]),
        (1, 704, {"WSet": -60_000, "WSetMod": 1}, [0, 0]),
        (1, 704, {"WSet": -60_000, "WSetMod": 1, "WSetEna": 1}, [-60, 0]),
        (1, 124, {"OutWRte": -25, "StorCtl_Mod": 2}, [-50, 0]),
        (1, 124, {"InWRte": -50, "StorCtl_Mod": 1}, [50, 0]),
        (1, 124, {"OutWRte": -25, "StorCtl_Mod": 2, "ChaGriSet": 0}, [0, 0]),
        (0, 123, {"OutPFSet": 0.8, "OutPFSet_Ena": 1}, [800, -400 * TAN_PHI]),  # the sun gives 400 kW
        (0, 123, {"OutPFSet": -0.8, "OutPFSet_Ena": 1, "WMaxLimPct": 25, "WMaxLim_Ena": 1}, [200, 200 * TAN_PHI]),
    ],
)
def test_a_command_acts_once_it_is_enabled(bus, unit, model, values, kw):
    write((bus.roof, bus.battery)[unit], model, **values)
    assert kw == bus.kw(unit)


def test_a_load_draws_all_that_it_wants_until_it_is_limited():
    charger = {"name": "charger", "type": "load", "bus": 17, "rating_kw": 11, "min_kw": 4.2}
    scenario = cosim.load_scenario("normal", KEYS | {"ders": [charger]})
    core = started(scenario)
    with served(scenario, core) as bus:
        assert bus.kw() == [-11, 0]
        write(bus.charger, 123, WMaxLimPct=50, WMaxLim_Ena=1)
        assert bus.kw() == [-5.5, 0]
        write(bus.charger, 704, WSet=-1000, WSetMod=1, WSetEna=1)
        core.advance(*bus.devices.exchange())
        assert bus.kw() == [-1, 0]
        assert read(bus.charger, 701, "W") == [-4200]
        with pytest.raises(ModbusClientException):
            write(bus.charger, 704, WSet=1000)


def test_every_mandatory_point_is_there_before_the_first_sample_has_arrived():
    scenario = cosim.load_scenario("normal", KEYS | {"measurement.delay_s": 1})
    core = started(scenario)
    assert core.observation.measurement is None
    with served(scenario, core) as bus:
        models = [model for device in (bus.roof, bus.battery, bus.meter) for model in device.model_list]
    assert {model.model_id for model in models} == {1, 103, 120, 121, 122, 123, 124, 160, 203, 701, 702, 704, 713}
    missing = [
        f"{model.model_id}.{name}"
        for model in models
        for name, point in model.points.items()
        if point.cvalue is None and (point.pdef.get("mandatory") == "M" or point.pdef.get("standards"))
    ]
    assert missing == []


def test_the_models_of_the_first_release_keep_their_addresses(bus):
    def addresses(device):
        return {model.model_id: model.model_addr - 40_000 for model in device.model_list}

    shared = {1: 2, 103: 70, 120: 122, 121: 150, 123: 182}
    assert addresses(bus.roof).items() >= (shared | {701: 208, 702: 363, 704: 415}).items()
    assert addresses(bus.battery).items() >= (shared | {124: 208, 701: 234, 702: 389, 704: 441, 713: 508}).items()
    assert addresses(bus.meter) == {1: 2, 203: 70}


def test_a_balanced_feeders_phases_add_up_to_the_totals(bus, core):
    volts = 12660 * core.observation.measurement.voltage[17]
    amps = np.hypot(3e5, 1e5) / (3**0.5 * volts)
    line_volts = read(bus.roof, 701, "LLV", "VL1L2", "VL3L1") + read(bus.roof, 103, "PPVphBC")
    assert line_volts == pytest.approx([volts] * 4, abs=1)
    assert read(bus.roof, 701, "WL1", "WL3", "AL2", "PF", "Hz") == pytest.approx([1e5, 1e5, amps, 0.949, 60], rel=1e-3)
    assert read(bus.roof, 103, "PF") == [pytest.approx(94.87)]  # positive, since it absorbs Q
    w, va, ppv, *phases = read(bus.meter, 203, "W", "VA", "PPV", "WphA", "AphB", "A")
    assert phases == pytest.approx([w / 3, va / (3**0.5 * ppv), 3**0.5 * va / ppv], rel=2e-3)
    assert read(bus.roof, 122, "PVConn", "StorConn", "WAval") == [7, 0, 4e5]


def test_an_unbalanced_feeders_phases_are_those_of_the_engine():
    keys = {"events": [], "grid.controls": "fixed", "grid.load_scale": 1, **constant(1, 0, 1)}
    scenario = cosim.load_scenario("unbalanced", keys)
    core = started(scenario)
    engine = DSS.NewContext()
    engine.Text.Command = f'redirect "{scenario.grid.source}"'
    engine.ActiveCircuit.Solution.Solve()

    def phasors(name):
        return engine.ActiveCircuit.Buses[name].Voltages.view(complex)

    with served(scenario, core) as bus:
        school = phasors("school")
        assert read(bus.school, 701, "VL1", "VL2", "VL3") == pytest.approx(abs(school), rel=5e-4)
        assert np.ptp(abs(school)) > 10
        line_volts = abs(school - np.roll(school, -1))
        assert read(bus.school, 701, "VL1L2", "VL2L3", "VL3L1") == pytest.approx(line_volts, rel=0.01)
        assert read(bus.ridge, 701, "ACType", "VL1", "VL2") == pytest.approx([0, abs(phasors("ridge")[2]), 0], rel=5e-4)
        for name, ac_type in (("orchard", 0), ("house", 1)):
            across = abs(np.diff(phasors(name))[0])
            assert read(getattr(bus, name), 701, "ACType", "LLV") == pytest.approx([ac_type, across], rel=5e-4)
        assert read(bus.meter, 203, "PPV", "Hz") == pytest.approx([69_000, 60], rel=0.01)

        core.advance(0.5 * scenario.fleet.rating, np.zeros(5))
        bus.devices.exchange()
        volts, *amps = read(bus.house, 701, "LLV", "AL1", "AL2", "AL3")
        assert amps == pytest.approx([1e4 / volts, 1e4 / volts, 0], rel=1e-3)


def test_energy_is_counted_and_a_trip_is_shown():
    keys = {
        "time.step_s": 1,
        "ders.roof.protection": "ieee1547",
        "ders.roof.rating_kw": 8000,
        "measurement.noise_pu": 0,
    }
    scenario = cosim.load_scenario("normal", KEYS | keys | {"ders.roof.inverter_kva": 8000, "time.duration_s": 60})
    core = started(scenario)
    with served(scenario, core) as bus:
        for _ in range(37):  # the battery takes 100 kW from the second tick, and the roof passes 1.1 p.u.
            core.advance(np.array([0.4, -0.01]), np.zeros(2))
            bus.devices.exchange()
        assert read(bus.battery, 701, "TotWhAbs", "TotWhInj") == [1000, 0]
        bus.battery.models[160][0].read()
        charging, discharging = bus.battery.models[160][0].module[2:]
        assert (charging.DCW.cvalue, charging.DCWH.cvalue, discharging.DCW.cvalue) == (1e5, 1000, 0)
        assert core.truth.tripped[0] and read(bus.roof, 701, "Alrm", "ConnSt") == [16, 0]
        assert read(bus.roof, 103, "WH") == [pytest.approx(4e6 * 13 / 3600, abs=1)]


@pytest.mark.parametrize(
    "keys",
    [
        {"grid.adopt_profiles": True},
        {"profiles.load": {"type": "constant", "value": 600}},
        {"profiles.load": {"type": "constant"}, "events": [{"at_s": 1, "type": "load_step", "factor": 600}]},
    ],
)
def test_the_meters_range_allows_for_a_load_far_above_its_nominal_power(tmp_path, keys):
    (tmp_path / "feeder.dss").write_text(
        "New Circuit.t bus1=s basekv=12.47 pu=1.01\nNew Line.a bus1=s bus2=b length=2 units=km\n"
        "New LoadShape.metered npts=2 interval=12 mult=[600 600]\n"
        "New Load.l bus1=b kv=12.47 kw=1 pf=0.95 daily=metered\nSet VoltageBases=[12.47]\nCalcVoltageBases\n"
    )
    document = {
        "time": {"duration_s": 5, "step_s": 1},
        "grid": {"source": str(tmp_path / "feeder.dss")},
        "ders": [{"name": "roof", "type": "pv", "bus": "b", "rating_kw": 10}],
    }
    scenario = cosim.load_scenario(document, keys)
    core = started(scenario)
    with served(scenario, core) as bus:
        core.advance(np.zeros(1), np.zeros(1))
        bus.devices.exchange()
        assert read(bus.meter, 203, "W") == [pytest.approx(6e5, rel=0.01)]


def test_a_unit_accepts_the_ratings_that_it_publishes():
    sizes_kw = [800, 327.68, 3.0009, *np.random.default_rng(0).uniform(1, 2000, 3).tolist()]
    ders = [{"name": f"PV{k}", "type": "pv", "bus": 17, "rating_kw": kw} for k, kw in enumerate(sizes_kw)]
    ders.append({"name": "battery", "type": "storage", "bus": 3, "charge_kw": 412.368, "discharge_kw": 50})
    scenario = cosim.load_scenario("normal", {"ders": ders})
    with served(scenario, started(scenario)) as bus:
        for device in (getattr(bus, der["name"]) for der in ders):
            w, charge, inject, absorb = read(device, 702, "WMaxRtg", "WChaRteMaxRtg", "VarMaxInjRtg", "VarMaxAbsRtg")
            write(device, 704, WSet=w, WSetRvrt=-charge, VarSet=inject, VarSetRvrt=-absorb)
            assert read(device, 704, "WSet", "VarSetRvrt") == pytest.approx([w, -absorb], abs=1)
        with pytest.raises(ModbusClientException, match=r"exception:? 3"):
            write(bus.PV0, 704, WSet=800_100)


def test_a_batterys_rates_are_percentages_of_the_rating_in_their_own_direction(bus):
    assert read(bus.battery, 124, "WChaMax") == [1e5]
    write(bus.battery, 124, StorCtl_Mod=3, InWRte=50, OutWRte=50)
    for set_w, kw in ((-100_000, -50), (200_000, 100)):
        write(bus.battery, 704, WSetEna=1, WSetMod=1, WSet=set_w)
        assert bus.kw(1) == [kw, 0]


def test_model_704_has_a_power_factor_for_each_direction(bus):
    controls = bus.battery.models[704][0]
    controls.PFWInj.PF.cvalue, controls.PFWInj.Ext.value = 0.8, 1
    controls.PFWAbs.PF.cvalue, controls.PFWAbs.Ext.value = 0.8, 0
    for set_kw, kvar in ((40, -40 * TAN_PHI), (-20, 20 * TAN_PHI)):
        write(bus.battery, 704, PFWInjEna=1, PFWAbsEna=1, WSetEna=1, WSetMod=1, WSet=1000 * set_kw)
        assert bus.kw(1) == [set_kw, kvar]


def test_what_evcc_and_open_dynamic_export_send_is_followed(bus):
    for name, value in (("ChaGriSet", 1), ("StorCtl_Mod", 2), ("OutWRte", -30), ("InOutWRte_RvrtTms", 0)):
        write(bus.battery, 124, **{name: value})  # evcc's charging from the grid, one point at a time
    assert bus.kw(1) == [-60, 0]

    controls = bus.roof.models[123][0]  # open-dynamic-export writes back all that it has read, with its changes
    first = controls.model_addr + controls.Conn_WinTms.offset
    block = np.frombuffer(bus.roof.read(first, 21), ">u2").copy()
    for name, word in (("Conn_RvrtTms", 60), ("WMaxLim_Ena", 1), ("WMaxLimPct", 2500), ("WMaxLimPct_RvrtTms", 60)):
        block[controls.points[name].offset - controls.Conn_WinTms.offset] = word
    bus.roof.write(first, block.tobytes())
    assert bus.kw() == [200, 0]


def test_a_ramp_time_spreads_a_change_and_its_reversion(bus):
    write(bus.roof, 123, WMaxLimPct=50, WMaxLim_Ena=1, WMaxLimPct_RmpTms=4, WMaxLimPct_RvrtTms=10)
    bus.time_s = 1
    write(bus.roof, 123, WMaxLimPct=50)  # saying it again starts the timer anew, but not the ramp
    for bus.time_s, kw in ((1, 700), (3, 500), (10, 400), (12, 500), (15, 800)):
        assert bus.kw() == [kw, 0]


def test_a_timer_stands_still_while_its_function_is_disabled(bus):
    write(bus.roof, 704, WMaxLimPctEna=1, WMaxLimPct=25, WMaxLimPctRvrt=0, WMaxLimPctEnaRvrt=1, WMaxLimPctRvrtTms=3)
    write(bus.roof, 704, WMaxLimPctEna=0)
    bus.time_s = 10
    assert bus.kw() == [800, 0] and read(bus.roof, 704, "WMaxLimPctEna", "WMaxLimPctRvrtRem") == [0, 0]
    write(bus.roof, 704, WMaxLimPctEna=1)
    for bus.time_s, kw in ((12, 200), (13, 0)):
        assert bus.kw() == [kw, 0]


def test_only_the_functions_of_holding_registers_are_served(bus):
    cap = bus.roof.models[123][0].model_addr + bus.roof.models[123][0].WMaxLimPct.offset
    with socket.create_connection(("127.0.0.1", bus.port), timeout=30) as link:

        def ask(pdu):
            link.sendall(pack(">HHHB", 1, 0, len(pdu) + 1, 1) + pdu)
            return link.recv(300)[7:]

        assert ask(pack(">BHHHHBH", 23, 10, 1, cap, 1, 2, 3000)) == bytes([0x80 + 23, 2])  # it reads outside the map
        assert read(bus.roof, 123, "WMaxLimPct") == [100]
        assert ask(pack(">BHHHHBH", 23, cap, 1, cap, 1, 2, 3000)) == pack(">BBH", 23, 2, 3000)
        others = [pack(">BHH", code, 40_000, 1) for code in (1, 2, 4)] + [bytes([code]) for code in (7, 11, 12, 17)]
        others += [pack(">BHH", 8, 0, 1), pack(">BBBHHH", 20, 7, 6, 1, 0, 1), pack(">BBBHHHH", 21, 9, 6, 1, 0, 1, 5)]
        for pdu in [*others, pack(">BH", 24, 40_000), bytes([43, 14, 1, 0])]:
            assert ask(pdu) == bytes([0x80 + pdu[0], 1])


def test_timers_revert_and_a_write_starts_them_anew(bus):
    write(bus.roof, 123, WMaxLimPct=10, WMaxLim_Ena=1, WMaxLimPct_RvrtTms=10)
    write(bus.roof, 704, VarSetEna=1, VarSetPct=-50, VarSetPctRvrt=-10, VarSetEnaRvrt=1, VarSetRvrtTms=12)
    bus.time_s = 9
    write(bus.roof, 123, WMaxLimPct=20)
    bus.roof.models[704][0].read()
    assert bus.roof.models[704][0].VarSetRvrtRem.value == 3
    for bus.time_s, kw in ((11, [160, -400]), (18, [160, -80]), (19, [800, -80])):
        assert kw == bus.kw()


def test_a_bad_write_gets_an_exception_and_changes_nothing(bus):
    controls, before = bus.roof.models[704][0], bus.roof.read(40_000, 480)
    at = {name: controls.model_addr + point.offset for name, point in controls.points.items()}
    readings = bus.roof.models[103][0]
    for address, words, code in (
        (at["WMaxLimPctEna"], [1, 15_000], 3),  # 150%, behind a good value
        (at["VarSetMod"], [5], 3),
        (at["AntiIslEna"], [1], 3),
        (at["VarSet"], [1], 2),  # half of it
        (at["WMaxLimPct_SF"], [0], 2),
        (readings.model_addr + readings.W.offset, [0], 2),
    ):
        with pytest.raises(ModbusClientException, match=f"exception:? {code}"):
            bus.roof.write(address, b"".join(word.to_bytes(2) for word in words))
    assert bus.roof.read(40_000, 480) == before and (bus.gateway.commands, bus.gateway.refused) == (0, 6)


def test_rubbish_and_silence_from_one_client_stop_no_other(bus):
    rng = np.random.default_rng(0)
    with contextlib.ExitStack() as stack:
        for message in (b"", b"\x00\x01\x00", b"\x00\x01\x00\x00\x00\x06\x01\x63\x00\x00\x00\x01", rng.bytes(5000)):
            stack.enter_context(socket.create_connection(("127.0.0.1", bus.port))).sendall(message)
        write(bus.roof, 704, WMaxLimPct=50, WMaxLimPctEna=1)
    assert bus.kw() == [400, 0]


def test_with_no_client_the_units_give_all_and_the_verdict_says_so(run):
    result = run(
        "normal", 0.2, KEYS | {"controller": {"type": "sunspec", "listen": "127.0.0.1:0"}, "time.start_up_s": 0}
    )
    assert result.array("der/p_kw", -1).tolist() == [400, 0]
    assert verdict(result.figures(0)).limits.startswith("No client sent a command")


def test_a_port_in_use_and_a_settled_run_are_refused(run):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(cosim.RunError, match="in use"):
        run("normal", 1, {"controller": {"type": "sunspec", "listen": f"127.0.0.1:{taken.getsockname()[1]}"}})
    with pytest.raises(cosim.InputError, match="real time"):
        cosim.load_scenario("summer_day", {"controller.type": "sunspec"})


def test_the_example_holds_a_binding_limit_from_another_process(tmp_path):
    """The bundled scenario, with its clocks ten times as fast."""
    quick = ["time.step_s=0.1", "controller.period_s=0.2", "plant.response_s=0.22", "time.duration_s=10"]
    quick += ["measurement.delay_s=0.2", "link.delay_s=0.2", "link.jitter_s=0.1", "time.start_up_s=7"]
    quick += ["profiles.pv.cloud_cover=0", "plant.protection=none"]
    serving = ["controller.type=sunspec", "controller.listen=127.0.0.1:0", "controller.wait_s=300"]
    command = [*COSIM, "run", "field", "-q", "-o", tmp_path / "run.h5", *(f"--set={key}" for key in quick + serving)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        address = next(found[0] for line in server.stderr if (found := re.search(r"127\.0\.0\.1:\d+", line)))
        example = Path(__file__).parents[3] / "examples/sunspec_client.py"
        subprocess.run([sys.executable, example, address, "field", *quick], check=True, timeout=300)
    with cosim.open_result(tmp_path / "run.h5") as result:
        figures = result.figures(0)
    assert figures.fieldbus.commands > 100 and figures.fieldbus.refused == 0
    assert figures.limits_held and figures.voltage.highest.pu > 1.035 and figures.energy.peak_curtailment.kw > 500
