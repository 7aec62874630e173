import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import linalg, signal, special
from torch import nn

from hippo_torch import FouT, LagT, LegT, legs_matrices, reconstruct
from hippo_torch.compat import FiLM_LegT, HiPPO, HiPPO_LegS, HiPPO_LegT, HiPPOScale, transition
from tests.support import ROOT, assert_close
from tests.windows_support import entry, gain

SIGNAL = torch.tensor([1, 3, -2, 0.5, 4])

# The last states that hippo-code's own class gives at order 3, in float32.
THEIRS = {
    "bilinear": [1.1818182, 0.6088420, 0.8110306],
    "backward": [1.0833334, 0.5567306, 0.3859879],
    "forward": [1.3, 0.6062177, 2.3478713],
    "zoh": [1.0833334, 0.6495191, 0.6004257],
}


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("kind", [HiPPO_LegS, HiPPOScale])
@pytest.mark.parametrize("discretization", THEIRS)
def test_the_numbers_are_hippo_codes(kind, discretization, fast):
    c = kind(3, discretization=discretization)(SIGNAL, fast=fast)
    assert c.shape == (5, 3)
    assert_close(c[-1], THEIRS[discretization], 1e-6)


def test_it_is_time_first_and_has_no_length_cap():
    layer, x = HiPPO_LegS(4, max_length=16), torch.randn(50, 3, 2)
    c = layer(x)
    assert_close(c[:, 1, 0], layer(x[:, 1, 0]))
    assert torch.equal(layer.reconstruct(c), reconstruct(c, 16))


@pytest.mark.parametrize("option", ["measure", "discretization"])
def test_other_measures_and_schemes_are_refused(option):
    with pytest.raises(ValueError, match=f"{option} must be"):
        HiPPO_LegS(4, **{option: "legt"})


# What hippo-code's `HiPPO_LegT(3, 0.2)` gives: the last coefficients, and their reconstruction.
THEIR_LEGT = {
    "bilinear": ([1.106288, -1.434515, 1.793927], [1.465700, 0.317336, 0.030057, 0.603863, 2.038754]),
    "zoh": ([1.057536, -1.576883, 1.502349], [0.983002, 0.171500, 0.081125, 0.711878, 2.063759]),
    "backward_diff": ([1.066964, -1.229432, 0.761829], [0.599361, 0.359778, 0.485873, 0.977646, 1.835096]),
    "euler": ([1.514560, -0.210240, 5.206400], [6.510720, 1.596672, -0.818304, -0.734208, 1.848960]),
}
# The same from s4's `HiPPO(4, method, 0.2, 0.8, c=-0.5)`, and then its reconstruction at ages 0.1 and 0.7.
THEIR_S4 = {
    "legt": ([1.119203, 0.595893, 1.186021, 0.652130], [0.309109, -0.396184, 1.352088, 0], [0.775994, 3.302857]),
    "legs": (
        [0.832485, 0.973321, 0.787154, 0.773986],
        [-0.206453, -0.013358, 1.622389, 6.326232],
        [-0.037995, 3.278601],
    ),
    "lagt": ([0.938454, 0.689567, 0.524771, 0.421447], [2.574240, 2.008770, 1.511493, 1.079037], [2.171438, 0.624399]),
    "fourier": ([1.342361, 0, 1.283237, 0.125272], [-0.310404, -0.026488, 2.289524, 3.157132], [0.613075, 2.914675]),
}


@pytest.mark.parametrize("discretization", THEIR_LEGT)
def test_legt_gives_hippo_codes_numbers(discretization):
    layer, (last, rebuilt) = HiPPO_LegT(3, 0.2, discretization), THEIR_LEGT[discretization]
    assert_close(layer(SIGNAL)[-1], last, 2e-6)
    assert_close(layer.reconstruct(layer(SIGNAL))[-1], rebuilt, 2e-6)


@pytest.mark.parametrize("method", THEIR_S4)
def test_hippo_gives_s4s_numbers(method):
    layer, (last, rebuilt, at_ages) = HiPPO(4, method, 0.2, 0.8, c=-0.5), THEIR_S4[method]
    c = layer(SIGNAL, fast=False)[-1]
    assert_close(c, last, 2e-6)
    assert_close(layer.reconstruct(c), rebuilt, 2e-6)
    assert_close(layer.reconstruct(c, np.array([0.1, 0.7])), at_ages, 2e-6)
    assert_close(layer.A + np.eye(4) / 2, transition(method, 4)[0], 1e-14)
    assert layer.B.shape == layer.vals.shape == layer.measure.shape == (4,)


