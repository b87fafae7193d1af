# Rooftop PV on a rural low-voltage feeder, whose 160 kVA transformer is the limit: pc keeps it at its rating.
#
# The network is "rural_1" of Lindner et al. (2016), derived from German feeders. With --set controller.type=droop the
# same sun overloads the transformer, because a droop sees only its own voltage.
seed: 0
time: {start: "12:00:00", duration_s: 30, step_s: 0.02}
grid:
  source: pandapower:create_synthetic_voltage_control_lv_network
  base_mva: 0.01        # near a unit's size, so that only the limits hold power back
  load_scale: 0.5
ders:
  - {name: PV, type: pv, spread: 0.5, rating_kw: 22, inverter_kva: 22, capability: circle}
profiles:
  pv: {type: stochastic, cloud_cover: 0.3}
objective: {max_loading: 1.0}
controller: {sensitivities: ac}
