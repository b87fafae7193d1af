"""This module defines the interface between a run and a power flow engine.

A `PlantNetwork` is a network in its engine's own form. A scenario edits it, converts it to a `Feeder`, and asks it for
an `AcPlant`, which solves the AC power flow at each tick. Each engine has a folder beside this file that implements
both classes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from grid_models.arrays import Complexes, Flags, Floats
from grid_models.errors import PowerFlowError
from grid_models.network.dispatch import Dispatch
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet, Unit
from grid_models.network.loads import Load
from grid_models.network.regulators import Regulator, Regulators, TapControl, Timing
from grid_models.network.taps import Taps

if TYPE_CHECKING:  # importing it loads the kernels of unbalanced feeders
    from grid_models.linear.unbalanced.equations import PhaseEquations, Point

#: A power flow solver with a control law inside it. It takes the arguments of `PhaseEquations.converge` after the
#: equations themselves, and returns what that does; or None if it does not converge.
FlowSearch = Callable[["PhaseEquations", "Point", Load, Floats | None], tuple["Point", Floats] | None]

#: The largest voltage difference between two solutions of the same equations [p.u.]. It is a hundredth of the smallest
#: violation that counts.
AGREEMENT_PU = 1e-6

#: `perturb_lines` leaves a line at least this share of its rated impedance, which keeps that positive.
LEAST_LINE_SCALE = 0.1


class AuditError(PowerFlowError):
    """A fast solver's power flow differs from its engine's by more than is allowed."""


@dataclass(slots=True, eq=False)
class PowerFlowResult:
    """A plant returns these results for each power flow, per unit of the feeder's bases."""

    voltage: Floats  #: the magnitude at each bus; NaN at a de-energised bus
    loss: float  #: the active power lost in the whole network
    #: Each branch's current at its more loaded end, per unit of `Feeder.base_a`. A de-energised or open branch has 0,
    #: or its charging current if only one end is open. An ideal switch that is closed and live has NaN.
    current: Floats
    source_p: float  #: the active power from all substations into the feeder
    source_q: float  #: the reactive power likewise
    unbalance: Floats | None = None  #: on an unbalanced feeder, |V₂/V₁| at each node of a three-phase bus; else NaN
    phasors: Complexes | None = None  #: each node's voltage, for the relays of `PlantNetwork.own_relays`


def voltage_gaps(one: Floats, other: Floats) -> Floats:
    """Return |one − other| at each bus, for the voltage magnitudes of two solutions [p.u.].

    NaN counts as 0, so a bus that is de-energised in only one of them differs by its whole voltage.
    """
    return np.abs(np.nan_to_num(one) - np.nan_to_num(other))


class AcPlant(ABC):
    """An `AcPlant` stands for the real feeder: a run has it solve the AC power flow at every tick.

    Its buses and branches are those of its network's `Feeder`, in the same order.
    """

    audits = 0  #: how often it has checked itself against its engine
    audit_gap_pu = 0.0  #: the largest voltage difference that those checks found

    @abstractmethod
    def switch(self, closed: Flags) -> None:
        """Open and close branches. `closed` has a flag for each branch of the feeder."""

    @abstractmethod
    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        """Solve the power flow. Raises `PowerFlowError` if it does not converge.

        Parameters
        ----------
        p, q
            The net injection at each bus, which is the DERs' power less the load at 1 p.u. voltage [p.u.].
        load_p, load_q
            The load that is included in `p` and `q` [p.u.]. This is the part that may depend on voltage.
        """

    def begin_step(self, time_s: float) -> None:  # noqa: B027 (most plants have nothing to do)
        """Apply what the network's own profiles change besides each bus's power, such as a source's voltage.

        Parameters
        ----------
        time_s
            The time since the start of the run [s].
        """

    def move_taps(self, positions: Floats) -> None:
        """Move the tap changers and switched capacitors. `positions` has one for each of the feeder's `taps`."""
        raise NotImplementedError

    def search_with(self, search: FlowSearch, p: Floats, q: Floats, load: Load) -> Floats | None:
        """Have `search` solve this plant's equations, and return the bus voltages [p.u.]; or None if it cannot.

        That is only a prediction, which is not audited. The next `solve` starts from it. `p` and `q` are as for
        `solve`, but without the units whose power `search` finds.
        """
        return None

    def rely_on_earlier_audits(self) -> None:  # noqa: B027 (most plants have nothing to do)
        """Leave out the audits of switch states and tap positions that an earlier plant of the same study has had.

        This is for a plant that solves counterfactuals beside a run, whose own plant is audited as usual.
        """


