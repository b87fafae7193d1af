"""The loop in a mosaik world, from start to finish, in one process or two."""
