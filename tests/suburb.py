"""Invented suburbs as OpenDSS scripts, with a service transformer for every few houses, and some of them overloaded."""

import numpy as np

_SIZES_KVA = (15, 25, 37.5, 50, 75)


def suburb(seed, transformers, regulated=False):
    """The script of a 12.47 kV feeder: a three-phase trunk, single-phase laterals, and houses behind transformers.

    About one transformer in twelve is overloaded at the nominal load, and the busiest are shops that never rest.
    """
    random = np.random.default_rng(seed)
    sections = max(3, transformers // 12)
    section_km = random.uniform(3, 8) / sections
    lines = [
        "Clear",
        f"New Circuit.suburb bus1=hv basekv=69 pu={random.uniform(1.01, 1.035):.3f} r1=0.8 x1=7.8 r0=0.9 x0=14.5",
        "New Transformer.substation phases=3 windings=2 buses=(hv, m0) conns=(delta,wye) kvs=(69,12.47)"
        f" kvas=({45 * transformers + 2000},{45 * transformers + 2000}) xhl=7.9 %rs=(0.25,0.25)",
        "New Loadshape.day npts=8 interval=3 mult=(0.4 0.35 0.5 0.45 0.5 0.8 1 0.6)",
        "New Loadshape.shop npts=8 interval=3 mult=(0.9 0.9 1 1 1 1 1 0.9)",
    ]
    if regulated:
        lines.append("New RegControl.oltc transformer=substation winding=2 vreg=123 band=2 ptratio=60 delay=30")
    for k in range(1, sections + 1):
        lines.append(
            f"New Line.trunk{k} bus1=m{k - 1} bus2=m{k} r1=0.25 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0"
            f" length={section_km:.4f} units=km normamps={100 + 1.3 * transformers:.0f}"
        )
    lateral_ends = {}
    for k in range(transformers):
        section, phase = random.integers(1, sections + 1), k % 3 + 1
        start = lateral_ends.get((section, phase), f"m{section}")
        lateral_ends[section, phase] = f"p{k}"
        lines.append(
            f"New Line.lateral{k} phases=1 bus1={start}.{phase} bus2=p{k}.{phase} r1=0.9 x1=0.6 r0=0.9 x0=0.6"
            " c1=0 c0=0 length=0.1 units=km normamps=140"
        )
        lines += _service(random, k, phase, overloaded=k % 12 == 5)
    return "\n".join([*lines, "Set voltagebases=[69,12.47,0.4157]", "Calcv", "Solve", ""])


def _service(random, k, phase, overloaded):
    kva = random.choice(_SIZES_KVA)
    is_shop = overloaded and random.random() < 0.6
    houses = 1 if is_shop else int(random.integers(2, 5))
    loading = random.uniform(1.05, 1.6) if overloaded else random.uniform(0.25, 0.8)
    lines = [
        f"New Transformer.t{k} phases=1 windings=2 buses=(p{k}.{phase}, s{k}.{phase}) kvs=(7.2,0.24)"
        f" kvas=({kva},{kva}) xhl=2 %rs=(0.6,0.6) normhkva={kva}"
    ]
    for house, share in enumerate(random.dirichlet([6] * houses)):
        lines += [
            f"New Line.drop{k}_{house} phases=1 bus1=s{k}.{phase} bus2=h{k}_{house}.{phase} r1=0.6 x1=0.1 r0=0.6"
            f" x0=0.1 c1=0 c0=0 length={random.uniform(0.01, 0.04) / (1 + 3 * is_shop):.4f} units=km normamps=600",
            f"New Load.h{k}_{house} bus1=h{k}_{house}.{phase} phases=1 kv=0.24 kw={0.96 * kva * loading * share:.2f}"
            f" pf=0.96 model={random.choice([1, 1, 2])} vminpu=0.8 vmaxpu=1.2 yearly={'shop' if is_shop else 'day'}",
        ]
    return lines
