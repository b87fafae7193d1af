"""This package turns a YAML file into a validated scenario. Start reading at `load.py`."""
