import logging
import subprocess
import sys

CYCLE_AFTER_PRELOAD = """
import gc
from cosim.cli.scenarios import preload
preload()
print(gc.isenabled(), gc.get_freeze_count() > 100_000)

class Controller:
    def __del__(self):
        print("finalised")

controller = Controller()
controller.itself = controller
del controller
"""


def test_only_the_libraries_are_exempt_from_garbage_collection():
    ended = subprocess.run([sys.executable, "-c", CYCLE_AFTER_PRELOAD], capture_output=True, text=True, check=True)
    assert ended.stdout == "True True\nfinalised\n"


def test_quiet_hides_the_line_about_compiling(cli):
    for options, shown in ((["-q"], False), ([], True)):
        cli("run", "missing.yaml", *options)
        assert logging.getLogger("grid_models.compiled").isEnabledFor(logging.WARNING) == shown
