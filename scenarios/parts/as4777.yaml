# The volt-var and volt-watt curves of AS/NZS 4777.2:2020 for the region Australia A, in every inverter.
#
# Source: the test scripts BuiMCanmet/DR_AS-NZS-Scripts. The standard's own text was not consulted.
# Some versions of those scripts start volt-watt at 256 V, so check the 253 V against your network's rules.
# The corners are in volts, and stand here as shares of 230 V. Extending this part converts them to the base of the units' buses.
# Not set: the response times, which stay those of IEEE 1547, and the standard's protection, which is plant.protection: as4777.
controller:
  type: droop
  volt_var_pu: [0.9, 0.95652174, 1.04347826, 1.12173913]   # 207, 220, 240 and 258 V
  volt_var_share: [0.44, 0.6]                              # of the kVA, supplied and absorbed
  volt_watt_pu: [1.1, 1.13043478]                          # 253 and 260 V
  volt_watt_floor: 0.2
plant:
  capability: circle
