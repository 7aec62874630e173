import warnings

import pytest
import torch
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from hippo_torch import LegSCell, LegSRNN, LegSRNNState
from tests.support import assert_close, expected, torchrun, uneven


def test_the_cell_is_the_gated_hippo_rnn():
    cell, x = LegSCell(3, 4, 5, dtype=torch.float64), torch.randn(6, 2, 3, dtype=torch.float64)
    hidden, written, state = torch.zeros(2, 4, dtype=torch.float64), [], None
    for sample in x:
        written.append(cell.write(torch.cat([sample, hidden], 1)))
        c = torch.from_numpy(expected(torch.cat(written, 1), 5, "bilinear", False))
        candidate, gate = cell.read(torch.cat([sample, c], 1)).chunk(2, 1)
        hidden = (1 - gate.sigmoid()) * hidden + gate.sigmoid() * candidate.tanh()
        output, state = cell(sample, state)
        assert_close(output, hidden)


@pytest.mark.parametrize("timed", [False, True])
def test_cells_and_chunks_equal_the_full_call(device, timed):
    rnn, x = LegSRNN(3, 4, num_layers=2, device=device), torch.randn(2, 7, 3, device=device, requires_grad=True)
    times = uneven(2, 7) if timed else None
    whole, final = rnn(x, times=times)
    state, states = None, [None, None]
    for part in slice(0, 0), slice(0, 3), slice(3, 7):
        chunk, state = rnn(x[:, part], state, times[:, part] if timed else None)
    for k in range(7):
        output = x[:, k]
        for layer, cell in enumerate(rnn.cells):
            output, states[layer] = cell(output, states[layer], times[:, k] if timed else None)
    assert_close(state.hidden, final.hidden)
    gradient = torch.autograd.grad(whole[:, -1].sum(), x)[0]
    for last in chunk[:, -1], output:
        assert_close(last, whole[:, -1])
        assert_close(torch.autograd.grad(last.sum(), x)[0], gradient)
    assert not rnn(x[:, :0], state.detach(), times[:, :0] if timed else None)[1].hidden.requires_grad


@pytest.mark.parametrize("shape", [(5, 2, 3), (5, 3)])
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("bidirectional", [False, True])
def test_shapes_are_those_of_a_gru(shape, batch_first, bidirectional):
    options, x = {"num_layers": 2, "batch_first": batch_first, "bidirectional": bidirectional}, torch.randn(shape)
    wanted, hidden = torch.nn.GRU(3, 4, **options)(x)
    rnn = LegSRNN(3, 4, **options)
    output, state = rnn(x, rnn(x, hidden)[1])
    assert (output.shape, state.hidden.shape) == (wanted.shape, hidden.shape)


def test_the_second_direction_reads_backwards():
    both, one, x, times = LegSRNN(3, 4, bidirectional=True), LegSRNN(3, 4), torch.randn(2, 6, 3), uneven(6)
    one.cells[0].load_state_dict(both.cells[1].state_dict())
    assert_close(both(x, times=times)[0][..., 4:], one(x.flip(1), times=-times.flip(0))[0].flip(1))


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("bidirectional", [False, True])
def test_packed_rows_get_what_they_would_alone(device, timed, bidirectional):
    rnn, lengths = LegSRNN(3, 4, num_layers=2, bidirectional=bidirectional, device=device), [2, 6, 1, 4]
    x, times = torch.randn(4, 6, 3, device=device), uneven(4, 6) if timed else None
    output, state = rnn(pack_padded_sequence(x, lengths, True, False), times=times)
    output = pad_packed_sequence(output, True)[0]
    for row, length in enumerate(lengths):
        alone, final = rnn(x[row, :length], times=times[row, :length] if timed else None)
        assert_close(output[row, :length], alone)
        assert_close(state.hidden[:, row], final.hidden)
        if not timed:
            assert_close(rnn(x, state)[0][row], rnn(x[row], final)[0])


def test_dropout_acts_between_layers_in_training_only():
    rnn, single, x = LegSRNN(3, 8, num_layers=2, dropout=0.5), LegSRNN(3, 8, dropout=0.5), torch.randn(2, 5, 3)
    assert not torch.equal(rnn(x)[0], rnn(x)[0])
    assert torch.equal(rnn.eval()(x)[0], rnn(x)[0])
    assert torch.equal(single(x)[0], single(x)[0])


