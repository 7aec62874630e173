"""The operators of the block and the RNN, against the plain modules that define them."""

import copy
from unittest import mock

import pytest
import torch

from hippo_torch import LegSBlock, LegSCell, LegSRNN
from hippo_torch._block import operator as readout
from hippo_torch._rnn import numba_loop as cell
from hippo_torch._rnn import operator as rnn
from hippo_torch._runtime import threads
from tests.support import STAND_IN, TRITON_DEVICES, assert_close, uneven

DTYPE = torch.float32 if STAND_IN or torch.backends.mps.is_available() else torch.float64
LAYERS = {
    "block": lambda **options: LegSBlock(3, 5, channels=2, **options),
    "foh block": lambda **options: LegSBlock(3, 5, channels=2, method="foh", batch_first=False, **options),
    "dense block": lambda **options: LegSBlock(3, 5, channels=2, backend="dense", **options),
    "selective block": lambda **options: LegSBlock(3, 5, channels=2, selective=True, **options),
    "rnn": lambda **options: LegSRNN(3, 4, 5, 2, channels=2, **options),
    "foh rnn": lambda **options: LegSRNN(3, 4, 9, 1, False, method="foh", bias=False, channels=3, **options),
    "dense rnn": lambda **options: LegSRNN(3, 4, backend="dense", **options),
    "two-way rnn": lambda **options: LegSRNN(3, 4, 5, 2, bidirectional=True, **options),
}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    for name in "_CHUNK_ON_CPU", "_CHUNK_ON_DEVICE":
        monkeypatch.setattr(readout, name, 60)
    monkeypatch.setattr(readout, "_FEWEST_SEQUENCES", 4)
    monkeypatch.setattr(readout, "_SHORTEST_CHUNK", 2)
    for name in "_STRETCH_ON_CPU", "_STRETCH_ON_DEVICE":
        monkeypatch.setattr(rnn, name, 80)


@pytest.fixture(params=LAYERS)
def layer(request, device):
    layer = LAYERS[request.param](dtype=DTYPE)
    if getattr(layer, "selective", False):
        layer.pace.weight.data.normal_(0, 2)
    return layer.to(device)


def plain(layer):
    """A twin that a hook keeps off the fused path."""
    twin = copy.deepcopy(layer)
    for module in twin.modules():
        if isinstance(module, torch.nn.Linear):
            module.register_forward_hook(lambda *_: None)
    return twin


def call(layer, x, state=None, **options):
    """The output, batch first, and the state."""
    batch_first = layer.batch_first if isinstance(layer, LegSRNN) else layer.memory.batch_first
    swap = (lambda tensor: tensor) if batch_first else (lambda tensor: tensor.transpose(0, 1))
    options = {name: swap(value) for name, value in options.items()}
    y, state = layer(swap(x), state, **options, **{"return_state": True} if isinstance(layer, LegSBlock) else {})
    return swap(y), state


def noise(device, *shape):
    return torch.randn(shape, dtype=DTYPE).to(device).requires_grad_()


def results(layer, x, options, create_graph=False):
    """The outputs of two calls in a row, and all gradients."""
    head, tail = ({name: value[:, part] for name, value in options.items()} for part in (slice(7), slice(7, None)))
    first, state = call(layer, x[:, :7], **head)
    resumes = not (getattr(layer, "bidirectional", False) and "times" in options)
    y = torch.cat([first, call(layer, x[:, 7:], state if resumes else state.hidden, **tail)[0]], 1)
    return y, *torch.autograd.grad(y.sin().sum(), (x, *layer.parameters()), create_graph=create_graph)


