import os
import subprocess
import sys

import pytest

from hippo_torch._cli import main
from tests.support import ROOT


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment, text=True)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(SystemExit, match=r"needs soundfile\. .*\[cli\].*pip install soundfile"):
        main(["reconstruct"])


@pytest.mark.parametrize("arguments", [[], ["rebuild"]])
def test_without_a_command_the_commands_are_listed(capsys, arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert "reconstruct" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("command", [["-m", "hippo_torch", "reconstruct"], [str(ROOT / "examples/reconstruct.py")]])
def test_the_module_and_the_script_run_the_command(tmp_path, command):
    assert "100 samples of 1 channel" in python(tmp_path, *command, "--first", "100", "--output", "picture.png")
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_library_imports_none_of_the_command(tmp_path):
    loaded = python(tmp_path, "-c", "import sys, hippo_torch; print(*sys.modules)").split()
    assert "hippo_torch.nn" in loaded
    assert not {"hippo_torch._cli", "matplotlib", "pandas", "scipy", "soundfile"} & set(loaded)
