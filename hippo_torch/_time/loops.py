"""The clock of `definition` and its derivative, for the host.

These are plain loops over arrays, for Numba to compile. They also run as they are.

Each row has a clock: its `count` of real samples, the `span` from its first stamp to its latest, and
the time `elapsed`. That is the length of the span, unless `rates` stretch each step. An array of
no columns stands for an argument that is absent.
"""

from typing import Any

import numpy as np

from hippo_torch._common.schemes import RESET, START

PENDING = -1  # the count of a row that was reset, and has had no real sample since
NOT_A_TIME = np.iinfo(np.int64).min

# The rows of `faults`. Each gets the row and the step where that was first seen.
NOT_FINITE, DECREASING, LONG_STEP, COARSE = range(4)

LONG = 8.0  # how many times as long as another step a long one is


def advance(
    times: Any,
    real: Any,
    reset: Any,
    rates: Any,
    count: Any,
    span: Any,
    elapsed: Any,
    growth: Any,
    source: Any,
    first_step: Any,
    faults: Any,
    dated: bool,
    epsilon: float,
    long_growth: float,
) -> None:
    """Move `count`, `span` and `elapsed` on, and fill `growth`, `source`, `first_step` and `faults`.

    A step is long if its growth exceeds `long_growth`, and it is also long beside the mean step before
    it; or that mean is long beside the stream's `opening` step, if this call holds that one.
    Stamps are coarse if their relative precision, `epsilon`, is no match for the mean.
    """

    def between(earlier: Any, later: Any) -> float:
        difference = np.float64(later - earlier)  # exact for integers, but it can wrap around
        return difference + 2.0**64 if difference < 0 else difference

    def note(fault: int, row: int, step: int) -> None:
        if faults[fault, 0] < 0:
            faults[fault, 0], faults[fault, 1] = row, step

    def check_precision(seen: int, origin: Any, latest: Any, row: int, place: int) -> None:
        resolution = epsilon * max(abs(np.float64(origin)), abs(np.float64(latest)))
        if place > 0 and resolution * (seen - 1) > between(origin, latest) and (seen > 2 or resolution >= 1):
            note(COARSE, row, place - 1)

    timed, padded, resets, paced = times.shape[1] > 0, real.shape[1] > 0, reset.shape[1] > 0, rates.shape[1] > 0
    for row in range(len(growth)):
        seen, origin, latest, history = int(count[row]), span[row, 0], span[row, 1], elapsed[row]
        place, restarted, opening = 0, False, np.inf
        for k in range(growth.shape[1]):
            if resets and reset[row, k]:
                check_precision(seen, origin, latest, row, place)
                seen = PENDING
            if padded and not real[row, k]:
                growth[row, k], source[row, k] = 0.0, place
                continue
            place, duration = k + 1, 1.0
            if padded:
                source[row, k] = place
            if timed:
                now = times[row, k]
                if not np.isfinite(now) or (dated and now == NOT_A_TIME):
                    note(NOT_FINITE, row, k)
                    return
                if seen <= 0:
                    origin = latest = now
                if now < latest:
                    span[row, 1] = latest
                    note(DECREASING, row, k)
                    return
                if not paced:
                    history = between(origin, latest)
                duration, latest = between(latest, now), now
            if seen <= 0:
                growth[row, k] = RESET if seen == PENDING else START
                restarted |= seen == PENDING
                seen, history, opening = 1, 0.0, np.inf
                continue
            if paced:
                duration *= rates[row, k]
            if history > 0:
                growth[row, k] = step = duration / history
                mean = history / (seen - 1)
                if step > long_growth and (duration > LONG * mean or mean > LONG * opening):
                    note(LONG_STEP, row, k)
            else:
                growth[row, k] = np.inf if duration > 0 else 0.0
                first_step[row] += 0.0 if restarted else duration
                opening = duration
            seen, history = seen + 1, history + duration
        check_precision(seen, origin, latest, row, place)
        count[row], span[row, 0], span[row, 1], elapsed[row] = seen, origin, latest, history


def adjoint(
    times: Any,
    rates: Any,
    latest: Any,
    elapsed: Any,
    growth: Any,
    source: Any,
    grad_growth: Any,
    grad_first_step: Any,
    grad_span: Any,
    grad_elapsed: Any,
    grad_times: Any,
    grad_rates: Any,
    gaps: Any,
    histories: Any,
) -> None:
    """Fill the zeros `grad_times` and `grad_rates`, and take `grad_span` and `grad_elapsed` back through the call.

    `latest` and `elapsed` are as before the call. A step that follows no history has no derivative.
    `gaps`, which holds ones, and `histories` are room for one row.
    """
    timed, padded, paced = times.shape[1] > 0, source.shape[1] > 0, rates.shape[1] > 0
    length = growth.shape[1]
    for row in range(len(growth)):
        before, history, first_reset = latest[row], elapsed[row], length
        for k in range(length):
            if padded and source[row, k] != k + 1:
                continue
            if timed:
                gaps[k], before = times[row, k] - before, times[row, k]
            if growth[row, k] == RESET:
                first_reset = min(first_reset, k)
            histories[k] = history
            history = 0.0 if growth[row, k] < 0 else history + gaps[k] * (rates[row, k] if paced else 1.0)

        to_origin, to_latest, to_history = grad_span[row, 0], grad_span[row, 1], grad_elapsed[row]
        for k in range(length - 1, -1, -1):
            if padded and source[row, k] != k + 1:
                continue
            if growth[row, k] < 0:
                if timed:
                    grad_times[row, k] = to_origin + to_latest
                to_origin = to_latest = to_history = 0.0
                continue
            to_duration = to_history
            if histories[k] > 0 and growth[row, k] < np.inf:
                to_duration += grad_growth[row, k] / histories[k]
                to_history -= grad_growth[row, k] * growth[row, k] / histories[k]
            elif k < first_reset:
                to_duration += grad_first_step[row]
            if paced:
                grad_rates[row, k] = to_duration * gaps[k]
                to_duration *= rates[row, k]
            if timed:
                grad_times[row, k], to_latest = to_latest + to_duration, -to_duration
        grad_span[row, 0], grad_span[row, 1], grad_elapsed[row] = to_origin, to_latest, to_history
