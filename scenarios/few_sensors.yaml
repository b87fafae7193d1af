# What a utility really has: voltmeters at the units only, and loads that it knows to 30%.
extends: overvoltage
measurement:
  buses: units        # and the substation
  load_error: 0.3
controller: {sensitivities: ac}
