"""Seeded scripts whose elements move over time."""

import dss
import numpy as np

MODES = ("yearly", "daily", "duty")

NETWORK = """\
Clear
New Circuit.t bus1=s basekv=12.47 pu=1.01 mvasc3=900 mvasc1=800
New Line.a bus1=s bus2=a length=2 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.2
New Line.b bus1=a bus2=b length=2 units=km r1=0.4 x1=0.4 r0=0.8 x0=1.2
{elements}
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def between(low, high):
    return lambda draw: round(draw.rng.uniform(low, high), 3)


def one_of(*values):
    return lambda draw: values[draw.rng.integers(len(values))]


def shape(draw):
    return draw.shape()


def temperatures(draw):
    return draw.temperatures()


def efficiency(draw):
    return draw.curve([0.1, 0.3, 0.6, 1.2], np.sort(draw.rng.uniform(0.85, 0.99, 4)))


YES_NO, POWER_FACTOR = one_of("yes", "no"), one_of(1, 0.95, 0.85, -0.9)
SHAPED = dict.fromkeys(MODES, shape)
BAND = {"vminpu": one_of(0.8, 0.95, 1.03), "vmaxpu": one_of(1.04, 1.2)}
INVERTER = {
    "kva": between(250, 600),
    "pf": POWER_FACTOR,
    "kvar": between(-200, 200),
    "%cutin": between(0, 40),
    "%cutout": between(0, 25),
    "effcurve": efficiency,
    "varfollowinverter": YES_NO,
    "wattpriority": YES_NO,
    "pfpriority": YES_NO,
    "%pminnovars": between(0, 30),
    "%pminkvarmax": between(30, 70),
    "kvarmax": between(20, 200),
    "kvarmaxabs": between(20, 200),
    "%r": between(10, 60),
    "%x": between(0, 60),
    "model": one_of(1, 2),
    "enabled": one_of("yes", "yes", "no"),
    **BAND,
    **SHAPED,
}

#: How each property is drawn. It is given to some elements only, and in any order.
VARIED = {
    "load": {
        "kw": between(-50, 300),
        "pf": POWER_FACTOR,
        "kvar": between(-50, 150),
        "kva": between(50, 300),
        "xfkva": between(100, 500),
        "allocationfactor": between(0.2, 0.9),
        "kwh": between(5000, 40000),
        "kwhdays": between(25, 35),
        "cfactor": between(2, 5),
        "model": one_of(*range(1, 9)),
        "status": one_of("variable", "fixed", "exempt"),
        "cvrwatts": between(0.5, 1.5),
        "cvrvars": between(1, 3),
        "vlowpu": between(0.3, 0.7),
        "enabled": one_of("yes", "yes", "no"),
        **BAND,
        **SHAPED,
    },
    "generator": {
        "kw": between(50, 500),
        "pf": POWER_FACTOR,
        "kvar": between(-150, 150),
        "model": one_of(1, 2, 4, 5),
        "status": one_of("variable", "fixed"),
        "dispmode": one_of("default", "loadlevel", "price"),
        "dispvalue": one_of(0.5, 0.8, 30),
        "forceon": YES_NO,
        "dutystart": between(0, 9),
        "kva": between(500, 900),
        "mva": between(0.5, 0.9),
        "usefuel": YES_NO,
        "fuelkwh": between(500, 5000),
        "%fuel": between(30, 100),
        "%reserve": between(0, 25),
        "refuel": YES_NO,
        "enabled": one_of("yes", "yes", "no"),
        **BAND,
        **SHAPED,
    },
    "pvsystem": {
        "irradiance": between(0.3, 1.2),
        "pmpp": between(200, 700),
        "%pmpp": between(50, 120),
        "temperature": between(0, 70),
        "p-tcurve": lambda draw: draw.curve([0, 25, 75], [1.1, 1, 0.8]),
        "dutystart": between(0, 9),
        **{f"t{mode}": temperatures for mode in MODES},
        **INVERTER,
    },
    "storage": {
        "kw": between(-200, 200),
        "kwrated": between(100, 300),
        "%kwrated": between(50, 100),
        "kwhrated": between(1000, 4000),
        "kwhstored": between(300, 1000),
        "%stored": between(25, 95),
        "%reserve": between(0, 25),
        "state": one_of("idling", "charging", "discharging"),
        "%discharge": between(20, 100),
        "%charge": between(20, 100),
        "%effcharge": between(80, 99),
        "%effdischarge": between(80, 99),
        "%idlingkw": between(0, 3),
        "dispmode": one_of("default", "follow", "follow", "loadlevel", "price", "external"),
        "dischargetrigger": between(0.6, 0.9),
        "chargetrigger": between(0.2, 0.5),
        "timechargetrig": one_of(-1, 2, 6),
        **INVERTER,
    },
    "vsource": {"pu": between(0.98, 1.03), "angle": between(-30, 30)}
    | dict.fromkeys(MODES, lambda draw: draw.shape(0.97, 1.03, plain=True)),
}
OPTIONS = {"loadmult": between(0.5, 1.4), "genmult": between(0.5, 1.2), "year": one_of(2, 5), "%growth": between(1, 6)}
OPTIONS |= {"pricesignal": between(0.1, 40), "defaultdaily": shape, "defaultyearly": shape}
OPTIONS |= {"pricecurve": lambda draw: draw.prices()}
CONNECTIONS = (
    "phases=3 bus1={} kv=12.47 conn=wye",
    "phases=3 bus1={} kv=12.47 conn=delta",
    "phases=2 bus1={}.1.3 kv=12.47",
    "phases=1 bus1={}.2 kv=7.2",
    "phases=1 bus1={}.1.2 kv=12.47 conn=delta",
)


class Draw:
    """One script, for one of the engine's modes. `used` has the properties that it states, as (class, name)."""

    def __init__(self, seed, mode, in_band=False):
        """`in_band` keeps generators at constant power, as adopted units are."""
        self.rng, self.lines, self.used = np.random.default_rng(seed), [], set()
        self._mode, self._in_band = mode, in_band
        self._shapes = []
        self._add("load.first", f"bus1=b kv=12.47 kw=200 {mode}={self.shape(plain=True)}")
        for kind, count in (("load", 5), ("generator", 2), ("pvsystem", 2), ("storage", 2)):
            for number in range(count):
                place = one_of(*CONNECTIONS)(self)
                bus = one_of("a", "b")(self)
                zipv = "zipv=[0.2 0.3 0.5 0.6 0.3 0.1 0]" * (kind == "load")
                self._add(f"{kind}.{kind[0]}{number}", f"{place.format(bus)} {zipv} {self._properties(kind, place)}")
        self._add("load.twin", "like=l0 bus1=b.2.3.1")
        self._add("load.sibling", f"bus1=a kv=12.47 kw=70 kvar=-20 {mode}={self._shapes[0]}")
        self._state("edit vsource.source", self._properties("vsource"))
        self._state("set", " ".join(f"{k}={how(self)}" for k, how in OPTIONS.items() if self.rng.random() < 0.4))
        self.text = NETWORK.format(elements="\n".join(self.lines))

    def _state(self, start, properties):
        if properties:
            self.lines.append(f"{start} {properties}")
            kind = start.split()[-1].partition(".")[0]
            self.used |= {(kind, word.partition("=")[0]) for word in properties.split() if "=" in word}

    def _add(self, name, properties):
        self._state(f"new {name}", properties)
        return name.partition(".")[2]

    def _properties(self, kind, place=""):
        others = {"yearly": [], "daily": ["yearly"], "duty": ["yearly"]}[self._mode]
        names = [name for name in VARIED[kind] if name.removeprefix("t") not in others]
        chosen = [name for name in names if self.rng.random() < (0.7 if name.removeprefix("t") == self._mode else 0.3)]
        if self._mode == "daily" and "daily" not in chosen:
            chosen = [name for name in chosen if name.removeprefix("t") != "duty"]
        if self._in_band and kind != "load":
            chosen = [name for name in chosen if name not in ("model", *BAND)]
        elif kind == "storage" and place == CONNECTIONS[-1]:  # outside its band the engine takes a third of its power
            chosen = [name for name in chosen if name not in BAND]
        return " ".join(f"{name}={VARIED[kind][name](self)}" for name in self.rng.permutation(chosen))

    def _times(self, even=False):
        count = int(self.rng.integers(2, 9))
        hours = np.sort(self.rng.choice(31, count, replace=False))
        uneven = f"interval=0 hour={_array(hours)}"
        spacing = one_of("interval=4", "minterval=150", "sinterval=9000", *[uneven] * (not even))
        return count, f"npts={count} {spacing(self)}"

    def shape(self, low=-0.3, high=1.2, plain=False):
        if self._shapes and not plain and self.rng.random() < 0.3:
            return one_of(*self._shapes)(self)
        count, times = self._times(even=plain)  # the engine starts uneven points from 0, which a source cannot bear
        scale, more = 1, ""
        if not plain:
            scale, more = one_of(
                (1, ""),
                (1, "mean=0.4 stddev=0.2"),
                (1, "interpolation=edge"),
                (200, "action=normalize"),
                (200, "pbase=300 qbase=250 action=normalize"),
                (1, "useactual=yes"),
                (1, "useactual=yes pmax=3 qmax=2"),
            )(self)
            more = f"qmult={_array(scale * self.rng.uniform(0, 1, count))} " * (self.rng.random() < 0.4) + more
        values = scale * self.rng.uniform(low, high, count) * ((self.rng.random(count) < 0.85) | plain)
        name = f"s{len(self.lines)}"
        self._add(f"loadshape.{name}", f"{times} {one_of('mult', 'pmult')(self)}={_array(values)} {more}")
        self._shapes += [name] * (low < 0)
        return name

    def temperatures(self):
        count, times = self._times()
        return self._add(f"tshape.t{len(self.lines)}", f"{times} temp={_array(self.rng.uniform(0, 70, count))}")

    def prices(self):
        count, times = self._times()
        return self._add(f"priceshape.p{len(self.lines)}", f"{times} price={_array(self.rng.uniform(0, 1.2, count))}")

    def curve(self, x, y):
        more = one_of("", "xshift=0.01 yshift=-0.01 xscale=1.1 yscale=0.98")(self)
        return self._add(f"xycurve.c{len(self.lines)}", f"npts={len(x)} xarray={_array(x)} yarray={_array(y)} {more}")


def _array(values):
    return f"[{' '.join(f'{value:.4g}' for value in values)}]"


def property_names(kind):
    """Asked of a plain engine."""
    context = dss.DSS.NewContext()
    context.Text.Command = "new circuit.probe"
    context.Text.Command = f"new {kind}.probe"
    return {name.lower() for name in context.ActiveCircuit.ActiveDSSElement.AllPropertyNames}
