time: {start: "2025-06-21 06:00", duration_s: 43200, step_s: 3600, settle: true}
grid:
  source: village.m
  base_mva: 1
  load_scale: 0.4
  ratings: [{buses: [1, 2], max_a: 120}]
ders:
  - {name: farm, type: pv, bus: 4, rating_kw: 1500, inverter_kva: 1600, capability: circle}
  - {name: roofs, type: pv, bus: 6, rating_kw: 600}
profiles:
  pv: {cloud_cover: 0}
objective: {gamma: 0, cost_q: 0.01}   # curtail only for a limit, and use reactive power first
