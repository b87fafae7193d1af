"""The cache in which a feeder keeps its slow results."""

from grid_models.network.feeder import Memo


def test_a_memo_keeps_only_what_was_last_used():
    memo, worked_out = Memo(), []
    for key in (each for other in range(1, 50) for each in (0, other)):
        assert memo.get(key, lambda key=key: worked_out.append(key) or [key]) == [key]
    assert worked_out == list(range(50))
    assert memo.get(1, lambda: "again") == "again"
