# Chargers and heat pumps on a rural low-voltage feeder: pc dims the chargers to keep the transformer at its rating.
#
# The network is a typical overhead one of Kerber (2011): 13 houses on 160 kVA. The three profiles are invented, and
# stand for no real customers. With --set controller.type=none the same evening overloads the transformer.
extends: utility
time: {start: "2025-01-15 15:00", duration_s: 32400, step_s: 900, settle: true}
grid:
  source: pandapower:create_kerber_landnetz_freileitung_1
  base_mva: 0.01
  load_scale: 0.5
ders:
  - {name: EV, type: load, spread: 0.85, among: customers, rating_kw: 11, profile: charging, min_kw: 4.2}
  - {name: HP, type: load, spread: 0.5, among: customers, rating_kw: 4, profile: heating, power_factor: 0.95}
profiles:
  load: {type: file, path: winter_evening.csv, column: invented_household}
  charging: {type: file, path: winter_evening.csv, column: invented_charging}
  heating: {type: file, path: winter_evening.csv, column: invented_heating}
objective: {v_min_pu: 0.9, v_max_pu: 1.1}
