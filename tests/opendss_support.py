"""Scripts for the tests of unbalanced feeders, and the plain engine to hold our results against."""

import re
from pathlib import Path

import dss
import numpy as np
import pandas as pd

from cosim.scenario.text.bundle import bundled
from grid_models.readers import read_network

HILLSIDE = bundled()["unbalanced"].with_name("hillside.dss")

SMALL = """\
Clear
New Circuit.small bus1=s basekv=12.47 pu=1.02
New Line.one bus1=s bus2=a length=2 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.2
New Load.one bus1=a.1 phases=1 kv=7.2 kw=300 kvar=100
{more}
Set VoltageBases=[12.47 0.48 0.416 0.24 0.208]
CalcVoltageBases
"""

#: What a feeder can hold beside Hillside's elements, each as lines to add to `SMALL`.
FEATURES = {
    "load models": "\n".join(
        f"New Load.m{model}_{k} bus1=a.{1 + model % 3} phases=1 kv={kv} kw=90 kvar=40 model={model} cvrwatts=0.8 "
        "cvrvars=3 zipv=[0.2 0.3 0.5 0.6 0.3 0.1 0]"
        for model in range(1, 9)
        for k, kv in enumerate((6.6, 7.2, 8.4, 16))  # above the band, inside it, below it, and far below
    ),
    "multiplier": """
        New Load.f bus1=a kv=12.47 kw=200 status=fixed
        New Load.q bus1=a kv=12.47 kw=90 model=6
        Set loadmult=0.7""",
    "unearthed": """
        New Transformer.t buses=[a b] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4
        New Line.pair bus1=b.1.3 bus2=c.1.3 phases=2 length=0.05 units=km
        New Load.b bus1=b conn=delta kv=0.48 kw=150
        New Load.c bus1=c.1.3 phases=1 conn=delta kv=0.48 kw=40""",
    "open delta": """
        New Transformer.t1 phases=1 buses=[a.1 b.1.2] kvs=[7.2 0.48] kvas=[100 100] xhl=2
        New Transformer.t2 phases=1 buses=[a.2 b.2.3] kvs=[7.2 0.48] kvas=[100 100] xhl=2
        New Load.b bus1=b conn=delta kv=0.48 kw=90""",
    "neutral": """
        New Transformer.t buses=[a b.1.2.3.4] conns=[delta wye] kvs=[12.47 0.416] kvas=[400 400] xhl=4
        New Reactor.earth phases=1 bus1=b.4 bus2=b.0 r=2 x=0
        New Wiredata.w rac=0.3 runits=km gmrac=0.5 gmrunits=cm diam=1.3 radunits=cm normamps=250
        New Linegeometry.g nconds=4 nphases=4 units=m cond=1 wire=w x=0 h=8 cond=2 wire=w x=0.3 h=8
        ~ cond=3 wire=w x=0.6 h=8 cond=4 wire=w x=0.9 h=8
        New Line.four bus1=b.1.2.3.4 bus2=c.1.2.3.4 geometry=g length=0.2 units=km
        New Load.c bus1=c.2.4 phases=1 kv=0.24 kw=20""",
    "generators": """
        New Generator.diesel bus1=a kv=12.47 kw=200 pf=0.9 conn=delta
        New Generator.roof bus1=a.2 phases=1 kv=6.4 kw=100 pf=1
        New PVSystem.field bus1=a.3 phases=1 kv=7.2 pmpp=150 kva=160 irradiance=0.8
        New Storage.bank bus1=a kv=12.47 kwrated=60 kva=60 kwhrated=200 %stored=50 state=charging""",
    "mesh": """
        New Line.two bus1=a bus2=b length=1 units=km
        New Line.three bus1=b bus2=c length=1 units=km
        New Reactor.series bus1=c bus2=d r=0.2 x=1
        New Line.back bus1=d bus2=s length=3 units=km
        New Line.twin bus1=a bus2=b length=2 units=km
        New Reactor.shunt bus1=c kv=12.47 kvar=100 rp=9000
        New Load.c bus1=c.2 phases=1 kv=7.2 kw=500""",
    "two sources": """
        New Vsource.other bus1=far basekv=12.47 pu=1.01 angle=-1
        New Line.two bus1=a bus2=far length=3 units=km""",
    "three windings": """
        New Transformer.t windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 0.416 0.48] kvas=[500 300 200]
        New Load.b bus1=b.1 phases=1 kv=0.24 kw=40
        New Load.c bus1=c conn=delta kv=0.48 kw=90""",
    "autotransformer": """
        New AutoTrans.t phases=3 windings=2 buses=[a b] conns=[s w] kvs=[12.47 0.48] kvas=[900 900] xhx=3
        New Load.b bus1=b.1 phases=1 kv=0.277 kw=100""",
    "growth": "Set year=4 %growth=5",
    "allocated": "New Load.x bus1=a.2 phases=1 kv=7.2 xfkva=300 allocationfactor=0.6 pf=0.9",
    "open switch": """
        New Line.two bus1=a bus2=b length=1 units=km
        New Line.spare bus1=s bus2=b length=4 units=km enabled=no
        New Load.b bus1=b kv=12.47 kw=100
        Open Line.two 2""",
}