class AuditedPlant(AcPlant):
    """An audited plant uses a fast solver, and at some steps checks it against its engine's own power flow.

    The audits are at the first step, the second, and then every `audit_every`-th.
    """

    engine_name: str  #: what an error message calls the engine
    engine_solver: str  #: the value of `plant.solver` that selects the engine

    def __init__(self, audit_every: int) -> None:
        self._audit_every = audit_every
        self._until_audit = 0

    def _audit_is_due(self) -> bool:
        """Count one step, and return whether it must be audited."""
        self._until_audit -= 1
        return self._until_audit <= 0

    def _plan_audit(self, *, after_first: bool) -> None:
        """Schedule the next audit. It is at the very next step if the solver has only just started."""
        self._until_audit = 1 if after_first else self._audit_every

    def _audit_voltages(self, fast: PowerFlowResult, plain: PowerFlowResult) -> None:
        """Record an audit, and raise `AuditError` if the voltages differ from the engine's, in `plain`."""
        gap = float(voltage_gaps(fast.voltage, plain.voltage).max())
        self.audits = self.audits + 1
        self.audit_gap_pu = max(self.audit_gap_pu, gap)
        self._require_within("voltages", gap, AGREEMENT_PU)

    def _require_within(self, what: str, gap: float, limit: float) -> None:
        """Raise `AuditError` if the difference `gap` in a quantity is over its `limit` [p.u.]."""
        if gap > limit:
            raise AuditError(
                f"the fast solver's {what} are {gap:.1e} p.u. from {self.engine_name}'s, over the limit of {limit:.1g} "
                f"(plant.solver: {self.engine_solver} does without it)"
            )


class TapDevice(NamedTuple):
    """A `TapDevice` identifies an on-load tap changer (OLTC) or a switched shunt in its engine's tables."""

    table: str  #: the engine's table of such elements, such as trafo or shunt
    number: int  #: its index in that table


class VoltageControl(NamedTuple):
    """A device keeps a bus's voltage within this band. If only a setpoint is stated, both ends equal it."""

    device: TapDevice
    bus: int
    low_pu: float
    high_pu: float


class RelaySettings(NamedTuple):
    """These settings replace those that a transformer's voltage relay has in the network's file."""

    bus: int  #: the number of the bus that it holds, if the transformer has no relay yet
    v_pu: float  #: the set point, which is the middle of the band
    band_pu: float  #: the band's whole width
    delay_s: float


class SolverChoice(NamedTuple):
    """The choice names the solver that a run will use, with a notice if it is not the one that was asked for."""

    name: str  #: a value of `plant.solver`
    notices: list[str]


class OwnRelays(NamedTuple):
    """A network's own relays are the tap changers and capacitor controls that its source file defines in full."""

    taps: Taps
    regulators: list[Regulator]
    notices: list[str]  #: for a run in which they move
    compensation_ohm: list[complex]  #: each relay's line drop compensation, as `RelaySettings` describes it


class Adoption(NamedTuple):
    """An adoption lists the generators that were taken out of a network to become DERs, and what was assumed."""

    units: list[Unit]
    notices: list[str]


class LoadPart(NamedTuple):
    """A load may be spread over several buses of a `Feeder`, such as its phases. A part is its share at one."""

    load: str  #: its name, in lower case
    place: int  #: the position of the bus
    kva: complex  #: its nominal P + jQ [kW, kvar]


