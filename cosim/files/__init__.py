"""This package holds what all the reading and writing of users' files shares.

Every other package of `cosim` may import it.

- `decoding` turns the bytes of a scenario or a profile into text.
- `fields` has the types from which the schemas of YAML files are built.
- `arguments` checks the paths and other values that the Python interface is given.
- `output` writes results, so that a failed write never costs an earlier file.
"""
