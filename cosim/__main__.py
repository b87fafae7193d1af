"""This module makes `python -m cosim` the same as the command `cosim`."""

from cosim.cli import main

if __name__ == "__main__":
    main()
