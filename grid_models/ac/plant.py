"""What a run needs from a power flow engine. An engine is a folder beside this file that implements both classes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from grid_models.arrays import Complexes, Flags, Floats
from grid_models.errors import PowerFlowError
from grid_models.network.dispatch import Dispatch
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet, Unit
from grid_models.network.regulators import Clock, Regulator, Regulators, Timing
from grid_models.network.taps import Taps

#: Two solutions of the same equations agree to this [p.u.]. It is a hundredth of the least violation that counts.
AGREEMENT_PU = 1e-6

#: `perturb_lines` leaves a line at least this share of its rated impedance, which keeps that positive.
LEAST_LINE_SCALE = 0.1


class AuditError(PowerFlowError):
    """A fast solver disagrees with its engine."""


@dataclass(slots=True, eq=False)
class PowerFlowResult:
    """A solved power flow [p.u.]. Dead buses have NaN voltages."""

    voltage: Floats
    loss: float
    #: Each branch's, at its more loaded end, per unit of `Feeder.base_a`. It is 0 where the branch is dead or open,
    #: but for the charging of one that hangs on one end, and NaN in an ideal switch that is closed and live.
    current: Floats
    source_p: float  #: from all substations into the feeder
    source_q: float
    unbalance: Floats | None = None  #: on an unbalanced feeder, |V₂/V₁| at each node of a three-phase bus; else NaN
    phasors: Complexes | None = None  #: each node's, for the relays of `PlantNetwork.own_relays`


def voltage_gaps(one: Floats, other: Floats) -> Floats:
    """How far apart two solutions are at each bus. A bus that is dead in one only counts in full."""
    return np.abs(np.nan_to_num(one) - np.nan_to_num(other))


class AcPlant(ABC):
    """The true AC power flow, tick after tick. Buses and branches are those of its network's `Feeder`."""

    audits = 0  #: how often it has checked itself against its engine
    audit_gap_pu = 0.0  #: the largest gap that those checks found

    @abstractmethod
    def switch(self, closed: Flags) -> None:
        """Set the branches' states."""

    @abstractmethod
    def solve(self, p: Floats, q: Floats, load_p: Floats, load_q: Floats) -> PowerFlowResult:
        """The power flow at each bus's injection of units less load, of which the load may depend on voltage.

        Raises `PowerFlowError` if there is none.
        """

    def begin_step(self, time_s: float) -> None:  # noqa: B027 (most plants have nothing to do)
        """Follow what the network's own profiles say of this time, beyond each bus's power."""

    def move_taps(self, positions: Floats) -> None:
        """Set the positions of the feeder's `taps`."""
        raise NotImplementedError


class AuditedPlant(AcPlant):
    """A fast solver that its engine checks at the first step, the second, and then every `audit_every`-th."""

    engine_name: str  #: as a sentence has it
    engine_solver: str  #: as `plant.solver` has it

    def __init__(self, audit_every: int) -> None:
        self._audit_every, self._until_audit = audit_every, 0

    def _audit_is_due(self) -> bool:
        """Count a step."""
        self._until_audit -= 1
        return self._until_audit <= 0

    def _plan_audit(self, *, after_first: bool) -> None:
        self._until_audit = 1 if after_first else self._audit_every

    def _audit_voltages(self, fast: PowerFlowResult, plain: PowerFlowResult) -> None:
        gap = float(voltage_gaps(fast.voltage, plain.voltage).max())
        self.audits, self.audit_gap_pu = self.audits + 1, max(self.audit_gap_pu, gap)
        self._require_within("voltages", gap, AGREEMENT_PU)

    def _require_within(self, what: str, gap: float, limit: float) -> None:
        if gap > limit:
            raise AuditError(
                f"the fast solver's {what} are {gap:.1e} p.u. from {self.engine_name}'s, over the limit of {limit:.1g} "
                f"(plant.solver: {self.engine_solver} does without it)"
            )


class TapDevice(NamedTuple):
    """A tap changer or a switched shunt, as its engine knows it."""

    table: str
    number: int


class VoltageControl(NamedTuple):
    """A device that keeps the voltage of a bus within a band. With only a setpoint, the two ends are equal."""

    device: TapDevice
    bus: int
    low_pu: float
    high_pu: float


class SolverChoice(NamedTuple):
    name: str  #: as `plant.solver` has it
    notices: list[str]


