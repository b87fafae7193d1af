"""This module imports the libraries that `cosim run` needs, without the garbage collector's cost."""

import gc
import sys
from importlib import import_module

_MODULES = ("cosim.scenario.load", "cosim.running.runner")


def preload() -> None:
    """Import all that a run needs, and exempt it from garbage collection.

    The libraries make half a million objects that live as long as the process. Searching them for garbage, while they
    load, during the run and at exit, takes over a second. What is made later, as by a user's controller, is collected
    as usual.
    """
    if all(name in sys.modules for name in _MODULES) or not gc.isenabled():
        return
    gc.disable()
    try:
        for name in _MODULES:
            import_module(name)
        gc.freeze()
    finally:
        gc.enable()
