"""These modules build a scenario's feeder, with its ratings, its voltage controls and its DERs."""