@pytest.mark.parametrize(("measure", "kind"), [("legt", LegT), ("fourier", FouT), ("lagt", LagT)])
def test_transition_gives_the_layers_matrices(measure, kind):
    A, B = transition(measure, 6)
    assert_close(A, [[entry(kind, n, k) for k in range(6)] for n in range(6)], 1e-14)
    assert_close(B, [[gain(kind, n)] for n in range(6)], 1e-14)


def test_transition_gives_the_other_matrices():
    A, B = transition("lmu", 3)
    assert (A.tolist(), B.tolist()) == ([[-1, -1, -1], [3, -3, -3], [-5, 5, -5]], [[1], [-3], [5]])
    assert_close(-transition("legs", 5)[0], legs_matrices(5, torch.float64)[0], 1e-14)
    assert transition("lagt", 2, beta=0.5)[1].tolist() == [[0.5], [0.5]]


def stepped(matrices, drives, x):
    c, states = torch.zeros(*x.shape[1:], drives.shape[-1], dtype=x.dtype), []
    for matrix, drive, sample in zip(matrices, drives, x, strict=True):
        states.append(c := c @ matrix.T + sample[..., None] * drive)
    return torch.stack(states)


@pytest.mark.parametrize("method", THEIR_S4)
def test_hippos_matrices_give_its_output(method):
    layer, x = HiPPO(16, method, 0.01, c=0.3).double(), torch.randn(150, 2, 3, dtype=torch.float64)
    assert_close(layer(x), stepped(layer.dA.expand(150, -1, -1), layer.dB.expand(150, -1), x))


@pytest.mark.parametrize("discretization", THEIRS)
def test_the_stacked_matrices_give_the_output(discretization):
    layer, x = HiPPOScale(4, "legs", 20, discretization).double(), torch.randn(20, 3, dtype=torch.float64)
    c = layer(x)
    assert_close(c, stepped(layer.A_stacked, layer.B_stacked, x))
    assert_close(layer.reconstruct(c), layer.eval_matrix @ c[..., None])


def film_checkpoint(N, dt):
    A, B = transition("lmu", N)
    A, B, *_ = signal.cont2discrete((A, B, B.T, np.zeros((1, 1))), dt, "bilinear")
    basis = special.eval_legendre(np.arange(N), 1 - 2 * np.arange(0, 1, dt)[:, None])
    return {
        "A": torch.tensor(A).float(),
        "B": torch.tensor(B[:, 0]).float(),
        "eval_matrix": torch.tensor(basis).float(),
    }


def stacked_checkpoint(N, length):
    A, B = transition("legs", N)
    inverses = [linalg.inv(np.eye(N) - A / (2 * t)) for t in range(1, length + 1)]
    return {
        "A_stacked": torch.tensor(2 * np.stack(inverses) - np.eye(N)).float(),
        "B_stacked": torch.tensor(np.stack(inverses) @ B[:, 0] / np.arange(1, length + 1)[:, None]).float(),
    }


