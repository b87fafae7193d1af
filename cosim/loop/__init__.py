"""The work of one tick, with no mosaik in it: weather, field, control, recording."""
