"""The comparison that is meant for a GPU, at tiny sizes. Its two peers are stand-ins that take the real arguments."""

import json
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch import nn

from benchmarks import gpu_peers, lengths
from benchmarks.__main__ import main
from hippo_torch import LegSMixer

MAMBA, FLA = "mamba_ssm.modules.mamba2", "fla.layers.gated_deltanet"


class Mamba2(nn.Module):
    def __init__(self, d_model, d_state=128, d_conv=4, conv_init=None, expand=2, headdim=64):
        super().__init__()
        heads, rest = divmod(expand * d_model, headdim)
        assert rest == 0
        assert (2 * expand * d_model + 2 * d_state + heads) % 8 == 0, "its convolution needs strides of 8"
        self.state_size = expand * d_model * d_state
        self.linear = nn.Linear(d_model, d_model)

    def forward(self, u, seqlen=None, seq_idx=None, cu_seqlens=None, inference_params=None):
        assert u.dtype == torch.bfloat16
        return self.linear(u)


class GatedDeltaNet(nn.Module):
    """The real one also takes and ignores any other keyword, so it would not notice a misspelt one."""

    def __init__(self, hidden_size=2048, expand_v=2, head_dim=256, num_heads=6, num_v_heads=None, mode="chunk"):
        super().__init__()
        assert mode == "chunk", "no other mode trains"
        assert 16 <= head_dim <= 256
        self.state_size = (num_v_heads or num_heads) * head_dim * int(head_dim * expand_v)
        self.linear = nn.Linear(hidden_size, hidden_size)

    def forward(self, hidden_states, attention_mask=None, past_key_values=None, use_cache=False):
        assert hidden_states.dtype == torch.bfloat16
        return self.linear(hidden_states), None, past_key_values


@pytest.fixture(autouse=True)
def _stand_ins(monkeypatch):
    monkeypatch.setitem(sys.modules, MAMBA, SimpleNamespace(Mamba2=Mamba2))
    monkeypatch.setitem(sys.modules, FLA, SimpleNamespace(GatedDeltaNet=GatedDeltaNet))


@pytest.fixture
def compared(tmp_path, capsys, monkeypatch):
    """Runs these layers at one size of state, and gives their curves from the JSON."""
    monkeypatch.setattr(lengths, "_STATES", (32,))

    def run(*layers):
        options = ["--quick", "--only", "lengths", "--threads", str(torch.get_num_threads()), "--output", str(tmp_path)]
        with mock.patch.object(lengths, "BUILDERS", {layer: gpu_peers.BUILDERS[layer] for layer in layers}):
            main(options)
        assert (tmp_path / "lengths-cpu.png").read_bytes().startswith(b"\x89PNG")
        curves = json.loads((tmp_path / "lengths-cpu.json").read_text())["curves"]
        printed = capsys.readouterr().out
        assert all(note in printed for curve in curves for note in curve["notes"])
        return curves

    return run


@pytest.mark.parametrize("state", lengths._STATES)
@pytest.mark.parametrize("sizes", [lengths._QUICK, lengths._FULL], ids=["quick", "full"])
def test_the_recurrent_layers_have_states_of_one_size(sizes, state):
    with torch.device("meta"):
        mixer, _, mamba, delta = (build(sizes.width, state) for build in gpu_peers.BUILDERS.values())
    assert mixer.expand * mixer.d_model * mixer.order * mixer.keys == 2 * sizes.width * state
    assert mamba.state_size == delta.state_size == 2 * sizes.width * state
    assert len({torch.Size(sizes.shape(length)).numel() for length in sizes.lengths}) == 1


@pytest.mark.slow
def test_every_layer_is_timed_at_every_length(compared):
    curves = compared(*gpu_peers.BUILDERS)
    assert [(list(curve["measured"]), curve["notes"]) for curve in curves] == [(["16", "32"], [])] * 4
    assert 0 < curves[0]["measured"]["32"]["error"] < lengths._TOLERANCE


def test_a_missing_peer_gets_the_command_that_installs_it(compared, monkeypatch):
    monkeypatch.setitem(sys.modules, MAMBA, None)
    monkeypatch.setitem(sys.modules, FLA, None)
    mamba, delta = compared("Mamba-2", "Gated DeltaNet")
    assert mamba["notes"][0].endswith("pip install mamba-ssm causal-conv1d")
    assert delta["notes"][0].endswith("pip install flash-linear-attention")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "error", "note"),
    [
        ("__init__", OSError("no libcuda\nand more"), "could not be built: OSError: no libcuda"),
        ("forward", TypeError("no kernel"), "failed at length 16, 32: TypeError: no kernel"),
    ],
)
def test_a_broken_peer_does_not_end_the_run(compared, monkeypatch, method, error, note):
    monkeypatch.setattr(Mamba2, method, mock.Mock(side_effect=error))
    mamba, delta = compared("Mamba-2", "Gated DeltaNet")
    assert (mamba["measured"], mamba["notes"]) == ({}, [note])
    assert list(delta["measured"]) == ["16", "32"]


@pytest.mark.slow
def test_running_out_of_memory_loses_one_point(compared, monkeypatch):
    def forward(layer, u):
        if u.shape[1] == 16:
            raise torch.OutOfMemoryError("tried to allocate 2 GiB")
        return layer.linear(u)

    monkeypatch.setattr(Mamba2, "forward", forward)
    (mamba,) = compared("Mamba-2")
    assert (list(mamba["measured"]), mamba["notes"]) == (["32"], ["failed at length 16: out of memory"])


@pytest.mark.slow
def test_a_wrong_mixer_is_not_timed(compared, monkeypatch):
    forward = LegSMixer.forward
    monkeypatch.setattr(LegSMixer, "forward", lambda mixer, x: forward(mixer, x) * (1 if x.itemsize == 8 else 1.1))
    (mixer,) = compared("LegSMixer")
    assert mixer["measured"] == {}
    assert "LegSMixer is off by" in mixer["notes"][0]