class OwnRelays(NamedTuple):
    taps: Taps
    regulators: list[Regulator]
    notices: list[str]  #: for a run in which they move


class Adoption(NamedTuple):
    units: list[Unit]
    notices: list[str]


class LoadPart(NamedTuple):
    """What one load draws at one of a `Feeder`'s buses."""

    load: str  #: its name, in lower case
    place: int  #: the position of the bus
    kva: complex  #: nominal


class PlantNetwork(ABC):
    """A network in its engine's own form. Buses go by their numbers, not by position."""

    @abstractmethod
    def copy(self) -> Self:
        """A network that can be changed without changing this one."""

    @abstractmethod
    def bus_kv(self) -> dict[int, float]:
        """Each bus's rated voltage."""

    @abstractmethod
    def frequency_hz(self) -> float:
        """The network's rated frequency."""

    def bus_numbers(self) -> dict[str, int]:
        """The number of each bus, by what a scenario calls it, in lower case."""
        return {str(bus): bus for bus in self.bus_kv()}

    def coordinates(self) -> Complexes | None:
        """Each bus's x + jy, or NaN, where the network's `Feeder` does not hold them."""
        return None

    def named_loads(self) -> list[LoadPart]:
        """All the loads, if people know them by name."""
        return []

    @abstractmethod
    def adopt_generators(self) -> Adoption:
        """Take the PV and wind generators out of the network, and return them as units."""

    @abstractmethod
    def add_open_line(self, from_bus: int, to_bus: int, r_ohm: float, x_ohm: float) -> int:
        """Add a line for an event to close, and return its position among the branches."""

    @abstractmethod
    def perturb_lines(self, reactance_sigma_ohm: float, ratio_sigma: float, seed: np.random.SeedSequence) -> None:
        """Give each line a random error in its impedance, and another in its r/x ratio."""

    @abstractmethod
    def to_feeder(self, base_mva: float) -> Feeder:
        """The network as the arrays that the linear models and the AC optimum are built on."""

    @abstractmethod
    def notices(self) -> list[str]:
        """What a run assumes about the network's elements, one sentence each."""

    @abstractmethod
    def beyond_feeder(self) -> list[str]:
        """The names of what the plant models in this network, and a `Feeder` cannot."""

    @abstractmethod
    def choose_solver(self, wanted: str) -> SolverChoice:
        """The solver that was asked for, or the engine's own if that cannot model the network."""

    @abstractmethod
    def plant(self, feeder: Feeder, solver: str, audit_every: int) -> AcPlant:
        """The plant of a run, with a solver that `choose_solver` gave."""

    @abstractmethod
    def checking_plant(self, feeder: Feeder) -> AcPlant:
        """The engine's own solver, quick to start and tightly converged, for a few single power flows."""

    def solves_base_case(self) -> bool:
        """Whether the engine, as it read the source, found a power flow at the source's own load."""
        return True

    def own_dispatch(self, fleet: Fleet) -> Dispatch | None:
        """What the adopted units do with no controller, if the run follows profiles that say so."""
        return None

    def clock(self, regulators: Sequence[Regulator], taps: Taps, timing: Timing) -> Clock:
        """What moves the taps in a run."""
        return Regulators(regulators, taps)

    # An engine whose taps cannot move leaves the rest as it is.

    def own_relays(self) -> OwnRelays | None:
        """For an engine whose source states every relay in full. The methods after the next are then not used."""
        return None

    def let_own_relays_act(self) -> None:
        """Take in that the run lets the relays of `own_relays` move their taps and capacitors."""
        raise NotImplementedError

    def saved_controls(self) -> list[VoltageControl]:
        """The voltage controls that the network's source states."""
        return []

    def transformer_of(self, feeder: Feeder, branch: int) -> TapDevice | None:
        """The transformer that a branch stands for, if it is one."""
        return None

    def shunts_at(self, bus: int) -> list[TapDevice]:
        """Those in service."""
        return []

    def positions_of(self, device: TapDevice) -> Floats:
        """The positions that a device can take."""
        raise NotImplementedError

    def tap_table(self, feeder: Feeder, devices: Sequence[TapDevice]) -> Taps:
        """What each of those positions does to the feeder."""
        raise NotImplementedError

    def let_move(self, devices: Sequence[TapDevice]) -> None:
        """Name the devices of the feeder's `taps`, for this network's plants."""
        raise NotImplementedError
