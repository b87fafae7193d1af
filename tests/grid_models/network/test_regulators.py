"""The relays' clock, on voltages given by hand."""

import numpy as np
import pytest

from grid_models.network.regulators import Regulator, Regulators
from grid_models.network.taps import Taps


def relays(*delays_s, reach=9):
    settings = np.arange(-reach, reach + 1.0)
    device = np.repeat(np.arange(len(delays_s)), len(settings))
    taps = Taps(tuple(map(str, delays_s)), np.zeros(len(delays_s)), device, np.tile(settings, len(delays_s)))
    return Regulators([Regulator(0, 0.99, 1.01, delay_s, 1, 0) for delay_s in delays_s], taps)


def follow(regulators, step_s, untapped, per_step=0.0):
    """The positions at the end of each row."""
    rows = []
    for voltage in untapped:
        regulators.begin_row(step_s)
        while regulators.react(np.array([voltage + per_step * regulators.positions.sum()])):
            pass
        rows.append(regulators.positions)
    return np.array(rows)


@pytest.mark.parametrize("step_s", [0.02, 0.1, 1, 3])
def test_each_move_waits_its_delay(step_s):
    positions = follow(relays(3), step_s, np.full(round(10 / step_s), 0.9))[:, 0]
    np.testing.assert_allclose(step_s * (1 + np.flatnonzero(np.diff(positions))), [3, 6, 9][: int(positions[-1])])
    assert positions[-1] >= 2


def test_the_wait_starts_again_in_the_band_and_on_its_other_side():
    assert not follow(relays(3), 1, [0.9, 0.9, 1.0, 0.9, 0.9, 1.1, 1.1, np.nan, 1.1, 1.1]).any()


def test_a_long_row_has_the_moves_that_fit_and_the_range_allows():
    assert follow(relays(30), 100, [1.2] * 4)[:, 0].tolist() == [-3, -6, -9, -9]


def test_the_quicker_of_two_acts_first_and_spares_the_other():
    assert follow(relays(45, 20), 900, [0.975], 0.01).tolist() == [[0, 2]]


def test_it_rests_while_its_transformer_is_off():
    regulators = relays(1)
    regulators.switch(np.array([False]))
    assert not follow(regulators, 10, [0.9]).any()


def test_hunting_is_told_from_a_daily_cycle():
    daily, narrow = relays(30), relays(30)
    follow(daily, 900, np.tile(np.repeat([0.975, 1.025], 48), 3), 0.01)
    assert (daily.wear[0].moves, daily.wear[0].reversals, daily.wear[0].hunts) == (22, 5, 0)
    follow(narrow, 1, np.full(160, 0.985), 0.03)
    wear = narrow.wear[0]
    assert (wear.moves, wear.reversals, wear.hunts, wear.first_hunt_s) == (5, 4, 3, 90)
