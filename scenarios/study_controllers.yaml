# Every controller over 20 seeds, under broken cloud with the upper voltage limit in play.
scenario: overvoltage
set:
  profiles.pv: {peak: 1, cloud_cover: 0.5, cloud_depth: 0.57, correlation: 0.83}
  profiles.wind: {mean_speed_ms: 10.5, turbulence: 0.1, correlation: 0.83}
  record.every: 7   # smaller archives; 7 does not divide the second at which two rivals sample
vary:
  controller:
    - {type: pc}
    - {type: exact}
    - {type: discrete_pc}
    - {type: primal_dual}
    - {type: primal_dual, iterations: 5}
    - {type: droop}
    - {type: none}
  seed: {from: 1, to: 20}
