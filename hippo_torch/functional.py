"""`legs`: check a call, bring it to the canonical layout, run it, and put the result back in shape."""

from typing import TYPE_CHECKING, Literal, TypedDict, overload

from torch import Tensor

from hippo_torch._common import checks, exporting
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Values
from hippo_torch._legs import arguments, call, stock_export
from hippo_torch._time import call as time
from hippo_torch._time import channels
from hippo_torch.state import LegSState, folded, resume, suspend, unfolded

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Options(TypedDict, total=False):
    times: object
    lengths: Values | None
    mask: Values | None
    initial_slope: Values | None
    state: LegSState | None
    batch_first: bool
    return_sequences: bool
    backend: str
    reset: Values | None


@overload
def legs(
    x: Tensor, order: int, method: str = ..., *, return_state: Literal[False] = ..., **options: "Unpack[_Options]"
) -> Tensor: ...
@overload
def legs(
    x: Tensor, order: int, method: str = ..., *, return_state: Literal[True], **options: "Unpack[_Options]"
) -> tuple[Tensor, LegSState]: ...
@overload
def legs(
    x: Tensor, order: int, method: str = ..., *, return_state: bool, **options: "Unpack[_Options]"
) -> Tensor | tuple[Tensor, LegSState]: ...
def legs(
    x: Tensor,
    order: int,
    method: str = "bilinear",
    *,
    state: LegSState | None = None,
    times: object = None,
    lengths: Values | None = None,
    mask: Values | None = None,
    initial_slope: Values | None = None,
    return_state: bool = False,
    batch_first: bool = True,
    return_sequences: bool = True,
    backend: str = "auto",
    reset: Values | None = None,
) -> Tensor | tuple[Tensor, LegSState]:
    """Compress the history of `x`, at each sample, into `order` Legendre coefficients.

    Solves ``c' = (B f - A c) / t`` from ``c(0) = f(0) e_1``. Output ``k`` has seen samples ``0 ... k``.

    Args:
        x: (batch, length, *channels), or (length,) for one signal.
        order: the number of coefficients, from 1 to 4096.
        method: "bilinear", "foh", "zoh", "approx_bilinear", "backward_euler" or "forward_euler".
        state: where an earlier call left off; None starts a stream.
        times: non-decreasing numbers, dates or durations, (length,) or (batch, length). Without them,
            samples are evenly spaced.
        lengths: (batch,), the number of real samples at the start of each row.
        mask: (batch, length), or the shape of `x` for a mask on each channel; true for a real sample. Any
            other is as if absent, and its output repeats the one before it (zeros before the first real sample).
        initial_slope: ``f'(0)`` per sample or per unit of `times` (a second, for dates and durations),
            broadcast to (batch, *channels), for "bilinear" and "forward_euler". It makes them exact on a line.
        return_state: also return the `LegSState` to resume from.
        batch_first: if false, length comes before batch in `x`, `times`, `mask`, `reset` and the result.
        return_sequences: if false, return the last coefficients alone.
        backend: "auto", "dense", "numba" or "triton". A named one that cannot serve a call raises.
        reset: (batch, length), true where a sample starts a new stream. On a masked sample, it
            takes effect at the next real one.

    Returns:
        (batch, length, *channels, order), or (batch, *channels, order) for the last alone, in the
        dtype of `x`; and the state, if asked for.
    """
    settings = arguments.settings(order, method, backend)
    x = checks.float_tensor("x", x)
    layout = given = checks.layout(x, batch_first)
    timing = time.read_timing(layout, times, lengths, mask, reset, by_channel=True)
    samples = x.reshape(*layout.axes(layout.batch, layout.length), layout.channels)
    apart = channels.masked_apart(timing) or (isinstance(state, LegSState) and state._clock.by_channel())
    if apart:
        # Each channel has a clock of its own, so it runs as a row of its own.
        state = folded(state, layout)
        layout, samples, timing = channels.fold(layout, samples, timing)
    before = resume(state, settings, layout, x, timing)
    if initial_slope is not None:
        if reset is not None:
            raise ValueError("initial_slope is the slope of one stream in each row, and cannot be used with reset")
        slope = arguments.slope(initial_slope, settings.scheme(), given, x.device, working_dtype(x.dtype))
        before = before._replace(slope=slope.reshape(layout.batch, layout.channels))
    only_the_end = call.is_whole(before, timing) and not return_sequences
    arguments.headroom(settings, x.dtype, layout.length if only_the_end else None)

    run = stock_export.run if exporting.stock_only() else call.run
    c, after = run(settings, layout, samples, before, timing, return_sequences, return_state)
    if return_sequences:
        if apart:
            c = channels.unfold(given, c)
        c = c.reshape(*x.shape, settings.order)
    else:
        c = c.reshape(*given.shape, settings.order)
    if not return_state:
        return c
    state = suspend(after, settings, layout)
    if apart:
        state = unfolded(state, given)
    return c, state
