"""What a run gives back: its archive, and the figures that follow from it."""

from pathlib import Path
from typing import Any

from cosim.archive.reader import Archive


class Result(Archive):
    """An archive, open for reading. `result["bus/v_ac_pu"]` is a pandas table, by time and bus.

    Public: indexing, `series` (their names), `array`, `summary`, `close`, `path`, `attrs`, `status`, `scenario`,
    `rows`, and the tables `buses`, `units`, `lines`, `taps` and `events`.
    """

    def __repr__(self) -> str:
        about = f"{self.attrs['name']}, {self.attrs['controller']}, {self.rows} rows, {self.status}"
        return f"<Result {self.path}: {about}>"

    def summary(self, optimum_rows: int | None = None) -> dict[str, Any]:
        """The figures of `cosim compare --json`."""
        from cosim.analysis.summary import summarise  # its solvers are slow to load, and reading needs none

        return summarise(self, optimum_rows)


def open_result(path: str | Path) -> Result:
    """Open an archive, whole or partial. Raises `InputError` if the file is not one."""
    return Result(path)
