"""A script's first run, in a process of its own, so that one which crashes or hangs the engine ends only that.

The child runs this file as its program. It imports the engine's bare library alone, and so starts in milliseconds.
"""

import bisect
import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

MOST_GB = 4
MOST_CPU_S = 10.0  #: for one command
_MORE_S_PER_COMMAND = 1e-3  # a large circuit takes longer to solve
_MORE_S_PER_BYTE = 2e-7  # and a long file longer to read
_COMMANDS, _PROGRESS = "commands", "progress"  # files; the second grows by a byte as each command starts
_TOO_SLOW, _OUT_OF_MEMORY = 71, 72  # the child's exit codes
# With these, glibc aborts when a block is freed that was written past its end. Other systems pass over them.
_HEAP_CHECKS = {"LD_PRELOAD": "libc_malloc_debug.so.0", "MALLOC_CHECK_": "3"}

TOO_MANY_CONTROL_ITERATIONS, DEFINED_TWICE = 485, 266  #: the engine's numbers for the two errors that are borne


class DryRunFailure(NamedTuple):
    command: int  #: its index; past the last one, the circuit was being solved
    cause: str


def run_in_subprocess(commands: Sequence[str], folder: Path) -> DryRunFailure | None:
    """Run commands in a scratch folder that holds their data. Errors that the engine reports itself are no failure."""
    size = sum(file.stat().st_size for file in folder.iterdir()) + sum(map(len, commands))
    most_s = MOST_CPU_S + _MORE_S_PER_COMMAND * len(commands) + _MORE_S_PER_BYTE * size
    code, started = _run(commands, folder, most_s)
    if code == 0 or started == 0:
        return None
    if code == _TOO_SLOW:
        return DryRunFailure(started - 1, f"the OpenDSS engine is over the limit of {most_s:.0f} s for one command")
    if code == _OUT_OF_MEMORY:
        return DryRunFailure(started - 1, f"the OpenDSS engine is over the limit of {MOST_GB} GB of memory")
    # A crash may come long after its cause, which is the last command of the shortest script that crashes.
    earlier = range(min(started, len(commands)) - 1)
    first = bisect.bisect_left(earlier, True, key=lambda last: _run(commands[: last + 1], folder, most_s)[0] != 0)
    return DryRunFailure(first, "the OpenDSS engine crashes or damages its memory")


def _run(commands: Sequence[str], folder: Path, most_s: float) -> tuple[int, int]:
    """The child's exit code, and how many commands it started."""
    (folder / _COMMANDS).write_bytes("\n".join(commands).encode())
    (folder / _PROGRESS).write_bytes(b"")
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    try:
        child = subprocess.run(
            [sys.executable, "-P", __file__, str(most_s)],
            cwd=folder,
            env=os.environ | _HEAP_CHECKS | {"PYTHONPATH": search_path},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
        )
    except OSError:  # a Python that is embedded in another program may have no child to start
        return 0, 0
    return child.returncode, (folder / _PROGRESS).stat().st_size


def _limit_memory() -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):  # Windows has no limit, and a lower one may be set
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MOST_GB << 30, MOST_GB << 30))


def _watch(most_s: float) -> None:
    """End the process when it has made no progress for that much CPU time."""
    started, since_s = 0, time.process_time()
    while time.process_time() - since_s < most_s:
        time.sleep(0.1)
        if (now := Path(_PROGRESS).stat().st_size) != started:
            started, since_s = now, time.process_time()
    os._exit(_TOO_SLOW)


def _main(most_s: float) -> None:
    from dss_python_backend import ffi, lib

    for allow in (lib.DSS_Set_AllowChangeDir, lib.DSS_Set_AllowDOScmd, lib.DSS_Set_AllowEditor, lib.DSS_Set_AllowForms):
        allow(False)

    def error_in(command: bytes) -> int:
        lib.Text_Set_Command(command)
        if (error := lib.Error_Get_Number()) and b"out of memory" in ffi.string(lib.Error_Get_Description()).lower():
            os._exit(_OUT_OF_MEMORY)
        return int(error)

    threading.Thread(target=_watch, args=(most_s,), daemon=True).start()
    _limit_memory()
    with Path(_PROGRESS).open("ab", buffering=0) as progress:
        for command in [*Path(_COMMANDS).read_bytes().split(b"\n"), b"solve"]:
            progress.write(b".")
            if (error := error_in(command)) == DEFINED_TWICE:
                error = error_in(command.replace(b"new", b"edit", 1))
            if error not in (0, TOO_MANY_CONTROL_ITERATIONS):
                break
    lib.DSS_ClearAll()  # a damaged heap may show only when it is freed
    os._exit(0)


if __name__ == "__main__":
    _main(float(sys.argv[1]))
