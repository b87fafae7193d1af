# Large units and a light load: the upper voltage limit binds, and the linear model is visibly wrong.
extends: normal
grid:
  base_mva: 1         # curtailment now weighs far more than voltage deviation, so only the limit holds power back
  der_scale: 2.4      # 1.56 MW units
  load_scale: 0.375   # 0.3 of nominal at noon