class PlantNetwork(ABC):
    """A `PlantNetwork` is a network in its engine's own form, which a scenario edits and gets its plant from.

    Its methods identify buses by their numbers, not by position.
    """

    @abstractmethod
    def copy(self) -> Self:
        """Return a network that can be changed without changing this one."""

    @abstractmethod
    def bus_kv(self) -> dict[int, float]:
        """Return each bus's rated line-to-line voltage [kV], by bus number."""

    @abstractmethod
    def frequency_hz(self) -> float:
        """Return the network's rated frequency."""

    def bus_numbers(self) -> dict[str, int]:
        """Return the number of each bus, by what a scenario calls it, in lower case."""
        return {str(bus): bus for bus in self.bus_kv()}

    def coordinates(self) -> Complexes | None:
        """Return each bus's drawing position x + jy, or NaN. None means that the `Feeder` holds the positions."""
        return None

    def named_loads(self) -> list[LoadPart]:
        """Return the parts of all loads, if the network's format identifies loads by name."""
        return []

    @abstractmethod
    def adopt_generators(self) -> Adoption:
        """Take the PV and wind generators out of the network, and return them as units."""

    @abstractmethod
    def add_open_line(self, from_bus: int, to_bus: int, r_ohm: float, x_ohm: float) -> int:
        """Add an open line for an event to close, and return its position among the branches.

        Parameters
        ----------
        from_bus, to_bus
            The numbers of the buses at its ends.
        r_ohm, x_ohm
            Its series resistance and reactance [Ω].
        """

    @abstractmethod
    def perturb_lines(self, reactance_sigma_ohm: float, ratio_sigma: float, seed: np.random.SeedSequence) -> None:
        """Give each line a random error in its impedance, and another in its r/x ratio.

            x' = s·x,   r' = s·r·exp(ratio_sigma·b),   s = max(1 + reactance_sigma_ohm·a / x, LEAST_LINE_SCALE)

        Here a and b are standard normal numbers, drawn for each line.

        Parameters
        ----------
        reactance_sigma_ohm
            The standard deviation of the error in a line's reactance [Ω].
        ratio_sigma
            The standard deviation of the error in the logarithm of r/x.
        seed
            The seed of the draws.
        """

    @abstractmethod
    def with_source_voltage(self, v_pu: float) -> Self:
        """Return a copy in which every substation has this voltage [p.u.]. Call it before any other change."""

    @abstractmethod
    def tap_ranges(self) -> dict[str, Floats]:
        """Return the positions that each transformer and capacitor can take, by its name in an archive."""

    @abstractmethod
    def set_taps(self, positions: Mapping[str, float]) -> None:
        """Put devices at some of the positions that `tap_ranges` lists. Those that may move start from there."""

    @abstractmethod
    def to_feeder(self, base_mva: float) -> Feeder:
        """Return the network as the arrays that the linear models and the AC optimum use, per unit of `base_mva`."""

    @abstractmethod
    def notices(self) -> list[str]:
        """Return what a run assumes about the network's elements, one sentence for each assumption."""

    @abstractmethod
    def beyond_feeder(self) -> list[str]:
        """Return the names of the elements and options that the plant models and a `Feeder` cannot."""

    @abstractmethod
    def choose_solver(self, wanted: str) -> SolverChoice:
        """Return the solver `wanted`, or the engine's own if that one cannot model the network."""

    @abstractmethod
    def plant(self, feeder: Feeder, solver: str, audit_every: int) -> AcPlant:
        """Return the plant for a run.

        Parameters
        ----------
        feeder
            This network, as `to_feeder` converted it.
        solver
            The name that `choose_solver` returned.
        audit_every
            The number of steps between two audits of a fast solver.
        """

    @abstractmethod
    def checking_plant(self, feeder: Feeder) -> AcPlant:
        """Return the engine's own solver, quick to start and tightly converged, for a few single power flows."""

    def solves_base_case(self) -> bool:
        """Return whether the engine, as it read the source, found a power flow at the source's own load."""
        return True

    def own_dispatch(self, fleet: Fleet) -> Dispatch | None:
        """Return what the adopted DERs in `fleet` do with no controller, if the run's profiles define that."""
        return None

    def tap_control(self, regulators: Sequence[Regulator], taps: Taps, timing: Timing) -> TapControl:
        """Return the control that moves the tap changers and switched capacitors in a run.

        Parameters
        ----------
        regulators
            The settings of each device's relay.
        taps
            The devices and their positions.
        timing
            The start and the step of the run.
        """
        return Regulators(regulators, taps)

    # An engine whose taps cannot move need not override the methods below.

    def own_relays(self) -> OwnRelays | None:
        """Return the relays, if the source file defines them in full.

        The methods from `saved_controls` on are used only if this returns None.
        """
        return None

    def let_own_relays_act(self) -> None:
        """Record that the run lets the relays of `own_relays` move their taps and capacitors."""
        raise NotImplementedError

    def transformer_name(self, branch: int) -> str | None:
        """Return the name of the transformer behind the branch at this position, for `with_relay_settings`."""
        raise NotImplementedError

    def with_relay_settings(self, by_transformer: Mapping[str, RelaySettings]) -> Self:
        """Return a copy in which some of `own_relays` have other settings. Call it before `set_taps`."""
        raise NotImplementedError

    def saved_controls(self) -> list[VoltageControl]:
        """Return the voltage controls that the network's source states."""
        return []

    def transformer_of(self, feeder: Feeder, branch: int) -> TapDevice | None:
        """Return the transformer behind the branch at position `branch` in `feeder`, or None if it is not one."""
        return None

    def shunts_at(self, bus: int) -> list[TapDevice]:
        """Return the shunts that are in service at the bus with this number."""
        return []

    def positions_of(self, device: TapDevice) -> Floats:
        """Return the positions that a device can take."""
        raise NotImplementedError

    def tap_table(self, feeder: Feeder, devices: Sequence[TapDevice]) -> Taps:
        """Return how each position of each of the `devices` changes the `feeder`."""
        raise NotImplementedError

    def let_move(self, devices: Sequence[TapDevice]) -> None:
        """Tell this network's plants which devices the feeder's `taps` stand for, in the same order."""
        raise NotImplementedError
