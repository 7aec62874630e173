"""The clock of `definition` and its derivative, for the host.

These are loops over arrays, for Numba to compile. Where it does not work, Python runs them as they are.

Each row has a clock: its `count` of real samples, the `span` from its first stamp to its latest, and
the time `elapsed`. That is the length of the span, unless `rates` stretch each step. An array of
no columns stands for an argument that is absent.
"""

import numpy as np

from hippo_torch._common.schemes import RESET, START
from hippo_torch._numba.kinds import (
    ContiguousDoubles1,
    ContiguousDoubles2,
    ContiguousIntegers2,
    ContiguousStamps2,
    Doubles1,
    Doubles2,
    Flags2,
    Integers2,
    Stamps1,
    Stamps2,
)

PENDING = -1  # the count of a row that was reset, and has had no real sample since
NOT_A_TIME = np.iinfo(np.int64).min

# The rows of `faults`. Each gets the row and the step where that was first seen.
NOT_FINITE, DECREASING, LONG_STEP, COARSE = range(4)

LONG = 8.0  # how many times as long as another step a long one is


def advance(
    times: Stamps2,
    real: Flags2,
    reset: Flags2,
    rates: Doubles2,
    count: ContiguousDoubles1,
    span: ContiguousStamps2,
    elapsed: ContiguousDoubles1,
    growth: ContiguousDoubles2,
    source: ContiguousIntegers2,
    first_step: ContiguousDoubles1,
    faults: ContiguousIntegers2,
    dated: bool,
    epsilon: float,
    long_growth: float,
) -> None:
    """Move `count`, `span` and `elapsed` on, and fill `growth`, `source`, `first_step` and `faults`.

    A step is long if its growth exceeds `long_growth`, and it is also long beside the mean step before
    it; or that mean is long beside the stream's first step, if this call holds that one.
    Stamps are coarse if their relative precision, `epsilon`, cannot resolve the mean step.
    """

    def between(earlier: float, later: float) -> float:
        difference = np.float64(later - earlier)  # exact for integers, but it can wrap around
        return difference + 2.0**64 if difference < 0 else difference

    def note(fault: int, row: int, step: int) -> None:
        if faults[fault, 0] < 0:
            faults[fault, 0] = row
            faults[fault, 1] = step

    def check_precision(seen: int, origin: float, latest: float, row: int, place: int) -> None:
        resolution = epsilon * max(abs(np.float64(origin)), abs(np.float64(latest)))
        if place > 0 and resolution * (seen - 1) > between(origin, latest) and (seen > 2 or resolution >= 1):
            note(COARSE, row, place - 1)

    timed = times.shape[1] > 0
    padded = real.shape[1] > 0
    resets = reset.shape[1] > 0
    paced = rates.shape[1] > 0
    for row in range(len(growth)):
        seen = int(count[row])
        origin = span[row, 0]
        latest = span[row, 1]
        history = elapsed[row]
        place = 0
        restarted = False
        first_duration = np.inf
        for k in range(growth.shape[1]):
            if resets and reset[row, k]:
                check_precision(seen, origin, latest, row, place)
                seen = PENDING
            if padded and not real[row, k]:
                growth[row, k] = 0.0
                source[row, k] = place
                continue
            place = k + 1
            duration = 1.0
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
                duration = between(latest, now)
                latest = now
            if seen <= 0:
                growth[row, k] = RESET if seen == PENDING else START
                restarted |= seen == PENDING
                seen = 1
                history = 0.0
                first_duration = np.inf
                continue
            if paced:
                duration *= rates[row, k]
            if history > 0:
                growth[row, k] = step = duration / history
                mean = history / (seen - 1)
                if step > long_growth and (duration > LONG * mean or mean > LONG * first_duration):
                    note(LONG_STEP, row, k)
            else:
                growth[row, k] = np.inf if duration > 0 else 0.0
                if not restarted:
                    first_step[row] += duration
                first_duration = duration
            seen += 1
            history += duration
        check_precision(seen, origin, latest, row, place)
        count[row] = seen
        span[row, 0] = origin
        span[row, 1] = latest
        elapsed[row] = history


def adjoint(
    times: Stamps2,
    rates: Doubles2,
    latest: Stamps1,
    elapsed: Doubles1,
    growth: Doubles2,
    source: Integers2,
    grad_growth: Doubles2,
    grad_first_step: Doubles1,
    grad_span: ContiguousDoubles2,
    grad_elapsed: ContiguousDoubles1,
    grad_times: ContiguousDoubles2,
    grad_rates: ContiguousDoubles2,
    gaps: ContiguousDoubles1,
    histories: ContiguousDoubles1,
) -> None:
    """Fill the zeros `grad_times` and `grad_rates`, and take `grad_span` and `grad_elapsed` back through the call.

    `latest` and `elapsed` are as before the call. A step that follows no history has no derivative.
    `gaps`, which holds ones, and `histories` are scratch space for one row.
    """
    timed = times.shape[1] > 0
    padded = source.shape[1] > 0
    paced = rates.shape[1] > 0
    length = growth.shape[1]
    for row in range(len(growth)):
        before = latest[row]
        history = elapsed[row]
        first_reset = length
        for k in range(length):
            if padded and source[row, k] != k + 1:
                continue
            if timed:
                gaps[k] = times[row, k] - before
                before = times[row, k]
            if growth[row, k] == RESET:
                first_reset = min(first_reset, k)
            histories[k] = history
            if growth[row, k] < 0:
                history = 0.0
            elif paced:
                history += gaps[k] * rates[row, k]
            else:
                history += gaps[k]

        grad_origin = grad_span[row, 0]
        grad_latest = grad_span[row, 1]
        grad_history = grad_elapsed[row]
        for k in range(length - 1, -1, -1):
            if padded and source[row, k] != k + 1:
                continue
            if growth[row, k] < 0:
                if timed:
                    grad_times[row, k] = grad_origin + grad_latest
                grad_origin = grad_latest = grad_history = 0.0
                continue
            grad_duration = grad_history
            if histories[k] > 0 and growth[row, k] < np.inf:
                grad_duration += grad_growth[row, k] / histories[k]
                grad_history -= grad_growth[row, k] * growth[row, k] / histories[k]
            elif k < first_reset:
                grad_duration += grad_first_step[row]
            if paced:
                grad_rates[row, k] = grad_duration * gaps[k]
                grad_duration *= rates[row, k]
            if timed:
                grad_times[row, k] = grad_latest + grad_duration
                grad_latest = -grad_duration
        grad_span[row, 0] = grad_origin
        grad_span[row, 1] = grad_latest
        grad_elapsed[row] = grad_history
