import history
import numpy as np

from tests.support import assert_close, expected


def test_the_resumed_state_holds_the_whole_history():
    prices = history.load()
    wanted = expected(prices.dollars[None], history.ORDER, "foh", times=prices.days[None].astype(np.float64))[0]
    for stop, coefficients in history.follow(prices):
        assert_close(coefficients, wanted[stop - 1])
    assert stop == len(prices.dollars)


def test_the_picture_is_written(tmp_path):
    history.main(["--output", str(tmp_path / "picture.png")])
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
