"""This module is `cosim serve`, which offers controllers to runs in other processes over mosaik's TCP protocol.

A run reaches it through `controller.connect`. Each connection gets a `ControllerSimulator` of its own, so several runs
can share one server.
"""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path

import mosaik_api_v3
from mosaik_api_v3.connection import Channel

from cosim.errors import InputError
from cosim.scenario import plugins
from cosim.scenario.controller_schema import BUILT_IN
from cosim.simulators.controller import ControllerSimulator
from cosim.simulators.mosaik_internals import receiver_task


def serve_controllers(
    host: str, port: int, extra: list[str], ready: Callable[[str], None], log: Callable[[str], None]
) -> None:
    """Serve controllers until the process is interrupted.

    Args:
        host: the address to listen on.
        port: the TCP port, or 0 for any that is free.
        extra: the users' controllers to offer beside the built-in ones, each as in `controller.type`.
        ready: called with `HOST:PORT` once the server listens.
        log: called with a line of text when a run begins or ends.

    Raises:
        InputError: if a controller cannot be loaded, or the address cannot be listened on.
    """
    offered = [str(Path(kind).resolve()) if plugins.file_of(kind) else kind for kind in extra]
    built_in = [name for name, kind in BUILT_IN.items() if not kind.on_bus]
    for kind in (*offered, *built_in):  # a mistake shows now, and no run waits for the kernels to compile
        plugins.controller_class(kind)

    async def session(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one run."""
        channel = Channel(reader, writer)
        peer = writer.get_extra_info("peername")[0]
        log(f"a run from {peer} began")
        running = asyncio.create_task(
            mosaik_api_v3.run_simulator(channel, ControllerSimulator(offered), api_compliant=True)
        )
        # The channel's reader ends if the run disconnects or sends an invalid message. mosaik would then wait for ever.
        await asyncio.wait([running, receiver_task(channel)], return_when=asyncio.FIRST_COMPLETED)
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)
        with contextlib.suppress(OSError):
            await channel.close()
        log(f"the run from {peer} ended")

    async def listen() -> None:
        asyncio.get_running_loop().set_exception_handler(
            lambda loop, context: log(f"closed a connection after an error: {context.get('exception')!r}")
        )
        try:
            server = await asyncio.start_server(session, host, port)
        except OSError as error:
            raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        ready(f"{host}:{server.sockets[0].getsockname()[1]}")
        await server.serve_forever()

    asyncio.run(listen())
