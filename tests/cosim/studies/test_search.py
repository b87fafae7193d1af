"""The search, on made-up feeders whose answer is known."""

import math

from hypothesis import example, given
from hypothesis import strategies as st

from cosim.studies.capacity.probe import Probe, Violation
from cosim.studies.search import Search, rounded

sizes = st.floats(-2.5, 2.5).map(lambda power: 10**power)


def searched(excess, limit="voltage", gaps=None):
    search = Search(1.0, 1e-3, 1e3, smaller_sizes_hold=False, side_probes=(1.25, 1.6, 0.75, 0.5))
    while scale := search.next_scale():
        assert len(search.probes) < 45
        search.add(
            Probe(
                scale,
                scale,
                [Violation(limit, excess(scale), "")] if excess(scale) > 0 else [],
                gaps=gaps(scale) if gaps else {},
            )
        )
    return search


def is_found(search, edge):
    return search.largest_held.scale <= edge < search.limiting.scale <= 1.01 * search.largest_held.scale


@given(sizes)
def test_an_edge_is_found_to_one_per_cent(edge):
    assert is_found(searched(lambda scale: scale - edge), edge)


@given(sizes, st.floats(0.05, 0.97), st.floats(0.1, 10))
def test_a_window_is_found_on_either_side_of_the_first_guess(edge, start, slope):
    assert is_found(searched(lambda scale: max(scale / edge - 1, slope * (start - scale / edge))), edge)


@given(sizes, st.floats(0.05, 0.97), st.floats(0.1, 10))
def test_a_window_is_found_by_secant_steps_too(edge, start, slope):
    def gaps(scale):
        return {"highest": scale / edge - 1, "lowest": slope * (start - scale / edge)}

    assert is_found(searched(lambda scale: max(gaps(scale).values()), gaps=gaps), edge)


@given(sizes, st.floats(1.0, 1.004), st.floats(1.0, 1.004))
@example(14.365, 1.0004, 1.0017)
def test_a_fine_search_never_tries_a_size_twice(edge, below, above):
    def probe_at(scale):
        excess = scale / edge - 1
        return Probe(scale, scale, [Violation("voltage", excess, "")] if excess > 0 else [], gaps={"v": excess})

    search = Search(1.0, 1e-3, 1e3, precision=0.002)
    search.add(probe_at(rounded(edge * above)))
    search.add(probe_at(rounded(edge / below)))
    for scale in search.scales_to_try():
        assert all(scale != probe.scale for probe in search.probes)
        search.add(probe_at(scale))
    assert search.largest_held.scale <= edge < search.limiting.scale <= 1.002 * search.largest_held.scale


def test_secant_steps_save_runs():
    def excess(scale):
        return scale / 2.7 - 1

    assert len(searched(excess, gaps=lambda scale: {"v": excess(scale)}).probes) <= 8 < len(searched(excess).probes)


@given(sizes)
def test_divergence_is_an_edge(edge):
    assert is_found(searched(lambda scale: math.inf if scale > edge else 0), edge)


def test_a_gap_below_the_edge_is_passed():
    assert is_found(searched(lambda scale: 1 if 1.9 < scale < 2.1 else scale - 3, "settling"), 3)


@given(sizes)
@example(0.002)
@example(700)
def test_a_dip_that_never_holds_ends_at_its_lowest(lowest):
    search = searched(lambda scale: 0.1 + abs(scale / lowest - 1))
    assert search.largest_held is None
    assert abs(search.limiting.scale / lowest - 1) < 0.011


def test_a_violation_that_size_does_not_touch_takes_three_runs():
    assert len(searched(lambda scale: 0.2).probes) == 3


def test_no_limit_ends_at_the_ceiling():
    search = searched(lambda scale: 0)
    assert search.limiting is None
    assert search.largest_held.scale >= 1e3


@given(st.floats(-2, 4), st.floats(0.3, 6), st.sampled_from(["told", "flat below", "untold"]))
def test_the_edge_is_found_to_one_per_cent_whatever_the_gaps_tell(decades, power, gaps):
    edge = 10.0**decades

    def probe(scale):
        gap = (scale / edge) ** power - 1
        told = {"told": {"v": gap}, "flat below": {"v": max(gap, -0.02)}, "untold": {}}[gaps]
        return Probe(scale, scale, [Violation("voltage", gap, "")] * (gap > 0), gaps=told)

    search = Search(10.0, 1e-3, 1e6).finish(probe)
    assert edge / 1.01 <= search.largest_held.scale <= edge < search.limiting.scale
    assert len(search.probes) < 16 + 2 * abs(math.log2(edge / 10))


def test_a_place_that_is_always_near_its_limit_does_not_slow_the_search():
    def gap(scale):
        return max(-0.004, 0.7 * (scale / 1.455 - 1))

    search = searched(gap, gaps=lambda scale: {"loading": gap(scale)})
    assert is_found(search, 1.455)
    assert sum(1.2 < probe.scale < 1.6 for probe in search.probes) <= 4  # by bisection it takes 6


@given(sizes)
def test_no_side_probe_is_taken_where_a_rising_gap_is_plainly_open(edge):
    def probe_at(scale):
        gap = 0.05 * (scale / edge - 1)
        return Probe(scale, scale, [Violation("curtailment", gap, "")] * (gap > 0), gaps={"lost": gap})

    def sizes_tried(**keys):
        search = Search(1.0, 1e-3, 1e3, smaller_sizes_hold=False, **keys).finish(probe_at)
        assert is_found(search, edge)
        return [probe.scale for probe in search.probes]

    assert sizes_tried(side_probes=(1.25, 1.6, 0.5), rising_gap="lost") == sizes_tried(side_probes=(0.5,))
