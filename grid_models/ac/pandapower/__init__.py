"""This package holds the plant for balanced networks, on pandapower.

Start with `network`, which implements `PlantNetwork`, and `plant`, which has the two solvers. `conversion` makes the
`Feeder`, with the help of `demand` for loads, `windings` for three-winding transformers and `loading` for ratings.
`adoption` turns generators into DERs, `taps` covers tap changers and switched shunts, and `simbench` adds profiles.
Only `internals` uses pandapower's private parts.

Throughout, `net` is a pandapower network.
"""
