# A district of 10,000 buses with PV at 30% of them, under broken cloud, at the paper's step of 0.02 s.
seed: 0
time: {duration_s: 20, step_s: 0.02}
grid:
  source: synthetic:10000
  base_mva: 0.01        # near a unit's size, so that curtailment counts against the voltage terms of so many buses
  load_scale: 0.4
ders:
  - {name: PV, type: pv, spread: 0.3, rating_kw: 14}   # one unit at each of 3,000 buses
profiles:
  pv: {type: stochastic, cloud_cover: 0.3}
record: {every: 50}
