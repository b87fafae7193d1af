# The paper's third experiment: at 30 s the lateral behind line 5-25 moves to a new line from bus 8.
extends: normal
events:
  # The paper gives no impedance for the new line. This is that of the feeder's short ties.
  - {at_s: 30, type: reconfigure, open: [[5, 25]], close: [{buses: [8, 29], r_ohm: 0.5, x_ohm: 0.5}]}
