"""Dates and durations as times."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from hippo_torch import LegS, LegSBlock, LegSRNN, legs
from tests.support import assert_close, expected, python

TICKS = np.array([0, 2, 3, 5, 9])
HOURS = pd.Timestamp("2026-03-29") + pd.to_timedelta(TICKS, "h")  # Berlin's clocks jump an hour in between
ZONED = HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")
UNITS = ["W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as", "15m"]
FORMS = {f"{kind}8[{unit}]": (20 + TICKS).astype(f"{kind}8[{unit}]") for kind in "Mm" for unit in UNITS} | {
    "durations in months": TICKS.astype("m8[M]"),
    "before 1678": np.datetime64("1500-01-01") + TICKS,
    "nanoseconds apart": pd.Timestamp("2026-01-01") + pd.to_timedelta(TICKS, "ns"),
    "timestamps nanoseconds apart": list(pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(TICKS, "ns")),
    "index": HOURS,
    "series": pd.Series(HOURS),
    "zoned index": ZONED,
    "zoned series": pd.Series(ZONED),
    "zoned array": ZONED.array,
    "zoned datetimes": list(ZONED.to_pydatetime()),
    "datetimes": list(HOURS.to_pydatetime()),
    "dates": [datetime.date(2026, 1, 1 + int(tick)) for tick in TICKS],
    "timedelta index": HOURS - HOURS[0],
    "timedeltas": [datetime.timedelta(seconds=int(tick)) for tick in TICKS],
    "numbers in a series": pd.Series(TICKS),
}


@pytest.mark.parametrize("times", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_numbers(times):
    layer, x, state = LegS(4, "foh"), torch.randn(2, 5, dtype=torch.float64), None
    want = expected(x, 4, "foh", times=TICKS)
    assert_close(layer(x, times=times), want)
    for sample, time in zip(x.T, times, strict=True):
        c, state = layer.step(sample, state, time)
    assert_close(c, want[:, -1])


@pytest.mark.parametrize("unit", ["Y", "M"])
def test_years_and_months_have_their_calendar_lengths(unit):
    x, times = torch.randn(1, 5, dtype=torch.float64), (50 + TICKS).astype(f"M8[{unit}]")
    assert_close(legs(x, 4, times=times), expected(x, 4, "bilinear", times=times.astype("M8[D]").astype(int)))


def test_a_stream_may_change_unit_and_zone():
    layer, x = LegS(4), torch.randn(2, 5, dtype=torch.float64)
    _, state = layer(x[:, :2], times=np.stack([HOURS[:2].to_numpy("M8[h]")] * 2), return_state=True)
    _, state = layer(x[:, 2:4], state, ZONED[2:4].as_unit("ms"), return_state=True)
    assert_close(layer.step(x[:, 4], state, HOURS[4].to_pydatetime())[0], expected(x, 4, "bilinear", False, TICKS))


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_slope_is_per_second(unit):
    x, times = torch.randn(5, dtype=torch.float64), HOURS.as_unit(unit)
    assert_close(legs(x, 4, times=times, initial_slope=0.01), legs(x, 4, times=3600 * TICKS, initial_slope=0.01))


@pytest.mark.parametrize("form", [np.array, list, pd.Series, lambda index: index.tz_localize("UTC")])
def test_nat_is_a_stamp_that_is_not_finite(form):
    x, times = torch.randn(1, 5), form(HOURS.where(TICKS != 3))
    with pytest.raises(ValueError, match=r"times must be finite, but times\[2\] = NaT"):
        legs(x, 4, times=times)
    mask = torch.tensor(TICKS != 3)[None]
    assert_close(legs(x, 4, times=times, mask=mask), expected(x, 4, "bilinear", times=TICKS, mask=mask))


def test_the_trainable_layers_take_dates():
    x, block, rnn = torch.randn(2, 5, 3), LegSBlock(3, 4, selective=True), LegSRNN(3, 4, bidirectional=True)
    assert_close(block(x, times=ZONED), block(x, times=TICKS))
    assert_close(rnn(x, times=ZONED)[0], rnn(x, times=TICKS)[0])


@pytest.mark.slow
def test_pandas_is_not_imported():
    call = "hippo_torch.legs(torch.ones(1), 2, times=[datetime.datetime.now()])"
    assert (
        python("-c", f"import datetime, sys, torch, hippo_torch; {call}; print('pandas' in sys.modules)") == "False\n"
    )
