"""This package lets the user's own program step a run, where `cosim.running` runs one from start to finish.

    simulation.py    `Simulation`: the caller sends setpoints, and gets the next observation
    gym.py           the same loop as a Gymnasium environment
    environment.py   `make_env`, which creates that environment
    reward.py        its default reward
    truth.py         the feeder's true state, as both show it to users

Both step `cosim.loop.core.Core` directly, with no mosaik.
"""
