# 24 hours with night, sunrise, broken cloud and the evening peak, at a step of 0.6 s.
extends: normal
time: {start: "00:00:00", duration_s: 86400, step_s: 0.6}
grid:
  der_scale: 2
  load_scale: 0.8
profiles:
  pv: {peak: 1, cloud_cover: 0.4, cloud_depth: 0.57, correlation: 0.83}
  wind: {mean_speed_ms: 8.5, turbulence: 0.12, correlation: 0.83}
  load: {noise: 0.02}
record: {every: 25}   # a row each 15 s; extremes, violation times and energies still count every tick
