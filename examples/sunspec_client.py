"""`PCController` as a Modbus client, in a process of its own. In two terminals:

    cosim run field --set controller.type=sunspec --set controller.wait_s=60
    python examples/sunspec_client.py 127.0.0.1:5020 field

The scenario gives it only what a planner has: the rated feeder, the nameplates, the objective and the expected load.
Further arguments are overrides, as for --set. It stops when the devices go away.
"""

import contextlib
import itertools
import sys
import time

import numpy as np
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientError

import cosim
from controllers import Conditions, Measurement, Observation, PCController

IN_VARS = 4  # of `VarSetMod`
LOAD_AT_NOON = 0.8  # of the evening peak


def connected(host, port, unit_id):
    device = SunSpecModbusClientDeviceTCP(slave_id=unit_id, ipaddr=host, ipport=port)
    device.scan()
    device.connect()  # the scan has closed its connection
    return device


def command(inverter, share_of_p, var):
    controls = inverter.models[704][0]
    controls.WMaxLimPctEna.value, controls.WMaxLimPct.cvalue = 1, 100 * share_of_p
    controls.VarSetEna.value, controls.VarSetMod.value, controls.VarSet.cvalue = 1, IN_VARS, var
    controls.write()


def mean_phase_volts(readings):
    """A phase that the inverter lacks reads 0 V."""
    volts = [readings.PhVphA.cvalue, readings.PhVphB.cvalue, readings.PhVphC.cvalue]
    return sum(volts) / max(np.count_nonzero(volts), 1)


def sample(setup, inverters, meter, time_s, load):
    feeder, watt = setup.feeder, 1000 * setup.feeder.base_kw
    readings, totals = [inverter.models[103][0] for inverter in inverters], meter.models[203][0]
    for model in (*readings, totals):
        model.read()
    volts = np.full(feeder.n_buses, np.nan)
    volts[feeder.source] = totals.PhV.cvalue
    volts[setup.fleet.bus] = [mean_phase_volts(each) for each in readings]
    p, q = np.array([(each.W.cvalue, each.VAr.cvalue) for each in readings]).T.copy() / watt
    voltage = volts * np.sqrt(3) / (1000 * feeder.bus_kv)
    return Measurement(time_s, voltage, p, q, *load, feeder.closed, source_p=totals.W.cvalue / watt)


def main(address, name, *overrides):
    scenario = cosim.load_scenario(name, list(overrides))
    setup, (host, _, port) = cosim.Simulation(scenario).setup, address.rpartition(":")
    fleet, feeder = setup.fleet, setup.feeder
    controller = PCController(setup, sensitivities=scenario.settings.controller.sensitivities)
    load = [LOAD_AT_NOON * scenario.settings.grid.load_scale * nominal for nominal in (feeder.load_p, feeder.load_q)]
    full_sun = Conditions(*load, fleet.rating, 0 * fleet.rating, fleet.rating, fleet.circle)

    inverters = []
    for unit_id in range(1, len(fleet) + 1):
        inverters.append(connected(host, int(port), unit_id))
        command(inverters[-1], 0, 0)
    meter, began = connected(host, int(port), len(fleet) + 1), time.monotonic()
    for step in itertools.count():
        time_s = step * setup.period_s
        time.sleep(max(began + time_s - time.monotonic(), 0))
        measured = sample(setup, inverters, meter, time_s, load)
        p, q = controller.step(Observation(time_s, measured, feeder.closed, full_sun, full_sun))
        shares, reactive = np.clip(p / fleet.rating, 0, 1), np.trunc(1000 * feeder.base_kw * q)
        for inverter, share, var in zip(inverters, shares.tolist(), reactive.tolist(), strict=True):
            command(inverter, share, var)


if __name__ == "__main__":
    with contextlib.suppress(ModbusClientError):
        main(*sys.argv[1:])
