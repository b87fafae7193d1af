"""This module models OpenDSS's RegControl: the relay of a step voltage regulator or an on-load tap changer (OLTC).

With line drop compensation (LDC), the voltage that it holds within `vreg` ± `band`/2 is

    |V / ptratio + (r + jx)·I / ctprim|

Here V is the voltage across the winding and I the current into it, and the other names are the engine's properties. The
relay also models a remote bus, Beckwith's compensation by magnitudes, reverse power, a voltage limit and inverse-time
delay.
"""

import math
from typing import NamedTuple

from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.relays import (
    DEAD_V,
    ControlRelay,
    QueuedAction,
    RelayDelays,
    RelayReading,
    is_on,
    power_va,
    terminal_nodes,
)

#: In the static control mode, the engine takes this share of the needed steps at once.
_STATIC_SHARE = 0.7
#: The largest factor by which inverse time shortens a delay.
_MOST_SPEED_UP = 10.0
#: A lower bound on divisors, which keeps them from being zero.
_ROUND_OFF = 1e-9


class TapScale(NamedTuple):
    """The scale converts between a winding's tap [p.u.] and its position: the tap's number, 0 in mid-range."""

    start: int
    lowest: int
    highest: int
    start_tap: float
    step: float
    least_tap: float
    most_tap: float

    @classmethod
    def of(cls, engine: Engine, transformer: str, winding: int) -> "TapScale":
        """Read the taps of a transformer's `winding`, counted from 1."""
        taps = engine.circuit.Transformers
        taps.Name = transformer.partition(".")[2]
        taps.Wdg = winding
        step = (taps.MaxTap - taps.MinTap) / max(taps.NumTaps, 1) or 1.0
        start = round((taps.Tap - (taps.MaxTap + taps.MinTap) / 2) / step)
        lowest = start + round((taps.MinTap - taps.Tap) / step)
        highest = start + round((taps.MaxTap - taps.Tap) / step)
        return cls(start, min(lowest, start), max(highest, start), taps.Tap, step, taps.MinTap, taps.MaxTap)

    def tap(self, position: int) -> float:
        """Return the tap at a position [p.u.]."""
        return min(max(self.start_tap + (position - self.start) * self.step, self.least_tap), self.most_tap)

    def position(self, tap: float) -> int:
        """Return the position that is nearest to a tap [p.u.]."""
        return min(max(self.start + round((tap - self.start_tap) / self.step), self.lowest), self.highest)

    @property
    def is_between_steps(self) -> bool:
        """Return whether the starting tap lies between two of the winding's steps."""
        return abs(math.remainder(self.start_tap - self.least_tap, self.step)) > 1e-3 * self.step


class _BandSettings(NamedTuple):
    """A regulator has these settings for each direction of power flow, in volts on the PT's secondary."""

    centre: float
    band: float
    drop: complex  #: the LDC's r + jx, which is its voltage drop at the CT's rated current
    beckwith_drop: float  #: the same for compensation by magnitudes alone

    @classmethod
    def of(cls, engine: Engine, prefix: str, beckwith: str) -> "_BandSettings":
        """Read the selected RegControl's properties that begin with `prefix`, and the one named `beckwith`."""
        centre, band, r, x = (engine.number(prefix + name) for name in ("vreg", "band", "r", "x"))
        return cls(centre, band, complex(r, x), engine.number(beckwith))


