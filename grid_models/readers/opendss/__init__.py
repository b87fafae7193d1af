"""Open an OpenDSS script as data: it runs no program, loads no library, and writes nothing of the user's."""

from pathlib import Path

from grid_models.ac.opendss.network import OpenDssNetwork
from grid_models.errors import FeederError
from grid_models.readers.findings import Findings
from grid_models.readers.opendss.transcriber import Transcriber


def read_opendss(path: Path, findings: Findings) -> tuple[OpenDssNetwork, list[Path]]:
    """The network, and every file that was read for it."""
    transcriber = Transcriber(findings)
    try:
        script = transcriber.transcribe(path)
    except OSError as error:
        raise findings.fatal(f"{error.filename} cannot be read ({error.strerror}); check its permissions") from None
    script.dry_run()
    try:
        return OpenDssNetwork(script), list(transcriber.files)
    except FeederError:
        raise
    except Exception as error:  # the engine accepts values that no check foresaw
        raise findings.fatal(
            f"the circuit cannot be used ({type(error).__name__}: {error}); check that OpenDSS can solve it"
        ) from error
