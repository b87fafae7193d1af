"""Read an OpenDSS script without letting it run a program, load a library or write to the user's files.

`script_reader` rewrites the script as a list of checked commands. Those are first tried in a subprocess, where a crash
of the engine does no harm, and then given to the plant in `grid_models.ac.opendss`.
"""

from pathlib import Path

from grid_models.ac.opendss.network import OpenDssNetwork
from grid_models.errors import FeederError
from grid_models.progress import begin_reading_step
from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.opendss.script_reader import ScriptReader


def read_opendss(path: Path, diagnostics: Diagnostics) -> tuple[OpenDssNetwork, list[Path]]:
    """Return the circuit of the script at ``path``, and every file that was read for it, the script first."""
    script_reader = ScriptReader(diagnostics)
    try:
        script = script_reader.read(path)
    except OSError as error:
        raise diagnostics.fatal(f"{error.filename} cannot be read ({error.strerror}); check its permissions") from None
    begin_reading_step(f"trying the script's {len(script.commands):,} commands in the OpenDSS engine")
    script.dry_run()
    begin_reading_step("converting the circuit, and checking its base case")
    try:
        return OpenDssNetwork(script), list(script_reader.files)
    except FeederError:
        raise
    except Exception as error:  # the engine accepts values that no check foresaw
        raise diagnostics.fatal(
            f"the circuit cannot be used ({type(error).__name__}: {error}); check that OpenDSS can solve it"
        ) from error
