"""Calls each operator with one argument spoiled at a time. `test_guard.py` runs this, since a fault would kill it."""

import random
import warnings

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from hippo_torch import LegS, LegSBlock, LegSMixer, LegSRNN, LegT, reconstruct

# Sizes that no other argument repeats, so that another value is just another call.
FREE = {"within": {"lengths", "length"}, "booleans": {"values"}, "series": {"given", "positions", "order"}}
FREE |= {"invariant": {"step", "shift"}}

CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "hippo_torch":
            self.calls.append((func, [given.detach() if torch.is_tensor(given) else given for given in args]))
        return func(*args, **kwargs or {})


def sound_calls(batch, length, order):
    """The operators, with the arguments that layers of these sizes give them forward and backward."""
    x, times = torch.randn(batch, length, 3, requires_grad=True), torch.rand(batch, length).double().cumsum(1) + 1
    options = {"mask": (torch.rand(batch, length) < 0.8).long(), "reset": torch.rand(batch, length) < 0.1}
    options["lengths"] = torch.randint(length, (batch,))
    layers = LegS(order), LegS(order, "foh"), LegSBlock(3, order, channels=2, selective=True), LegT(order, 9)
    layers += (LegSMixer(3, order, heads=2),)
    rnn, recorder = LegSRNN(3, 4, order=order, channels=2), Recorder()
    for layer in layers:
        timed = {} if layer is layers[3] else {"times": times.clone().requires_grad_(layer is layers[0])}
        state = layer(x, **{name: given - 99 for name, given in timed.items()}, return_state=True)[1].detach()
        with recorder:
            y, state = layer(x, state, **options, **timed, return_state=True)
            (y.sum() + state.coefficients.sum()).backward()
    with recorder:
        rnn(x, **options)[0].sum().backward()
        reconstruct(x, 7).sum().backward()
        count, span = torch.ones(batch).long(), torch.zeros(batch, 2).double()
        torch.ops.hippo_torch.timeline(times, options["mask"], options["lengths"], count, span, length, "times[{step}]")
    return recorder.calls


def spoiled(value, draw):
    """Pairs of a value that does not fit, and whether only a size is amiss."""
    if torch.is_tensor(value):
        for axis, size in enumerate(value.shape):
            for other in size + draw.randint(1, 5000), *([draw.randrange(2, size)] if size > 2 else []):
                yield value.index_select(axis, torch.arange(other) % size) if size else value.new_zeros(other), True
        yield from ((other, False) for other in (value.unsqueeze(0), value[0], value.to(torch.complex64)))
        yield value.to("meta"), False
    elif isinstance(value, str):
        yield "unknown", False
    elif type(value) in (int, float):
        yield from ((-1 - value, True), (value + draw.randint(1, 99), True))


def fits_anyway(operator, name, value):
    if name in ("source", "projection") and operator == "mixer":
        return True  # no kernel reads them
    if name == "seen":
        return value >= 0
    return name in ("where", "long_growth")


def any_device(operator, name, error):
    if operator in ("clock", "clock_adjoint", "timeline", "within", "booleans"):
        return "Cannot copy out of meta tensor" in error  # they begin with a copy to the host
    return (operator, name) == ("series", "given")  # its positions are on the host, wherever that is


def refusal(operator, *arguments):
    try:
        operator.redispatch(CPU, *arguments)  # else one tensor on the meta device would send the call to the fake
    except (ValueError, RuntimeError, IndexError) as error:
        return str(error)
    return ""


def main():
    warnings.simplefilter("ignore")
    draw, tried, refused = random.Random(0), set(), 0
    torch.manual_seed(0)
    for _ in range(2):
        for operator, arguments in sound_calls(draw.randint(3, 6), draw.randint(20, 40), draw.randint(5, 12)):
            short, names = operator.__name__.split(".")[0], [formal.name for formal in operator._schema.arguments]
            operator(*arguments)
            tried.add(short)
            for place, (name, value) in enumerate(zip(names, arguments, strict=True)):
                for other, only_size in spoiled(value, draw):
                    error = refusal(operator, *arguments[:place], other, *arguments[place + 1 :])
                    refused += bool(error)
                    if getattr(other, "is_meta", False) and any_device(short, name, error):
                        continue
                    free = (only_size and name in FREE.get(short, ())) or fits_anyway(short, name, other)
                    assert " must " in error or (free and not error), (
                        short,
                        name,
                        getattr(other, "shape", other),
                        error,
                    )
    print(refused, *sorted(tried))


if __name__ == "__main__":
    main()
