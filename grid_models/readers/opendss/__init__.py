"""Open an OpenDSS script as data: it runs no program, loads no library, and writes nothing of the user's."""

from pathlib import Path

from grid_models.ac.opendss.network import OpenDssNetwork
from grid_models.readers.findings import Findings
from grid_models.readers.opendss.transcriber import Transcriber


def read_opendss(path: Path, findings: Findings) -> tuple[OpenDssNetwork, list[Path]]:
    """The network, and every file that was read for it."""
    transcriber = Transcriber(findings)
    try:
        script = transcriber.transcribe(path)
    except OSError as error:
        raise findings.fatal(f"{error.filename} cannot be read ({error.strerror}); check its permissions") from None
    return OpenDssNetwork(script), list(transcriber.files)