@pytest.mark.parametrize("given", ["", "mask", "times", "reset", "times mask reset"])
def test_the_operator_equals_the_plain_module(layer, device, given):
    x, options = noise(device, 3, 12, 3), {"times": uneven(3, 12), "mask": torch.rand(3, 12) < 0.7}
    options["reset"] = torch.rand(3, 12) < 0.2
    options["reset"][0, 6], options["mask"][0, 6] = True, False
    options = {name: options[name] for name in given.split()}
    want = results(plain(layer), x, options)
    scale = max(float(value.detach().abs().max()) for value in want)  # a selective block's bias has a gradient near 0
    for create_graph in False, True:
        for got, wanted in zip(results(layer, x, options, create_graph), want, strict=True):
            assert_close(*(torch.cat([value.flatten(), value.new_full((1,), scale / 10)]) for value in (got, wanted)))
    with torch.no_grad():
        assert_close(call(layer, x, **options)[0], call(plain(layer), x, **options)[0])


@pytest.mark.parametrize("path", ["fused", "plain"])
@pytest.mark.parametrize("timed", [False, True])
def test_each_document_gets_what_it_would_alone(layer, device, path, timed):
    layer, x = layer if path == "fused" else plain(layer), noise(device, 1, 12, 3)
    with torch.no_grad():
        x[0, 1], x[0, 10] = torch.nan, torch.nan
    # The second reset falls on a hole.
    options = {"reset": torch.isin(torch.arange(12), torch.tensor([3, 8]))[None], "mask": torch.arange(12)[None] != 8}
    times = uneven(1, 12) - 100 * options["reset"].cumsum(1)
    packed = call(layer, x, **options, **{"times": times} if timed else {})[0]
    alone = call(layer, x[:, 3:8], **{"times": times[:, 3:8]} if timed else {})[0]
    assert_close(packed[:, 3:8], alone)
    losses = packed[:, :8].sum() + packed[:, 9:].sum(), alone.sum()
    assert_close(*(torch.autograd.grad(loss, x)[0][:, 3:8] for loss in losses))


def test_steps_with_resets_equal_the_full_call(device):
    x, reset = noise(device, 3, 9, 3), torch.rand(3, 9) < 0.3
    block, cell = LegSBlock(3, 4, dtype=DTYPE).to(device), LegSCell(3, 4, dtype=DTYPE).to(device)
    whole = LegSRNN(3, 4, dtype=DTYPE).to(device)
    whole.cells[0] = cell
    for step, want in (block.step, block(x, reset=reset)), (cell, whole(x, reset=reset)[0]):
        state = None
        for k in range(9):
            y, state = step(x[:, k], state, reset=reset[:, k])
            assert_close(y, want[:, k])


@pytest.mark.slow
@pytest.mark.parametrize("device", TRITON_DEVICES)
def test_an_rnn_on_triton(device):
    layer, x = LegSRNN(3, 4, 5, backend="triton", dtype=DTYPE, device=device), noise(device, 2, 9, 3)
    twin = LegSRNN(3, 4, 5, dtype=DTYPE)
    twin.load_state_dict(layer.state_dict())
    for options in {}, {"times": uneven(2, 9), "reset": torch.rand(2, 9) < 0.2}:
        for pair in zip(results(layer, x, options), results(plain(twin), x.cpu(), options), strict=True):
            assert_close(*pair)


@pytest.mark.slow
def test_resets_and_masks_compile(layer, device):
    torch.compiler.reset()
    x, options = noise(device, 3, 6, 3), {"mask": torch.rand(3, 6) < 0.8, "reset": torch.rand(3, 6) < 0.3}
    got, want = (
        run(layer, x, **options)[0] for run in (torch.compile(call, fullgraph=True, backend="aot_eager"), call)
    )
    assert_close(got, want)
    assert_close(*(torch.autograd.grad(y.sum(), x)[0] for y in (got, want)))


def test_an_rnn_has_gradients_for_times():
    layer, x = LegSRNN(3, 4, dtype=torch.float64), torch.randn(2, 5, 3, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda times: layer(x, times=times)[0], uneven(2, 5).requires_grad_())


