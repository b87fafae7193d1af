# The paper's second experiment: PV28 stops at 25 s and is back 10 s later, and the battery steps in.
extends: normal
events:
  - {at_s: 25, type: der_outage, der: PV28, duration_s: 10}
