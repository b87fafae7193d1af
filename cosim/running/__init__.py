"""This package runs a scenario from start to finish, with its own controller.

    runner.py              `run`: chooses the loop, paces it, and leaves an archive whatever ends it
    world.py               the loop as a mosaik world, whose controller may be in another process
    controller_server.py   that other process: `cosim serve`

Runs that the user's own program steps are in `cosim.stepping`.
"""
