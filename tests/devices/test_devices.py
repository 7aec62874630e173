"""Tests on a device that is not the CPU. Registering one changes torch for good, so each has a process of its own."""

import pytest
import torch

from tests.support import python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        torch.__version__ < "2.10" or torch.accelerator.is_available(), reason="needs torch 2.10, no GPU"
    ),
]

SHARED = [
    "tests/legs/test_agreement.py",
    "tests/test_state.py",
    "tests/time/test_clock.py",
    "tests/time/test_resets.py",
    "tests/reconstruct/test_reconstruction.py",
    "tests/legs/test_time_gradients.py",
    "tests/block/test_block.py",
    "tests/rnn/test_rnn.py",
    "tests/time/test_channels.py",
]


def run(*arguments):
    return python("-m", "pytest", "-p", "no:cacheprovider", "-m", "", *arguments, HIPPO_TEST_STAND_IN="1")


def test_what_each_kind_of_call_costs():
    assert " passed" in run("tests/devices/costs.py")


def test_with_triton_nothing_waits_for_the_host():
    assert " passed" in run("tests/devices/resident.py")


def test_with_triton_a_call_takes_few_launches():
    assert " passed" in run("tests/devices/launches.py")


def test_the_shared_tests_pass():
    # The same code again, too slow here, or in need of real storage.
    others = "zoh or euler or approx or foh-dense or million or 1024 or saving"
    assert " passed" in run(*SHARED, "-k", f"standin and not ({others})")
