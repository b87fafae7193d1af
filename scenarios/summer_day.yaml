# A sunny day in steps of 30 minutes, each row settled: the scenario for cosim capacity.
time: {start: "2025-06-21 00:00", duration_s: 86400, step_s: 1800, settle: true}
grid:
  source: ieee33
  base_mva: 1
  load_scale: 0.5   # the evening peak then stays above 0.95 p.u., with no help from PV
  ratings: [{buses: [0, 1], max_a: 250}, {buses: [5, 6], max_a: 120}]
ders:
  - {name: PV17, type: pv, bus: 17, rating_kw: 1000, inverter_kva: 1100, capability: circle}
  - {name: PV24, type: pv, bus: 24, rating_kw: 1000, inverter_kva: 1100, capability: circle}
  - {name: PV32, type: pv, bus: 32, rating_kw: 1000, inverter_kva: 1100, capability: circle}
profiles:
  pv: {sunrise_h: 5, sunset_h: 21, cloud_cover: 0.1}
objective: {gamma: 0, cost_q: 0.1}   # curtail only for a limit, and lean on reactive power