def test_film_has_its_length_last_and_the_loops_gradients():
    saved, x = film_checkpoint(64, 1 / 96), torch.randn(3, 2, 150, requires_grad=True)
    c = FiLM_LegT(N=64, dt=1 / 96)(x)
    wanted = stepped(saved["A"].expand(150, -1, -1), saved["B"].expand(150, -1), x.permute(2, 0, 1))
    assert_close(c, wanted)
    assert_close(*(torch.autograd.grad(output, x, wanted)[0] for output in (c, wanted)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_their_checkpoints_load_strictly(dtype):
    film, stacked = film_checkpoint(8, 0.02), stacked_checkpoint(8, 30)
    A, B, *_ = signal.cont2discrete((*transition("lagt", 8), np.ones((1, 8)), np.zeros((1, 1))), 0.1, "zoh")
    pairs = [
        (FiLM_LegT(8, 0.02), film),
        (HiPPO_LegT(8, 0.02), {"A": film["A"], "B": film["B"]}),
        (HiPPO(8, "lagt", 0.1, discretization="zoh"), {"dA": torch.tensor(A), "dB": torch.tensor(B[:, 0])}),
        (HiPPOScale(8, max_length=30), stacked),
        (HiPPO_LegS(8, 30), stacked),
        (HiPPO_LegS(8, 30), {}),
    ]
    for layer, saved in pairs:
        model = nn.Sequential(layer)
        checkpoint = {f"0.{name}": matrix.to(dtype).float() for name, matrix in saved.items()}
        model.load_state_dict(checkpoint, strict=True)
        model.load_state_dict(model.state_dict(), strict=True)
        assert len(checkpoint) == len(saved)
        with pytest.raises(RuntimeError, match="Unexpected key"):
            model.load_state_dict(checkpoint | {"0.other": torch.ones(1)})


@pytest.mark.parametrize(
    ("layer", "saved"),
    [
        (FiLM_LegT(8, 1 / 719), lambda: {"B": film_checkpoint(8, 1 / 720)["B"]}),
        (FiLM_LegT(8, 0.02, "zoh"), lambda: film_checkpoint(8, 0.02)),
        (HiPPOScale(8, max_length=30, discretization="backward"), lambda: stacked_checkpoint(8, 30)),
        (HiPPO_LegS(6, 30), lambda: stacked_checkpoint(8, 30)),
    ],
)
def test_a_checkpoint_of_another_system_is_refused(layer, saved):
    with pytest.raises(RuntimeError, match="is not the fixed matrix"):
        layer.load_state_dict(saved())


def test_matrices_follow_the_module_and_are_not_pickled():
    layer = FiLM_LegT(8, 0.001)
    bare = len(pickle.dumps(layer))
    assert layer.eval_matrix is layer.eval_matrix
    assert len(pickle.dumps(layer)) == bare
    assert layer.half().A.dtype == torch.float16
    assert_close(copy.deepcopy(layer).float().eval_matrix, film_checkpoint(8, 0.001)["eval_matrix"], 1e-6)
    assert layer.to("meta").B.is_meta


def test_a_module_built_on_the_meta_device_works_once_loaded():
    with torch.device("meta"):
        layer = FiLM_LegT(8, 0.02)
    layer.load_state_dict(saved := film_checkpoint(8, 0.02), assign=True)
    assert_close(layer.to("cpu").eval_matrix, saved["eval_matrix"], 1e-6)


def test_a_matrix_may_be_moved_but_not_replaced():
    layer = HiPPO_LegT(4, 0.1)
    layer.A, layer.eval_matrix = layer.A.to("cpu"), layer.eval_matrix[:3]
    assert layer.reconstruct(torch.ones(4)).shape == (3,)
    for other in layer.A * 2, nn.Parameter(layer.A):
        with pytest.raises(ValueError, match="A is not the fixed matrix"):
            layer.A = other


def test_the_first_releases_pickle_gains_the_matrices():
    layer = torch.load(ROOT / "tests/saved/modules-1.pt", weights_only=False)["HiPPO_LegS"]["module"]
    assert layer.eval_matrix.shape == (layer.max_length, layer.N)


@pytest.mark.slow
def test_a_model_that_reads_a_matrix_compiles():
    layer, x = FiLM_LegT(6, 0.1), torch.randn(2, 3, 20)

    def forecast(x):
        return layer(x)[-1] @ layer.eval_matrix.T

    assert_close(torch.compile(forecast, backend="eager")(x), forecast(x))
    torch.compiler.reset()
    assert_close(torch.compile(forecast, backend="eager", fullgraph=True)(x), forecast(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: transition("glagt", 4), "measure must be one of"),
        (lambda: transition("fourier", 5), "must be even"),
        (lambda: HiPPO_LegT(4, 0.0), "dt must be positive"),
        (lambda: HiPPO_LegT(4, 0.1, "foh"), "discretization must be one of"),
        (lambda: HiPPO_LegT(64, 0.1, "euler"), "unstable"),
        (lambda: HiPPO(4, "lmu"), "method must be one of"),
        (lambda: HiPPOScale(4, "legt"), "method must be 'legs'"),
        (lambda: FiLM_LegT(4)(torch.ones(3, 4)), r"must be \(batch, channels, length\)"),
    ],
)
def test_what_cannot_be_matched_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
