"""This package gives PV, wind and load as functions of time, which are the exogenous inputs of a run.

    stochastic.py      seeded synthetic profiles, for a scenario that has no measured ones
    interpolation.py   measured or synthetic samples as smooth curves, which can be read at any tick
    variability.py     fast clouds and load noise, added to data that are too coarse to have any

The loop evaluates them a block of ticks at a time. Reading users' files is the job of `cosim.tables`, and matching
their columns to buses and DERs that of `cosim.scenario.inputs`.
"""
