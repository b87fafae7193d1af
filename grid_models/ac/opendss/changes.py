"""This module writes a planner's changes, such as regulators' set points and tap positions, as OpenDSS commands."""

import math
from collections.abc import Mapping

import numpy as np

from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.reg_control import TapScale
from grid_models.ac.opendss.snapshot import CircuitSnapshot
from grid_models.ac.plant import RelaySettings
from grid_models.arrays import Floats

#: The winding that has the taps, where no RegControl says which. Scripts list the secondary second.
_USUAL_TAP_WINDING = 2
#: The voltage at 1 p.u. on the secondary of a new RegControl's potential transformer [V].
_RELAY_V = 120.0


def regulator_commands(conversion: Conversion, engine: Engine, transformer: str, settings: RelaySettings) -> list[str]:
    """Return the commands that give a transformer's RegControl a set point, a band and a delay.

    Its other properties stay, such as line drop compensation. A transformer that has no RegControl gets one.

    Parameters
    ----------
    conversion, engine
        The circuit, and an engine that has it loaded.
    transformer
        Its name, with its class.
    """
    snapshot = conversion.snapshot
    control = next((each for each in snapshot.controls if each.element == transformer), None)
    if control is None:
        name = f"regcontrol.cosim_{_bare(transformer)}"
        site = conversion.nodes.buses[settings.bus].site
        winding = 1 + [end.site for end in conversion.by_name[transformer].ends].index(site)
        windings = engine.circuit.Transformers
        windings.Name = _bare(transformer)
        windings.Wdg = winding
        pt_ratio = _base_v(snapshot, site, bool(windings.IsDelta)) / _RELAY_V
        commands = [f'new "{name}" transformer="{_bare(transformer)}" winding={winding} ptratio={pt_ratio}']
        relay_v = _RELAY_V
    else:
        name = control.name
        relay = control.relay
        engine.select(name)
        pt_ratio = engine.number("remoteptratio" if relay.remote_nodes else "ptratio")
        site, _ = (relay.remote_nodes or relay.nodes)[0]
        commands = []
        relay_v = _base_v(snapshot, site, relay.delta) / pt_ratio
    band = f"vreg={settings.v_pu * relay_v} band={settings.band_pu * relay_v}"
    return [*commands, f'edit "{name}" {band} delay={settings.delay_s}']


class ScriptTaps:
    """`ScriptTaps` writes the commands that set a circuit's taps and capacitors, whether or not a control moves them.

    A transformer's position is its tap's number, 0 in the middle of its range. A capacitor's is the number of its steps
    that are on. `engine` must have the circuit of `snapshot` loaded, and is not kept.
    """

    def __init__(self, snapshot: CircuitSnapshot, engine: Engine) -> None:
        self._windings: dict[str, tuple[int, TapScale]] = {}
        self.ranges: dict[str, Floats] = {}  #: the positions of each element, by its name with its class
        relays = {control.element: control.relay for control in snapshot.controls}
        for element in snapshot.elements:
            if element.kind == "transformer":
                winding = getattr(relays.get(element.name), "tap_winding", _USUAL_TAP_WINDING)
                scale = TapScale.of(engine, element.name, winding)
                self._windings[element.name] = (winding, scale)
                self.ranges[element.name] = np.arange(scale.lowest, scale.highest + 1.0)
            elif element.kind == "capacitor":
                engine.circuit.Capacitors.Name = _bare(element.name)
                self.ranges[element.name] = np.arange(engine.circuit.Capacitors.NumSteps + 1.0)

    def commands(self, positions: Mapping[str, float]) -> list[str]:
        """Return the commands that put elements at some of the positions in `ranges`."""
        commands = []
        for element, position in positions.items():
            if element in self._windings:
                winding, scale = self._windings[element]
                commands.append(f'edit "{element}" wdg={winding} tap={scale.tap(int(position))}')
            else:
                states = [int(step <= position) for step in self.ranges[element][1:]]
                commands += [f'close "{element}" 1', f'edit "{element}" states={states}']
        return commands


def _base_v(snapshot: CircuitSnapshot, site: str, is_delta: bool) -> float:
    """Return the voltage across a winding at a site, at 1 p.u. [V]."""
    return 1000 * snapshot.site_kv[site] * (math.sqrt(3) if is_delta else 1.0)


def _bare(element: str) -> str:
    """Return an element's name without its class."""
    return element.partition(".")[2]
