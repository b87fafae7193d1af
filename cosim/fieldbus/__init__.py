"""This package serves the feeder's DERs as SunSpec devices on Modbus TCP, for `controller.type: sunspec`.

The controller is then a Modbus client in another process, and the run keeps to the wall clock.

    adapter.py     steps the run, and carries samples to the devices and setpoints from them
    server.py      answers the clients' requests
    inverter.py    a DER's ratings, readings and status
    controls.py    its commands, with their revert timers and ramps
    meter.py       the meter at the substations
    metering.py    the phase voltages, currents and energies that both kinds of device show
    registers.py   SunSpec's points as 16-bit registers

docs/reference/sunspec.md describes what a client sees.
"""
