"""Downsampled series keep their peaks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cosim.charts.thinning import Thinned, envelope


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=60), st.integers(1, 20))
def test_thinning_keeps_the_peaks(values, size):
    thinned = envelope(np.array(values), size)
    assert (thinned.min(), thinned.max()) == (min(values), max(values))


def test_thinning_by_blocks_is_thinning_whole(eventful, monkeypatch):
    monkeypatch.setattr("cosim.archive.reader._BLOCK_VALUES", 33 * 17)
    thin = Thinned(eventful, 50)
    np.testing.assert_array_equal(
        thin.columns("bus/v_ac_pu", [17, 32]), thin.of(eventful.array("bus/v_ac_pu")[:, [17, 32]])
    )
    assert len(thin.time_s) == 52 and thin.time_s[thin.first_point] == 1.5  # the start-up ends a bucket
