"""This package holds the plants, which solve the nonlinear AC power flow that a controller is tested against.

`plant` and `profiles` define what a run needs from a power flow engine. The folder `pandapower` implements that for
balanced networks, with the warm-started solver in `newton`, and the folder `opendss` for unbalanced feeders.
`agreement` checks that the `Feeder` behind the linear models is the network that a plant solves.
"""
