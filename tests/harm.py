"""What a controller does to a feeder, limit by limit, against no control and against no DER at all."""

from typing import NamedTuple

import numpy as np

import cosim
from cosim.errors import RunError
from cosim.loop.control import ControllerHost
from cosim.loop.core import Core
from cosim.scenario.starter import starter
from cosim.scenario.text.yaml_text import parse

MOST_HARM_PU, MOST_HARM_SHARE = 0.002, 0.02
NO_DER = 1e-9  # as `grid.der_scale`
_MEAN_S = 600


def starter_keys(source, folder):
    """What `cosim init --feeder` writes."""
    keys, _, _ = parse(starter(str(source), folder / "starter.yaml"), "starter")
    return keys | {"record": {"reference": False}}


def under(conditions, keys):
    """The starter as a day of eight settled rows, or from 13:00 under the part `scada` or `meters`."""
    if conditions == "settled":
        return keys | {"time": keys["time"] | {"start": keys["time"]["start"][:10] + " 01:00", "step_s": 10_800}}
    time = {"start": keys["time"]["start"][:10] + " 13:00", "duration_s": 240 if conditions == "scada" else 1080}
    step = {"step_s": 1 if conditions == "scada" else 5}
    return keys | {"extends": ["utility", conditions], "time": time | step}


class Run:
    """A run's true states, a row for each tick, with no archive."""

    def __init__(self, scenario, keys=None):
        self.scenario = scenario = cosim.load_scenario(scenario, keys)
        self.states, self.decisions, self.ticks, self.lost = [], [], 0, False
        host = ControllerHost(scenario.setup, scenario.settings.controller, scenario.settings.time.step_s)
        core = Core(scenario, self, host.logger)
        try:
            core.start()
            while not core.done:
                core.advance(*host.answer(core.tick, core.observation))
        except RunError as error:
            if "power flow" not in str(error):
                raise
            self.lost = True

    def start_clock(self):
        pass

    def add(self, state, decision):
        self.states.append(state)
        self.decisions.append(decision)

    def series(self, name):
        return np.array([getattr(state, name) for state in self.states])

    @property
    def first_judged(self):
        return int(np.ceil(self.scenario.start_up_s / self.scenario.settings.time.step_s))

    @property
    def unsettled_rows(self):
        return sum(not state.settled for state in self.states)

    @property
    def tripped(self):
        """Whether each unit ever did."""
        if self.states[-1].tripped is None:
            return np.zeros(len(self.scenario.fleet), dtype=bool)
        return self.series("tripped").any(axis=0)

    def curtailed_percent(self, first):
        generates = ~self.scenario.fleet.storage
        available = sum(state.now.p_max[generates].sum() for state in self.states[first:])
        return 100 * (1 - self.series("p")[first:, generates].sum() / available)

    def worst(self, first, means=False):
        """How far each limit is passed at its worst from a tick on, or zero."""
        setup = self.scenario.setup
        voltage = self.series("v_ac")[first:, setup.objective.limited(setup.feeder.n_buses)]
        loading = self.series("current")[first:] / setup.feeder.rating
        if means:
            ticks = round(_MEAN_S / self.scenario.settings.time.step_s)
            sums = (np.cumsum(values, axis=0) for values in (voltage, loading))
            voltage, loading = ((each[ticks:] - each[:-ticks]) / ticks for each in sums)
        past = (voltage - setup.objective.v_max_pu, setup.objective.v_min_pu - voltage, loading - 1)
        return Violations(*(np.nan_to_num(each).max(axis=0).clip(min=0) for each in past))


class Violations(NamedTuple):
    over_pu: np.ndarray  #: at each limited bus
    under_pu: np.ndarray
    overload: np.ndarray  #: in each branch, as a share of its rating

    def beyond(self, *others):
        """The most by which any bus [p.u.], and any branch, is worse than in the worst of some other runs."""
        over, under, overload = (
            float((own - np.max(theirs, axis=0)).max(initial=0)) for own, *theirs in zip(self, *others, strict=True)
        )
        return max(over, under), overload
