# Published base cases, each with its source and the tolerance that its digits allow.
- network: case33bw
  source: Baran and Wu's 33-bus feeder, as MATPOWER's case33bw solves (its bus 18 is pandapower's 17)
  loss_kw: {value: 202.677, tolerance: 0.0005}
  lowest_pu: {value: 0.91309, tolerance: 0.000005, bus: 17}
