# Over DER size and load: where the linear model is safe, where only feedback saves it, and where limits break anyway.
scenario: normal
set:
  time.duration_s: 10
  grid.base_mva: 1               # the limits, not the voltage term, decide what the units do
  grid.reactance_sigma_ohm: 0    # exact line data, so that linearisation is the model's only fault
  controller.sensitivities: rated
  record.every: 5
vary:
  grid.der_scale: [0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3]           # times 650 kW
  grid.load_scale: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2]      # at noon the load is 0.8 times this
  controller.feedback: [false, true]
