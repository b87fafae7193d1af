time: {start: "12:00:00", duration_s: 30}
grid: {source: village.m, base_mva: 1, load_scale: 0.4}
ders:
  - {name: farm, type: pv, bus: 4, rating_kw: 1500, inverter_kva: 1600}
  - {name: roofs, type: pv, bus: 6, rating_kw: 600}
profiles:
  pv: {type: file, path: sun.csv, column: ghi, scale: 0.001}
events:
  - {at_s: 26, type: load_step, factor: 0.5}
