"""Generated scripts with regulators and switched capacitors, and runs of them with no controller."""

import numpy as np

import cosim

ROWS = 48

FEEDER = """\
New Circuit.t bus1=src basekv=12.47 pu=1.0 MVAsc3=900 MVAsc1=900
New Linecode.c r1=0.3 x1=0.6 r0=0.6 x0=1.4 c1=9 c0=4 units=km
New Line.up bus1=src bus2=m linecode=c length=2 units=km
New Transformer.r buses=[m h] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5 ppm=0 {transformer}
New Transformer.earth buses=[h spare] conns=[wye delta] kvs=[12.47 12.47] kvas=[3000 3000] xhl=3
New Line.a bus1=h bus2=b linecode=c length=3 units=km
New Transformer.s phases=1 buses=[b.2 c.2] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1
New Line.b bus1=c.2 bus2=d.2 phases=1 r1=0.6 x1=0.7 r0=0.6 x0=0.7 length=4 units=km
New LoadShape.load npts={rows} sinterval={step_s} mult={load}
New LoadShape.sun npts={rows} sinterval={step_s} mult={sun}
New Load.b bus1=b kv=12.47 kw=2100 kvar=1300 daily=load {band}
New Load.b3 bus1=b.3 phases=1 kv=7.2 kw=330 kvar=120 daily=load {band}
New Load.d bus1=d.2 phases=1 kv=7.2 kw=410 kvar=170 daily=load {band}
New Generator.pv bus1=b kv=12.47 kw={pv_kw} pf=1 daily=sun {band}
New Capacitor.k bus1=b kv=12.47 kvar=900 {bank}
Set VoltageBases=[12.47]
CalcVoltageBases
New RegControl.r transformer=r {regulator}
New RegControl.s transformer=s winding=2 vreg=122 band=2.5 delay={second_delay_s}
New CapControl.k capacitor=k {capacitor}
{more}
"""


def _stated(rng, always, sometimes):
    chosen = always | {name: value for name, value in sometimes.items() if rng.random() < 0.4}
    return {name: round(value, 3) if isinstance(value, float) else value for name, value in chosen.items()}


def regulator_settings(rng):
    between, one_of = rng.uniform, lambda *values: values[rng.integers(len(values))]
    settings = _stated(
        rng,
        {"winding": 2, "vreg": between(119, 125), "band": one_of(0.5, 1.2, 2, 3), "delay": one_of(0, 7, 15, 30)},
        {
            "ptratio": between(59, 61),
            "ctprim": between(200, 500),
            "r": between(0, 3),
            "x": between(-1, 4),
            "tapdelay": one_of(0, 1, 6, 12),
            "maxtapchange": one_of(0, 1, 2, 3, 5),
            "inversetime": "yes",
            "vlimit": between(122, 126),
            "ptphase": one_of(2, 3, "max", "min"),
            "tapnum": one_of(-6, 3),
            "reversible": "yes",
            "revvreg": between(118, 123),
            "revband": between(1.5, 4),
            "revr": between(0, 2),
            "revx": between(0, 2),
            "revthreshold": between(20, 600),
            "revdelay": one_of(3, 20),
            "revneutral": "yes",
            "cogen": "yes",
            "rev_z": between(0, 2),
        },
    )
    for rare in ({"ldc_z": 2.5}, {"tapwinding": 1}, {"bus": "b.3", "remoteptratio": 59, "ptphase": 1}):
        settings |= rare if rng.random() < 0.2 else {}
    return settings


def capacitor_settings(rng, step_s):
    between, one_of = rng.uniform, lambda *values: values[rng.integers(len(values))]
    hours = ROWS * step_s / 3600
    kind, on, off = one_of(
        ("voltage", between(116, 120), between(123, 126)),
        ("current", between(1.6, 2.2), between(0.7, 1.1)),
        ("kvar", between(500, 900), between(-700, -500)),
        ("pf", between(0.85, 0.97), -between(0.8, 0.97)),
        ("time", between(0.1, 0.9) * hours, between(0.1, 0.9) * hours),
    )
    element, terminal = one_of(("line.a", 1), ("line.a", 1), ("line.up", 1), ("transformer.r", 1), ("line.a", 2))
    if kind == "voltage":
        element, terminal = one_of(("line.a", 2), ("capacitor.k", 1), ("load.b", 1))
    return _stated(
        rng,
        {"element": element, "terminal": terminal, "type": kind, "onsetting": on, "offsetting": off},
        {
            "ptratio": between(59, 61),
            "ctratio": between(50, 70),
            "delay": one_of(0, 4, 22, 40),
            "delayoff": one_of(0, 5, 26),
            "deadtime": one_of(0, 18, 60),
            "voltoverride": "yes",
            "vmax": between(124, 127),
            "vmin": between(114, 119),
            "vbus": "b",
            "ctphase": one_of(2, 3, "avg", "max", "min"),
            "ptphase": one_of(2, 3, "avg", "max", "min"),
            "pctminkvar": between(10, 120),
        },
    )


def generated(seed, step_s, more=""):
    rng = np.random.default_rng(seed)

    def shape(low, high):
        """Plateaus, with a little noise."""
        levels = np.repeat(rng.uniform(low, high, ROWS), rng.integers(2, 12, ROWS))[:ROWS]
        return (levels.clip(0) * rng.uniform(0.97, 1.03, ROWS)).round(4).tolist()

    def text(settings):
        return " ".join(f"{name}={value}" for name, value in settings.items())

    regulator, capacitor = regulator_settings(rng), capacitor_settings(rng, step_s)
    windings = rng.choice(["wye wye"] * 4 + ["delta delta", "delta wye", "wye delta"])
    if windings.endswith("delta"):
        regulator["ptratio"] = 104
        regulator |= {"bus": "b.3.1", "remoteptratio": 103} if "bus" in regulator else {}
        regulator.pop("bus", None) if windings == "wye delta" else None
    bank = f"numsteps={rng.choice([1, 1, 3])} conn={rng.choice(['wye', 'wye', 'delta'])}"
    if "delta" in bank and str(capacitor.get("ptphase", 1)).isdecimal():
        capacitor["ptratio"] = 104
    taps = rng.choice(["", "wdg=2 numtaps=16", "wdg=2 maxtap=1.05 mintap=0.95"])
    return FEEDER.format(
        transformer=f"conns=[{windings}] leadlag={rng.choice(['lead', 'lag'])} {taps}",
        rows=ROWS,
        step_s=step_s,
        load=shape(0.1, 1.4),
        sun=shape(-0.6, 1.0),
        band="vminpu=0.6 vmaxpu=1.4",
        pv_kw=rng.choice([300, 3500]),
        bank=bank,
        regulator=text(regulator),
        second_delay_s=rng.choice([7, 15, 45]),
        capacitor=text(capacitor),
        more=more,
    )


def run_without_control(path, rows, step_s, settle=False, **grid):
    """From the end of the first step after midnight, where the engine's series has its first row.

    Returns the result, and the notices about the profiles.
    """
    start = f"{step_s // 3600:02}:{step_s // 60 % 60:02}:{step_s % 60:02}"
    scenario = {
        "time": {"start": start, "duration_s": rows * step_s, "step_s": step_s, "settle": settle},
        "grid": {"source": str(path), "base_mva": 1, "adopt_profiles": True, "controls": "active", **grid},
        "controller": {"type": "none"},
        "record": {"reference": False},
    }
    loaded = cosim.load_scenario(scenario)
    notices = " ".join(each for each in loaded.notices if each.startswith("grid.adopt_profiles"))
    return cosim.run(loaded, path.with_suffix(".h5"), force=True), notices
