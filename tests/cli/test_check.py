import warnings

import pytest
import torch

import hippo_torch
from hippo_torch._cli import check, main
from hippo_torch._legs import routing


@pytest.fixture
def only(monkeypatch):
    """Runs the command with the CPU's checks of one name."""
    checks = dict(check._checks(torch.device("cpu")))

    def run(name, compile_kernels=lambda: None):
        monkeypatch.setattr(hippo_torch, "compile_kernels", compile_kernels)
        monkeypatch.setattr(check, "_checks", lambda device: [(name, checks[name])] * (device.type == "cpu"))
        main(["check"])

    return run


@pytest.mark.slow
def test_every_check_passes_here(capsys):
    main(["check"])
    printed = capsys.readouterr().out
    assert "checks passed" in printed
    assert "dense" not in printed


def test_no_advice_is_given_on_a_backend_that_the_command_chose_itself(only, capsys):
    routing.warn_of_rebuilding.cache_clear()
    only("LegSBlock, selective")
    assert "dense" not in capsys.readouterr().out


def test_the_report_gives_the_versions(only, capsys):
    only("LegS, bilinear")
    printed = capsys.readouterr().out
    assert f"hippo-torch {hippo_torch.__version__}" in printed
    assert f"torch {torch.__version__}" in printed
    assert "All 2 checks passed" in printed


@pytest.mark.parametrize(
    "spoil",
    [lambda c: 1.001 * c.detach() + c - c.detach(), lambda c: 2 * c - c.detach(), lambda c: c * torch.nan],
    ids=["output", "gradient", "nan"],
)
def test_a_wrong_number_fails(only, monkeypatch, capsys, spoil):
    forward = hippo_torch.LegS.forward
    monkeypatch.setattr(hippo_torch.LegS, "forward", lambda *args, **options: spoil(forward(*args, **options)))
    with pytest.raises(SystemExit, match="1 of 2 checks failed"):
        only("LegS, bilinear")
    assert "FAILED  LegS, bilinear" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("compile_kernels", "shown"),
    [(lambda: 1 / 0, "Traceback"), (lambda: warnings.warn("hippo_torch is using less", stacklevel=1), "using less")],
)
def test_a_crash_or_a_fallback_fails_and_the_rest_still_runs(only, capsys, compile_kernels, shown):
    with pytest.raises(SystemExit, match="1 of 2 checks failed"):
        only("LegS, bilinear", compile_kernels)
    printed = capsys.readouterr().out
    assert shown in printed
    assert "ok      LegS, bilinear" in printed


def test_a_triton_kernel_that_fails_its_self_check_is_a_failure(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(check.backends, "gpu_kernel", lambda device: None)
    assert not check._run(*next(check._checks(torch.device("cuda", 0))))