@pytest.mark.parametrize("selective", [False, True])
@pytest.mark.parametrize(("channels", "order"), [(1, 4), (128, 8)])
def test_the_block_saves_at_most_seven_times_its_input(channels, order, selective):
    block, x = LegSBlock(32, order, channels=channels, selective=selective), torch.randn(2, 20, 32, requires_grad=True)
    saved, weights = {}, {parameter.data_ptr() for parameter in block.parameters()}

    def pack(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        y = block(x)
    assert y.requires_grad
    assert x.nbytes < sum(size for address, size in saved.items() if address not in weights) <= 7 * x.nbytes


def test_the_block_holds_one_chunk_of_coefficients_at_a_time(monkeypatch):
    sizes, forward = [], readout.compute.forward

    def watched(*arguments):
        c, carry = forward(*arguments)
        sizes.append(c.numel())
        return c, carry

    monkeypatch.setattr(readout.compute, "forward", watched)
    LegSBlock(3, 5, channels=2)(torch.randn(4, 50, 3)).sum().backward()
    assert max(sizes) == 60
    assert sum(sizes) == 2 * 4 * 50 * 2 * 5


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize(("channels", "order"), [(3, 1), (3, 25), (2, 32)])
def test_the_block_at_sizes_that_fill_vectors_or_none(channels, order, kernels, request):
    if not kernels:
        request.getfixturevalue("without_numba")
    layer, x = LegSBlock(3, order, channels=channels, dtype=DTYPE), noise("cpu", 2, 9, 3)
    for pair in zip(results(layer, x, {}), results(plain(layer), x, {}), strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("loop", ["kernel", "torch"])
@pytest.mark.parametrize(("method", "dtype"), [("bilinear", torch.float32), ("foh", torch.float64)], ids=str)
@pytest.mark.parametrize(("batch", "size", "order", "channels"), [(1, 1, 1, 1), (5, 16, 8, 4), (27, 37, 3, 35)])
def test_the_rnn_at_sizes_that_fill_vectors_and_threads_or_none(
    monkeypatch, loop, method, dtype, batch, size, order, channels
):
    monkeypatch.setattr(cell, "Cell", mock.Mock(wraps=cell.Cell))
    monkeypatch.setattr(cell, "_MOST_BYTES", 1 << 30 if loop == "kernel" else 0)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    layer = LegSRNN(3, size, order=order, channels=channels, method=method, dtype=dtype)
    x, twin = torch.randn(batch, 12, 3, dtype=dtype, requires_grad=True), plain(layer).double()
    flags = {"mask": torch.rand(batch, 12) < 0.7, "reset": torch.rand(batch, 12) < 0.2}
    for options in {}, {"times": uneven(batch, 12), **flags}:
        for pair in zip(results(layer, x, options), results(twin, x.double(), options), strict=True):
            assert_close(*pair)
    assert cell.Cell.called == (loop == "kernel")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_gates_are_exact_to_rounding_at_any_size(dtype):
    sizes = torch.cat([torch.logspace(-20, 1.8, 999), torch.tensor([0, 100, 1e3, 1e30])])
    x, layer = torch.cat([sizes, -sizes]).to(dtype).view(-1, 1, 1), LegSRNN(1, 2, dtype=dtype)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.zero_()
        read = layer.cells[0].read  # so that the output is tanh(x) and sigmoid(x)
        read.weight[0, 0], read.bias[2], read.bias[1], read.weight[3, 0] = 1, 1e3, 1e3, 1
        want = torch.cat([x.double().tanh(), x.double().sigmoid()], 2)
        torch.testing.assert_close(layer(x)[0].double(), want, rtol=4 * torch.finfo(dtype).eps, atol=1e-34)


@pytest.mark.parametrize("kind", [LegSBlock, LegSRNN])
def test_an_overflow_names_its_row_beside_a_nan_that_was_given(kind):
    layer, x = LegSBlock(1, 5, channels=2) if kind is LegSBlock else LegSRNN(1, 5), torch.randn(6, 30, 1)
    write = layer.write if kind is LegSBlock else layer.cells[0].write
    write.weight.data.fill_(1)
    x[0, 2] = torch.nan
    assert call(layer, x)[0].isnan().any(2).any(1).tolist() == [True] + [False] * 5
    x[4, :20], x[4, 20:] = 3e38, -3e38
    with pytest.raises(OverflowError, match="in row 4 of the batch"):
        layer(x)
