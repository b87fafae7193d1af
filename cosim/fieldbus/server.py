"""This module serves the SunSpec devices over Modbus TCP, as a site's gateway serves real ones.

pymodbus speaks the protocol, on a thread of its own, so that no client can hold the run up. This module hands its reads
and writes to the devices, and turns their refusals into Modbus exceptions.
"""

import asyncio
import contextlib
import gc
import logging
import socket
import threading
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadWriteMultipleRegistersRequest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from cosim.errors import RunError
from cosim.fieldbus.registers import BASE_ADDRESS, NotWritable, OutOfRange, RegisterMap

#: Modbus's function codes for holding registers: read, write one, write several, mask write, and write and read.
_HOLDING_REGISTER_FUNCTIONS = (3, 6, 16, 22, 23)


class ModbusDevice(Protocol):
    """The gateway reads and writes an inverter or a meter through this interface."""

    points: RegisterMap

    def refresh(self) -> None:
        """Bring the registers up to date, before a client reads them."""

    def write(self, offset: int, words: Sequence[int]) -> None:
        """Take a write from `offset` registers after `BASE_ADDRESS` on, or raise `NotWritable` or `OutOfRange`."""


class _CheckedReadWriteRequest(ReadWriteMultipleRegistersRequest):
    """Modbus function 23 writes and then reads. Unlike pymodbus's own, this keeps no write if the read is refused."""

    async def datastore_update(self, context: Any, device_id: int) -> ModbusPDU:
        if 1 <= self.read_count <= self.MAX_READ_COUNT:  # pymodbus refuses any other count before it writes
            read = await context.async_getValues(device_id, self.function_code, self.read_address, self.read_count)
            if isinstance(read, ExcCodes):
                return ExceptionResponse(self.function_code, read)
        return await super().datastore_update(context, device_id)


class ModbusGateway:
    """The gateway serves devices under the unit ids 1, 2 and so on. While it listens, hold `lock` to touch one."""

    def __init__(self, devices: Sequence[ModbusDevice]) -> None:
        self._devices = devices
        self.lock = threading.Lock()
        self.first_request = threading.Event()  #: set when a client first reads or writes
        self.commands = 0  #: the number of writes that a device took
        self.refused = 0  #: and of those that it refused

    @contextlib.contextmanager
    def listening(self, host: str, port: int) -> Iterator[int]:
        """Serve for the length of a `with` block, which gets the port. If `port` is 0, a free one is chosen."""
        try:
            socket.create_server((host, port)).close()  # pymodbus would not say why it cannot listen
        except OSError as error:
            raise RunError(f"controller.listen: cannot listen on {host}:{port}: {error.strerror}") from None
        # A malformed request is the client's trouble. At worst it ends that client's connection, and is not logged.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        loop = asyncio.new_event_loop()
        loop.set_exception_handler(lambda *_: None)
        server = loop.run_until_complete(self._start(host, port))
        # Python collects garbage on any thread, and freeing an old OpenDSS engine on the server's thread can crash.
        gc.collect()
        thread = threading.Thread(target=loop.run_forever, name="modbus", daemon=True)
        thread.start()
        try:
            yield server.transport.sockets[0].getsockname()[1]
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()

    async def _start(self, host: str, port: int) -> Any:
        served = [
            SimDevice(
                unit_id,
                [SimData(BASE_ADDRESS, values=list(device.points.words), datatype=DataType.REGISTERS)],
                action=partial(self._answer, device),
            )
            for unit_id, device in enumerate(self._devices, start=1)
        ]
        server = ModbusTcpServer(served, address=(host, port), custom_pdu=[_CheckedReadWriteRequest])
        # pymodbus answers several other functions with made-up data. One that it cannot decode gets exception 1.
        server.decoder.pdu_table = {code: server.decoder.pdu_table[code] for code in _HOLDING_REGISTER_FUNCTIONS}
        await server.serve_forever(background=True)
        return server

    async def _answer(
        self,
        device: ModbusDevice,
        function_code: int,
        first_address: int,
        address: int,
        count: int,
        served_words: list[int],
        written_words: Any,
    ) -> ExcCodes | None:
        """Carry out a read or a write, and return the Modbus exception if it is refused.

        Args:
            device: the one that is addressed. pymodbus gives the other arguments.
            function_code: of the request.
            first_address: of the device's registers.
            address: of the first register of the request.
            count: the number of registers in the request.
            served_words: pymodbus's own copy of the registers, from which it answers a read.
            written_words: the new contents of the registers, or None for a read.
        """
        self.first_request.set()
        offset = address - first_address
        with self.lock:
            if not written_words:
                device.refresh()
                served_words[offset : offset + count] = device.points.words[offset : offset + count]
                return None
            try:
                device.write(offset, written_words)
            except (NotWritable, OutOfRange) as refusal:
                self.refused += 1
                return ExcCodes.ILLEGAL_ADDRESS if isinstance(refusal, NotWritable) else ExcCodes.ILLEGAL_VALUE
            self.commands += 1
        return None
