"""Check, as a scenario loads, that the linear models are built on the same network that the plant solves.

Otherwise a difference between the two networks would be mistaken for an error of linearisation.
"""

from collections.abc import Mapping

from cosim.scenario.checks.checker import Checker
from grid_models.ac.agreement import gaps_under_load
from grid_models.ac.plant import AGREEMENT_PU, PlantNetwork
from grid_models.arrays import Flags
from grid_models.network.feeder import Feeder
from grid_models.network.topology import Topology
from grid_models.progress import begin_reading_step


def check_agreement(checker: Checker, network: PlantNetwork, feeder: Feeder, states: Mapping[int, Flags]) -> None:
    """Solve both networks on AC in each distinct switch state, and add a notice where their voltages differ.

    Args:
        checker: takes the notices.
        network: the power flow engine's network.
        feeder: the network from which the linear models are built.
        states: which branches are closed, from each tick on.
    """
    begin_reading_step("checking the network model against the power flow")
    settings = checker.settings
    plant = network.checking_plant(feeder)
    seen = set()
    lacking = network.beyond_feeder()
    cause = f", since it lacks {', '.join(lacking)}" if lacking else ""
    for tick, closed in states.items():
        if closed.tobytes() in seen:
            continue
        seen.add(closed.tobytes())
        topology = Topology(feeder, closed)
        when = f"from {tick * settings.time.step_s:g} s"
        if len(topology.two_way):
            first = topology.two_way[0]
            ends = f"{feeder.bus_id[feeder.from_bus[first]]}–{feeder.bus_id[feeder.to_bus[first]]}"
            checker.notice(
                f"the impedance of branch {ends} differs by direction, so while it is live no line is estimated"
            )
        gaps = gaps_under_load(plant, topology, settings.grid.load_scale)
        if gaps is None:
            checker.notice(
                f"{when} the network behind the linear model could not be checked against the plant's: "
                "one of them has no AC solution, even with no load"
            )
        elif gaps.max() > AGREEMENT_PU:
            checker.notice(
                f"{when} the network behind the linear model is not the plant's{cause}: solved on AC, it is "
                f"{gaps.max():.2g} p.u. off at bus {feeder.labels[gaps.argmax()]}, which is not due to linearisation"
            )
