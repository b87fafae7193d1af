"""This module tries a script in a subprocess, so that a crash or a hang of the engine ends only that process.

`Script.dry_run` calls it before the script is first loaded. The child runs this file as its program. It imports only
the engine's bare library, and so starts in milliseconds.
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

#: The child's memory limit [GB].
MOST_GB = 4
#: The CPU time after which one command counts as hanging [s]. The next two allowances are added to it.
MOST_CPU_S = 10.0
#: The allowance for each command of the script [s], since a large circuit takes longer to solve.
_MORE_S_PER_COMMAND = 1e-3
#: The allowance for each byte of commands and data [s], since a long file takes longer to read.
_MORE_S_PER_BYTE = 2e-7
#: The file from which the child reads the commands.
_COMMANDS = "commands"
#: The file to which the child adds a byte as each command starts.
_PROGRESS = "progress"
#: The child's exit code when a command hangs.
_TOO_SLOW = 71
#: The child's exit code when it reaches its memory limit.
_OUT_OF_MEMORY = 72
# With these, glibc aborts when a block is freed that was written past its end. Other systems pass over them.
_HEAP_CHECKS = {"LD_PRELOAD": "libc_malloc_debug.so.0", "MALLOC_CHECK_": "3"}

#: The engine's error number for controls that do not settle. A script goes on after it.
TOO_MANY_CONTROL_ITERATIONS = 485
#: The engine's error number for a second definition of an element. A script goes on after it too.
DEFINED_TWICE = 266


class DryRunFailure(NamedTuple):
    """A failure names the command at which the dry run ended, and the cause."""

    command: int  #: its index; past the last one, the circuit was being solved
    cause: str


def run_in_subprocess(commands: Sequence[str], folder: Path) -> DryRunFailure | None:
    """Run commands in a child process, and return the failure if the engine crashes, hangs or runs out of memory.

    An error that the engine reports in the ordinary way is not a failure.

    Parameters
    ----------
    commands
        The script's commands, after which the circuit is solved.
    folder
        A scratch folder that holds their data files.
    """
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
    """Run the child once, and return its exit code and how many commands it started."""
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
    """Limit this process's memory and turn off core dumps, where the system allows it."""
    with contextlib.suppress(ImportError, OSError, ValueError):  # Windows has no limit, and a lower one may be set
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MOST_GB << 30, MOST_GB << 30))


def _watch(most_s: float) -> None:
    """End the process when one command has taken `most_s` seconds of CPU time."""
    started = 0
    since_s = time.process_time()
    while time.process_time() - since_s < most_s:
        time.sleep(0.1)
        now = Path(_PROGRESS).stat().st_size
        if now != started:
            started = now
            since_s = time.process_time()
    os._exit(_TOO_SLOW)


def _main(most_s: float) -> None:
    """Run the commands, as the child's program."""
    from dss_python_backend import ffi, lib

    for allow in (lib.DSS_Set_AllowChangeDir, lib.DSS_Set_AllowDOScmd, lib.DSS_Set_AllowEditor, lib.DSS_Set_AllowForms):
        allow(False)

    def error_in(command: bytes) -> int:
        lib.Text_Set_Command(command)
        error = lib.Error_Get_Number()
        if error and b"out of memory" in ffi.string(lib.Error_Get_Description()).lower():
            os._exit(_OUT_OF_MEMORY)
        return int(error)

    threading.Thread(target=_watch, args=(most_s,), daemon=True).start()
    _limit_memory()
    with Path(_PROGRESS).open("ab", buffering=0) as progress:
        for command in [*Path(_COMMANDS).read_bytes().split(b"\n"), b"solve"]:
            progress.write(b".")
            error = error_in(command)
            if error == DEFINED_TWICE:
                error = error_in(command.replace(b"new", b"edit", 1))
            if error not in (0, TOO_MANY_CONTROL_ITERATIONS):
                break
    lib.DSS_ClearAll()  # a damaged heap may show only when it is freed
    os._exit(0)


if __name__ == "__main__":
    _main(float(sys.argv[1]))
