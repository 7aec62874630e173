from tests.devices import test_devices

pytestmark = test_devices.pytestmark


def test_the_layers_around_the_mixer_never_wait_for_a_device():
    assert " passed" in test_devices.run("tests/devices/wrappers.py")