def write(folder, more="", name="Master.dss"):
    path = Path(folder) / name
    path.write_text(SMALL.format(more=more))
    return path


def network(path):
    return read_network(str(path), Path()).unbalanced


def with_own_series(text, mode, step_s, steps, first_s=None, options=""):
    """Return a script that ends by solving a time series, with a monitor at both ends of each of its lines.

    The first row is at `first_s`, or else one step after midnight, as in OpenDSS.
    """
    lines = re.findall(r"new line\.(\S+)", text, re.IGNORECASE)
    monitors = [f"New Monitor.{line}_{end} element=line.{line} terminal={end}" for line in lines for end in (1, 2)]
    clock = "" if first_s is None else f"hour=0 sec={first_s - step_s}"
    precision = "Set tolerance=1e-10 maxiterations=300 maxcontroliter=100"
    series = f"Set mode={mode} stepsize={step_s}s number={steps} {clock} {options}"
    return "\n".join([text, *monitors, precision, series, "Solve", ""])


def monitored_voltages(path):
    """Run a script untouched in a plain engine, and return what its monitors saw [p.u.], with a column for each node.

    The engine gives up at a row in which its controls hunt. The rows before that one are returned.
    """
    dss.DSS.AllowChangeDir = False
    context = dss.DSS.NewContext()
    circuit = context.ActiveCircuit
    rows = slice(None)
    try:
        context.Text.Command = f'redirect "{path}"'
    except dss.DSSException as error:
        assert "Max Control Iterations" in str(error)
        rows = slice(-1)
    columns = {}
    for monitor in circuit.Monitors:
        volts = monitor.AsMatrix()[rows, 2::2]  # the magnitudes, after the hour and the second
        end = monitor.Terminal - 1
        circuit.SetActiveElement(monitor.Element)
        line = circuit.ActiveCktElement
        site = line.BusNames[end].partition(".")[0]
        numbers = line.NodeOrder.reshape(2, -1)[end]
        circuit.SetActiveBus(site)
        for conductor, number in enumerate(numbers):
            columns[f"{site}.{number}"] = volts[:, conductor].astype(float) / (1000 * circuit.ActiveBus.kVBase)
    return pd.DataFrame(columns)


def gap_from_monitors(result, path):
    """Return the largest difference between a run's voltages and those of a script's own monitors [p.u.]."""
    theirs = monitored_voltages(path)
    ours = result["bus/v_ac_pu"][theirs.columns].to_numpy()
    return abs(ours[: len(theirs)] - theirs.to_numpy()).max()


class PlainEngine:
    """dss-python on a script of ours, as anyone would use it: solved once with its controls, which then rest."""

    def __init__(self, path):
        dss.DSS.AllowChangeDir = False
        self.context = dss.DSS.NewContext()
        self.circuit = self.context.ActiveCircuit
        self.run(f'redirect "{path}"', "set tolerance=1e-10 maxiterations=300 maxcontroliter=100", "solve")
        self.run("set controlmode=off")

    def run(self, *commands):
        for command in commands:
            self.context.Text.Command = command

    def solve(self):
        self.run("solve")
        assert self.circuit.Solution.Converged

    def voltages(self, names):
        """At nodes named as in an archive [p.u.]."""
        found = []
        for name in names:
            site, _, numbers = name.partition(".")
            self.circuit.SetActiveBus(site)
            bus = self.circuit.ActiveBus
            volts = dict(zip(map(str, bus.Nodes), bus.Voltages.view(complex), strict=True))
            one, _, other = numbers.partition("-")
            span = np.sqrt(3) if other in ("1", "2", "3") else 1.0
            found.append(abs(volts[one] - volts.get(other, 0)) / (1000 * bus.kVBase * span))
        return np.array(found)

    def amps(self, element):
        """In each conductor, by terminal."""
        self.circuit.SetActiveElement(element)
        selected = self.circuit.ActiveCktElement
        return abs(selected.Currents.view(complex)).reshape(selected.NumTerminals, -1)
