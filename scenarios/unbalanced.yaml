# An OpenDSS feeder, phase by phase: single-phase PV takes a lateral to its upper limit.
seed: 1
time: {start: "12:00:00", duration_s: 20}
grid:
  source: hillside.dss
  base_mva: 1
  load_scale: 0.6
  controls: active    # the script's regulators and capacitor
ders:
  - {name: farm, type: pv, bus: farm, rating_kw: 900}
  - {name: ridge, type: pv, bus: ridge, phases: [3], rating_kw: 700}
  - {name: orchard, type: pv, bus: orchard, phases: [2, 3], connection: delta, rating_kw: 500}
  - {name: school, type: pv, bus: school, rating_kw: 900}
  - {name: house, type: pv, bus: house, phases: [1, 2], connection: delta, rating_kw: 20}
profiles:
  pv: {cloud_cover: 0.3}
objective:
  gamma: 0            # curtail for the limits only
controller:
  sensitivities: jacobian
events:
  - {at_s: 10, type: der_outage, der: farm, duration_s: 5}