def test_gradients():
    rnn, x = LegSRNN(2, 3, dtype=torch.float64), torch.randn(2, 5, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: rnn(x)[0], x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LegSRNN(3, 4)(torch.ones(2, 5, 2)), "with 3 features"),
        (lambda: LegSRNN(3, 4)(torch.ones(2, 5, 3), torch.ones(2, 4)), "hidden state must have shape"),
        (lambda: LegSRNN(3, 4)(torch.ones(2, 3, 3), times=[0, 2, 1]), r"times\[2\]"),
        (lambda: LegSRNN(3, 4, dropout=2), "dropout must be a probability"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_output_follows_the_input_whatever_the_hidden_state():
    rnn, x = LegSRNN(3, 4), torch.randn(2, 5, 3)
    hidden = torch.randn(1, 2, 4).bfloat16()
    assert torch.equal(rnn(x, hidden)[0], rnn(x, hidden.float())[0])
    assert rnn(x, hidden)[0].dtype == rnn.cells[0](x[:, 0], hidden[0])[0].dtype == torch.float32


def test_an_order_that_looks_like_a_layer_count_is_warned_of():
    with pytest.warns(UserWarning, match="write order=2 or num_layers=2") as caught:
        rnn = LegSRNN(3, 4, 2)
    assert (rnn.num_layers, rnn.cells[0].memory.order, caught[0].filename) == (1, 2, __file__)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        LegSRNN(3, 4, order=2), LegSRNN(3, 4, 5), LegSRNN(3, 4, None, 2)


def test_a_hook_on_a_cell_sees_every_step():
    rnn, x, seen = LegSRNN(3, 4), torch.randn(2, 5, 3), []
    rnn.cells[0].register_forward_hook(lambda cell, inputs, result: seen.append(result[0]))
    assert torch.equal(rnn(x)[0], torch.stack(seen, 1))


def test_padding_is_as_if_absent_and_repeats_the_output(device):
    rnn, mask = LegSRNN(3, 4, num_layers=2, bidirectional=True, device=device), torch.tensor([[0, 1, 0, 1, 0], [1] * 5])
    x = torch.randn(2, 5, 3).masked_fill(mask[..., None] == 0, torch.nan).to(device)
    (output, state), (alone, final) = rnn(x, mask=mask), rnn(x[0, 1::2])
    assert_close(output[0, 1::2], alone)
    assert_close(state.hidden[:, 0], final.hidden)
    assert torch.equal(output[0, 2::2, :4], output[0, 1::2, :4])
    assert_close(rnn(x[1:], lengths=[2])[0][0, :2], rnn(x[1, :2])[0])
    assert_close(*(torch.autograd.grad(y.sum(), rnn.cells[0].read.weight)[0] for y in (output[0, 1::2], alone)))


@pytest.mark.parametrize("cell", [False, True])
def test_states_are_joined_and_selected(cell):
    layer, x = LegSCell(3, 4) if cell else LegSRNN(3, 4, num_layers=2), torch.randn((3, 3) if cell else (3, 2, 3))
    young, old = layer(x[:1])[1], layer(x[1:], layer(x[1:])[1])[1]
    alone, rows = torch.cat([layer(x[:1], young)[0], layer(x[1:], old)[0]]), [2, 0, 0]
    assert_close(layer(x[rows], LegSRNNState.cat([young, old]).select(rows))[0], alone[rows])
    with pytest.raises(ValueError, match=r"one hidden shape, but states\[1\] has \(1, batch, 5\)"):
        LegSRNNState.cat([young, LegSRNN(3, 5)(torch.ones(1, 2, 3))[1]])
    with pytest.raises(IndexError, match="no batch axis"):
        layer(x[0])[1].select([0])


def test_an_overflow_in_the_memory_is_announced():
    rnn = LegSRNN(1, 4, 8, method="forward_euler")
    with pytest.raises(OverflowError, match="on finite input"):
        rnn(torch.tensor([1e37, -1e37] * 8)[:, None])


SHARDED = """
import copy, os, sys, torch
from torch import distributed
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from hippo_torch import LegSRNN

mesh = init_device_mesh("cpu", (2,))
torch.manual_seed(0)
whole, x = LegSRNN(3, 4, num_layers=2, channels=2), torch.randn(4, 5, 3)
whole(x)[0].square().mean().backward()
for by_cell in False, True:
    rnn = copy.deepcopy(whole)
    rnn.zero_grad()
    for module in [*rnn.cells] * by_cell + [rnn]:
        fully_shard(module, mesh=mesh)
    rnn(x[distributed.get_rank() :: 2])[0].square().mean().backward()
    for got, want in zip(rnn.parameters(), whole.parameters(), strict=True):
        torch.testing.assert_close(got.grad.full_tensor(), want.grad)
sys.stdout.write("same\\n")
sys.stdout.flush()
distributed.barrier()
os._exit(0)  # with a device mesh alive, gloo's threads can abort an ordinary exit
"""


@pytest.mark.slow
def test_fsdp2_shards_the_rnn_or_its_cells(tmp_path):
    (tmp_path / "sharded.py").write_text(SHARDED)
    assert torchrun(tmp_path / "sharded.py").count("same") == 2


def test_gradients_for_times_also_arrive_through_a_state():
    rnn, x, times = LegSRNN(3, 4, dtype=torch.float64), torch.randn(2, 8, 3, dtype=torch.float64), uneven(2, 8)
    head = times[:, :4].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda head: rnn(x[:, 4:], rnn(x[:, :4], times=head)[1], times[:, 4:])[0], head)


@pytest.mark.slow
def test_an_rnn_exported_without_gradients_can_be_trained():
    rnn, x = LegSRNN(3, 4), torch.randn(2, 5, 3)
    with torch.no_grad():
        program = torch.export.export(rnn, (x,)).module()
    for pair in zip(*(torch.autograd.grad(m(x)[0].sum(), list(m.parameters())) for m in (program, rnn)), strict=True):
        assert_close(*pair)
