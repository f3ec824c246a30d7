import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from numpyro_sing import SING
from tests import sharded

pytestmark = pytest.mark.float32


def compare_with_one_device(tmp_path, launches, devices, gp):
    # A proxy would take the loopback connection elsewhere.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    files = [tmp_path / f"{i}.npz" for i in range(len(launches))]
    children = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.sharded", file, *extra],
            cwd=Path(__file__).parents[2],
            env=env,
        )
        for file, extra in zip(files, launches, strict=True)
    ]
    try:
        expected = sharded.fit(None, gp)[1]
        assert [child.wait(timeout=300) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
    for found in map(np.load, files):
        assert found["devices"] == devices
        for name, value in expected.items():
            np.testing.assert_allclose(found[name], value, rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.slow
def test_three_devices_give_the_result_of_one(tmp_path):
    compare_with_one_device(tmp_path, [()], devices=3, gp=True)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one_and_refuse_different_data(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    compare_with_one_device(tmp_path, [(address, "0"), (address, "1")], devices=2, gp=False)


@pytest.mark.parametrize("devices", [2, "cpu", [], jax.devices])
def test_devices_must_be_devices(devices):
    with pytest.raises(TypeError, match=r"jax.devices\(\)"):
        SING(sharded.model, devices=devices)
