import pytest
import torch
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from hippo_torch import LegSCell, LegSRNN
from tests.support import assert_close, expected, uneven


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