class RegControlRelay(ControlRelay):
    """The relay keeps a winding's compensated voltage, or else a remote bus's voltage, within a band.

    Parameters
    ----------
    engine
        An engine with the circuit solved.
    name, transformer
        The names of the RegControl and of its transformer, each with its class.
    """

    def __init__(self, engine: Engine, name: str, transformer: str) -> None:
        engine.select(name)
        number = engine.number
        winding = int(number("winding"))
        self.tap_winding = int(number("tapwinding"))
        self.raises = 1 if self.tap_winding == winding else -1
        self.delays = RelayDelays(number("delay"), number("delay"), number("tapdelay"))
        self._tap_delay_s = number("tapdelay")
        self._inverse_time = is_on(engine, "inversetime")
        self._most_steps = int(number("maxtapchange"))
        self._most_v = max(number("vlimit"), 0.0) or math.inf
        self._pt = number("ptratio")
        self._remote_pt = number("remoteptratio")
        self._ct = number("ctprim")
        self._phase = engine.value("ptphase").lower()
        remote = bool(engine.value("bus"))
        self._forward = _BandSettings.of(engine, "", "ldc_z")
        self._reverse = _BandSettings.of(engine, "rev", "rev_z")
        self._cogen = is_on(engine, "cogen")
        self._to_neutral = is_on(engine, "revneutral")
        self._is_reversible = (self._cogen or is_on(engine, "reversible")) and not remote
        self._reversal_w = 1000 * number("revthreshold")
        self._reversal_delay_s = number("revdelay")
        low_v = self._forward.centre - self._forward.band / 2
        high_v = self._forward.centre + self._forward.band / 2
        pt = self._remote_pt if remote else self._pt
        self.band_v = low_v * pt, high_v * pt

        super().__init__(engine, transformer, winding - 1)
        self.remote_nodes = terminal_nodes(engine, name, 0) if remote else []
        self.scale = TapScale.of(engine, transformer, self.tap_winding)
        self._read_winding(engine)
        reads_first_phase = not (self.delta or remote) and (self._phases == 1 or self._phase == "1")
        has_one_band = not self._is_reversible and self._most_v == math.inf and self._most_steps > 0
        if reads_first_phase and has_one_band and not self._forward.beckwith_drop:
            self.compensation_ohm = self._forward.drop * self._pt / self._ct
        self.position = self.scale.start
        self._pending_steps = 0  # up if positive
        self._reversal: QueuedAction | None = None
        # The engine does not tell which way a regulator looks, but at rest that follows from its power.
        watts = engine.select(transformer).Powers.view(complex).reshape(engine.element.NumTerminals, -1) * 1000
        self._reversed = self._is_reversible and bool(watts[self.end].sum().real > self._reversal_w)

    def _read_winding(self, engine: Engine) -> None:
        """Read the connection and the rated voltage of the watched winding."""
        windings = engine.circuit.Transformers
        deltas = []
        kvs = []
        self._phases = engine.select(self.element).NumPhases
        leads = engine.value("leadlag").lower() in ("lead", "euro")
        for winding in range(windings.NumWindings):
            windings.Wdg = winding + 1
            deltas.append(bool(windings.IsDelta))
            kvs.append(windings.kV)
        self.delta = deltas[self.end]
        self._rated_v = 1000 * kvs[self.end] / (math.sqrt(3) if self._phases in (2, 3) and not self.delta else 1.0)
        high_is_delta = deltas[0 if kvs[0] >= kvs[1] else 1]
        #: A winding in delta lies between its phase and the next one, or the one before.
        self._rotation = 1 if deltas[0] == deltas[1] or high_is_delta == leads or self._phases < 3 else -1

    def look_forward(self) -> None:
        """Take the forward settings, as a regulator does until it has seen its power reverse."""
        self._reversed = False

    def sample(self, reading: RelayReading, now_s: float) -> None:
        across = self._across(reading.volts)
        if self._most_steps == 0 or max(map(abs, across)) < DEAD_V:
            self._pending_steps = 0
            return
        if self._is_reversible:
            self._watch_direction(-power_va(reading.volts, reading.amps[self.end]).real, now_s)
        if not (self._reversed and self._to_neutral):
            self._hold_voltage(*self._measure(reading, across), now_s)
        elif not self._armed:
            self._pending_steps = round((1 - self.scale.tap(self.position)) / self.scale.step)
            if self._pending_steps:
                self._armed = True
                self._push(now_s + self._tap_delay_s)

    def act(self, action: QueuedAction, now_s: float, static: bool) -> None:
        if action.reverses:
            self._reversed = not self._reversed
            self._reversal = None
            return
        if self._pending_steps:
            count = self._static_steps() if static else 1
            steps = count if self._pending_steps > 0 else -count
            self.position = min(max(self.position + steps, self.scale.lowest), self.scale.highest)
            self._pending_steps = 0 if static else self._pending_steps - steps
        if self._pending_steps:
            self._push(now_s + self._tap_delay_s)  # which a voltage that is back in its band does not cancel
        else:
            self._armed = False

    def _static_steps(self) -> int:
        """Return how many steps to take at once in the static mode.

        This goes through the tap ratio as the engine does, since 0.7 of ten steps may round to six or to seven.
        """
        share = _STATIC_SHARE * abs(self._pending_steps * self.scale.step) / self.scale.step
        return min(max(int(share), 1), self._most_steps)

    def _across(self, volts: list[complex]) -> list[complex]:
        """Return the voltage across each phase of the winding [V], given its conductors' voltages to earth."""
        if not self.delta:
            return [volts[phase] - volts[-1] for phase in range(self._phases)]
        corners = self._phases if self._phases > 2 else len(volts)
        return [volts[phase] - volts[(phase + self._rotation) % corners] for phase in range(self._phases)]

    def _watch_direction(self, forward_w: float, now_s: float) -> None:
        """Queue a reversal while the forward power [W] is past the threshold the other way, or else cancel it."""
        if (forward_w if self._reversed else -forward_w) > self._reversal_w:
            self._reversal = self._reversal or self._push(now_s + self._reversal_delay_s, reverses=True)
        elif self._reversal:
            self._drop(self._reversal)
            self._reversal = None

    def _measure(self, reading: RelayReading, across: list[complex]) -> tuple[float, float]:
        """Return the regulated voltage, and the local one that `vlimit` limits, on the PT's secondary [V]."""
        if self.remote_nodes:
            one, other = reading.remote_volts
            return abs(one - other if self.delta else one) / self._remote_pt, abs(across[0]) / self._pt
        sizes = [abs(volts) for volts in across]
        if self._phase.isdecimal():
            phase = min(int(self._phase), len(sizes)) - 1
        else:
            phase = sizes.index(max(sizes) if self._phase == "max" else min(sizes))
        local = across[phase] / self._pt
        current = reading.amps[self.end][phase] / self._ct
        forward = self._forward
        settings = self._reverse if self._reversed else self._forward
        if not (forward.drop or forward.beckwith_drop > 0):  # the forward settings choose the kind of compensator
            return abs(local), abs(local)
        if forward.beckwith_drop:
            return abs(abs(local) - abs(current) * settings.beckwith_drop), abs(local)
        return abs(local + settings.drop * current), abs(local)

    def _hold_voltage(self, held_v: float, local_v: float, now_s: float) -> None:
        """Work out the steps that would correct the voltage, and start the delay if there is room for them."""
        settings = self._reverse if self._reversed else self._forward
        direction = self.raises
        if self._reversed and not self._cogen:  # it holds its other side
            held_v = held_v / self.scale.tap(self.position)
            direction = -1
        if local_v > self._most_v:
            boost_v = self._most_v - local_v
        elif abs(settings.centre - held_v) > settings.band / 2:
            boost_v = settings.centre - held_v
        else:
            self._pending_steps = 0
            self._disarm()
            return
        self._pending_steps = direction * round(boost_v * self._pt / self._rated_v / self.scale.step)
        has_room = self.position < self.scale.highest if self._pending_steps > 0 else self.position > self.scale.lowest
        if self._pending_steps and has_room and not self._armed:
            self._arm(now_s + self._delay_s(held_v))

    def _delay_s(self, held_v: float) -> float:
        """Return the delay before the first step [s]. With inverse time, it is divided by the error in half bands."""
        if not self._inverse_time:
            return self.delays.first_s
        half_bands = 2 * abs(self._forward.centre - held_v) / max(self._forward.band, _ROUND_OFF)
        return self.delays.first_s / min(max(half_bands, _ROUND_OFF), _MOST_SPEED_UP)
